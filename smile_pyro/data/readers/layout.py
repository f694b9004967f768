"""Work out from its first rows how a table of embeddings is laid out: header, codes and vectors."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from smile_pyro.data.origin import Origin, count, examples, quote
from smile_pyro.data.readers import limits
from smile_pyro.data.readers.delimited import Row
from smile_pyro.data.readers.headers import column_name, is_escaped
from smile_pyro.data.readers.numbers import is_missing, is_number

_CODE_NAME = re.compile(
    r"(.*[ _.])?(codes?|id)|word|term|token|name|key|index|concept|cui|feature|unnamed: 0|"
)
_NUMBERED = re.compile(r"(\D*)\d+")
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


def find_layout(rows: Sequence[Row], origin: Origin) -> Layout:
    """Find the layout of the first rows of a table, none of them blank."""
    header, rows = _split_header(rows, origin)
    full = [cells for _, cells in rows if any(map(is_number, cells))]
    if not full:
        raise origin.error("its first rows hold no vectors. Give a code and its numbers on each line.")
    width = Counter(map(_filled_length, full)).most_common(1)[0][0]
    names = header[: _filled_length(header)]
    if len(names) == width - 1 and "code" not in map(column_name, names[:1]) and names and names[0].strip():
        names = ["", *names]  # R's write.table gives its row names no name.
    width = (
        len(names)
        if names
        else min(max(map(_filled_length, full)), Counter(map(len, full)).most_common(1)[0][0])
    )
    limits.check_shape(0, width - 1, origin)
    columns = [[cells[number] for cells in full if number < len(cells)] for number in range(width)]
    numeric = [any(map(is_number, column)) or all(map(is_missing, column)) for column in columns]
    code, values = choose_columns(names or [""] * width, numeric, columns[0], origin, named=bool(names))
    return Layout(rows[0][0], width, code, values, bool(names) and is_escaped(names[code]))


def choose_columns(
    header: Sequence[str],
    numeric: Sequence[bool],
    leading: Sequence[str],
    origin: Origin,
    *,
    named: bool = True,
) -> tuple[int, list[int]]:
    """Choose the column of codes and those of the vectors, and note the others.

    `numeric` tells which columns hold numbers, and `leading` is the start of the first column.
    """
    names = [column_name(name) for name in header]
    if names.count("code") > 1:
        raise origin.error("two columns are named 'code'. Keep one.")
    unnamed = named and names[0] in ("", "unnamed: 0", "index")
    others = (
        [number for number, name in enumerate(names) if name != "code"]
        if "code" in names and not unnamed
        else list(range(1, len(names)))
    )
    values = [number for number in others if numeric[number] and names[number] != "code"]
    # Beside a run of columns such as V1, V2, ..., a column of numbers named "count" is no coordinate.
    stems = {number: match[1] for number in values if (match := _NUMBERED.fullmatch(names[number]))}
    for stem, size in Counter(stems.values()).most_common(1):
        if size > max(1, len(values) / 2):
            values = [number for number in values if stems.get(number) == stem]
    extra = sorted(set(others) - set(values))
    code = names.index("code") if "code" in names else 0
    if "code" not in names and unnamed and extra and _counts(leading):
        code = extra[0]
        origin.note(f"the first column was taken as row numbers, and {quote(header[code])} as the codes.")
    elif code == 0 and named and len(values) > 1 and stems and _continues(names[0], names[values[0]]):
        raise origin.error(
            f"no column holds codes: the first, {quote(header[0])}, is part of the vectors. Save the "
            "codes too, as a column named code."
        )
    if extra := [header[number] or number + 1 for number in extra if number != code]:
        origin.note(f"set aside {count(len(extra), 'column')} as no part of the vectors ({examples(extra)}).")
    if not values:
        raise origin.error("it has no columns of numbers. Give a code and its numbers on each line.")
    return code, values


def names_codes(cells: Sequence[str]) -> bool:
    """Tell whether a row has the name of a column of codes."""
    return bool(_CODE_NAME.fullmatch(column_name(cells[0][:100]))) or "code" in map(column_name, cells[1:])


def _split_header(rows: Sequence[Row], origin: Origin) -> tuple[list[str], Sequence[Row]]:
    """Return the header, [] if there is none, and the rows below it."""
    best = None
    for position, (line, cells) in enumerate(rows):
        numbers = [cell.strip() for cell in cells[1:] if is_number(cell)]
        whole = all(map(str.isdigit, numbers))
        if not numbers and all(map(is_missing, cells[1:])):
            if any(map(str.strip, cells[1:])):
                break  # a vector of NA
        elif (
            names_codes(cells)
            and whole
            and (not numbers or _counts(numbers) or column_name(cells[0]) == "code")
        ):
            return cells, rows[position + 1 :]
        elif not numbers:
            best = max(
                position if best is None else best, position, key=lambda at: _filled_length(rows[at][1])
            )
        elif (
            best is None
            and _counts([cell.strip() for cell in cells])
            and len(cells) > 2
            and not _whole(rows[position + 1 :])
        ):
            return cells, rows[position + 1 :]  # pandas' column numbers, with no cell above the codes
        elif best is None and _counts(numbers) and len(numbers) > 1 and not _whole(rows[position + 1 :]):
            is_header = len(numbers) >= _SURELY_HEADER or (numbers[0] == "0" and len(numbers) > 2)
            origin.note(
                f"line {line} counts {numbers[0]}, {numbers[1]}, ... and was taken as "
                f"{'the header' if is_header else f'the vector of {quote(cells[0])}'}. To leave no doubt, "
                "give the file a header whose first cell is code."
            )
            if is_header:
                return cells, rows[position + 1 :]
            break
        else:
            break
    else:
        return [], []
    if best is not None:
        return rows[best][1], rows[best + 1 :]
    if position:
        origin.note(f"set aside {count(position, 'line')} above the first vector ({quote(rows[0][1][0])}).")
    return [], rows[position:]


def _filled_length(cells: Sequence[str]) -> int:
    length = len(cells)
    while length and not cells[length - 1].strip():
        length -= 1
    return length


def _counts(cells: Sequence[str]) -> bool:
    """Tell whether cells count up from 0 or 1."""
    return any(all(cell == str(number) for number, cell in enumerate(cells, start)) for start in (0, 1))


def _whole(rows: Sequence[Row]) -> bool:
    return all(cell.strip(" -").isdigit() for _, cells in rows for cell in cells[1:] if is_number(cell))


def _continues(first: str, second: str) -> bool:
    """Tell whether two names open a run, as V1, V2 and 0, 1 do."""
    return first[:-1] == second[:-1] and first[-1:] + second[-1:] in ("01", "12")
