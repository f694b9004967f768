"""What the cells of a table mean: text, counts, probabilities, labels, and clusters that say "no match"."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from smile_pyro.formats.codes import MISSING
from smile_pyro.formats.origin import Origin, quote

_YES = ("true", "t", "yes", "y", "match", "same", "positive")
_NO = ("false", "f", "no", "n", "no match", "mismatch", "different", "distinct", "negative")
_WORDS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_THOUSANDS = "[1-9][0-9]{0,2}(?:[, '\xa0\u202f][0-9]{3})+(?:[.][0-9]+)?"
_POINTED_THOUSANDS = "[1-9][0-9]{0,2}(?:[.][0-9]{3})+"
# NA and null are left out: they can be names, and get a note of their own.
_NO_MATCH = re.compile(
    r"\\N|NULL|#N/A|<NA>|(?i:(.*[:/#])?no[ _]?term[ _]?found|no[ _-]?match(ing concept)?|"
    r"(un|not[ _])(mapped|matched)|omop:0)"
)
_ZERO = re.compile(r"0(\.0)?")
_FEW_CLUSTERS = 100  # however few codes a dataset has, its clusters may be numbered this far


def as_stripped(column: pd.Series) -> pd.Series:
    """Read free text, with "" for a missing value and for the ``\\N`` of database dumps."""
    values = column if isinstance(column.dtype, pd.StringDtype) else column.astype(object)
    return values.where(values.notna(), "").astype(str).str.strip().replace("\\N", "")


def as_counts(column: pd.Series, origin: Origin) -> np.ndarray:
    """Read how often each code is used, with NaN for a blank. Thousands may be marked, as in 1,200."""
    text = as_stripped(column)
    pointed = text[text.str.contains(".", regex=False)]
    if column.dtype.kind != "f" and len(pointed) and pointed.str.fullmatch(_POINTED_THOUSANDS).all():
        origin.note(f"points in counts were taken to mark thousands ({quote(pointed.iloc[0])}).")
        text = text.str.replace(".", "", regex=False)
    text = text.mask(text.str.fullmatch(_THOUSANDS), text.str.replace(r"[^\d.]", "", regex=True))
    values = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    blank = text.str.lower().isin(["", *MISSING]).to_numpy()
    if len(bad := np.flatnonzero(~(blank | ((values >= 0) & (values < np.inf))))):
        raise origin.error(
            f"the count is {quote(column[bad[0]])}. Give a number of 0 or more, or leave it blank.",
            row=bad[0],
        )
    return values


def as_probabilities(column: pd.Series, origin: Origin) -> np.ndarray:
    """Read numbers from 0 to 1, written as 0.25, 0,25 or 25%."""
    values = _numbers(column, {})
    if len(bad := np.flatnonzero(~((values >= 0) & (values <= 1)))):
        raise origin.error(
            f"the probability is {quote(column[bad[0]])}. Give a number from 0 to 1.", row=bad[0]
        )
    return values


def as_labels(column: pd.Series, origin: Origin) -> np.ndarray:
    """Read labels as 1 and 0. A -1 is negative unless there are zeros too, when it may mean "unknown"."""
    values = _numbers(column, _WORDS)
    negative = 0 if (values == 0).any() else -1
    if len(bad := np.flatnonzero((values != 1) & (values != negative))):
        raise origin.error(
            f"the label is {quote(column[bad[0]])}. Give 1 or 0, TRUE or FALSE, or yes or no.", row=bad[0]
        )
    return (values == 1).astype(np.int64)


def no_match_names(names: Collection[str], known: Collection[str], num_codes: int) -> list[str]:
    """Find the distinct cluster `names`, other than `known` ones, that say that a code has no cluster.

    OMOP's concept 0 is one, unless the clusters are simply numbered: then all are whole numbers, and most are
    no larger than the number of codes.
    """
    found = [name for name in names if not name.strip() or _NO_MATCH.fullmatch(name.strip())]
    if zeros := [name for name in names if _ZERO.fullmatch(name.strip())]:
        others = set(names).difference(found, zeros) or set(known).difference(zeros)
        numbers = _numbers(pd.Series(list(others), dtype=str), {})
        if others and ((numbers % 1 != 0).any() or np.median(numbers) > max(num_codes, _FEW_CLUSTERS)):
            found += zeros
    return [name for name in found if name not in known]


def _numbers(column: pd.Series, words: dict[str, float]) -> np.ndarray:
    """Read each cell as a number or one of `words`; NaN for anything else."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan)
    which, distinct = pd.factorize(as_stripped(column).str.lower())
    return np.array([words[text] if text in words else _number(text) for text in distinct], float)[which]


def _number(text: str) -> float:
    text = text.replace(",", ".")  # No probability or label has a thousands separator.
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return np.nan
