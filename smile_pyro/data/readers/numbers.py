"""Turn the text of vectors into a matrix, in batches and without losing a digit."""

import re
from array import array
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from smile_pyro.data.origin import Origin, count, quote
from smile_pyro.data.readers import limits
from smile_pyro.data.vectors import clean_vectors

SEPARATOR = "\t"
_NUMBER = "[-+\u2212]?" + r"((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|inf|infinity)"
_IS_NUMBER = re.compile(_NUMBER, re.IGNORECASE | re.ASCII)
_MISSING = ("", "na", "nan", "-nan", "n/a", "#n/a", "<na>", "null", "none")
_BATCH_CHARACTERS = 2**21


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with a decimal point or a decimal comma."""
    return _IS_NUMBER.fullmatch(cell.strip()) is not None


def is_missing(cell: str) -> bool:
    """Tell whether a cell in place of a number says that there is none."""
    return cell.strip().lower() in _MISSING


def parse_vectors(records: Iterable[tuple[int, str, str]], width: int, origin: Origin) -> pd.DataFrame:
    """Build checked embeddings from each row's line, its code, and its values joined by `SEPARATOR`."""
    lines, blocks = array("q"), []
    codes: list[str] = []
    batch: list[str] = []
    marks: dict[str, str] = {}
    size = 0

    def flush() -> None:
        limits.check_shape(len(codes), width, origin)
        start = len(codes) - len(batch)
        blocks.append(_parse(batch, codes[start:], width, marks, origin.with_lines(lines[start:])))
        batch.clear()

    for line, code, values in records:
        lines.append(line)
        codes.append(code)
        batch.append(values)
        size += len(values) + 1
        if size > _BATCH_CHARACTERS:
            flush()
            size = 0
    flush()
    return clean_vectors(codes, np.concatenate(blocks), origin.with_lines(lines))


def _parse(
    texts: list[str], codes: list[str], width: int, marks: dict[str, str], origin: Origin
) -> np.ndarray:
    """Parse one batch. `marks` holds the place where the file first uses each decimal mark."""
    joined = pa.array(texts, pa.string())
    rows = pc.split_pattern(joined, SEPARATOR)
    lengths = pc.list_value_length(rows).to_numpy()
    if len(ragged := np.flatnonzero(lengths != width)):
        row = ragged[0]
        raise origin.error(
            f"the code {quote(codes[row])} has {count(lengths[row], 'value')} where {width:,} are expected. "
            "Give every row the same number, and put quotation marks around a code that holds the delimiter.",
            row=row,
        )
    for mark in ".,":
        if (
            mark not in marks
            and (first := next((at for at, text in enumerate(texts) if mark in text), -1)) >= 0
        ):
            marks[mark] = origin.place(first)
    cells = rows.flatten()
    if "," in marks:
        cells = pc.replace_substring(cells, ",", ".")
    try:
        values = cells.cast(pa.float64())
    except pa.ArrowInvalid:
        cells = pc.utf8_trim_whitespace(pc.replace_substring(cells, "\u2212", "-"))
        cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(_MISSING)), "nan", cells)
        try:
            values = cells.cast(pa.float64())
        except pa.ArrowInvalid as error:
            bad = pc.index(
                pc.match_substring_regex(cells, f"^({_NUMBER}|nan)$", ignore_case=True), False
            ).as_py()
            row, column = divmod(bad, width)
            raise origin.error(
                f"value {column + 1} of the code {quote(codes[row])} is {quote(rows[row][column].as_py())}. "
                "Give a plain number, with no unit or thousands separator.",
                row=row,
            ) from error
    if len(marks) == 2:
        raise origin.error(
            f"numbers have a point in {marks['.']} and a comma in {marks[',']}, so either might separate "
            "thousands. Use one decimal mark and no thousands separator."
        )
    return values.to_numpy().reshape(len(texts), width)
