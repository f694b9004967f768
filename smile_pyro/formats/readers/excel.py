"""Excel workbooks, whose cells may have stopped being the text that was typed."""

import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from smile_pyro.formats.origin import Origin, examples, quote
from smile_pyro.formats.readers.delimited import gather, header_rank
from smile_pyro.formats.readers.headers import CODE_COLUMNS, column_name
from smile_pyro.formats.readers.layout import find_layout
from smile_pyro.formats.readers.numbers import parse_vectors
from smile_pyro.formats.readers.splitting import SAMPLE_ROWS, Row
from smile_pyro.formats.readers.streams import open_zip

_SHEET_ROWS = 2**20


class _Converted(str):
    """A decimal number, date or error value. What was typed is lost, so it cannot be a code."""


class _Integer(str):
    """A whole number. It can be a code, but may have lost leading zeros."""


def read_excel_table(path: Path, required: Sequence[str], origin: Origin) -> tuple[pd.DataFrame, Origin]:
    """Read the sheet that has the required columns or, if none are required, the first."""
    with _sheets(path, origin) as sheets:
        rank = partial(header_rank, required=required)
        headers = {name: max(sample, key=rank) for name, (sample, _) in sheets.items()}
        fitting = [name for name, header in headers.items() if required and rank(header)[0] == len(required)]
        if len(fitting) > 1:
            raise origin.error(f"the sheets {examples(fitting)} all have the columns needed. Keep one.")
        start, header = headers[name := (fitting or list(sheets))[0]]
        columns = [number for number, cell in enumerate(header) if column_name(cell) in CODE_COLUMNS]
        rows = (row for row in itertools.chain(*sheets[name]) if row[0] >= start)
        return gather(_checked(rows, columns, origin), required, origin)


def read_excel_embeddings(path: Path, origin: Origin) -> pd.DataFrame:
    """Read embeddings from a workbook's only sheet."""
    with _sheets(path, origin) as sheets:
        if len(sheets) > 1:
            raise origin.error(f"it has the sheets {examples(list(sheets))}. Keep the one with the vectors.")
        ((sample, rest),) = sheets.values()
        layout = find_layout(sample, origin)
        rows = ((line, cells + [""] * layout.cells) for line, cells in itertools.chain(sample, rest))
        checked = _checked((row for row in rows if row[0] >= layout.start), [layout.code], origin)
        return parse_vectors(layout.pick(checked, origin), len(layout.values), origin)


@contextmanager
def _sheets(path: Path, origin: Origin) -> Iterator[dict[str, tuple[list[Row], Iterator[Row]]]]:
    """Open the visible sheets that are not empty, each as its first rows and the rest."""
    import openpyxl  # Slow to import, and most runs read no workbook.

    open_zip(path, origin).close()
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other parts that hold no data
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
            sheets = {}
            for sheet in book.worksheets:
                rows = _rows(sheet, origin)
                if sheet.sheet_state == "visible" and (sample := list(itertools.islice(rows, SAMPLE_ROWS))):
                    sheets[sheet.title] = sample, rows
            if not sheets:
                raise origin.error("every visible sheet is empty. Fill one in.")
            yield sheets


def _rows(sheet: Any, origin: Origin) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some writers declare a wrong size, which would cut the sheet short.
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _SHEET_ROWS:
            raise origin.error(f"a sheet has rows past Excel's limit of {_SHEET_ROWS:,}. Save it again.")
        cells = [_text(cell) for cell in row]
        if "".join(cells).strip():
            yield number, cells


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "s":
        return value
    if type(value) not in (int, float) or abs(value) >= 1e15:  # Excel keeps 15 digits.
        return _Converted(str(value).upper())
    if value != int(value) or re.fullmatch(r"0+\.0+(E\+0+)?", cell.number_format):
        return _Converted(value)
    if re.fullmatch("00+", cell.number_format):  # The sheet shows the leading zeros.
        return str(int(value)).zfill(len(cell.number_format))
    return _Integer(int(value))


def _checked(rows: Iterable[Row], columns: list[int], origin: Origin) -> Iterator[Row]:
    """Pass rows on, refusing codes that Excel has converted."""
    noted = False
    for number, cells in rows:
        for cell in (cells[column] for column in columns if column < len(cells)):
            if isinstance(cell, _Converted):
                raise origin.error(
                    f"the code {quote(cell)} is stored as a number, date or error, so what was typed is "
                    "lost (250.10 becomes 250.1). Format the column as Text and retype the codes.",
                    line=number,
                )
            if isinstance(cell, _Integer) and not noted:
                noted = True
                origin.note(
                    f"codes are stored as numbers, which drops leading zeros ({quote(cell)} in line "
                    f"{number}). If they had any, format the column as Text and enter the codes again."
                )
        yield number, cells
