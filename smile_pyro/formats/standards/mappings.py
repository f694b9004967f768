"""Known mappings as OMOP's SOURCE_TO_CONCEPT_MAP, a file of Usagi, SSSOM, or ``code, concept``.

Each of these can also hold a program's guesses. Only the rows that a person decided are read.
"""

import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.formats.codes import as_codes, as_text, unformatted
from smile_pyro.formats.origin import Origin, count, examples
from smile_pyro.formats.readers import load_table
from smile_pyro.formats.readers.headers import column_names, require_columns
from smile_pyro.formats.standards import sssom
from smile_pyro.formats.standards.athena import NULLS
from smile_pyro.formats.standards.columns import headers, is_text, joined, text_column
from smile_pyro.formats.writers import details_path

# OMOP's table has no column for who decided, so `write_omop` gives this valid_start_date to the rows that no
# person did. It outlasts a database, and reads the same in every order of day and month.
UNDECIDED_DATE = "1911-11-11"
_UNDECIDED_DATES = (
    r"1911\D?11\D?11|(11\W11|11\WNov\w*|Nov\w*\W11,?)\W(19)?11\b|4333\b"  # as spreadsheets save it
)

# The columns of the code and of its target, by which each format is known.
_OWN = ("code", "cluster")
_OMOP = ("source_code", "target_concept_id")
_SSSOM = ("subject_id", "object_id")
_USAGI = (("sourcecode", "conceptid"), ("sourcecode", "targetconceptid"), ("source_code", "concept_id"))
_PLAIN = (("code", "concept"), ("code", "concept_id"))
_FORMATS = (_OWN, _OMOP, _SSSOM, *_USAGI, *_PLAIN)

_DETAILS = {"source_code", "target_concept_id", "target_name", "status", "probability"}
_USAGI_STATUSES = ("mappingstatus", "mapping_status")
_STATUSES = ("status", "review_status")
_OF_A_FIT = ("probability_new", "anchored")  # columns of the tables that a fit writes
_UNDECIDED = re.compile(
    r"(un|not.?)(checked|reviewed|approved)|auto.*|propos.*|suggest.*|predict.*|candidate|pending|draft|"
    r"flagged|rejected|(in|to|needs).?review"
)


@dataclass(frozen=True)
class Mappings:
    """The decisions of one file.

    Attributes
    ----------
    rows : DataFrame
        ``code, cluster, decision, system, description, reviewer, exported``. The decision is ``accept``,
        ``reject``, ``no match`` or ``ignore``, and the last two have the cluster "". `system` is the code's
        own vocabulary, and `exported` tells whether this package wrote the row.
    origin : Origin
        It finds the place of a row from its index.
    identifiers : {"curies", "omop", "plain"}
        Whether codes and clusters have prefixes, as in SSSOM, or clusters are OMOP's concept_ids.
    """

    rows: pd.DataFrame
    origin: Origin
    identifiers: str


def read_mappings(given: Any, origin: Origin) -> Mappings | None:
    """Read the decisions of a file or DataFrame; None if it is plain ``code, cluster`` or in no format."""
    found = ((header, ends) for header in headers(given, origin) for ends in _FORMATS)
    header, ends = next(((each, ends) for each, ends in found if each.keys() >= set(ends)), ({}, _OWN))
    if ends == _OWN and header.keys().isdisjoint([*_OF_A_FIT, *_USAGI_STATUSES]):
        return None
    if isinstance(given, pd.DataFrame):
        table = given.reset_index(drop=given.index.name != "code" or "code" in given)
        table = table.set_axis(column_names(table.columns, origin), axis=1)
    elif ends == _SSSOM and is_text(given):
        table, origin = sssom.read_table(given, origin)
    else:
        table, origin = load_table(given, [header[name] for name in ends], origin)
    table = table.set_axis(column_names(map(joined, table), origin), axis=1)
    if table.empty and not isinstance(given, pd.DataFrame):
        origin.note("the file has a header but no rows.")

    identifiers = "curies" if ends == _SSSOM else "omop" if ends[1].endswith("id") else "plain"
    rows = pd.DataFrame({"code": as_text(table[ends[0]], origin, ends[0])})
    rows["cluster"] = as_text(table[ends[1]], origin, ends[1]).str.strip()
    if identifiers == "omop":
        rows["cluster"] = unformatted(rows["cluster"], origin)
    if ends == _SSSOM:
        require_columns(list(table), ["predicate_id"], origin)
        rows, unusable = sssom.judge(table, rows, origin)
    else:
        if ends == _USAGI[0] and "mapping_status" not in table:  # Only an export may lack the status.
            require_columns(list(table), ["mappingstatus"], origin)
        rows, unusable = _judge(table, rows, ends, _exported_statuses(table, rows, given))
    if ends in (_OWN, *_PLAIN):
        if len(unused := table.columns.difference([*ends, *_USAGI_STATUSES], sort=False)):
            message = f"set aside {count(len(unused), 'column')} that this table does not take"
            origin.note(f"{message} ({examples(unused)}).")
    elif ends in _USAGI:  # Usagi keeps a row for the records that have no code.
        unusable = {"with no code": rows["code"].str.strip() == ""} | unusable
    for reason, marked in unusable.items():
        if (marked := marked[rows.index]).any():
            codes = rows["code"][marked].unique()
            origin.note(f"set aside {count(marked.sum(), 'row')} {reason} ({examples(codes)}).")
            rows = rows[~marked]
    as_codes(table[ends[0]].where(table.index.isin(rows.index), "set aside"), origin, ends[0])
    rows["cluster"] = rows["cluster"].where(rows["decision"].isin(["accept", "reject"]), "")
    return Mappings(rows.drop_duplicates(), origin, identifiers)


