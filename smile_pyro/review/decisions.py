"""Read a filled-in review sheet back into a dataset."""

import os
import re

import pandas as pd

from smile_pyro.data.checks.tables import COLUMNS
from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import explain_unknown
from smile_pyro.formats.origin import Origin, count, examples, quote, warn
from smile_pyro.formats.readers import load_table
from smile_pyro.review.audit import RECORD, add_records
from smile_pyro.review.settled import within
from smile_pyro.review.words import DECISIONS, PROPOSALS, Interpreter, check_unchanged, row_check

__all__ = ["DECISIONS", "PROPOSALS", "apply_review", "decided_rows", "row_check"]

_READ = (*PROPOSALS, "decision_2", RECORD)


def apply_review(data: Dataset, path: str | os.PathLike[str]) -> Dataset:
    """Add the decisions of a sheet from `write_review` to a dataset, ready to be fitted again.

    An accepted or named cluster becomes the code's anchor, in place of any prior; of several, the first does.
    "no match" lists the code in ``unmatched``. A rejected cluster becomes a prior row of probability 0: the
    code stays unanchored, and no later sheet or export proposes that cluster for it. A blank decision changes
    nothing. The dataset's ``decisions`` and ``audits`` keep the record, for the exports and `guarantee`.

    Parameters
    ----------
    data
        The dataset that was fitted. It does not change.
    path
        The sheet, as CSV or xlsx. Rows may have been sorted or deleted, and columns added.

    Raises
    ------
    InputError
        For a decision that is unknown, ambiguous or contradicted, and for a code or proposal that has changed
        since the sheet was written, as when a spreadsheet turns 250.10 into 250.1.
    """
    if not isinstance(data, Dataset):
        raise InputError(f"apply_review takes a Dataset, such as result.data, not a {type(data).__name__}.")
    sheet, origin = _load(path, ["code", "decision"], Origin(f"review sheet ({path})"))
    decided = _is_decided(sheet)
    audits = add_records(data, sheet, decided, origin)
    if not decided.any() and len(audits) == len(data.audits):
        origin.note("no row has a decision, so nothing changed.")
    record = _without_retired(_read_decisions(sheet, decided, data, origin), data, origin)
    accepted, unmatched = _settle(record, data, origin)

    prior = data.prior
    replaced = prior["code"].isin([*accepted, *unmatched])
    if len(codes := prior["code"][replaced & (prior["probability"] > 0)].unique()):
        origin.note(
            f"decisions take the place of the prior of {count(len(codes), 'code')} ({examples(codes)})."
        )
    settled = [*accepted, *unmatched, *data.anchors.index]
    zeros = record.loc[(record["decision"] == "reject") & ~record["code"].isin(settled), ["code", "cluster"]]
    prior = pd.concat([prior[~replaced], zeros.assign(probability=0.0)])
    tables = {
        "anchors": pd.Series(data.anchors.to_dict() | accepted, dtype=str),
        "prior": prior.drop_duplicates(["code", "cluster"], keep="last"),
        "unmatched": unmatched,
        "decisions": pd.concat([data.decisions, record]),
        "audits": audits,
    }
    warn(origin.notes)
    try:
        reviewed = data.replace(**tables)
    except InputError as error:
        raise origin.error(f"its decisions do not suit the dataset. {error}") from error
    reviewed.notes += origin.notes
    return reviewed


def decided_rows(path: str | os.PathLike[str]) -> int:
    """Count the rows of a review sheet that have a decision."""
    return int(_is_decided(_load(path, ["decision"], Origin(str(path)))[0]).sum())


def _load(path: str | os.PathLike[str], required: list[str], origin: Origin) -> tuple[pd.DataFrame, Origin]:
    """Read a sheet, and know its columns even if they were retyped, as in ``Proposal 2``."""
    sheet, origin = load_table(path, required, origin)
    for name in _READ:
        pattern = name.replace("_", r"[\s_.-]*") + (r"([\s_.-]*1)?" if name == PROPOSALS[0] else "")
        if name not in sheet and len(alike := [each for each in sheet if re.fullmatch(pattern, each)]) == 1:
            sheet = sheet.rename(columns={alike[0]: name})
    return sheet, origin


