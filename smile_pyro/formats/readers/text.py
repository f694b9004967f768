"""Embeddings as text: delimited tables, word2vec and GloVe."""

import itertools
import re
import statistics
from collections.abc import Iterable, Iterator

import pandas as pd

from smile_pyro.formats.origin import Origin, count, quote
from smile_pyro.formats.readers import limits
from smile_pyro.formats.readers.delimited import (
    DELIMITERS,
    Line,
    Row,
    is_padded,
    split_rows,
    split_sample,
    take_sample,
)
from smile_pyro.formats.readers.headers import ESCAPE, column_name
from smile_pyro.formats.readers.layout import Layout, find_layout
from smile_pyro.formats.readers.numbers import Record, is_missing, is_number, parse_vectors

WORD2VEC_HEADER = r" *(\d{1,30}) +(\d{1,30}) *\r?\n"
_GAP = re.compile("[ \t]+")
_QUOTED = re.compile(r'"([^"]*)"')


def read_text(lines: Iterator[Line], origin: Origin) -> pd.DataFrame:
    """Read embeddings from lines of text, in whichever form they are."""
    sample, lines = take_sample(lines)
    if not sample:
        raise origin.error("it holds no vectors. Give a code and its numbers on each line.")
    if header := re.fullmatch(WORD2VEC_HEADER, sample[0][1]):
        size, width = map(int, header.groups())
        limits.check_shape(size, width, origin)
        records = _spaced(_from(lines, sample[0][0] + 1), width, origin)
        return parse_vectors(_exactly(records, size, origin), width, origin)

    delimiter = _find_delimiter(sample)
    numbered = _is_numbered(sample, delimiter)
    if (
        delimiter == " "
        and not numbered
        and not all(_QUOTED.match(text) for _, text in sample[len(sample) // 2 :])
    ):
        return _read_spaced(sample, lines, origin)
    rows = split_sample(sample, delimiter)
    layout = find_layout(rows, origin, numbered=numbered)
    padded = is_padded(row for row in rows if row[0] >= layout.start)
    records = _delimited(_from(lines, layout.start), delimiter, padded, layout, origin)
    return parse_vectors(records, len(layout.values), origin)


def pick_cells(rows: Iterable[Row], layout: Layout, origin: Origin) -> Iterator[Record]:
    """Take the code and the values from each row that is not blank."""
    for line, cells in rows:
        if not "".join(cells).strip():
            continue
        if len(cells) <= max(layout.code, layout.values[-1]) or "".join(cells[layout.cells :]).strip():
            raise origin.error(
                f"the row of {quote(cells[min(layout.code, len(cells) - 1)])} has "
                f"{count(len(cells), 'cell')} where {layout.cells:,} are expected. Give every row the same "
                "number, and quote any text that holds the delimiter.",
                line=line,
            )
        code = cells[layout.code].removeprefix(ESCAPE) if layout.escaped else cells[layout.code]
        yield line, code, "\0".join([cells[number] for number in layout.values]), "\0"


def _from(lines: Iterator[Line], start: int) -> Iterator[Line]:
    return itertools.dropwhile(lambda line: line[0] < start, lines)


def _find_delimiter(sample: list[Line]) -> str:
    """Take the delimiter that gives a header starting with ``code`` or nothing, or else the most numbers."""

    def score(delimiter: str) -> tuple[bool, float]:
        if delimiter == " ":
            rows = [text.split()[:500] for _, text in sample]
        else:
            rows = [cells[:500] for _, cells in split_sample(sample, delimiter)]
        numbers = [
            sum(map(is_number, cells[1:])) + sum(map(is_missing, filter(None, cells[1:]))) for cells in rows
        ]
        named = bool(rows) and len(rows[0]) > 1 and column_name(rows[0][0]) in ("", "code")
        # The later rows are past any title.
        return named and delimiter != " " and any(numbers[1:]), statistics.median_high(
            numbers[len(rows) // 2 :] or [0]
        )

    return max(DELIMITERS, key=score)


def _is_numbered(sample: list[Line], delimiter: str) -> bool:
    """Tell whether the lines below the first start with row numbers, as those of R's write.table do."""
    starts = [text.partition(delimiter)[0] for _, text in sample[1:]]
    return starts[:1] == ['"1"'] or (delimiter == " " and starts[:3] == ["1", "2", "3"])


def _delimited(
    lines: Iterator[Line], delimiter: str, padded: bool, layout: Layout, origin: Origin
) -> Iterator[Record]:
    """Cut the code off each line, and split a line into cells only where that is not enough."""
    if not layout.plain or layout.escaped:
        yield from pick_cells(split_rows(lines, delimiter, padded, origin), layout, origin)
        return
    for line in lines:
        text = line[1].rstrip("\r\n")
        quoted = _QUOTED.match(text)
        end = quoted.end() if quoted else text.find(delimiter)
        code, values = quoted[1] if quoted else text[:end], text[end + 1 :]
        if (
            text[end : end + 1] == delimiter
            and code.strip()
            and (quoted or '"' not in code)
            and '"' not in values
            and not values.rstrip(" ").endswith(delimiter)
            and (delimiter != " " or ("  " not in text and not text.endswith(" ")))
        ):
            yield line[0], code, values, delimiter
        elif text.strip():
            row = next(split_rows(itertools.chain([line], lines), delimiter, padded, origin))
            yield from pick_cells([row], layout, origin)


def _read_spaced(sample: list[Line], lines: Iterator[Line], origin: Origin) -> pd.DataFrame:
    """Read unquoted codes and values between spaces, as GloVe writes them, under an optional header."""
    rows = []
    for number, text in sample:
        cells = _GAP.split(text.strip(" \t\r\n"))
        start = len(cells)
        while start > 1 and (is_number(cells[start - 1]) or is_missing(cells[start - 1])):
            start -= 1
        rows.append((number, cells if start == len(cells) else [" ".join(cells[:start]), *cells[start:]]))
    layout = find_layout(rows, origin)
    if not layout.plain:
        return parse_vectors(
            pick_cells(split_rows(_from(lines, layout.start), " ", True, origin), layout, origin),
            len(layout.values),
            origin,
        )
    width = len(layout.values)
    return parse_vectors(_spaced(_from(lines, layout.start), width, origin), width, origin)


def _spaced(lines: Iterator[Line], width: int, origin: Origin) -> Iterator[Record]:
    """Split lines whose last `width` words are the vector. A code may hold spaces if it ends in a word."""
    for number, text in lines:
        if not (text := text.strip(" \t\r\n")):
            continue
        code, _, values = text.partition(" ")
        if values.count(" ") == width - 1 and "\t" not in text and "  " not in text:
            yield number, code, values, " "
            continue
        words = _GAP.split(text)
        length = max(1, len(words) - width)
        if length > 1 and (is_number(words[length - 1]) or is_missing(words[length - 1])):
            raise origin.error(
                f"either {quote(words[0])} has more than {count(width, 'value')}, or the code is "
                f"{quote(' '.join(words[:length]))}. Correct the line, or save codes with spaces as CSV.",
                line=number,
            )
        gap = next(itertools.islice(_GAP.finditer(text), length - 1, None), None)
        yield number, text[: gap.start()] if gap else text, " ".join(words[length:]), " "


def _exactly(records: Iterator[Record], size: int, origin: Origin) -> Iterator[Record]:
    found = 0
    for found, record in enumerate(records, 1):
        if found > size:
            raise origin.error(
                f"the header promises {count(size, 'code')}, but more follow. Correct it.", line=record[0]
            )
        yield record
    if found < size:
        raise origin.error(
            f"the header promises {count(size, 'code')}, but the file ends after {found:,}. Copy it again."
        )
