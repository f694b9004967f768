"""The rows of an SSSOM file, and which of them are a person's decisions."""

import io
import os

import numpy as np
import pandas as pd

from smile_pyro.formats.origin import Origin, count, examples
from smile_pyro.formats.readers.headers import ESCAPE, column_name, column_names
from smile_pyro.formats.readers.streams import decode_lines, reading, unpack
from smile_pyro.formats.standards.athena import NULLS
from smile_pyro.formats.standards.columns import joined, text_column

NO_TERM = "sssom:NoTermFound"
_SAME = ("skos:exactMatch", "skos:closeMatch", "owl:equivalentClass", "owl:sameAs")
_BY_PEOPLE = ("semapv:ManualMappingCuration", "semapv:MappingReview", "HumanCurated")
_UNSPECIFIED = ("semapv:UnspecifiedMatching", "Unspecified", "")
_LEAST_CONFIDENCE = 0.8  # of a person in a mapping that becomes an anchor
_DECIDED_STATUSES = ("reviewed", "imported", "no match", "ignored")  # the comments that `write_sssom` gives


def read_table(path: str | os.PathLike[str], origin: Origin) -> tuple[pd.DataFrame, Origin]:
    """Read the table that follows the metadata block. Its quoting is that of CSV."""
    with reading(path, origin) as file, unpack(file, origin) as stream:
        lines = [line for _, line in decode_lines(stream, origin, None)]
        start, delimiter = next(
            (number, delimiter)
            for number, line in enumerate(lines)
            for delimiter in "\t,;|"
            if "subject_id" in (joined(column_name(cell)) for cell in line.split(delimiter))
        )
        body = io.StringIO("".join(lines[start:]))
        cells = pd.read_csv(body, sep=delimiter, dtype=str, na_filter=False, header=None)
    table = cells[1:].set_axis(column_names(cells.iloc[0], origin), axis=1)
    return table[(table != "").any(axis=1)].reset_index(drop=True), origin


def judge(
    table: pd.DataFrame, rows: pd.DataFrame, origin: Origin
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Give the rows ``code, cluster`` their decisions, and mark by reason those that are none.

    A row is a person's if it was curated by hand, or if it names a reviewer. One that does not say how it
    was made is taken as a person's too, unless it has a score.
    """
    backward = rows["code"] == NO_TERM
    rows = rows.assign(code=rows["code"].mask(backward, rows["cluster"]))
    nothing = backward | (rows["cluster"] == NO_TERM)
    negated = text_column(table, "predicate_modifier").str.lower() == "not"
    comment, reviewer = text_column(table, "comment"), text_column(table, "reviewer_id")
    reviewer = reviewer.mask(reviewer.isin(NULLS), text_column(table, "reviewer_label"))
    rows = rows.assign(
        decision=np.select(
            [nothing & (comment == "ignored"), nothing, negated], ["ignore", "no match", "reject"], "accept"
        ),
        system="",
        description=text_column(table, "subject_label").str.removeprefix(ESCAPE).mask(backward, ""),
        reviewer=reviewer.mask(reviewer.isin(NULLS), ""),
        exported=comment.isin(_DECIDED_STATUSES),
    )
    justification = text_column(table, "mapping_justification", "match_type")
    confidence, curated = _shares(table, "confidence"), justification.isin(_BY_PEOPLE)
    confirmed = (rows["reviewer"] != "") | (justification.isin(_UNSPECIFIED) & (confidence == 1))
    unusable = {
        "with no target": rows["cluster"].isin(NULLS) | (nothing & negated),
        "whose predicate is no exact or close match": ~text_column(table, "predicate_id").isin(_SAME),
        "that a program proposed, going by their justification and confidence": ~curated & ~confirmed,
        f"whose confidence or reviewer_agreement is below {_LEAST_CONFIDENCE}": (
            (curated & (confidence < _LEAST_CONFIDENCE))
            | (_shares(table, "reviewer_agreement") < _LEAST_CONFIDENCE)
        ),
    }
    kept = ~pd.DataFrame(unusable).any(axis=1)
    if len(codes := rows["code"][kept & (confidence < 1)].unique()):
        origin.note(
            f"the confidence is below 1 for {count(len(codes), 'code')} that a person decided "
            f"({examples(codes)}). Such a decision is taken as certain."
        )
    return rows, unusable


def _shares(table: pd.DataFrame, name: str) -> pd.Series:
    """Read 0.2, 0,2 or 20%. A blank is 1, and anything that is no share is 0."""
    text = text_column(table, name).str.replace(",", ".")
    shares = pd.to_numeric(text.str.rstrip("% "), errors="coerce") / np.where(text.str.endswith("%"), 100, 1)
    return shares.where(shares <= 1, 0).mask(text.isin(NULLS), 1)
