"""Turn the text of vectors into a matrix, in batches and without losing a digit."""

import re
from array import array
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from smile_pyro.formats.codes import MISSING
from smile_pyro.formats.origin import Origin, count, quote
from smile_pyro.formats.readers import limits
from smile_pyro.formats.vectors import clean_vectors

Record: TypeAlias = tuple[int, str, str]  # a row's line, its code, and its values with line ends between them

_NUMBER = re.compile("[-+\u2212]?" + r"((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|inf|infinity)", re.I | re.ASCII)
_LIST = re.compile(r" *((array|tensor|c)?[\[({]|[-+]?\d?\.\d)")
_WRAPPING = re.compile(r"(np\.float\d+|array|tensor|c)\(|, *dtype=[\w.]+|[\[\](){}]")
_BATCH_CHARACTERS = 2**20
_ONE_COLUMN = {
    "read_options": csv.ReadOptions(column_names=["value"], use_threads=False),
    "parse_options": csv.ParseOptions(quote_char=False, ignore_empty_lines=False),
    "convert_options": csv.ConvertOptions(column_types={"value": pa.float64()}, null_values=["", "NA"]),
}


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_missing(cell: str) -> bool:
    """Tell whether a cell in place of a number says that there is none."""
    return cell.strip().lower() in ("", *MISSING)


def list_items(cell: str) -> list[str]:
    """Split a vector that is written in one cell, as Python, NumPy, R and PostgreSQL do."""
    text = _WRAPPING.sub("", cell)
    return text.replace("\n", " ").split(",") if "," in text else text.split()


def list_length(cell: str) -> int:
    """Give the length of the vector in a cell; 0 if it holds none."""
    items = list_items(cell) if _LIST.match(cell) else []
    return len(items) if sum(map(is_number, items[:3])) >= 2 else 0


def ragged(code: str, length: int, width: int) -> str:
    """Say that a vector has the wrong length."""
    return (
        f"the code {quote(code)} has {count(length, 'value')} where {width:,} are expected. Give every row "
        "the same number, and put quotation marks around a code that holds the delimiter."
    )


def parse_vectors(records: Iterable[Record], width: int, origin: Origin) -> pd.DataFrame:
    """Build checked embeddings from the text of their rows."""
    lines, matrix = array("q"), bytearray()  # A bytearray grows in place, where joining blocks would copy.
    codes: list[str] = []
    marks: dict[str, int] = {}  # the line where each decimal mark is first used
    records = iter(records)
    while batch := list(islice(records, _BATCH_CHARACTERS // (10 * width + 10) + 1)):
        for line, code, text in batch:
            if (length := text.count("\n") + 1) != width:
                raise origin.error(ragged(code, length, width), line=line)
            marks.update((mark, line) for mark in ".," if mark not in marks and mark in text)
            lines.append(line)
            codes.append(code)
        limits.check_shape(len(codes), width, origin)
        matrix += _parse(batch, width, origin).data
    if len(marks) == 2:
        raise origin.error(
            f"numbers have a point in line {marks['.']} and a comma in line {marks[',']}, so either might "
            "separate thousands. Use one decimal mark and no thousands separator."
        )
    if codes and codes[-1].strip().lower() in ("total", "grand total", "sum"):
        origin.note(f"line {lines[-1]} was read as a code ({quote(codes[-1])}). If it is a total, remove it.")
    return clean_vectors(codes, np.frombuffer(matrix).reshape(len(codes), width), origin.with_lines(lines))


def _parse(batch: Sequence[Record], width: int, origin: Origin) -> np.ndarray:
    """Let Arrow parse the batch. Only if it refuses are the cells looked at one by one."""
    text = "".join(f"{values}\n" for _, _, values in batch).replace(",", ".").replace("\u2212", "-")
    with suppress(pa.ArrowInvalid):
        if len(table := csv.read_csv(pa.py_buffer(text.encode()), **_ONE_COLUMN)) == len(batch) * width:
            return table.column(0).to_numpy()
    cells = text.split("\n")[:-1]
    for position, cell in enumerate(cells):
        if not (is_number(cell) or is_missing(cell)):
            (line, code, values), column = batch[position // width], position % width
            written = values.split("\n")[column]
            raise origin.error(
                f"value {column + 1} of the code {quote(code)} is {quote(written)}. Give a plain number, "
                "with no unit or thousands separator.",
                line=line,
            )
    return np.array(["nan" if is_missing(cell) else cell.strip() for cell in cells], dtype=float)
