"""Embeddings as text: delimited tables, word2vec and GloVe."""

import itertools
import re
import statistics
from collections.abc import Iterator

import pandas as pd

from smile_pyro.formats.origin import Origin, count, quote
from smile_pyro.formats.readers import limits
from smile_pyro.formats.readers.headers import column_name
from smile_pyro.formats.readers.layout import Layout, find_layout
from smile_pyro.formats.readers.numbers import Record, is_missing, is_number, list_length, parse_vectors
from smile_pyro.formats.readers.splitting import DELIMITERS, Text, split_rows
from smile_pyro.formats.readers.streams import Line

WORD2VEC_HEADER = r" *(\d{1,30}) +(\d{1,30}) *\r?\n"
_GAP = re.compile("[ \t]+")


def read_text(text: Text) -> pd.DataFrame:
    """Read embeddings from lines of text, in whichever form they are."""
    sample, origin = text.sample, text.origin
    if not sample:
        raise origin.error("it holds no vectors. Give a code and its numbers on each line.")
    if header := re.fullmatch(WORD2VEC_HEADER, sample[0][1]):
        size, width = map(int, header.groups())
        limits.check_shape(size, width, origin)
        records = _spaced(text.lines(sample[0][0] + 1), width, origin)
        return parse_vectors(_exactly(records, size, origin), width, origin)
    delimiter = max(DELIMITERS, key=lambda delimiter: _rank(text, delimiter))
    starts = " ".join(line.partition(delimiter)[0] for _, line in sample[1:4])  # R's row numbers, if any
    numbered = re.match(r'"\d+"', starts) is not None or (delimiter == " " and starts == "1 2 3")
    quoted = all(re.match('"[^"]*"', line) for _, line in sample[len(sample) // 2 :])
    glove = delimiter == " " and not (numbered or quoted)
    rows = [(number, _words(line)) for number, line in sample] if glove else text.try_split(delimiter)
    layout = find_layout(rows, origin, numbered=numbered)
    if not layout.plain:
        width = layout.cells - (layout.packed[1] - 1 if layout.packed else 0)
        records = layout.pick(text.rows(layout.start, delimiter, width), origin)
    elif glove:
        records = _spaced(text.lines(layout.start), len(layout.values), origin)
    else:
        records = _delimited(text, delimiter, layout)
    return parse_vectors(records, len(layout.values), origin)


def _rank(text: Text, delimiter: str) -> tuple[bool, float]:
    """Prefer the delimiter that gives a header starting with ``code`` or nothing, then the most numbers."""
    spaced = delimiter == " "

    def size(cell: str) -> int:
        return is_number(cell) or is_missing(cell) or (not spaced and list_length(cell))

    rows = [row.split() for _, row in text.sample] if spaced else [r for _, r in text.try_split(delimiter)]
    numbers = [sum(size(cell) for cell in row[1:500] if cell) for row in rows]
    named = not spaced and any(numbers[1:]) and len(rows[0]) > 1 and column_name(rows[0][0]) in ("", "code")
    return named, statistics.median_high(numbers[len(rows) // 2 :] or [0])  # Later rows are past any title.


def _delimited(text: Text, delimiter: str, layout: Layout) -> Iterator[Record]:
    """Cut the code off each line, and split a line into cells only where that is not enough."""
    start = re.compile(f'(?:"([^"]+)"|([^"{delimiter}]+))[{delimiter}]')
    lines, padded = text.lines(layout.start), text.is_padded(layout.start, delimiter)
    for number, line in lines:
        code = start.match(line)
        values = line[code.end() :].rstrip("\r\n").replace(delimiter, "\n") if code else ""
        if code and values[-1:].strip() and '"' not in values and not (delimiter == " " and "  " in line):
            yield number, code[1] or code[2], values
        elif line.strip():
            rest = itertools.chain([(number, line)], lines)
            row = next(split_rows(rest, delimiter, text.origin, skipinitialspace=padded))
            yield from layout.pick([row], text.origin)


def _words(line: str) -> list[str]:
    """Split a line as GloVe writes it. What comes before the last run of numbers is the code."""
    words = _GAP.split(line.strip(" \t\r\n"))
    values = list(itertools.takewhile(lambda word: is_number(word) or is_missing(word), words[:0:-1]))[::-1]
    return [" ".join(words[: -len(values)]), *values] if values else words


def _spaced(lines: Iterator[Line], width: int, origin: Origin) -> Iterator[Record]:
    """Split lines whose last `width` words are the vector. A code may hold spaces if it ends in a word."""
    for number, text in lines:
        if not (text := text.strip(" \t\r\n")):
            continue
        code, _, values = text.partition(" ")
        if values.count(" ") == width - 1 and "\t" not in text and "  " not in text:
            yield number, code, values.replace(" ", "\n")
            continue
        code, *words = text.rsplit(None, width) or [text]
        first, *others = _GAP.split(code)
        if others and (is_number(others[-1]) or is_missing(others[-1])):
            raise origin.error(
                f"either {quote(first)} has more than {count(width, 'value')}, or the code is {quote(code)}. "
                "Correct the line, or save codes with spaces as CSV.",
                line=number,
            )
        yield number, code, "\n".join(words)


def _exactly(records: Iterator[Record], size: int, origin: Origin) -> Iterator[Record]:
    found, promise = 0, f"the header promises {count(size, 'code')}"
    for found, record in enumerate(records, 1):
        if found > size:
            raise origin.error(f"{promise}, but more follow. Correct it.", line=record[0])
        yield record
    if found < size:
        raise origin.error(f"{promise}, but the file ends after {found:,}. Copy it again.")