def _judge(
    table: pd.DataFrame, rows: pd.DataFrame, ends: tuple[str, str], exported: pd.Series
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Give the rows their decisions, and mark by reason those that are none."""
    stated = next((name for name in _USAGI_STATUSES if name in table), None)
    status = text_column(table, *_USAGI_STATUSES).str.upper()
    ignored = (status == "IGNORED") | (exported == "ignored")
    nothing = (rows["cluster"] == "0") & (ends not in (_OWN, *_PLAIN))
    rows = rows.assign(
        decision=np.select([ignored, nothing], ["ignore", "no match"], "accept"),
        system=text_column(table, "source_vocabulary_id"),
        description=text_column(table, "sourcename", "source_code_description"),
        reviewer=text_column(table, "statussetby"),
        exported=exported != "",
    )
    if stated:
        unusable = {f"that are not approved in {stated}": status != "APPROVED"}
    else:
        decided = exported.isin(["reviewed", "imported"]) & ~nothing | exported.isin(["", "no match"])
        undecided = ~decided | text_column(table, "valid_start_date").str.match(_UNDECIDED_DATES)
        undecided |= text_column(table, *_STATUSES).str.lower().str.fullmatch(_UNDECIDED.pattern)
        undecided |= text_column(table, "anchored").str.lower().isin(["false", "0"])
        reason = "that were not reviewed; a person can confirm a row with APPROVED in a column mapping_status"
        unusable = {reason: undecided | ("probability_new" in table)}
    equivalence = text_column(table, "equivalence").str.upper()
    unusable |= {
        "with no target": rows["cluster"].isin(NULLS),
        "that are no longer valid": ~text_column(table, "invalid_reason").isin(NULLS),
        "that map a value, a unit or the like": ~text_column(table, "mappingtype", "mapping_type")
        .str.upper()
        .isin(["", "MAPS_TO", "EVENT"]),
        "whose equivalence says that the concept means something else": ~nothing
        & ~equivalence.isin(["", "EQUAL", "EQUIVALENT", "UNREVIEWED"]),
    }
    return rows, {reason: marked & ~ignored for reason, marked in unusable.items()}


def _exported_statuses(table: pd.DataFrame, rows: pd.DataFrame, given: Any) -> pd.Series:
    """Each row's status in the details file of `write_omop`, which is this table or lies beside it; or ""."""
    if set(table) >= _DETAILS:
        return text_column(table, "status")
    statuses = {}
    if _OMOP[0] in table and isinstance(given, str | os.PathLike):
        path = details_path(os.path.expanduser(given))
        if path.is_file() and set(details := load_table(path, (), Origin(str(path)))[0]) >= _DETAILS:
            statuses = details.set_index(list(_OMOP))["status"].to_dict()
    pairs = zip(rows["code"].tolist(), rows["cluster"].tolist(), strict=True)
    return pd.Series([statuses.get(pair, "") for pair in pairs], rows.index, dtype=str)
