"""Check each table that users give, and align it with the codes of the sources."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.data.checks.cells import as_counts, as_labels, as_probabilities, as_stripped, no_match_names
from smile_pyro.data.checks.reviews import RECORD_COLUMNS, RECORD_TEXTS, clean_record
from smile_pyro.data.checks.sites import CROSSWALK, SITE_COLUMNS, clean_groups, clean_values
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import as_codes, as_text, explain_unknown, positions
from smile_pyro.formats.origin import Origin, count, examples, quote, warn
from smile_pyro.formats.readers import load_table
from smile_pyro.formats.readers.headers import DESCRIPTION_NAME, UNNAMED, column_names, require_columns

__all__ = ["COLUMNS", "Verbatim", "clean_table", "pair_positions"]

COLUMNS = {
    "features": ["code", "description", "category"],
    "anchors": ["code", "cluster"],
    "prior": ["code", "cluster", "probability"],
    "candidates": ["code1", "code2"],
    "similar": ["code1", "code2", "label"],
    "related": ["code1", "code2", "label"],
    "unmatched": ["code"],
    **RECORD_COLUMNS,
    **SITE_COLUMNS,
}
_OPTIONAL = ("description", "category", "label")
_IF_GIVEN = {
    "features": ["unit", "count", "site"],
    "similar": ["relation"],
    "related": ["relation"],
    "groups": CROSSWALK,
    **RECORD_TEXTS,
}
_ROUNDING = 1e-3  # how far above 1 rounded probabilities may sum


@dataclass(frozen=True)
class Verbatim:
    """A table whose cluster names all stand, even one that looks like "no match", as in a saved dataset."""

    table: Any


@dataclass(frozen=True)
class Loaded:
    """Rows that another reader took from `origin`, indexed by their positions there."""

    table: pd.DataFrame
    origin: Origin


def clean_table(
    name: str, given: Any, codes: pd.Index | None, notes: list[str], clusters: Collection[str] = ()
) -> pd.DataFrame:
    """Check the `Dataset` argument `name`, keep its rows about `codes` (None: all), and note the others.

    Rows whose cluster means "no match" are set aside, unless it is among the known `clusters`.
    """
    verbatim = isinstance(given, Verbatim)
    given = given.table if verbatim else given
    if given is None:
        return _empty(name).copy()
    required = [column for column in COLUMNS[name] if column not in _OPTIONAL]
    if isinstance(given, pd.Series) and name in ("anchors", "features"):
        is_covariate = isinstance(given.name, str) and pd.api.types.is_numeric_dtype(given)
        column = (
            given.name
            if name == "features" and (given.name == "category" or is_covariate)
            else COLUMNS[name][1]
        )
        given = given.to_frame(column).rename_axis(index=["code"] * given.index.nlevels)
    elif name == "unmatched" and isinstance(given, pd.Series | pd.Index | list | tuple):
        given = pd.DataFrame({"code": list(given)}, dtype=object)
    table, origin = _load(given, name, required, notes)
    if codes is None:
        codes = as_codes(table["code"], origin).unique()
    table = _used_columns(name, table, origin, from_file=not isinstance(given, pd.DataFrame))
    if "code1" in required:
        pairs = _pairs(table, origin, codes, labelled="label" in COLUMNS[name])
        if name in ("similar", "related") and len(pairs) and not pairs["label"].any():
            origin.note("every label is 0. Add pairs with the label 1, or leave the table out.")
        return pairs
    if name in ("values", "groups"):
        clean = (clean_values if name == "values" else clean_groups)(table, origin)
        clean, (found,) = _known(clean, origin, codes)
        return _once(clean, found, list(clean)[1:], origin).reset_index(drop=True)
    if name in RECORD_COLUMNS:
        return _known(clean_record(name, table, origin), origin, codes)[0].reset_index(drop=True)
    if "cluster" in required:
        table["cluster"] = (as_text if name == "anchors" else as_codes)(table["cluster"], origin, "cluster")
        names = list(table["cluster"].unique())
        known = [each for each in names if each.strip()] if verbatim else clusters
        void = no_match_names(names, known, len(codes))
        return (_anchors if name == "anchors" else _prior)(table, origin, codes, void)
    return (_features if name == "features" else _unmatched)(table, origin, codes)


@cache
def _empty(name: str) -> pd.DataFrame:
    """Most tables of most datasets are absent, and cleaning an empty one takes as long as a small one."""
    return clean_table(name, pd.DataFrame(), pd.Index([], dtype=str), [])


def pair_positions(codes: pd.Index, pairs: Any, argument: str) -> tuple[np.ndarray, np.ndarray]:
    """Find the positions in `codes` of both ends of each row of a ``code1, code2`` table or file.

    Every row is kept, in order. An unknown code raises an `InputError` that names `argument`.
    """
    table, origin = _load(pairs, argument, ["code1", "code2"], [])
    warn(origin.notes)
    ends = []
    for column in ("code1", "code2"):
        wanted = as_codes(table[column], origin, column)
        ends.append(codes.get_indexer(wanted))
        if len(rows := np.flatnonzero(ends[-1] < 0)):
            unknown = wanted[rows].unique()
            raise origin.error(
                f"{column} names {count(len(unknown), 'unknown code')} ({examples(unknown)}). Remove those "
                f"rows.{explain_unknown(unknown, codes)}",
                row=rows[0],
            )
    return ends[0], ends[1]


def _load(given: Any, argument: str, required: list[str], notes: list[str]) -> tuple[pd.DataFrame, Origin]:
    if isinstance(given, Loaded):
        return given.table, given.origin
    if isinstance(given, str | os.PathLike):
        table, origin = load_table(given, required, Origin(f"{argument} ({given})", notes))
        if table.empty:
            origin.note("the file has a header but no rows.")
        return table, origin
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            f"{argument} is of type {type(given).__name__}. Give a DataFrame with the columns "
            f"{', '.join(required)}, or the path of a file."
        )
    origin = Origin(argument, notes)
    table = given.set_axis(column_names(given.columns, origin), axis=1)
    for level, name in enumerate(column_names(given.index.names, origin)):
        unnamed = given.index.names == [None] and not pd.api.types.is_integer_dtype(given.index)
        if (name := "code" if unnamed else name) in required and name not in table:
            table = table.assign(**{name: given.index.get_level_values(level)})
    if given.shape == (0, 0):
        table = pd.DataFrame(columns=required, dtype=str)
    require_columns(list(table), required, origin)
    return table.reset_index(drop=True), origin


def _used_columns(name: str, table: pd.DataFrame, origin: Origin, *, from_file: bool) -> pd.DataFrame:
    """Keep the columns that the table `name` takes, and name the others in a note."""
    if name == "features" and "description" not in table:
        for column in [column for column in table if DESCRIPTION_NAME.fullmatch(column)][:1]:
            origin.note(f"the descriptions were taken from a column of another name ({quote(column)}).")
            table = table.rename(columns={column: "description"})
    taken = [*COLUMNS[name], *_IF_GIVEN.get(name, [])]
    if name == "features":  # a likelihood of the user's may read any column of numbers
        others = [column for column in table if column not in taken and not UNNAMED.fullmatch(column)]
        taken += [column for column in others if _as_numbers(table[column]) is not None]
    unused = [
        column
        for column in table
        if column not in taken
        and (from_file or column != "comment")
        and not (UNNAMED.fullmatch(column) and _is_filler(table[column]))
    ]
    if unused:
        message = f"set aside {count(len(unused), 'column')} that this table does not take"
        fix = f"It takes {', '.join(taken)}{', and any column of numbers' * (name == 'features')}."
        if name == "candidates" or ("label" in taken and "label" not in table):
            message = f"every pair is taken as positive; {message}"
            fix = "If one holds labels, "
            fix += "rename it to label." if "label" in taken else "keep only the rows that are proposals."
        origin.note(f"{message} ({examples(unused, 20)}). {fix}")
    return table.loc[:, [column for column in taken if column in table]].copy(deep=False)


def _as_numbers(column: pd.Series) -> pd.Series | None:
    """A column as floats, with NaN for a blank. None if it is all blank, or holds anything else."""
    if pd.api.types.is_numeric_dtype(column):
        numbers = column.astype(float)
    else:
        text = as_stripped(column)
        numbers = pd.to_numeric(text, errors="coerce").astype(float)
        if (numbers.isna() & ~text.str.lower().isin(["", "na", "nan"])).any():
            return None
    return numbers if numbers.notna().any() else None


def _is_filler(column: pd.Series) -> bool:
    """Tell whether a column is empty or row numbers."""
    text = as_stripped(column)
    return bool((text == "").all() or (text.str.isdigit().all() and text.is_unique))


def _with_cluster(table: pd.DataFrame, void: list[str], origin: Origin) -> pd.DataFrame:
    """Set aside the rows whose cluster is one of `void`."""
    if (absent := table["cluster"].isin(void)).any():
        codes = table["code"][absent].array
        message = f"set aside {count(len(codes), 'row')} with no cluster ({examples(codes)})."
        if words := [name for name in void if name.strip()]:
            message += (
                f" A cluster of {examples(words, 6)} was taken to mean no match. List codes that are known "
                "to have none in unmatched, and give a real cluster another name."
            )
        origin.note(message)
    return table[~absent]


def _known(table: pd.DataFrame, origin: Origin, codes: pd.Index) -> tuple[pd.DataFrame, np.ndarray]:
    """Keep the rows whose codes a source holds, and give those codes' positions (ends x rows)."""
    ends = [table[column] for column in ("code", "code1", "code2") if column in table]
    wanted = pd.concat(ends)
    found = positions(codes, wanted)
    known = (found >= 0).reshape(len(ends), -1).all(axis=0)
    if not known.all():
        unknown = pd.Index(wanted[found < 0].unique())
        origin.note(
            f"set aside {(~known).sum():,} of {count(len(table), 'row')} for naming "
            f"{count(len(unknown), 'unknown code')}, which no source holds ({examples(unknown)})."
            + explain_unknown(unknown, codes)
        )
    return table[known], found.reshape(len(ends), -1)[:, known]


