"""Work out from its first rows how a table of embeddings is laid out: header, codes and vectors."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import mode
from typing import TypeAlias

from smile_pyro.formats.codes import CODE_NAME
from smile_pyro.formats.origin import Origin, count, examples, quote
from smile_pyro.formats.readers import limits
from smile_pyro.formats.readers.delimited import filled_length
from smile_pyro.formats.readers.headers import DESCRIPTION_NAME, ESCAPE, UNNAMED, column_name, is_escaped
from smile_pyro.formats.readers.numbers import Record, is_missing, is_number, list_items, list_length
from smile_pyro.formats.readers.splitting import Row

_FIRST = re.compile(r"(.*[ _.])?(codes?|id)|word|term|token|name|key|index|concept|cui|feature|unnamed: 0|")
_COORDINATE = re.compile(r"^-\d*[.,]|[.,]\d{6}|e[-+]\d")  # no code is written like this
_NUMBERED = re.compile(r"(\D*)\d+")
_COUNT_NAME = re.compile(r"(.*[ _.])?(counts?|freq(uency)?)")
_NO_CODES = "no column holds codes: the first {}. Save the codes too, as a column named code."
_SURELY_HEADER = 8  # a row that counts this far is no vector

Columns: TypeAlias = Sequence[Sequence[str]]  # the first cells of each column


@dataclass(frozen=True)
class Layout:
    """Where the data are."""

    start: int  # the first line after the header
    cells: int  # in a row
    code: int
    values: list[int]
    escaped: bool  # whether a leading apostrophe was added to codes to keep them text
    packed: tuple[int, int] | None  # where a vector in one cell is, and its length

    @property
    def plain(self) -> bool:
        """Whether a row is a code and then nothing but the values of its vector."""
        return self.code == 0 and len(self.values) == self.cells - 1 and not (self.escaped or self.packed)

    def pick(self, rows: Iterable[Row], origin: Origin) -> Iterator[Record]:
        """Take the code and the values from each row that is not blank."""
        for line, cells in rows:
            if not "".join(cells).strip():
                continue
            cells = _unpack(cells, *self.packed) if self.packed else cells
            if len(cells) <= max(self.code, self.values[-1]) or "".join(cells[self.cells :]).strip():
                raise origin.error(
                    f"the row of {quote(cells[min(self.code, len(cells) - 1)])} has "
                    f"{count(len(cells), 'cell')} where {self.cells:,} are expected. Give every row the same "
                    "number, and quote any text that holds the delimiter.",
                    line=line,
                )
            code = cells[self.code].removeprefix(ESCAPE) if self.escaped else cells[self.code]
            yield line, code, "\n".join([cells[number] for number in self.values])


def find_layout(rows: Sequence[Row], origin: Origin, *, numbered: bool = False) -> Layout:
    """Find the layout of the first rows of a table, none of them blank.

    `numbered` says that rows start with row numbers, as R writes them.
    """
    lists = [(at, size) for _, cells in rows for at, size in enumerate(map(list_length, cells[:20])) if size]
    packed = mode(lists) if lists else None
    if packed and packed[1] < max(sum(map(is_number, cells[1:])) for _, cells in rows):
        packed = None  # a short list beside the vector's own columns
    if packed:
        rows = [(line, _unpack(cells, *packed)) for line, cells in rows]
    header, rows = _split_header(rows, origin)
    full = [cells for _, cells in rows if any(map(is_number, cells[1:]))]
    if not full:
        raise origin.error("its first rows hold no vectors. Give a code and its numbers on each line.")
    lengths, names = [filled_length(cells) for cells in full], header[: filled_length(header)]
    if len(names) == mode(lengths) - 1 and names[0].strip() and (numbered or column_name(names[0]) != "code"):
        names = ["", *names]  # R's write.table gives its row names no name.
    width = len(names) or min(max(lengths), mode(map(len, full)))
    limits.check_shape(0, width - 1, origin)
    columns = [[cells[number] for cells in full if number < len(cells)] for number in range(width)]
    numeric = [any(map(is_number, column)) or all(map(is_missing, column)) for column in columns]
    if packed:
        numeric = [number - packed[0] in range(packed[1]) for number in range(width)]
    code, values = choose_columns(names, columns, numeric, origin)
    doubtful = code == 0 and not (names and names_codes(names)) and all(map(is_number, columns[0]))
    if doubtful and any(map(_COORDINATE.search, columns[0])):
        raise origin.error(_NO_CODES.format(f"holds numbers such as {quote(columns[0][0])}"))
    return Layout(rows[0][0], width, code, values, bool(names) and is_escaped(names[code]), packed)


def names_codes(cells: Sequence[str]) -> bool:
    """Tell whether a row has the name of a column of codes."""
    return bool(_FIRST.fullmatch(column_name(cells[0][:100]))) or "code" in map(column_name, cells[1:])


def _split_header(rows: Sequence[Row], origin: Origin) -> tuple[list[str], Sequence[Row]]:
    """Return the header, [] if there is none, and the rows below it."""
    worded = []  # rows of words: titles, or a header whose names say nothing
    for position, (_, cells) in enumerate(rows):
        numbers = [cell.strip() for cell in cells[1:] if is_number(cell)]
        if not numbers and all(map(is_missing, cells[1:])):
            if any(map(str.strip, cells[1:])):
                break  # a vector of NA
        elif names_codes(cells) and (
            _counts(numbers) or (column_name(cells[0]) == "code" and all(map(str.isdigit, numbers)))
        ):
            return cells, rows[position + 1 :]
        elif not numbers:
            worded.append(position)
        elif not worded and _numbers_columns(rows[position:], numbers, origin):
            return cells, rows[position + 1 :]
        else:
            break
    else:
        return [], []
    if worded:
        position = max(worded, key=lambda at: filled_length(rows[at][1]))
        return rows[position][1], rows[position + 1 :]
    if position:
        origin.note(f"set aside {count(position, 'line')} above the first vector ({quote(rows[0][1][0])}).")
    return [], rows[position:]


def _numbers_columns(rows: Sequence[Row], numbers: list[str], origin: Origin) -> bool:
    """Tell whether the first row, with no telling name, is column numbers and not a vector."""
    (line, cells), *below = rows
    if not below or len(numbers) < 2:
        return False
    if _counts(cells) and len(cells) == mode(len(row) for _, row in below) - 1:
        return True  # with no cell above the codes
    whole = all(cell.strip(" -").isdigit() for _, row in below for cell in row[1:] if is_number(cell))
    if whole or not _counts(numbers):
        return False
    is_header = _counts(cells) or len(numbers) >= _SURELY_HEADER or (numbers[0] == "0" and len(numbers) > 2)
    origin.note(
        f"line {line} counts {numbers[0]}, {numbers[1]}, ... and was taken as "
        f"{'the header' if is_header else f'the vector of {quote(cells[0])}'}. To leave no doubt, "
        "give the file a header whose first cell is code."
    )
    return is_header


def _unpack(cells: list[str], at: int, size: int) -> list[str]:
    """Give a cell to each value of the vector in one cell, and a numbered name to each in the header."""
    if at >= len(cells):
        return cells
    items = [""] * size if is_missing(cells[at].strip("[](){}")) else list_items(cells[at])
    if len(items) < 2 or not (is_number(items[0]) or is_missing(items[0])):
        items = [f"{cells[at][:40]} #{number}" for number in range(size)]
    return [*cells[:at], *items, *cells[at + 1 :]]


def choose_columns(
    header: Sequence[str], columns: Columns, numeric: Sequence[bool], origin: Origin
) -> tuple[int, list[int]]:
    """Give the positions of the codes and of the values, and note the other columns.

    `header` is empty if there is none, and `numeric` tells which columns hold numbers.
    """
    names = [column_name(name) for name in header] or [""] * len(columns)
    if names.count("code") > 1:
        raise origin.error("two columns are named 'code'. Keep one.")
    unnamed = [at for at, name in enumerate(names) if UNNAMED.fullmatch(name) and (name or not at)]
    numbering = [at for at in unnamed if _whole(columns[at]) and not names[at].startswith("column")]
    values = [at for at in range(len(names)) if numeric[at] and at not in numbering and (at or names[0])]
    values = _coordinates(values, names, columns) if header else values
    code = names.index("code") if "code" in names else _find_codes(names, columns, values, numbering)
    if not (values := [at for at in values if at != code]):
        raise origin.error("it has no columns of numbers. Give a code and its numbers on each line.")
    first, second = names[0], names[values[0]]
    if code == 0 and first[:-1] == second[:-1] and first[-1:] + second[-1:] in ("01", "12", "xy"):
        raise origin.error(_NO_CODES.format(f"is part of the vectors ({quote(header[0])})"))
    if code and names[code] != "code":
        origin.note(f"the codes were taken from column {code + 1} ({quote(names[code] or 'unnamed')}).")
    elif header and code in numbering and len(columns[0]) > 1 and _counts(columns[0]):
        origin.note("its row numbers were taken as codes. If that is wrong, add a column named code.")
    places = [match for at in values if (match := _NUMBERED.fullmatch(names[at]))]
    if len(places) == len(values) and len({match[1] for match in places}) == 1:
        numbers = [int(match[0][len(match[1]) :][:18]) for match in places]
        if numbers != sorted(numbers) and max(numbers) <= len(numbers):
            shown = examples([header[at] for at in values], 4)
            origin.note(f"its numbered columns are out of order, and were read as they stand ({shown}).")
    used = {code, *values, *numbering}
    if unused := [header[at] if name else at + 1 for at, name in enumerate(names) if at not in used]:
        origin.note(f"set aside {count(len(unused), 'column')} beside the vectors ({examples(unused, 20)}).")
    return code, values


def _counts(cells: Sequence[str]) -> bool:
    """Tell whether cells count up from 0 or 1."""
    return any(all(cell == str(number) for number, cell in enumerate(cells, start)) for start in (0, 1))


def _whole(cells: Sequence[str], digits: int = 1) -> bool:
    return all(cell.isdigit() and len(cell) >= digits for cell in map(str.strip, cells))


def _coordinates(numeric: list[int], names: Sequence[str], columns: Columns) -> list[int]:
    """Leave out the columns of numbers that are identifiers or counts."""
    stems = {at: match[1] for at in numeric if (match := _NUMBERED.fullmatch(names[at]))}
    for stem, size in Counter(stems.values()).most_common(1):
        if size > max(1, len(numeric) / 2):  # a run such as V1, V2, ...
            return [at for at in numeric if stems.get(at) == stem]
    named = {at for at in numeric if CODE_NAME.fullmatch(names[at]) or _COUNT_NAME.fullmatch(names[at])}
    values = [at for at in numeric if at not in named]
    large = [at for at in values if len(columns[at]) > 2 and _whole(columns[at], 3)]
    return [at for at in values if at not in large] if 2 * len(large) < len(values) else values


def _find_codes(names: list[str], columns: Columns, values: list[int], numbering: list[int]) -> int:
    """Take the first column, unless that is row numbers, descriptions or values and another can be codes."""
    others = sorted(set(range(1, len(names))).difference(values, numbering))
    others = [at for at in others if 2 * len(set(columns[at])) > len(columns[at])]  # Codes seldom repeat.
    others = [at for at in others if not _COUNT_NAME.fullmatch(names[at])]
    named = [at for at in others if CODE_NAME.fullmatch(names[at])]
    words = [at for at in others if not DESCRIPTION_NAME.fullmatch(names[at])]
    words = [at for at in words if " " not in "".join(columns[at])]
    if any(names) and 0 in numbering:
        return [*named, *words, *(others if _counts(columns[0]) else []), 0][0]
    if _counts(columns[0]) and len(columns[0]) > 2 and names[0] in ("", "id", "x", "no", "#"):
        return [*named, *words, 0][0]
    unfit = names[0] in ("description", "text") or (0 in values and not _whole(columns[0]))
    return named[0] if named and unfit else 0
