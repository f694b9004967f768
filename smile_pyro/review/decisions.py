"""Add the decisions of review sheets, and those of an earlier result, to a dataset."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from smile_pyro.data.checks import reviews
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.joining import has_sites
from smile_pyro.data.names.concepts import send_back
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import explain_unknown, unformatted
from smile_pyro.formats.origin import Origin, count, examples, quote, warn
from smile_pyro.formats.sheets import decided_rows, is_decided, load_sheet
from smile_pyro.review.audit import add_records, join_audits
from smile_pyro.review.conflicts import conflicts, refuse_conflicts, standing, statements
from smile_pyro.review.links.decisions import apply_link_sheets
from smile_pyro.review.seals import check_unchanged, is_redescribed, row_check
from smile_pyro.review.settled import within
from smile_pyro.review.words import DECISIONS, PROPOSALS, Interpreter

__all__ = ["DECISIONS", "PROPOSALS", "apply_review", "decided_rows", "row_check"]

_RECORD = [*reviews.RECORD_COLUMNS["decisions"], *reviews.RECORD_TEXTS["decisions"]]


def apply_review(data: Dataset, path: str | os.PathLike[str]) -> Dataset:
    """Add the decisions of a sheet from `write_review` to a dataset, ready to be fitted again.

    An accepted or named cluster becomes the code's anchor, in place of any prior; of several, the first does.
    "no match" lists the code in ``unmatched``. A rejected cluster becomes a prior row of probability 0: the
    code stays unanchored, and no later sheet or export proposes that cluster for it. A blank decision changes
    nothing. The dataset's ``decisions`` and ``audits`` keep the record, for the exports and `guarantee`.

    Parameters
    ----------
    data
        The dataset that was fitted, or one with later codes or a later vocabulary. It does not change.
    path
        The sheet, as CSV or xlsx. Rows may have been sorted or deleted, and columns added.

    Raises
    ------
    InputError
        For a decision that is unknown, ambiguous or contradicted, and for a code or proposal that has changed
        since the sheet was written, as when a spreadsheet turns 250.10 into 250.1.

    Warns
    -----
    InputWarning
        About the rows that were set aside: their code has left the dataset or has a new description or unit,
        or their concept has been retired.
    """
    if not isinstance(data, Dataset):
        raise InputError(f"apply_review takes a Dataset, such as result.data, not a {type(data).__name__}.")
    return apply_reviews(data, [path])


def apply_reviews(
    data: Dataset, paths: Sequence[str | os.PathLike[str]], start: Dataset | None = None
) -> Dataset:
    """Do the work of `apply_review` for several sheets, so that all their conflicts are listed together.

    The reviews of the dataset `start` are carried over. A sheet that is given again may correct its own.
    """
    if has_sites(data):
        data, paths = apply_link_sheets(data, paths, start)
        if not paths and (start is None or data.vocabulary is None):
            return data
    notes: list[str] = []
    audits, parts = data.audits.assign(gone=False), [(_carry(start, data, notes), Origin("start", notes))]
    if start is not None:
        audits = join_audits(audits, start.audits, data)
    for path in paths:
        sheet, origin = load_sheet(path, ["code", "decision"], Origin(f"review sheet ({path})", notes))
        decided, before = is_decided(sheet), len(audits)
        gone = _gone_rows(sheet, decided, data, origin)
        audits = add_records(audits, sheet, decided, gone, origin)
        if not decided.any() and len(audits) == before:
            origin.note("no row has a decision, so nothing changed.")
        record = _read_decisions(sheet, decided, gone, data, origin)
        parts.append((record.assign(sheet=_sheet_name(path)), origin))
    (carried, *sheets), successors = zip(*(_mark_retired(*part, data) for part in parts), strict=True)
    given = pd.concat([carried[:0], *sheets], ignore_index=True)
    record = pd.concat([_uncorrected(carried, given, Origin("start", notes)), given], ignore_index=True)
    void = audits.pop("gone").to_numpy(bool)
    if data.vocabulary is not None:
        void = void | ~within(audits["cluster"], data.vocabulary.concepts.index)
    audits = reviews.withdraw_rows(audits, void, record[record["gone"]])
    record = record[~record["gone"]]
    refuse_conflicts(standing(data), statements(record))

    origin = parts[-1][1] if len(paths) == 1 else Origin("review sheets", notes)
    tables = _tables(record, pd.concat(successors), data, origin)
    warn(notes, stacklevel=4)
    try:
        reviewed = data.replace(audits=audits, **tables)
    except InputError as error:
        raise origin.error(f"the decisions do not suit the dataset. {error}") from error
    reviewed.notes += notes
    return reviewed


def still_valid(earlier: Dataset, data: Dataset) -> pd.DataFrame:
    """The decisions of `earlier` that could be carried over to `data`."""
    record = _mark_retired(_carry(earlier, data, []), Origin(""), data)[0]
    return record[~record["gone"]]


def _sheet_name(path: str | os.PathLike[str]) -> str:
    """What the record calls a sheet. Every round's is named review, so that name keeps its folder."""
    path = Path(os.path.abspath(path))
    return f"{path.parent.name}/{path.name}" if path.stem == "review" else path.name