def _once(table: pd.DataFrame, keys: np.ndarray, values: list[str], origin: Origin) -> pd.DataFrame:
    """Keep the first row of each key, and refuse rows of one key that differ in `values`."""
    label, distinct = pd.factorize(keys)
    if len(distinct) == len(table):
        return table
    first = np.unique(label, return_index=True)[1][label]
    repeats = np.flatnonzero(first != np.arange(len(table)))
    subject = [column for column in table if column not in values]
    for column in values:
        later, earlier = table[column].iloc[repeats], table[column].iloc[first[repeats]]
        blank = later.isna().to_numpy() & earlier.isna().to_numpy()
        if len(clash := np.flatnonzero((later.to_numpy() != earlier.to_numpy()) & ~blank)):
            row, other = later.index[clash[0]], earlier.index[clash[0]]
            fix = "Keep one."
            if column == "cluster":
                several = table["code"][later.index[clash]].unique()
                fix = (
                    f"In all there are several clusters for {count(len(several), 'code')} "
                    f"({examples(several, 10)}). Keep one row for each, or move their rows to prior, with a "
                    "probability for each cluster."
                )
            raise origin.error(
                f"contradictory duplicates: {examples(list(table.loc[row, subject]))} has the {column} "
                f"{quote(later.iloc[clash[0]])} here and {quote(earlier.iloc[clash[0]])} in "
                f"{origin.place(other)}. {fix}",
                row=row,
            )
    kind = "repeated or reversed pair" if "code1" in table else "repeated row"
    origin.note(
        f"set aside {count(len(repeats), kind)}, "
        f"such as {examples(list(table[subject].iloc[repeats[0]]))}. Each counts once."
    )
    return table.drop(index=table.index[repeats])


