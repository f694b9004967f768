"""Work out from its first rows how a table of embeddings is laid out: header, codes and vectors."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import mode

from smile_pyro.formats.origin import Origin, count, examples, quote
from smile_pyro.formats.readers import limits
from smile_pyro.formats.readers.delimited import Row
from smile_pyro.formats.readers.headers import column_name, is_escaped
from smile_pyro.formats.readers.numbers import is_missing, is_number

_CODE_NAME = re.compile(
    r"(.*[ _.])?(codes?|id)|word|term|token|name|key|index|concept|cui|feature|unnamed: 0|"
)
_NUMBERED = re.compile(r"(\D*)\d+")
_COORDINATE = re.compile(r"^-\d*[.,]|[.,]\d{6}|e[-+]\d")  # no code is written like this
_SURELY_HEADER = 8  # a row that counts this far is no vector


@dataclass(frozen=True)
class Layout:
    """Where the data are.

    Attributes
    ----------
    start
        The number of the first line after the header.
    cells
        The number of cells in a row.
    code, values
        The positions of the code and of the vector's values.
    escaped
        Whether a leading apostrophe was added to codes to keep them text.
    """

    start: int
    cells: int
    code: int
    values: list[int]
    escaped: bool = False

    @property
    def plain(self) -> bool:
        """Whether a row is a code and then nothing but its vector."""
        return self.code == 0 and len(self.values) == self.cells - 1


def find_layout(rows: Sequence[Row], origin: Origin, *, numbered: bool = False) -> Layout:
    """Find the layout of the first rows of a table, none of them blank.

    `numbered` says that rows start with row numbers, as R writes them.
    """
    header, rows = _split_header(rows, origin)
    full = [cells for _, cells in rows if any(map(is_number, cells[1:]))]
    if not full:
        raise origin.error("its first rows hold no vectors. Give a code and its numbers on each line.")
    lengths = [_filled_length(cells) for cells in full]
    names = header[: _filled_length(header)]
    if len(names) == mode(lengths) - 1 and names[0].strip() and (numbered or column_name(names[0]) != "code"):
        names = ["", *names]  # R's write.table gives its row names no name.
    width = len(names) or min(max(lengths), mode(map(len, full)))
    limits.check_shape(0, width - 1, origin)
    columns = [[cells[number] for cells in full if number < len(cells)] for number in range(width)]
    if (
        not (names and names_codes(names))
        and all(map(is_number, columns[0]))
        and any(map(_COORDINATE.search, columns[0]))
    ):
        raise origin.error(
            f"no column holds codes: the first holds numbers such as {quote(columns[0][0])}. Save the "
            "codes too, as a column named code."
        )
    numeric = [any(map(is_number, column)) or all(map(is_missing, column)) for column in columns]
    code, values = choose_columns(names or [""] * width, numeric, origin, leading=columns[0] if names else ())
    return Layout(rows[0][0], width, code, values, bool(names) and is_escaped(names[code]))


def choose_columns(
    header: Sequence[str], numeric: Sequence[bool], origin: Origin, *, leading: Sequence[str] = ()
) -> tuple[int, list[int]]:
    """Choose the column of codes and those of the vectors, and note the others.

    `numeric` tells which columns hold numbers. `leading` is the start of a column that may be row numbers.
    """
    names = [column_name(name) for name in header]
    if names.count("code") > 1:
        raise origin.error("two columns are named 'code'. Keep one.")
    code = names.index("code") if "code" in names else 0
    unnamed = names[0] in ("", "unnamed: 0", "index")
    others = [number for number in range(unnamed, len(names)) if number != code]
    values = [number for number in others if numeric[number]]
    # Beside a run of columns such as V1, V2, ..., a column of numbers named "count" is no coordinate.
    stems = {number: match[1] for number in values if (match := _NUMBERED.fullmatch(names[number]))}
    for stem, size in Counter(stems.values()).most_common(1):
        if size > max(1, len(values) / 2):
            values = [number for number in values if stems.get(number) == stem]
    if not values:
        raise origin.error("it has no columns of numbers. Give a code and its numbers on each line.")
    extra = sorted(set(others) - set(values))
    if code == 0 and unnamed and extra and leading and _counts(leading):
        code = extra.pop(0)
        origin.note(f"the first column was taken as row numbers, and {quote(header[code])} as the codes.")
    elif code == 0 and _continues(names[0], names[values[0]]):
        raise origin.error(
            f"no column holds codes: the first, {quote(header[0])}, is part of the vectors. Save the "
            "codes too, as a column named code."
        )
    if unused := [header[number] or number + 1 for number in extra]:
        origin.note(
            f"set aside {count(len(unused), 'column')} as no part of the vectors ({examples(unused)})."
        )
    return code, values


def names_codes(cells: Sequence[str]) -> bool:
    """Tell whether a row has the name of a column of codes."""
    return bool(_CODE_NAME.fullmatch(column_name(cells[0][:100]))) or "code" in map(column_name, cells[1:])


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
        position = max(worded, key=lambda at: _filled_length(rows[at][1]))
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


def _filled_length(cells: Sequence[str]) -> int:
    length = len(cells)
    while length and not cells[length - 1].strip():
        length -= 1
    return length


def _counts(cells: Sequence[str]) -> bool:
    """Tell whether cells count up from 0 or 1."""
    return any(all(cell == str(number) for number, cell in enumerate(cells, start)) for start in (0, 1))


def _continues(first: str, second: str) -> bool:
    """Tell whether two names open a run, as V1, V2 and 0, 1 do."""
    return first[:-1] == second[:-1] and first[-1:] + second[-1:] in ("01", "12")
