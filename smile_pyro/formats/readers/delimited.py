"""Find a table's header, and gather its rows into a table of text."""

import itertools
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd
import pyarrow as pa

from smile_pyro.formats.origin import Origin, quote
from smile_pyro.formats.readers import headers, limits
from smile_pyro.formats.readers.splitting import DELIMITERS, SAMPLE_ROWS, Row, Text

_BATCH_CELLS = 2**16


def header_rank(row: Row, required: Sequence[str]) -> tuple[int, int, int]:
    """How much a row is like a header: its required names, then its known names, or else its filled cells."""
    names = {headers.column_name(cell) for cell in row[1] if len(cell) < 100}
    known = len(names & headers.KNOWN_COLUMNS)
    return len(names & set(required)), known, 0 if known else sum(map(bool, row[1]))


def read_delimited(text: Text, required: Sequence[str]) -> tuple[pd.DataFrame, Origin]:
    """Read a table of text, finding its delimiter and its header."""
    if not text.sample:
        raise text.origin.error("it holds no table. Give a header and a line for each row.")
    # Spaces delimit only under a header that is quoted, as R's is, or is the first line and no sentence.
    spaced = {number for number, line in text.sample if re.fullmatch(r'("[^"]*" +)+"[^"]*"\s*', line)}
    if headers.KNOWN_COLUMNS.issuperset(text.sample[0][1].lower().split()):
        spaced.add(text.sample[0][0])
    options = {}
    for delimiter in DELIMITERS:
        rows = text.try_split(delimiter)
        if found := [row for row in rows if delimiter != " " or row[0] in spaced]:
            line, cells = header = max(found, key=lambda row: header_rank(row, required))
            wanted, known, filled = header_rank(header, required)
            # The words of a data row can look like a header, but not one that is first and splits most rows.
            splits = len(cells) > 1 and 2 * sum(len(row) > 1 for _, row in rows) > len(rows)
            rank = wanted, splits, known > 0, -line if known else 0, known, filled
            options[line, delimiter, filled_length(cells)] = rank
    return gather(text.rows(*max(options, key=options.__getitem__)), required, text.origin)


def gather(rows: Iterator[Row], required: Sequence[str], origin: Origin) -> tuple[pd.DataFrame, Origin]:
    """Build a table from a header and its rows, skipping blank ones, and an origin that knows their lines."""
    _, header = next(rows)
    header, sample = header[: filled_length(header)], list(itertools.islice(rows, SAMPLE_ROWS))
    if (
        any(row and row[-1] for _, row in sample)
        and all(len(row) == len(header) + 1 and row[0].isdigit() for _, row in sample)
        and sample[0][1][0] == "1"
    ):
        header = ["", *header]  # R's write.table gives its row numbers no name.
    limits.check_shape(0, len(header), origin)
    names = headers.column_names(header, origin)
    headers.require_columns(names, required, origin)
    filled = _of_width(itertools.chain(sample, rows), len(header), lines := array("q"), origin)
    cells, parts = itertools.chain.from_iterable(filled), [pa.array([], pa.large_string())]
    while batch := list(itertools.islice(cells, _BATCH_CELLS)):
        limits.check_rows(len(lines), origin)
        parts.append(pa.array(batch, pa.large_string()))
    flat = pa.chunked_array(parts)
    table = pa.table([flat[at :: len(names)] for at in range(len(names))], names).to_pandas()
    for name in itertools.compress(names, map(headers.is_escaped, header)):
        table[name] = table[name].str.removeprefix(headers.ESCAPE)
    return table, origin.with_lines(lines)


def filled_length(cells: Sequence[str]) -> int:
    """Count the cells up to the last that is not blank."""
    return next((length for length in range(len(cells), 0, -1) if cells[length - 1].strip()), 0)


def _of_width(rows: Iterable[Row], width: int, lines: "array[int]", origin: Origin) -> Iterator[list[str]]:
    """Yield `width` cells for each row that is not blank, and add its line to `lines`."""
    for number, cells in rows:
        if len(cells) > width and "".join(cells[width:]).strip():
            raise origin.error(
                f"the row that starts with {quote(cells[0])} has {len(cells)} cells, but the header has "
                f"{width}. Name every column, and quote any text that holds the delimiter.",
                line=number,
            )
        if "".join(cells).strip():
            lines.append(number)
            yield cells if len(cells) == width else (cells + [""] * width)[:width]