def _carry(start: Dataset | None, data: Dataset, notes: list[str]) -> pd.DataFrame:
    """The decisions of `start`, each with its ``place``. It is ``gone`` if its code has left or changed."""
    record = data.decisions[:0] if start is None else start.decisions
    record, origin = record[record["decision"] != reviews.IMPORT], Origin("start", notes)
    departed, changed = ~within(record["code"], data.codes), reviews.redescribed(record, data.features)
    _note_departed(record["code"][departed], origin)
    reviews.note_redescribed(record["code"][changed].unique(), origin)
    return record.assign(place=("the start's sheet " + record["sheet"]).str.strip(), gone=departed | changed)


def _uncorrected(carried: pd.DataFrame, given: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    """Drop the carried decisions that their own sheet now contradicts."""
    corrected = set()
    for name in set(carried["sheet"]) & set(given["sheet"]):
        old, new = (statements(each[(each["sheet"] == name) & ~each["gone"]]) for each in (carried, given))
        corrected |= {(each.code, each.decision, each.place) for _, each in conflicts(old, new)}
    rows = zip(carried["code"], carried["decision"], carried["place"], strict=True)
    dropped = pd.Series([row in corrected for row in rows], carried.index, dtype=bool)
    if len(codes := carried["code"][dropped].unique()):
        origin.note(
            f"its sheets have changed their decisions on {count(len(codes), 'code')} ({examples(codes)})."
        )
    return carried[~dropped]


def _note_departed(codes: pd.Series, origin: Origin) -> None:
    if len(names := codes.unique()):
        origin.note(
            f"set aside the decisions on {count(len(names), 'code')} that the dataset lacks "
            f"({examples(names, 20)})."
        )


def _gone_rows(sheet: pd.DataFrame, decided: pd.Series, data: Dataset, origin: Origin) -> pd.Series:
    """Mark the rows whose code has left the dataset, or no longer means what the reviewer saw."""
    known, changed = within(sheet["code"], data.codes), is_redescribed(sheet, data.features)
    for (row, cells), is_known in zip(sheet[decided].to_dict("index").items(), known[decided], strict=True):
        try:
            check_unchanged(cells, "code")
        except InputError as error:
            raise origin.error(str(error), row=row) from None
        if not is_known and not cells.get("check", "").strip():  # It was typed, and may be misspelt.
            hint = explain_unknown(pd.Index([cells["code"]], dtype=str), data.codes)
            if hint or not cells["code"].strip():
                message = f"the dataset has no code {quote(cells['code'])}. Correct or remove the row.{hint}"
                raise origin.error(message, row=row)
    _note_departed(sheet["code"][decided & ~known], origin)
    reviews.note_redescribed(sheet["code"][decided & changed].unique(), origin)
    return changed | ~known


def _read_decisions(
    sheet: pd.DataFrame, decided: pd.Series, gone: pd.Series, data: Dataset, origin: Origin
) -> pd.DataFrame:
    """The sheet's rows of ``Dataset.decisions``, each with its ``place`` and whether it is ``gone``."""
    rows = sheet[decided]
    clusters = {*data.anchors, *data.prior["cluster"], *data.decisions["cluster"]}
    clusters.update(name for column in PROPOSALS if column in sheet for name in sheet[column].unique())
    columns = rows.columns.intersection(["decision", "decision_2"])
    interpreter = Interpreter(clusters - {""}, data.vocabulary, set(rows[columns].to_numpy().ravel()))
    for column in columns if data.vocabulary is not None else ():
        typed = rows[column][~rows[column].isin(interpreter.names)].str.strip()
        rows = rows.assign(**{column: unformatted(typed, origin).reindex(rows.index).fillna(rows[column])})
    written = rows.get("probability", pd.Series("", rows.index, dtype=str)).str.replace(",", ".")
    chances, record = pd.to_numeric(written, errors="coerce"), []
    for row, cells in rows.to_dict("index").items():
        try:
            meaning = interpreter.read(cells)
        except InputError as error:
            if gone[row]:
                continue
            raise origin.error(str(error), row=row) from None
        shown = (cells.get("proposal", ""), chances[row]) if 0 <= chances[row] <= 1 else ("", 0.0)
        source = (cells.get("reviewer", ""), "", "", "", f"{origin.name}, {origin.place(row)}", gone[row])
        for kind, names in meaning.items():
            record += [(cells["code"], kind, name, *shown, *source) for name in names or [""]]
    table = pd.DataFrame(record, columns=[*_RECORD, "place", "gone"])
    table = table.astype(dict.fromkeys(table, str) | {"probability": float, "gone": bool})
    return reviews.described(table, data.features)


def _mark_retired(record: pd.DataFrame, origin: Origin, data: Dataset) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Mark as ``gone`` the decisions for a concept that this release of the vocabulary lacks.

    Their codes go back to review. Also gives the prior rows that propose the concepts' successors.
    """
    if data.vocabulary is None:
        return record, data.prior[:0]
    lost = (record["cluster"] != "") & ~within(record["cluster"], data.vocabulary.concepts.index)
    accepted, successors = lost & ~record["gone"] & (record["decision"] == "accept"), data.prior[:0]
    if accepted.any():
        successors = send_back(record[accepted], data.features["category"], data.vocabulary, origin)
        lost |= accepted.groupby([record["code"], record["place"]]).transform("any")
    return record.assign(gone=record["gone"] | lost), successors


def _tables(
    record: pd.DataFrame, successors: pd.DataFrame, data: Dataset, origin: Origin
) -> dict[str, object]:
    """The dataset's tables with the decisions of `record`, which contradict nothing."""
    accepted = record[record["decision"] == "accept"].drop_duplicates("code").set_index("code")["cluster"]
    anchors = pd.concat([data.anchors, accepted[~within(accepted.index, data.anchors.index)]])
    unmatched = pd.concat([data.unmatched["code"], record["code"][record["decision"] == "no match"]]).unique()
    settled = [*anchors.index, *unmatched]
    replaced = data.prior["code"].isin([*accepted.index, *unmatched])
    if len(codes := data.prior["code"][replaced & (data.prior["probability"] > 0)].unique()):
        origin.note(
            f"decisions take the place of the prior of {count(len(codes), 'code')} ({examples(codes)})."
        )
    successors = successors[~successors["code"].isin([*settled, *data.prior["code"]])]
    shares = successors.drop_duplicates(["code", "cluster"]).groupby("code")["probability"]
    successors = successors.drop_duplicates(["code", "cluster"])[shares.cumsum().to_numpy() <= 1]
    zeros = record.loc[(record["decision"] == "reject") & ~record["code"].isin(settled), ["code", "cluster"]]
    prior = pd.concat([data.prior[~replaced], successors, zeros.assign(probability=0.0)])
    return {
        "anchors": anchors,
        "prior": prior.drop_duplicates(["code", "cluster"], keep="last"),
        "unmatched": list(unmatched),
        "decisions": pd.concat([data.decisions, record[_RECORD]]),
    }
