"""Check each table that users give, and align it with the codes of the sources."""

import os
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.errors import InputError
from smile_pyro.formats.codes import as_codes, as_text, explain_unknown, positions
from smile_pyro.formats.origin import Origin, count, examples, quote, warn
from smile_pyro.formats.readers import load_table
from smile_pyro.formats.readers.headers import column_names, require_columns

__all__ = ["COLUMNS", "clean_table", "pair_positions"]

COLUMNS = {
    "features": ["code", "description", "category"],
    "anchors": ["code", "cluster"],
    "prior": ["code", "cluster", "probability"],
    "candidates": ["code1", "code2"],
    "similar": ["code1", "code2", "label"],
    "related": ["code1", "code2", "label"],
    "unmatched": ["code"],
}
_OPTIONAL = ("description", "category", "label")
_WORDS = {**dict.fromkeys(["true", "t", "yes", "y"], 1), **dict.fromkeys(["false", "f", "no", "n"], 0)}
_THOUSANDS = "[1-9][0-9]{0,2}(?:[, '\xa0\u202f][0-9]{3})+(?:[.][0-9]+)?"
_ROUNDING = 1e-3  # how far above 1 rounded probabilities may sum


def clean_table(name: str, given: Any, codes: pd.Index | None, notes: list[str]) -> pd.DataFrame:
    """Check the `Dataset` argument `name`, keep its rows about `codes` (None: all), and note the others."""
    required = [column for column in COLUMNS[name] if column not in _OPTIONAL]
    if given is None:
        given = pd.DataFrame(columns=required, dtype=str)
    elif isinstance(given, pd.Series) and name in ("anchors", "features"):
        column = "category" if name == "features" and given.name == "category" else COLUMNS[name][1]
        given = given.to_frame(column).rename_axis(index=["code"] * given.index.nlevels)
    elif name == "unmatched" and isinstance(given, pd.Series | pd.Index | list | tuple):
        given = pd.DataFrame({"code": list(given)}, dtype=object)
    table, origin = _load(given, name, required, notes)
    if codes is None:
        codes = as_codes(table["code"], origin).unique()
    if "code1" in required:
        return _pairs(table, origin, codes, labelled="label" in COLUMNS[name])
    cleaners = {"features": _features, "anchors": _anchors, "prior": _prior, "unmatched": _unmatched}
    return cleaners[name](table, origin, codes)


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
            raise origin.error(
                f"contradictory duplicates: {examples(list(table.loc[row, subject]))} has the {column} "
                f"{quote(later[row])} here and {quote(earlier[other])} in {origin.place(other)}. Keep one.",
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
    for column in ("description", "category", *table.columns.intersection(["unit"])):
        clean[column] = _text(table.get(column, pd.Series("", index=table.index)))
    if "count" in table:
        clean["count"] = _counts(table["count"], origin)
    if not {"description", "category", "unit", "count"} & set(table) and table.shape[1] > 1:
        origin.note(
            f"it has no column description or category, so only its codes were used. "
            f"Its columns are {examples(list(table), 6)}."
        )
    clean, (found,) = _known(clean, origin, codes)
    return _once(clean, found, list(clean)[1:], origin).set_index("code")


def _text(column: pd.Series) -> pd.Series:
    values = column if isinstance(column.dtype, pd.StringDtype) else column.astype(object)
    return values.where(values.notna(), "").astype(str).str.strip()


def _counts(column: pd.Series, origin: Origin) -> np.ndarray:
    """Read how often each code is used, with NaN for a blank. Thousands may be marked, as in 1,200."""
    text = _text(column)
    text = text.mask(text.str.fullmatch(_THOUSANDS), text.str.replace(r"[^\d.]", "", regex=True))
    values = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    blank = text.str.lower().isin(["", "na", "n/a", "nan", "null", "none", r"\n"]).to_numpy()
    if len(bad := np.flatnonzero(~(blank | ((values >= 0) & (values < np.inf))))):
        raise origin.error(
            f"the count is {quote(column[bad[0]])}. Give a number of 0 or more, or leave it blank.",
            row=bad[0],
        )
    return values


def _anchors(table: pd.DataFrame, origin: Origin, codes: pd.Index) -> pd.DataFrame:
    clean = pd.DataFrame(
        {"code": as_codes(table["code"], origin), "cluster": as_text(table["cluster"], origin, "cluster")}
    )
    if (blank := clean["cluster"].str.strip() == "").any():
        unanchored = clean["code"][blank].array
        origin.note(f"set aside {count(blank.sum(), 'row')} with no cluster ({examples(unanchored)}).")
    clean, (found,) = _known(clean[~blank], origin, codes)
    return _once(clean, found, ["cluster"], origin).reset_index(drop=True)


def _unmatched(table: pd.DataFrame, origin: Origin, codes: pd.Index) -> pd.DataFrame:
    clean, (found,) = _known(pd.DataFrame({"code": as_codes(table["code"], origin)}), origin, codes)
    return _once(clean, found, [], origin).reset_index(drop=True)


def _prior(table: pd.DataFrame, origin: Origin, codes: pd.Index) -> pd.DataFrame:
    clean = pd.DataFrame({column: as_codes(table[column], origin, column) for column in ("code", "cluster")})
    clean["probability"] = _probabilities(table["probability"], origin)
    clean, (found,) = _known(clean, origin, codes)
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


def _probabilities(column: pd.Series, origin: Origin) -> np.ndarray:
    if column.dtype.kind in "fiub":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        which, distinct = pd.factorize(column.astype(str), use_na_sentinel=False)
        values = np.array([_number(str(text)) for text in distinct], dtype=float)[which]
    if len(bad := np.flatnonzero(~((values >= 0) & (values <= 1)))):
        raise origin.error(
            f"the probability is {quote(column[bad[0]])}. Give a number from 0 to 1.", row=bad[0]
        )
    return values


def _number(text: str) -> float:
    text = text.strip().replace(",", ".")  # No probability or label has a thousands separator.
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return np.nan


def _labels(column: pd.Series) -> np.ndarray:
    """Read labels as 1 and 0, with -1 for anything else."""
    which, distinct = pd.factorize(column if column.dtype.kind in "fiub" else column.astype(str))
    values = (_WORDS.get(text := str(value).strip().lower(), _number(text)) for value in distinct)
    return np.array([*(value if value in (0, 1) else -1 for value in values), -1], np.int64)[which]


def _pairs(table: pd.DataFrame, origin: Origin, codes: pd.Index, *, labelled: bool) -> pd.DataFrame:
    clean = pd.DataFrame({column: as_codes(table[column], origin, column) for column in ("code1", "code2")})
    if labelled:
        clean["label"] = labels = (
            _labels(table["label"]) if "label" in table else np.ones(len(table), np.int64)
        )
        if len(bad := np.flatnonzero(labels < 0)):
            raise origin.error(
                f"the label is {quote(table['label'][bad[0]])}. Give 1 or 0, TRUE or FALSE, or yes or no.",
                row=bad[0],
            )
        if "relation" in table:
            clean["relation"] = as_text(table["relation"], origin, "relation").str.strip()
    if not (labelled and "label" in table):
        for column in table.columns.difference(clean.columns):
            if len(table) and _labels(table[column].iloc[:1])[0] >= 0 and _labels(table[column]).min() == 0:
                fix = "rename it to label" if labelled else "remove the rows that are not proposals"
                origin.note(f"every pair is taken as positive. If the column {column!r} holds labels, {fix}.")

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
    if labelled and len(clean) and not clean["label"].any():
        origin.note("every label is 0. Add pairs with the label 1, or leave the table out.")
    return clean.reset_index(drop=True)
