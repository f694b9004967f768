"""A review sheet as an Excel workbook: text stays text, and decisions come in drop-downs."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from smile_pyro.formats.origin import Origin, quote
from smile_pyro.review.words import DECISIONS, PROPOSALS

_SHEET_ROWS, _CELL_CHARACTERS = 2**20, 32_767
# XML cannot hold these characters, turns a carriage return into a line feed, and Excel decodes _x0041_.
_UNSTORABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_PROSE = re.compile(r"description|reason|note|meaning|.*(name|examples)")
_WIDTHS = {
    "reason": 48,
    "meaning": 110,
    "choice": 110,
    "write as the decision": 22,
    "audit": 9,
    "unit": 10,
    "count": 11,
}


def check_storable(table: pd.DataFrame, origin: Origin) -> None:
    """Refuse codes and names that would not come back exactly. Other text is only there to be read."""
    if len(table) >= _SHEET_ROWS:
        raise origin.error(f"a workbook cannot hold {len(table):,} codes. Use .csv.")
    for column in ("code", *PROPOSALS):
        for text in table[column].unique():
            if _UNSTORABLE.search(text) or len(text) > _CELL_CHARACTERS:
                raise origin.error(f"a workbook cannot store the {column} {quote(text)} exactly. Use .csv.")


def write_workbook(sheets: dict[str, pd.DataFrame], path: Path, decisions: Iterable[str] = DECISIONS) -> None:
    """Write each table as a sheet. The first column of ``clusters`` fills a drop-down."""
    from openpyxl import Workbook  # Slow to import, and most runs write no workbook.
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.utils import get_column_letter
    from openpyxl.worksheet.datavalidation import DataValidation

    def cell(sheet: Any, value: Any, style: dict[str, Any]) -> Any:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        made = WriteOnlyCell(sheet, _UNSTORABLE.sub(" ", value) or None)
        made.data_type, made.number_format = "s", "@"  # openpyxl would take "=1+1" for a formula
        for name, setting in style.items():
            setattr(made, name, setting)
        return made

    menus = {
        "decision": '"{}"'.format(",".join(word for word in decisions if "NAME" not in word)),
        "decision_2": f"clusters!$A$2:$A${len(sheets.get('clusters', ())) + 2}",
    }
    wrapped, shaded = {"alignment": Alignment(wrap_text=True)}, {"fill": PatternFill("solid", "FFF8DC")}
    book = Workbook(write_only=True)
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        for number, name in enumerate(table, 1):
            letter = get_column_letter(number)
            width = 36 if _PROSE.fullmatch(name) else 18 if name in menus else max(len(name) + 4, 12)
            sheet.column_dimensions[letter].width = _WIDTHS.get(name, width)
            if name in menus:
                menu = DataValidation(
                    type="list", formula1=menus[name], allow_blank=True, showErrorMessage=False
                )
                menu.add(f"{letter}2:{letter}{len(table) + 2}")
                sheet.data_validations.append(menu)
        sheet.freeze_panes = "C2" if title == "review" else "A2"
        sheet.auto_filter.ref = f"A1:{get_column_letter(table.shape[1])}{len(table) + 1}"
        sheet.append([cell(sheet, name, {"font": Font(bold=True)}) for name in table])
        styles = [shaded if name in menus else wrapped if _PROSE.fullmatch(name) else {} for name in table]
        for row in table.itertuples(index=False):
            sheet.append([cell(sheet, *each) for each in zip(row, styles, strict=True)])
    book.save(path)
