"""The mapping as a sheet for a reviewer. `smile_pyro.review.decisions` reads it back."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from smile_pyro.errors import InputError
from smile_pyro.formats.files import atomic_write
from smile_pyro.formats.origin import Origin, quote
from smile_pyro.formats.writers import write_table
from smile_pyro.results.result import Result
from smile_pyro.review.decisions import DECISIONS, PROPOSALS, row_check
from smile_pyro.review.proposals import PROBABILITIES, caveats, check_result, cluster_examples, proposals

__all__ = ["review_table", "write_review"]

_SHEET_ROWS, _CELL_CHARACTERS = 2**20, 32_767
# XML cannot hold these characters, turns a carriage return into a line feed, and Excel decodes _x0041_.
_UNSTORABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_WIDTHS = {"description": 45, "proposal_examples": 45, "examples": 90, "meaning": 90, "cluster": 45}


def review_table(result: Result) -> pd.DataFrame:
    """The rows of a review sheet: one per unanchored code, the likeliest proposals first."""
    check_result(result, "review_table")
    data, table = result.data, proposals(result).sort_values("probability", ascending=False, kind="stable")
    clusters = result.clusters[table.index]
    table = (
        table.round(4)
        .join(data.features)
        .assign(
            decision="",
            proposal_examples=cluster_examples(data).reindex(table["proposal"], fill_value="").to_numpy(),
            found_cluster=clusters.where(~clusters.isin(result.anchored_clusters), ""),
            check=[row_check(texts) for texts in table[list(PROPOSALS)].itertuples()],
        )
    )
    first, *runners_up = zip(PROPOSALS, PROBABILITIES, strict=True)
    columns = ["description", *first, "decision", "proposal_examples", *sum(runners_up, ())]
    return table[[*columns, "probability_new", "found_cluster", "category", "check"]].reset_index()


def write_review(result: Result, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the mapping with an empty ``decision`` column, for `apply_review` to read once it is filled in.

    Parameters
    ----------
    result
        From ``fit``, ``load`` or ``assign``.
    path
        Ends in ``.xlsx`` or ``.csv``. Give reviewers the workbook: it keeps codes as text, and has the
        instructions and the list of clusters.
    overwrite
        Whether to replace an existing file.
    """
    check_result(result, "write_review")
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"The path of a review sheet must end in .xlsx or .csv; it is {quote(str(path))}.")
    table = review_table(result)
    if Path(path).suffix.lower() == ".csv":
        write_table(table, path, overwrite=overwrite)
        return
    _check_storable(table, Origin(str(path)))
    advice = [*DECISIONS.items(), ("(blank)", "Not reviewed."), *(("Note", text) for text in caveats(result))]
    examples = cluster_examples(result.data).reindex(result.anchored_clusters, fill_value="")
    sheets = {
        "review": table,
        "instructions": pd.DataFrame(advice, columns=["write as the decision", "meaning"]),
        "clusters": examples.rename("examples").reset_index(),
    }
    with atomic_write(path, overwrite=overwrite) as temporary:
        _write_workbook(sheets, temporary)


def _check_storable(table: pd.DataFrame, origin: Origin) -> None:
    """Refuse codes and names that would not come back exactly. Other text is only there to be read."""
    if len(table) >= _SHEET_ROWS:
        raise origin.error(f"a workbook cannot hold {len(table):,} codes. Use .csv.")
    for column in ("code", *PROPOSALS):
        for text in table[column].unique():
            if _UNSTORABLE.search(text) or len(text) > _CELL_CHARACTERS:
                raise origin.error(f"a workbook cannot store the {column} {quote(text)} exactly. Use .csv.")


def _write_workbook(sheets: dict[str, pd.DataFrame], path: Path) -> None:
    from openpyxl import Workbook  # Slow to import, and most runs write no workbook.
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter
    from openpyxl.worksheet.datavalidation import DataValidation

    def cell(sheet: Any, value: Any, **style: Any) -> Any:
        if not isinstance(value, str):
            return value
        made = WriteOnlyCell(sheet, _UNSTORABLE.sub(" ", value) or None)
        made.data_type, made.number_format = "s", "@"  # openpyxl would take "=1+1" for a formula
        for name, setting in style.items():
            setattr(made, name, setting)
        return made

    book = Workbook(write_only=True)
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        letters = {name: get_column_letter(number) for number, name in enumerate(table, 1)}
        for name, letter in letters.items():
            sheet.column_dimensions[letter].width = _WIDTHS.get(name, 32 if name in PROPOSALS else 20)
        sheet.freeze_panes = "B2"
        sheet.auto_filter.ref = f"A1:{get_column_letter(len(letters))}{len(table) + 1}"
        if letter := letters.get("decision", ""):
            words = ",".join(word for word in DECISIONS if "NAME" not in word)
            menu = DataValidation(
                type="list", formula1=f'"{words}"', allow_blank=True, showErrorMessage=False
            )
            menu.add(f"{letter}2:{letter}{len(table) + 2}")
            sheet.data_validations.append(menu)
        sheet.append([cell(sheet, name, font=Font(bold=True)) for name in table])
        for row in table.itertuples(index=False):
            sheet.append([cell(sheet, value) for value in row])
    book.save(path)
