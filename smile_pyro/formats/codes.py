"""Codes as exact text: converting them, finding them, and explaining why two do not match."""

import itertools
import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from smile_pyro.formats.origin import Origin, count, examples, quote

__all__ = ["as_codes", "as_text", "explain_unknown", "near_misses", "positions"]

# The name, in lower case, of a column of identifiers.
CODE_NAME = re.compile(
    r"(.*[ _.])?(codes?|id)|(concept|item)id|icd[ _-]?(9|10|11)?(cm)?|(rx)?cui|"
    r"loinc(_num)?|cpt|ndc|phecode|snomed"
)
# How programs write a missing value, in lower case. A code may still be spelled so.
MISSING = ("na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "\\n")
SPREADSHEET_ERROR = "#.+[!?]$"  # such as #REF!
# Whole numbers as a spreadsheet or pandas may save them. 250.0 is left out, as it is a code of ICD-9.
_GROUPED = "[1-9][0-9]{0,2}(?:(?:[,'\xa0\u202f ][0-9]{3})+(?:[.]0+)?|(?:[.][0-9]{3}){2,})"
_REFORMATTED = f"{_GROUPED}|[0-9]{{4,}}[.,]0+|[1-9](?:[.,][0-9]+)?E[+][0-9]+"
# What a loose comparison forgives besides case, as (pattern, replacement). Zeros may follow a prefix: dx:042.
_FORGIVEN = {
    "spaces": (r"[\s\p{Z}\x{200B}\x{FEFF}]+", ""),
    "leading zeros": (r"(^|[:_/|-])0+", r"\1"),
    "dots": (r"\.", ""),
    "quotation marks": ("['\"]", ""),
}


def as_text(values: Any, origin: Origin, column: str) -> pd.Index:
    """Convert names to text, with "" for missing ones. Integers are taken; floats and dates are refused."""
    values = pd.Series(values, copy=False)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    missing = values.isna().to_numpy()
    if pd.api.types.infer_dtype(values, skipna=True) not in ("string", "integer"):
        for row, value in zip(np.flatnonzero(~missing).tolist(), values[~missing], strict=True):
            if isinstance(value, float | np.floating):
                raise origin.error(
                    f"the {column} {quote(value)} is a float, so 250.10 can no longer be told from 250.1. "
                    "Go back to the original and keep it as text: give its path, or read it with "
                    "pandas.read_csv(path, dtype=str, keep_default_na=False).",
                    row=row,
                )
            if isinstance(value, bool) or not isinstance(value, str | Integral):
                raise origin.error(
                    f"the {column} {quote(value)} is of type {type(value).__name__}. Give text.", row=row
                )
    if missing.any():
        values = values.astype(object).where(~missing, "")
    try:
        return pd.Index(values.astype(str), name=column)
    except UnicodeError as error:
        raise origin.error(f"a {column} is not valid Unicode. Check how it was decoded.") from error


def as_codes(values: Any, origin: Origin, column: str = "code") -> pd.Index:
    """Convert names to text as `as_text` does, and refuse blank ones."""
    codes = as_text(values, origin, column)
    blank = np.flatnonzero((codes == "") | codes.str.isspace())
    if len(blank):
        hint = " pandas turns the codes NA and null into NaN unless it is given keep_default_na=False."
        message = f"the {column} is missing. Fill it in or remove the row."
        raise origin.error(message + hint if origin.lines is None else message, row=blank[0])
    return codes


def note_reformatted(names: pd.Index, kind: str, origin: Origin) -> None:
    """Note the identifiers that look like 3,023,103, 3023103.0 or 3.02E+06."""
    if len(odd := names[names.str.fullmatch(_REFORMATTED)].unique()):
        origin.note(
            f"a spreadsheet seems to have reformatted {count(len(odd), kind)} ({examples(odd)}). Go back to "
            "the original file, and keep the column as text."
        )


def unformatted(numbers: pd.Series, origin: Origin) -> pd.Series:
    """Undo a spreadsheet's formatting of identifiers that are known to be whole numbers, with a note."""
    changed = numbers.str.fullmatch(f"{_GROUPED}|[0-9]+[.,]0{{1,2}}")
    if not changed.any():
        return numbers
    origin.note(
        f"a spreadsheet has reformatted {count(changed.sum(), 'identifier')} "
        f"({examples(numbers[changed].unique())}). Each was read as a whole number."
    )
    digits = numbers.str.replace(r"[.,]0{1,2}$", "", regex=True).str.replace(r"[^0-9]", "", regex=True)
    return numbers.mask(changed, digits)


def positions(codes: pd.Index, wanted: pd.Index | pd.Series) -> np.ndarray:
    """Find each wanted code among the distinct `codes`; -1 where it is absent."""
    if len(wanted) == 0:
        return np.empty(0, dtype=np.int64)
    found = pc.index_in(_arrow(wanted), value_set=_arrow(codes))
    return np.array(found.fill_null(-1), dtype=np.int64)


def explain_unknown(unknown: pd.Index, codes: pd.Index) -> str:
    """Say which of the distinct `unknown` codes nearly match one of `codes`; "" if none does."""
    found = np.asarray(pc.index_in(_loosen(unknown), value_set=_loosen(codes)).fill_null(-1))
    near = np.flatnonzero(found >= 0)
    if not len(near):
        return ""
    first, second = unknown[near[0]], codes[found[near[0]]]
    return (
        f" {count(len(near), 'code')} would match but for spelling: {quote(first)} differs from "
        f"{quote(second)} only by {_difference(first, second)}. Spell each code the same way everywhere."
    )


def near_misses(codes: pd.Index, groups: Mapping[str, np.ndarray]) -> str:
    """Describe codes that nearly match across groups, given as positions in `codes`; "" if there are none.

    Two spellings that one group holds side by side, such as 042 and 0042, are distinct codes.
    """
    held = np.zeros((len(codes), len(groups)), dtype=bool)
    for column, rows in enumerate(groups.values()):
        held[rows, column] = True
    partial = np.flatnonzero(~held.all(axis=1))
    keys = pd.Series(_loosen(codes[partial]).to_pandas())
    alike = keys.duplicated(keep=False).to_numpy()
    partial, key = partial[alike], pd.factorize(keys[alike])[0]
    apart = np.ones(len(partial), dtype=bool)
    for column in held[partial].T:
        apart &= np.bincount(key, column)[key] <= 1
    if not apart.any():
        return ""
    first, second = partial[key == key[apart][0]][:2]
    names = list(groups)
    return (
        f"{count(len(np.unique(key[apart])), 'code')} would match across sources but for spelling: "
        f"{quote(codes[first])} in {names[held[first].argmax()]!r} differs from {quote(codes[second])} in "
        f"{names[held[second].argmax()]!r} only by {_difference(codes[first], codes[second])}. "
        "They are kept apart; if they are one code, spell it the same way everywhere."
    )


def _arrow(codes: Any) -> pa.Array:
    array = pa.array(codes, type=pa.large_string())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _loosen(codes: Any, forgiven: tuple[str, ...] = ("case", *_FORGIVEN)) -> pa.Array:
    array = _arrow(codes)
    for name in forgiven:
        array = (
            pc.utf8_lower(array) if name == "case" else pc.replace_substring_regex(array, *_FORGIVEN[name])
        )
    return array


def _difference(first: str, second: str) -> str:
    """Name the fewest things to forgive for two codes to match."""
    names = ("case", *_FORGIVEN)
    choices = (choice for size in range(len(names)) for choice in itertools.combinations(names, size + 1))
    return " and ".join(
        next(choice for choice in choices if len(_loosen([first, second], choice).unique()) == 1)
    )
