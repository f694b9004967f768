"""The column ``check`` of a review sheet: checksums of what each row showed when it was written.

They tell a cell that a spreadsheet has changed from a code or a vocabulary that has changed since.
"""

import zlib
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from smile_pyro.data.checks.reviews import MEANING, differs, meanings, plain
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.errors import InputError
from smile_pyro.formats.origin import quote
from smile_pyro.formats.sheets import PROPOSALS

_PARTS = ("code", *PROPOSALS, *MEANING, "vocabulary")  # Sheets of earlier releases have the first four.
_SIZE = 7  # characters in a part


def row_check(texts: Iterable[str]) -> str:
    """A checksum of each of a row's texts, in a form that no spreadsheet takes for a number."""
    return "".join(f"x{zlib.crc32(text.encode()) % 16**6:06x}" for text in texts)


def checks(data: Dataset, table: pd.DataFrame) -> list[str]:
    """The column ``check`` for a table of `PROPOSALS` that is indexed by code."""
    shown = table[list(PROPOSALS)].join(meanings(data.features, table.index).map(plain))
    ending = release_check(data.vocabulary)
    return [row_check(texts) + ending for texts in shown.itertuples()]


def release_check(vocabulary: Vocabulary | None) -> str:
    """A checksum of a vocabulary's concepts and names, in whatever order."""
    if vocabulary is None:
        return row_check([""])
    return row_check([str(pd.util.hash_pandas_object(vocabulary.names, index=False, categorize=False).sum())])


def part(check: str, name: str) -> str:
    """The checksum of one thing in a cell of the column ``check``; "" if it has none."""
    start = _SIZE * _PARTS.index(name)
    return check.strip()[start : start + _SIZE]


def check_unchanged(cells: Mapping[str, str], column: str) -> None:
    """Compare a cell with its checksum. A row that was added by hand has none."""
    check, text = cells.get("check", "").strip(), cells.get(column, "")
    if not check or part(check, column) == row_check([text]):
        return
    if column not in cells:
        raise InputError(
            f"the column {column} is missing, and the decision needs it. Restore it and its name."
        )
    raise InputError(
        f"the {column} {quote(text)} is not what was written. A spreadsheet that opens a CSV turns "
        "250.10 into 250.1 and 042 into 42, and sorting some columns alone parts a row. Restore the "
        "cell, or empty the row's check if the change is meant. The xlsx sheet keeps codes as text."
    )


def is_redescribed(sheet: pd.DataFrame, features: pd.DataFrame) -> pd.Series:
    """Mark the rows whose code has another description or unit now. With no checksum, the cell tells."""
    current = meanings(features, sheet["code"])
    blank, changed = pd.Series("", sheet.index), np.zeros(len(sheet), bool)
    for name in MEANING:
        seals, texts = [part(check, name) for check in sheet.get("check", blank)], current[name].tolist()
        by_cell = differs(sheet.get(name, blank).str.strip().tolist(), texts)
        for row, (seal, text) in enumerate(zip(seals, texts, strict=True)):
            if not seal:
                changed[row] |= by_cell[row]
            elif text:
                changed[row] |= seal not in (row_check([""]), row_check([plain(text)]))
    return pd.Series(changed, sheet.index)
