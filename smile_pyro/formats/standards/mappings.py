"""Known mappings as OMOP's SOURCE_TO_CONCEPT_MAP, a file of Usagi, SSSOM, or ``code, concept``."""

import io
import itertools
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from smile_pyro.formats.codes import as_codes, as_text
from smile_pyro.formats.origin import Origin, count, examples
from smile_pyro.formats.readers import load_table
from smile_pyro.formats.readers.headers import column_names, require_columns
from smile_pyro.formats.readers.streams import decode_lines, reading, unpack
from smile_pyro.formats.standards.athena import NULLS

# The columns of the code and of its target, by which each format is known.
_OMOP = ("source_code", "target_concept_id")
_SSSOM = ("subject_id", "object_id")
_USAGI = (("sourcecode", "conceptid"), ("sourcecode", "targetconceptid"))
_PLAIN = (("code", "concept"), ("code", "concept_id"))
_FORMATS = (_OMOP, _SSSOM, *_USAGI, *_PLAIN)
_SAME = ("skos:exactMatch", "skos:closeMatch", "owl:equivalentClass", "owl:sameAs")
_BY_PEOPLE = ("semapv:ManualMappingCuration", "semapv:MappingReview", "semapv:UnspecifiedMatching", "")


def read_mappings(given: Any, origin: Origin) -> tuple[pd.DataFrame, Origin, bool] | None:
    """Read the decisions of a file or DataFrame; None if it is in none of these formats.

    Returns
    -------
    decisions : DataFrame
        ``code, cluster, holds, system``. The cluster is "" for "no match", `holds` is false for a mapping
        that is stated to be wrong, and `system` is the code's own vocabulary if that is given.
    origin : Origin
        It finds the place of a row from its index.
    curies : bool
        Whether codes and clusters are prefixed identifiers, as in SSSOM.
    """
    header = _header(given, origin)
    ends = next((ends for ends in _FORMATS if header.issuperset(ends)), None)
    if ends is None or header.issuperset(["code", "cluster"]):
        return None
    if isinstance(given, pd.DataFrame):
        table = given.set_axis(column_names(given.columns, origin), axis=1).reset_index(drop=True)
    elif ends == _SSSOM and _is_text(given):
        table, origin = _read_sssom(given, origin)
    else:
        table, origin = load_table(given, ends, origin)

    def column(name: str) -> pd.Series:
        values = table[name].astype(object).fillna("") if name in table else ""
        return pd.Series(values, table.index, dtype=object).astype(str).str.strip()

    rows = pd.DataFrame({"code": as_codes(table[ends[0]], origin, ends[0])})
    rows["cluster"] = as_text(table[ends[1]], origin, ends[1]).str.strip()
    rows["holds"], rows["system"] = column("predicate_modifier") != "Not", column("source_vocabulary_id")
    unusable = {"with no target": rows["cluster"].isin(NULLS)}
    if ends == _OMOP:
        unusable["that are no longer valid"] = ~column("invalid_reason").isin(NULLS)
    elif ends == _SSSOM:
        require_columns(list(table), ["predicate_id"], origin)
        unusable["whose predicate is no exact or close match"] = ~column("predicate_id").isin(_SAME)
        unsure = pd.to_numeric(column("confidence"), errors="coerce") < 1
        unsure |= (rows[["code", "cluster"]] == "sssom:NoTermFound").any(axis=1)
        unusable["that a program proposed"] = unsure & ~column("mapping_justification").isin(_BY_PEOPLE)
    elif ends in _USAGI:
        if "mappingstatus" in table or ends[1] == "conceptid":  # An export of approved rows has no status.
            require_columns(list(table), ["mappingstatus"], origin)
            unusable = {"that are not approved": column("mappingstatus").str.upper() != "APPROVED"} | unusable
        unusable["that map a value, a unit or the like"] = ~column("mappingtype").isin(
            ["", "MAPS_TO", "EVENT"]
        )
    elif len(unused := table.columns.difference(ends, sort=False)):
        origin.note(
            f"set aside {count(len(unused), 'column')} that this table does not take ({examples(unused)})."
        )
    for reason, marked in unusable.items():
        if (marked := marked[rows.index]).any():
            codes = rows["code"][marked].unique()
            origin.note(f"set aside {count(marked.sum(), 'row')} {reason} ({examples(codes)}).")
            rows = rows[~marked]
    nothing = "sssom:NoTermFound" if ends == _SSSOM else "" if ends in _PLAIN else "0"
    rows["cluster"] = rows["cluster"].mask(rows["cluster"] == nothing, "")
    if ends == _SSSOM:
        rows["code"] = rows["code"].mask(rows["code"] == nothing, "")
    return rows.drop_duplicates(), origin, ends == _SSSOM


def _is_text(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() not in (".xlsx", ".xlsm", ".parquet", ".pq")


def _header(given: Any, origin: Origin) -> set[str]:
    """The names in the first line that is no comment, in lower case."""
    if isinstance(given, pd.DataFrame):
        return {str(name).strip().lower() for name in given.columns}
    if not isinstance(given, str | os.PathLike):
        return set()
    quiet = Origin(origin.name)  # The file is read again.
    if not _is_text(given):
        with reading(given, quiet):
            try:
                return set(load_table(given, (), quiet)[0])
            except ValueError:  # Only the columns that are wanted may tell the sheet or its header.
                return set()
    with reading(given, quiet) as file, unpack(file, quiet) as stream:
        lines = (line for _, line in decode_lines(stream, quiet, None))
        first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    return {name.strip().strip("\"'") for name in re.split("[,;|\t]", first.lower())}


def _read_sssom(path: str | os.PathLike[str], origin: Origin) -> tuple[pd.DataFrame, Origin]:
    """The table that follows the metadata block. Its quoting is that of CSV."""
    with reading(path, origin) as file, unpack(file, origin) as stream:
        lines = (line for _, line in decode_lines(stream, origin, None))
        body = list(itertools.dropwhile(lambda line: line.startswith("#") or not line.strip(), lines))
        delimiter = "\t" if "\t" in body[0] else ","
        cells = pd.read_csv(
            io.StringIO("".join(body)), sep=delimiter, dtype=str, na_filter=False, header=None
        )
    return cells[1:].set_axis(column_names(cells.iloc[0], origin), axis=1).reset_index(drop=True), origin
