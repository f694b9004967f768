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
from smile_pyro.formats.readers.headers import column_name, column_names, require_columns
from smile_pyro.formats.readers.splitting import SAMPLE_ROWS
from smile_pyro.formats.readers.streams import decode_lines, reading, unpack
from smile_pyro.formats.standards.athena import NULLS

# The columns of the code and of its target, by which each format is known.
_OWN = ("code", "cluster")
_OMOP = ("source_code", "target_concept_id")
_SSSOM = ("subject_id", "object_id")
_USAGI = (("sourcecode", "conceptid"), ("sourcecode", "targetconceptid"))
_PLAIN = (("code", "concept"), ("code", "concept_id"))
_FORMATS = (_OMOP, _SSSOM, *_USAGI, *_PLAIN)
_LONGEST_HEADER = 10_000  # characters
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
    headers = [{_joined(name): name for name in names} for names in _headers(given, origin)]
    fitting = ((each, ends) for each in headers for ends in (_OWN, *_FORMATS) if each.keys() >= set(ends))
    header, ends = next(fitting, ({}, _OWN))
    if ends == _OWN:
        return None
    if isinstance(given, pd.DataFrame):
        table = given.set_axis(column_names(given.columns, origin), axis=1).reset_index(drop=True)
    elif ends == _SSSOM and _is_text(given):
        table, origin = _read_sssom(given, origin)
    else:
        table, origin = load_table(given, [header[name] for name in ends], origin)
    table = table.set_axis(column_names(map(_joined, table), origin), axis=1)
    if table.empty and not isinstance(given, pd.DataFrame):
        origin.note("the file has a header but no rows.")

    def column(name: str) -> pd.Series:
        values = table[name].astype(object).fillna("") if name in table else ""
        return pd.Series(values, table.index, dtype=object).astype(str).str.strip()

    rows = pd.DataFrame({"code": as_codes(table[ends[0]], origin, ends[0])})
    rows["cluster"] = as_text(table[ends[1]], origin, ends[1]).str.strip()
    if ends[1].endswith(("concept_id", "conceptid")):  # pandas writes 3001.0 in a column that has a blank
        rows["cluster"] = rows["cluster"].str.replace(r"^(\d+)\.0$", r"\1", regex=True)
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


def _joined(name: str) -> str:
    return "_".join(name.split())


def _headers(given: Any, origin: Origin) -> list[list[str]]:
    """The cells, as column names, of each first line that is no comment, as titles may lead the header."""
    if isinstance(given, pd.DataFrame):
        return [list(map(column_name, given.columns))]
    if not isinstance(given, str | os.PathLike):
        return []
    quiet = Origin(origin.name)  # The file is read again.
    if not _is_text(given):
        with reading(given, quiet):
            try:
                return [list(load_table(given, (), quiet)[0])]
            except ValueError:  # Only the columns that are wanted may tell the sheet or its header.
                return []
    with reading(given, quiet) as file, unpack(file, quiet) as stream:
        lines = (line for _, line in decode_lines(stream, quiet, None))
        filled = (line for line in lines if line.strip() and not line.startswith("#"))
        first = list(itertools.islice(filled, SAMPLE_ROWS))
    return [list(map(column_name, re.split("[,;|\t]", line[:_LONGEST_HEADER]))) for line in first]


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