def _features(table: pd.DataFrame, origin: Origin, codes: pd.Index) -> pd.DataFrame:
    clean = pd.DataFrame({"code": as_codes(table["code"], origin)})
    for column in ("description", "category", *table.columns.intersection(["unit", "site"])):
        clean[column] = as_stripped(table.get(column, pd.Series("", index=table.index)))
    if "count" in table:
        clean["count"] = as_counts(table["count"], origin)
    for column in table.columns.difference(clean.columns, sort=False):
        clean[column] = _as_numbers(table[column])
    clean, (found,) = _known(clean, origin, codes)
    return _once(clean, found, list(clean)[1:], origin).set_index("code")


def _anchors(table: pd.DataFrame, origin: Origin, codes: pd.Index, void: list[str]) -> pd.DataFrame:
    clean = table.assign(code=as_codes(table["code"], origin))
    clean, (found,) = _known(_with_cluster(clean, void, origin), origin, codes)
    return _once(clean, found, ["cluster"], origin).reset_index(drop=True)


def _unmatched(table: pd.DataFrame, origin: Origin, codes: pd.Index) -> pd.DataFrame:
    clean, (found,) = _known(pd.DataFrame({"code": as_codes(table["code"], origin)}), origin, codes)
    return _once(clean, found, [], origin).reset_index(drop=True)


def _prior(table: pd.DataFrame, origin: Origin, codes: pd.Index, void: list[str]) -> pd.DataFrame:
    clean = table.assign(
        code=as_codes(table["code"], origin), probability=as_probabilities(table["probability"], origin)
    )
    clean, (found,) = _known(_with_cluster(clean, void, origin), origin, codes)
    clean = _once(clean, pd.factorize(clean["cluster"])[0] * len(codes) + found, ["probability"], origin)
    total = clean.groupby("code", sort=False)["probability"].transform("sum")
    if len(over := total.index[total > 1 + _ROUNDING]):
        raise origin.error(
            f"the probabilities of the code {quote(clean['code'][over[0]])} sum to {total[over[0]]:.6g}. "
            "Make them sum to at most 1.",
            row=over[0],
        )
    scaled = clean["probability"] / total.where(total > 1 + 1e-12, 1)
    return clean.assign(probability=scaled).reset_index(drop=True)


def _pairs(table: pd.DataFrame, origin: Origin, codes: pd.Index, *, labelled: bool) -> pd.DataFrame:
    clean = pd.DataFrame({column: as_codes(table[column], origin, column) for column in ("code1", "code2")})
    if labelled:
        clean["label"] = as_labels(table["label"], origin) if "label" in table else 1
    if "relation" in table:
        clean["relation"] = as_text(table["relation"], origin, "relation").str.strip()
    clean, found = _known(clean, origin, codes)
    low, high = found.min(axis=0), found.max(axis=0)
    if (same := low == high).any():
        origin.note(
            f"set aside {count(same.sum(), 'pair')} of a code with itself ({examples(codes[low[same]])})."
        )
    clean, keys = clean[~same], (low * len(codes) + high)[~same]
    if "relation" in clean:
        keys = pd.factorize(keys)[0] * len(clean) + pd.factorize(clean["relation"])[0]
    clean = _once(clean, keys, ["label"] if labelled else [], origin)
    return clean.reset_index(drop=True)
