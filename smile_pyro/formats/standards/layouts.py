"""Other tools' tables of concepts and of local codes, under the column names that this package uses."""

import os
from typing import Any

import pandas as pd

from smile_pyro.formats.origin import Origin, count
from smile_pyro.formats.readers import load_table
from smile_pyro.formats.readers.headers import column_names
from smile_pyro.formats.standards.columns import headers, joined, text_column

# The columns of an export from Athena's search page, by their names in OMOP's table CONCEPT.
_SEARCH = {
    "id": "concept_id",
    "name": "concept_name",
    "code": "concept_code",
    "domain": "domain_id",
    "vocab": "vocabulary_id",
    "standard class": "concept_class_id",
    "class": "concept_class_id",
}
_LOINC_NAMES = ("long_common_name", "shortname", "displayname")  # the preferred one first
# The columns of the code, its description and its count in the files of Usagi and in OMOP's table.
_CODE_LISTS = (
    ("sourcecode", "sourcename", "sourcefrequency"),
    ("source_code", "source_code_description", "source_frequency"),
)


def as_concept_table(table: pd.DataFrame) -> pd.DataFrame:
    """Convert an export of Athena's search page, or LOINC's own table. Any other is handed back."""
    if {"id", "name", "vocab", "validity"} <= set(table):
        kinds = text_column(table, "concept", "standard").str.lower()
        return (
            table[table.columns.intersection(list(_SEARCH))]
            .rename(columns=_SEARCH)
            .assign(
                standard_concept=kinds.map({"standard": "S", "classification": "C", "": "S"}).fillna(""),
                invalid_reason=text_column(table, "validity").str.lower().map({"valid": ""}).fillna("D"),
            )
        )
    if "loinc_num" in table and "concept" not in table and _LOINC_NAMES[0] in table:
        retired = text_column(table, "status").str.upper() == "DEPRECATED"
        concepts = pd.DataFrame({"concept": table["loinc_num"], "code": table["loinc_num"]}).assign(
            vocabulary="LOINC", invalid_reason=retired.map({True: "D", False: ""})
        )
        concepts["class"] = text_column(table, "class")
        return pd.concat(concepts.assign(name=table[name]) for name in _LOINC_NAMES if name in table)
    return table


def read_code_list(given: Any, origin: Origin) -> tuple[pd.DataFrame, Origin] | None:
    """Read ``code, description`` and any ``count`` from a file of Usagi or OMOP; None for any other."""
    for header in headers(given, origin):
        if "code" in header:
            return None
        for names in _CODE_LISTS:
            if header.keys() >= set(names[:2]):
                return _code_list(given, [header[name] for name in names[:2]], names, origin)
    return None


def _code_list(
    given: Any, required: list[str], names: tuple[str, ...], origin: Origin
) -> tuple[pd.DataFrame, Origin]:
    if isinstance(given, str | os.PathLike):
        table, origin = load_table(given, required, origin)
    else:
        table = given.set_axis(column_names(given.columns, origin), axis=1).reset_index(drop=True)
    table = table.set_axis(column_names(map(joined, table), origin), axis=1)
    codes = pd.DataFrame({"code": table[names[0]], "description": table[names[1]]})
    if names[2] in table:
        codes["count"] = text_column(table, names[2]).replace("-1", "")  # Usagi's mark for no count
    if (blank := text_column(table, names[0]) == "").any():
        origin.note(f"set aside {count(blank.sum(), 'row')} with no code.")
    if table.columns.str.contains("concept_?id").any():
        origin.note("only its codes were read. For its approved mappings, also give it as anchors (--known).")
    codes = codes[~blank].drop_duplicates()  # A code has a row for each of its targets.
    lines = codes.index + 1 if origin.lines is None else origin.lines[codes.index]
    return codes.reset_index(drop=True), origin.with_lines(lines)
