"""Split lines of text into cells, however they are quoted."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from smile_pyro.formats.origin import Origin
from smile_pyro.formats.readers import limits
from smile_pyro.formats.readers.streams import Line, read_lines, unpack

Row: TypeAlias = tuple[int, list[str]]

DELIMITERS = "\t;,| "  # in order of preference
SAMPLE_ROWS = 50
_SELDOM_QUOTED = "\t|"  # Database dumps use these, and leave quotation marks as they are.
# A cell in double quotes, or one that is held together by single quotes, or by brackets around numbers.
_ENCLOSED = re.compile(
    r""""[^"]*"|(?:(?<![^\t;,|])|(?<=[;,|] ))"""
    r"""(?:'(?![;,|])([^\t]{0,1000}?)'|([\[{][-+\d.,eE ]+[\]}]))(?=[\t;,|\r\n]|$)"""
)
_USAGI_ESCAPES = {"\\": "\\", '"': '""', "n": " "}


class Text:
    """A file of text that can be read again from any line. `sample` is its first filled lines."""

    def __init__(self, path: Path, origin: Origin, encoding: str | None) -> None:
        self.origin, self._path, self._encoding, self._requote = origin, path, encoding, False
        self._escaped = _has_usagi_escapes(path, Origin(origin.name), encoding)
        self.sample: list[Line] = []
        rows, inside = 0, False
        for number, text in self.lines(1):
            if text.strip(DELIMITERS + "\r\n"):
                self.sample.append((number, text))
                inside = (inside or '"[' in text) and "]" not in text  # NumPy wraps a long vector.
                if (rows := rows + (not inside)) == SAMPLE_ROWS or len(self.sample) == SAMPLE_ROWS**2:
                    break
        columns = [_first_enclosed(text) for _, text in self.sample[-max(2, len(self.sample) // 2) :]]
        if len(columns) > 1 and len(set(columns)) == 1 and columns[0]:
            self._requote, self.sample = True, [(number, _requote(text)) for number, text in self.sample]

    def lines(self, start: int) -> Iterator[Line]:
        """Yield the lines from the one of this number on."""
        lines = itertools.islice(read_lines(self._path, self.origin, self._encoding), start - 1, None)
        if self._escaped:
            return ((number, _unescape(text)) for number, text in lines)
        return ((number, _requote(text)) for number, text in lines) if self._requote else lines

    def try_split(self, delimiter: str) -> list[Row]:
        """Split the sample by a delimiter that may be the wrong one, as far as that goes."""
        reader, rows = _reader(self.sample, delimiter), []
        with suppress(csv.Error):
            while reader.line_num < len(self.sample):
                rows.append((self.sample[reader.line_num][0], next(reader)))
        return [row for row in rows if "".join(row[1]).strip()]

    def is_padded(self, start: int, delimiter: str) -> bool:
        """Tell whether a space follows every delimiter, and so belongs to it."""
        cells = [
            cell for number, row in self.try_split(delimiter) if number >= start for cell in row[1:] if cell
        ]
        return bool(cells) and all(cell.startswith(" ") for cell in cells)

    def rows(self, start: int, delimiter: str, width: int) -> Iterator[Row]:
        """Yield the rows from a line on. They should have `width` cells."""
        stray, quoted = None, self._requote or next(self.lines(start))[1].startswith('"')
        with unpack(self._path, self.origin) as stream:
            blocks = iter(lambda: stream.read(2**20), b"")
            if delimiter != " " and width > 1 and not quoted and any(b'"' in block for block in blocks):
                stray = _stray_quote(self.lines(start), delimiter, width)
        if stray and delimiter not in _SELDOM_QUOTED:
            self.origin.note(
                f"quotation marks were read as text, as the one in line {stray} would join whole rows into "
                "one cell. If it is one cell, put quotation marks around the other cells of that row too."
            )
        options = {
            "skipinitialspace": self.is_padded(start, delimiter),
            "quoting": csv.QUOTE_NONE if stray else 0,
        }
        return split_rows(self.lines(start), delimiter, self.origin, **options)


def split_rows(lines: Iterator[Line], delimiter: str, origin: Origin, **options: Any) -> Iterator[Row]:
    """Yield the cells of each row with the number of its first line. A quoted cell may span lines."""
    first = next(lines)
    reader, number = _reader(itertools.chain([first], lines), delimiter, strict=True, **options), first[0]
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


def _reader(lines: Iterable[Line], delimiter: str, **options: Any) -> Any:
    texts = (text for _, text in lines)
    if delimiter == " ":  # R's write.table, which puts a backslash before a quotation mark
        texts, options["skipinitialspace"] = (text.replace('\\"', '""') for text in texts), True
    return csv.reader(texts, delimiter=delimiter, **options)


def _has_usagi_escapes(path: Path, origin: Origin, encoding: str | None) -> bool:
    """Tell whether Usagi wrote a file: by its own header, or by a mark that it escaped under OMOP's."""
    lines = (text for _, text in read_lines(path, origin, encoding))
    header = next(lines, "").lower()
    if header.startswith("source_code,") and ",target_concept_id" in header:
        return any(re.search(r'\\"(?!"[^,\r\n]|[,\r\n])', text) for text in lines)
    return header.startswith("sourcecode,sourcename,")


def _unescape(text: str) -> str:
    """Usagi doubles a backslash, and puts one in place of a line break and, formerly, before a mark."""
    return re.sub(r'\\([\\"n])', lambda match: _USAGI_ESCAPES[match[1]], text)


def _first_enclosed(text: str) -> int:
    """Give the number of the first cell that `_requote` would change; 0 if there is none."""
    match = next((match for match in _ENCLOSED.finditer(text) if match.lastindex), None)
    return len(re.split("[\t;,|]", text[: match.start()])) if match else 0


def _requote(text: str) -> str:
    """Put each cell that is enclosed otherwise in double quotes, without its padding."""

    def cell(match: re.Match[str]) -> str:
        if match.lastindex is None:
            return match[0]
        return '"{}"'.format(match[match.lastindex].strip().replace("''", "'").replace('"', '""'))

    return text if text.count('"') % 2 and not text.startswith("'") else _ENCLOSED.sub(cell, text)


def _stray_quote(lines: Iterator[Line], delimiter: str, width: int) -> int | None:
    """Find a line which shows that quotation marks are text: a whole row, in which they quote no cell."""
    dump = delimiter in _SELDOM_QUOTED
    for number, text in lines:
        if not ('"' in text if dump else text.count('"') % 2):
            continue
        reading, again = itertools.tee(itertools.chain([(number, text)], lines))
        reader, cells = _reader(reading, delimiter, strict=True), None
        with suppress(csv.Error):
            cells = next(reader)
        spanned = [line for _, line in itertools.islice(again, reader.line_num) if line.strip()]
        marks, whole = [line.count(delimiter) for line in spanned], "".join(spanned)
        if not dump:  # A comma that a space follows is part of a sentence, which may well span lines.
            joins = cells and len(marks) > 1 and set(marks) == {width - 1} and f"{delimiter} " not in whole
            stray = joins and whole.count('"') == 2 and not text.startswith('"')
        elif cells and len(marks) == 1:
            stray = any('"' in cell for cell in set(cells).intersection(text.rstrip("\r\n").split(delimiter)))
        else:  # A mark that stands alone closes a cell, where one for inches would follow its number.
            rows = marks[0] >= width - 1 and all(line.find(delimiter) > 0 for line in spanned[1:])
            stray = rows and not (cells and re.search(r'(?<!\S)"(?!\S)', whole))
        if stray:
            return number
    return None
