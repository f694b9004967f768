"""Split lines into cells, and gather rows of cells into a table of text."""

import csv
import itertools
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from smile_pyro.formats.origin import Origin, quote
from smile_pyro.formats.readers import limits
from smile_pyro.formats.readers.headers import (
    ESCAPE,
    KNOWN_COLUMNS,
    column_name,
    column_names,
    is_escaped,
    require_columns,
)

Line: TypeAlias = tuple[int, str]
Row: TypeAlias = tuple[int, list[str]]

DELIMITERS = "\t;,| "  # in order of preference
SAMPLE_ROWS = 50
_BATCH_CELLS = 2**19


def take_sample(lines: Iterator[Line]) -> tuple[list[Line], Iterator[Line]]:
    """Return the first lines that are not blank, and all the lines again."""
    seen, sample = [], []
    for line in lines:
        seen.append(line)
        if line[1].strip(DELIMITERS + "\r\n"):
            sample.append(line)
            if len(sample) == SAMPLE_ROWS:
                break
    return sample, itertools.chain(seen, lines)


def split_sample(sample: list[Line], delimiter: str) -> list[Row]:
    """Split lines by a delimiter that may be the wrong one, as far as that goes."""
    reader = _reader(sample, delimiter, padded=False, strict=False)
    rows: list[Row] = []
    with suppress(csv.Error):
        while reader.line_num < len(sample):
            rows.append((sample[reader.line_num][0], next(reader)))
    return [row for row in rows if "".join(row[1]).strip()]


def _reader(lines: Iterable[Line], delimiter: str, *, padded: bool, strict: bool) -> Any:
    texts = (text for _, text in lines)
    if delimiter == " ":  # R's write.table, which puts a backslash before a quotation mark
        texts = (text.replace('\\"', '""') for text in texts)
    return csv.reader(texts, delimiter=delimiter, skipinitialspace=padded or delimiter == " ", strict=strict)


def is_padded(rows: Iterable[Row]) -> bool:
    """Tell whether a space follows every delimiter, and so belongs to it."""
    cells = [cell for _, row in rows for cell in row[1:] if cell]
    return bool(cells) and all(cell.startswith(" ") for cell in cells)


def split_rows(lines: Iterator[Line], delimiter: str, padded: bool, origin: Origin) -> Iterator[Row]:
    """Yield the cells of each row with the number of its first line. A quoted cell may span lines."""
    first = next(lines, None)
    if first is None:
        return
    reader = _reader(itertools.chain([first], lines), delimiter, padded=padded, strict=True)
    number = first[0]
    try:
        for cells in reader:
            yield number, cells
            number = first[0] + reader.line_num
    except csv.Error as error:
        raise origin.error(
            f"a quotation mark is misplaced or never closed, or a cell is longer than the limit of "
            f'{limits.MAX_CELL:,} characters ({error}). Write a mark inside a quoted cell twice: "".',
            line=number,
        ) from error


def find_header(rows: Sequence[Row], required: Sequence[str]) -> tuple[tuple[int, int, int], int]:
    """Find the row that is most like a header, below any title. Returns its score and its position."""

    def score(cells: list[str]) -> tuple[int, int, int]:
        names = {column_name(cell) for cell in cells if len(cell) < 100}
        known = len(names & KNOWN_COLUMNS)
        return len(names & set(required)), known, 0 if known else sum(map(bool, cells))

    scores = [score(cells) for _, cells in rows]
    return max(scores, default=(0, 0, 0)), scores.index(max(scores)) if scores else 0


def read_delimited(
    lines: Iterator[Line], required: Sequence[str], origin: Origin
) -> tuple[pd.DataFrame, Origin]:
    """Read a table of text, finding its delimiter and its header."""
    sample, lines = take_sample(lines)
    splits = {delimiter: split_sample(sample, delimiter) for delimiter in DELIMITERS}
    # Spaces delimit only under a header that is quoted, as R's is, or that is no sentence.
    spaced = {
        number
        for number, text in sample
        if text.startswith('"') or set(text.lower().split()) <= KNOWN_COLUMNS
    }
    splits[" "] = [row for row in splits[" "] if row[0] in spaced]
    found = {delimiter: find_header(rows, required) for delimiter, rows in splits.items()}
    delimiter = max(found, key=lambda delimiter: found[delimiter][0])
    rows = splits[delimiter][found[delimiter][1] :]
    if not rows:
        raise origin.error("it holds no table. Give a header and a line for each row.")
    lines = itertools.dropwhile(lambda line: line[0] < rows[0][0], lines)
    return gather(split_rows(lines, delimiter, is_padded(rows), origin), required, origin)


def gather(rows: Iterator[Row], required: Sequence[str], origin: Origin) -> tuple[pd.DataFrame, Origin]:
    """Build a table from a header and its rows, skipping blank ones, and an origin that knows their lines."""
    _, header = next(rows)
    while len(header) > 1 and not header[-1].strip():
        header = header[:-1]
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    if (
        sample
        and all(len(row) == len(header) + 1 and row[0].isdigit() for _, row in sample)
        and sample[0][1][0] == "1"
        and any(row[-1] for _, row in sample)
    ):
        header = ["", *header]  # R's write.table gives its row numbers no name.
    limits.check_shape(0, len(header), origin)
    names, width = column_names(header, origin), len(header)
    require_columns(names, required, origin)

    numbers, batches = array("q"), []
    batch: list[str] = []
    for number, cells in itertools.chain(sample, rows):
        if not (cells and cells[0].strip()) and not "".join(cells).strip():
            continue
        if len(cells) != width:
            if "".join(cells[width:]).strip():
                raise origin.error(
                    f"the row that starts with {quote(cells[0])} has {len(cells)} cells, but the header has "
                    f"{width}. Name every column, and quote any text that holds the delimiter.",
                    line=number,
                )
            cells = cells[:width] + [""] * (width - len(cells))
        numbers.append(number)
        batch += cells
        if len(batch) >= _BATCH_CELLS:
            limits.check_rows(len(numbers), origin)
            batches.append(_columns(batch, header))
            batch = []
    batches.append(_columns(batch, header))
    columns = [pa.chunked_array(chunks) for chunks in zip(*batches, strict=True)]
    return pa.table(columns, names=names).to_pandas(), origin.with_lines(numbers)


def _columns(cells: list[str], header: list[str]) -> list[pa.Array]:
    columns = []
    for number, name in enumerate(header):
        column = cells[number :: len(header)]
        if is_escaped(name):
            column = [cell.removeprefix(ESCAPE) for cell in column]
        columns.append(pa.array(column, pa.large_string()))
    return columns