def _is_decided(sheet: pd.DataFrame) -> pd.Series:
    return (sheet["decision"] + sheet.get("decision_2", "")).str.strip() != ""


def _read_decisions(sheet: pd.DataFrame, decided: pd.Series, data: Dataset, origin: Origin) -> pd.DataFrame:
    """The sheet's part of ``Dataset.decisions``, indexed by its row."""
    clusters = {*data.anchors, *data.prior["cluster"], *data.decisions["cluster"]}
    clusters.update(name for column in PROPOSALS if column in sheet for name in sheet[column].unique())
    texts = sheet.loc[decided, sheet.columns.intersection(["decision", "decision_2"])].to_numpy().ravel()
    interpreter, codes = Interpreter(clusters - {""}, data.vocabulary, set(texts)), set(data.codes)
    written = sheet.get("probability", pd.Series("", sheet.index)).str.replace(",", ".")
    chances = pd.to_numeric(written, errors="coerce")
    rows = []
    for row, cells in sheet[decided].to_dict("index").items():
        code = cells["code"]
        try:
            check_unchanged(cells, "code")
            if code not in codes:
                hint = explain_unknown(pd.Index([code], dtype=str), data.codes)
                raise InputError(f"the dataset has no code {quote(code)}. Correct or remove the row.{hint}")
            meaning = interpreter.read(cells)
        except InputError as error:
            raise origin.error(str(error), row=row) from None
        shown = (cells.get("proposal", ""), chances[row]) if 0 <= chances[row] <= 1 else ("", 0.0)
        rows += [(row, code, kind, name, *shown) for kind, names in meaning.items() for name in names or [""]]
    table = pd.DataFrame(rows, columns=["row", *COLUMNS["decisions"]]).set_index("row")
    return table.astype(dict.fromkeys(table, str) | {"probability": float})


def _without_retired(record: pd.DataFrame, data: Dataset, origin: Origin) -> pd.DataFrame:
    """Send back to review the codes that were given a concept which this release of the vocabulary lacks."""
    if data.vocabulary is None:
        return record
    lost = (record["cluster"] != "") & ~within(record["cluster"], data.vocabulary.concepts.index)
    if len(codes := record["code"][lost & (record["decision"] == "accept")].unique()):
        origin.note(
            f"sent {count(len(codes), 'code')} back to review, as the vocabulary lacks the concept or has "
            f"retired it ({examples(codes, 20)})."
        )
    return record[~lost & ~record["code"].isin(codes)]


def _settle(record: pd.DataFrame, data: Dataset, origin: Origin) -> tuple[dict[str, str], list[str]]:
    """The anchors that the sheet gives, and every unmatched code. Refuses what contradicts anything else."""
    answers: dict[str, tuple[str, list[str]]] = {
        code: ("accept", [name]) for code, name in data.anchors.items()
    }
    answers |= {code: ("no match", [""]) for code in data.unmatched["code"]}
    given: dict[tuple[int, str, str], list[str]] = {}
    for row, code, kind, cluster in record[["code", "decision", "cluster"]].itertuples():
        given.setdefault((row, code, kind), []).append(cluster)

    def contradiction(code: str, row: int) -> InputError:
        kind, (cluster, *_) = answers[code]
        says = f"puts {quote(code)} in {quote(cluster)}" if cluster else f"gives {quote(code)} {quote(kind)}"
        return origin.error(
            f"the decision contradicts an anchor or another row, which {says}. Keep one.", row=row
        )

    accepted = {}
    for (row, code, kind), clusters in given.items():
        if kind != "reject":
            earlier, (first, *_) = answers.setdefault(code, (kind, clusters))
            if earlier != kind or first not in clusters:
                raise contradiction(code, row)
            if kind == "accept":
                accepted[code] = first
    for (row, code, kind), clusters in given.items():
        if kind == "reject" and code in answers and set(clusters) & set(answers[code][1]):
            raise contradiction(code, row)
    return accepted, [code for code, (kind, _) in answers.items() if kind == "no match"]
