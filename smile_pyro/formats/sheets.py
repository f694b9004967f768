"""A review sheet as a file: its columns, and whether it holds a reviewer's work."""

import os
import re
import zipfile
from pathlib import Path

import pandas as pd

from smile_pyro.errors import InputError
from smile_pyro.formats.origin import Origin, count
from smile_pyro.formats.readers import load_table
from smile_pyro.formats.readers.splitting import SAMPLE_ROWS

PROPOSALS = ("proposal", "proposal_2", "proposal_3")
RECORD = "audit_record"
WORKSHEETS = ("review", "instructions", "clusters")
# The columns that a fit fills in. Whatever else a sheet holds is a reviewer's.
_WRITTEN = re.compile(
    r"code|description|unit|count|category|audit(_record)?|status|reason|check|found_cluster|"
    r"proposal(_[23])?(_name|_examples)?|probability(_[23]|_new|_basis)?|"
    r"question|group(_name|_unit)?|(proposal_)?values|proposal_unit"
)
_HEAD_BYTES = 2**16


def load_sheet(
    path: str | os.PathLike[str], required: list[str], origin: Origin
) -> tuple[pd.DataFrame, Origin]:
    """Read a sheet, and know its columns even if they were retyped, as in ``Proposal 2``."""
    sheet, origin = load_table(path, required, origin)
    for name in (*PROPOSALS, "decision_2", RECORD):
        pattern = name.replace("_", r"[\s_.-]*") + (r"([\s_.-]*1)?" if name == PROPOSALS[0] else "")
        if name not in sheet and len(alike := [each for each in sheet if re.fullmatch(pattern, each)]) == 1:
            sheet = sheet.rename(columns={alike[0]: name})
    return sheet, origin


def is_decided(sheet: pd.DataFrame) -> pd.Series:
    """Mark the rows that have a decision."""
    return (sheet["decision"] + sheet.get("decision_2", "")).str.strip() != ""


def decided_rows(path: str | os.PathLike[str]) -> int:
    """Count the rows of a review sheet that have a decision."""
    return int(is_decided(load_sheet(path, ["decision"], Origin(str(path)))[0]).sum())


def check_no_work(path: Path) -> None:
    """Refuse to replace a file that holds a reviewer's decisions or notes, which no fit can make again."""
    if not _may_be_sheet(path):
        return
    try:
        sheet = load_sheet(path, ["decision"], Origin(str(path)))[0]
    except InputError as error:
        raise InputError(
            f"{path} may hold a reviewer's decisions, but cannot be read. Move it. {error}"
        ) from error
    if {"cluster", "proposal"} <= set(sheet) and "check" not in sheet:  # a dataset's record, not a sheet
        return
    if decided := is_decided(sheet).sum():
        work = count(decided, "decision")
    elif PROPOSALS[0] in sheet and _has_notes(sheet, path):
        work = "notes"
    else:
        return
    raise InputError(
        f"{path} holds {work} of a reviewer, and is never overwritten. Move it, or write to another place."
    )


def _may_be_sheet(path: Path) -> bool:
    """Tell a workbook or a text whose header names a code and a decision, without parsing it."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(b"\xd0\xcf\x11\xe0"):  # a workbook that someone has given a password
        return True
    if path.suffix.lower() not in (".xlsx", ".xlsm") or not head.startswith(b"PK"):
        lines = head.lower().replace(b"\0", b"").splitlines()[:SAMPLE_ROWS]  # UTF-16 has zero bytes.
        rows = ({re.sub(rb"\W", b"", cell) for cell in re.split(rb"[\t,;|]", line)} for line in lines)
        return any(b"decision" in cells and not cells.isdisjoint([b"code", b"code1"]) for cells in rows)
    try:
        with zipfile.ZipFile(path) as book:
            return any(b"decision" in book.read(name).lower() for name in book.namelist() if "xl/" in name)
    except zipfile.BadZipFile:
        return True


def _has_notes(sheet: pd.DataFrame, path: Path) -> bool:
    """Tell whether someone has written in a column of their own, in a comment, or on a new worksheet."""
    if any((sheet[name].str.strip() != "").any() for name in sheet if not _WRITTEN.fullmatch(name)):
        return True
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as book:
        names = book.namelist()
    worksheets = sum(bool(re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)) for name in names)
    return worksheets > len(WORKSHEETS) or any("comment" in name.lower() for name in names)
