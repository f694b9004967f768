"""Turn the text of vectors into a matrix, in batches and without losing a digit."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from smile_pyro.formats.origin import Origin, count, quote
from smile_pyro.formats.readers import limits
from smile_pyro.formats.vectors import clean_vectors

# A row's line, its code, the text of its values, and the ASCII character between those.
Record: TypeAlias = tuple[int, str, str, str]

_NUMBER = "[-+\u2212]?" + r"((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|inf|infinity)"
_IS_NUMBER = re.compile(_NUMBER, re.IGNORECASE | re.ASCII)
_MISSING = ("", "na", "nan", "-nan", "n/a", "#n/a", "<na>", "null", "none")
_BATCH_CHARACTERS = 2**17  # Larger batches are slower: their temporary arrays need fresh pages.


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with a decimal point or a decimal comma."""
    return _IS_NUMBER.fullmatch(cell.strip()) is not None


def is_missing(cell: str) -> bool:
    """Tell whether a cell in place of a number says that there is none."""
    return cell.strip().lower() in _MISSING


def parse_vectors(records: Iterable[Record], width: int, origin: Origin) -> pd.DataFrame:
    """Build checked embeddings from the text of their rows."""
    lines, matrix = array("q"), bytearray()  # A bytearray grows in place, where joining blocks would copy.
    codes: list[str] = []
    marks: dict[str, str] = {}
    for batch in _batches(records):
        numbers, names, texts, separators = zip(*batch, strict=True)
        lines.extend(numbers)
        codes += names
        limits.check_shape(len(codes), width, origin)
        matrix += _parse(texts, separators[0], names, width, marks, origin.with_lines(numbers)).data
    if codes and codes[-1].strip().lower() in ("total", "grand total", "sum"):
        origin.note(f"line {lines[-1]} was read as the code {quote(codes[-1])}. If it is a total, remove it.")
    return clean_vectors(codes, np.frombuffer(matrix).reshape(len(codes), width), origin.with_lines(lines))


def _batches(records: Iterable[Record]) -> Iterator[list[Record]]:
    """Group consecutive rows that have the same separator."""
    batch: list[Record] = []
    size = 0
    for record in records:
        if batch and (size > _BATCH_CHARACTERS or record[3] != batch[0][3]):
            yield batch
            batch, size = [], 0
        batch.append(record)
        size += len(record[2]) + 1
    if batch:
        yield batch


def _split(texts: Sequence[str], separator: str) -> tuple[pa.Array, np.ndarray]:
    """Give all the cells, and the number in each row. This takes half the time of Arrow's split_pattern."""
    rows = [f"{text}{separator}".encode() for text in texts]
    joined = b"".join(rows)
    ends = np.flatnonzero(np.frombuffer(joined, np.uint8) == ord(separator))
    lengths = np.diff(np.searchsorted(ends, np.cumsum([0, *map(len, rows)])))
    offsets = np.append(0, ends - np.arange(len(ends))).astype(np.int32)
    content = joined.translate(None, separator.encode())
    return pa.StringArray.from_buffers(len(ends), pa.py_buffer(offsets), pa.py_buffer(content)), lengths


def _parse(
    texts: Sequence[str],
    separator: str,
    codes: Sequence[str],
    width: int,
    marks: dict[str, str],
    origin: Origin,
) -> np.ndarray:
    """Parse one batch. `marks` holds the place where the file first uses each decimal mark."""
    cells, lengths = _split(texts, separator)
    if len(ragged := np.flatnonzero(lengths != width)):
        row = ragged[0]
        raise origin.error(
            f"the code {quote(codes[row])} has {count(lengths[row], 'value')} where {width:,} are expected. "
            "Give every row the same number, and put quotation marks around a code that holds the delimiter.",
            row=row,
        )
    for mark in ".,".replace(separator, ""):
        if (
            mark not in marks
            and (first := next((at for at, text in enumerate(texts) if mark in text), -1)) >= 0
        ):
            marks[mark] = origin.place(first)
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
                f"value {column + 1} of the code {quote(codes[row])} is "
                f"{quote(texts[row].split(separator)[column])}. "
                "Give a plain number, with no unit or thousands separator.",
                row=row,
            ) from error
    if len(marks) == 2:
        raise origin.error(
            f"numbers have a point in {marks['.']} and a comma in {marks[',']}, so either might separate "
            "thousands. Use one decimal mark and no thousands separator."
        )
    return values.to_numpy()
