"""Read a filled-in review sheet back into a dataset."""

import difflib
import os
import re
import zlib
from collections.abc import Iterable, Mapping

import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import explain_unknown
from smile_pyro.formats.origin import Origin, count, examples, quote, warn
from smile_pyro.formats.readers import load_table

__all__ = ["DECISIONS", "PROPOSALS", "apply_review", "decided_rows", "row_check"]

PROPOSALS = ("proposal", "proposal_2", "proposal_3")
DECISIONS = {
    "accept": "The code belongs to the proposal.",
    "accept 2": "It belongs to proposal_2.",
    "accept 3": "It belongs to proposal_3.",
    "reject": "The proposal is wrong.",
    "reject all": "Every proposal of the row is wrong.",
    "NAME": "It belongs to the existing cluster of that name.",
    "cluster: NAME": "It belongs to the cluster of that name, which is started if it does not exist.",
}
# By word: whether it accepts, and the columns that it speaks of.
_WORDS = {
    **dict.fromkeys(["accept", "accept1", "yes"], (True, PROPOSALS[:1])),
    "accept2": (True, PROPOSALS[1:2]),
    "accept3": (True, PROPOSALS[2:]),
    **dict.fromkeys(["reject", "no"], (False, PROPOSALS[:1])),
    "rejectall": (False, PROPOSALS),
}
_CHECKED = ("code", *PROPOSALS)


def apply_review(data: Dataset, path: str | os.PathLike[str]) -> Dataset:
    """Add the decisions of a sheet from `write_review` to a dataset, ready to be fitted again.

    An accepted or named cluster becomes the code's anchor, in place of any prior. A rejected cluster becomes
    a prior row of probability 0: the code stays unanchored, and no later sheet or export proposes that
    cluster for it. A blank decision changes nothing.

    Parameters
    ----------
    data
        The dataset that was fitted. It does not change.
    path
        The sheet, as CSV or xlsx. Rows may have been sorted or deleted, and columns added.

    Raises
    ------
    InputError
        For a decision that is unknown, ambiguous or contradicted, and for a code or proposal that has changed
        since the sheet was written, as when a spreadsheet turns 250.10 into 250.1.
    """
    if not isinstance(data, Dataset):
        raise InputError(f"apply_review takes a Dataset, such as result.data, not a {type(data).__name__}.")
    sheet, origin = load_table(path, ["code", "decision"], Origin(f"review sheet ({path})"))
    accepted, rejected = _read_decisions(sheet, data, origin)
    if not accepted and not rejected:
        origin.note("no row has a decision, so nothing changed.")

    prior = data.prior
    replaced = prior["code"].isin(accepted)
    if len(codes := prior["code"][replaced & (prior["probability"] > 0)].unique()):
        origin.note(
            f"anchors take the place of the prior of {count(len(codes), 'code')} ({examples(codes)})."
        )
    settled = {*accepted, *data.anchors.index}
    zeros = pd.DataFrame([pair for pair in rejected if pair[0] not in settled], columns=["code", "cluster"])
    prior = pd.concat([prior[~replaced], zeros.astype(str).assign(probability=0.0)])
    anchors = pd.Series(data.anchors.to_dict() | accepted, dtype=str)
    warn(origin.notes)
    try:
        reviewed = data.replace(
            anchors=anchors, prior=prior.drop_duplicates(["code", "cluster"], keep="last")
        )
    except InputError as error:
        raise origin.error(f"its decisions do not suit the dataset. {error}") from error
    reviewed.notes += origin.notes
    return reviewed


def decided_rows(path: str | os.PathLike[str]) -> int:
    """Count the rows of a review sheet that have a decision."""
    sheet, _ = load_table(path, ["decision"], Origin(str(path)))
    return int((sheet["decision"].str.strip() != "").sum())


def row_check(texts: Iterable[str]) -> str:
    """A checksum of each of a row's code and proposals, in a form that no spreadsheet takes for a number."""
    return "".join(f"x{zlib.crc32(text.encode()) % 16**6:06x}" for text in texts)


def _read_decisions(
    sheet: pd.DataFrame, data: Dataset, origin: Origin
) -> tuple[dict[str, str], dict[tuple[str, str], int]]:
    """The accepted cluster by code, and the row of each rejected (code, cluster)."""
    rows = sheet[sheet["decision"].str.strip() != ""].to_dict("index")
    existing = {*data.anchors, *data.prior["cluster"]}
    existing.update(
        name for column in PROPOSALS if column in sheet for name in sheet[column].unique() if name
    )
    started = (_named_outright(cells["decision"], existing) for cells in rows.values())
    names = existing | {name for name in started if name}
    numbers: dict[float, list[str]] = {}
    for name in sorted(names):
        if (number := _as_number(name)) is not None:
            numbers.setdefault(number, []).append(name)

    anchors, codes = data.anchors.to_dict(), set(data.codes)
    accepted: dict[str, str] = {}
    rejected: dict[tuple[str, str], int] = {}
    for row, cells in rows.items():
        code = cells["code"]
        try:
            _check_unchanged(cells, "code")
            if code not in codes:
                hint = explain_unknown(pd.Index([code], dtype=str), data.codes)
                raise InputError(f"the dataset has no code {quote(code)}. Correct or remove the row.{hint}")
            accepts, clusters = _interpret(cells, names, numbers)
        except InputError as error:
            raise origin.error(str(error), row=row) from None
        if not accepts:
            rejected.update({(code, cluster): row for cluster in clusters})
        elif (earlier := anchors.setdefault(code, clusters[0])) == clusters[0]:
            accepted[code] = earlier
        else:
            raise _contradiction(code, earlier, origin, row)
    for (code, cluster), row in rejected.items():
        if anchors.get(code) == cluster:
            raise _contradiction(code, cluster, origin, row)
    return accepted, rejected


def _interpret(
    cells: Mapping[str, str], names: set[str], numbers: Mapping[float, list[str]]
) -> tuple[bool, list[str]]:
    """Whether a row's decision accepts, and the clusters that it speaks of."""
    decision = cells["decision"] if cells["decision"] in names else cells["decision"].strip()
    word, outright = _WORDS.get(re.sub(r"[\s_]", "", decision.lower())), _named_outright(decision, names)
    if decision in names and (word or outright):
        other = "'accept 1', 'Reject' or another spelling" if word else "another spelling of 'cluster:'"
        raise InputError(
            f"{quote(decision)} is both a decision and the name of a cluster. For the cluster write "
            f"{quote('cluster: ' + decision)}; for the decision, use {other}."
        )
    if outright:
        return True, [outright]
    if word:
        accepts, columns = word
        for column in columns:
            _check_unchanged(cells, column)
        if not (clusters := [cells[column] for column in columns if cells.get(column)]):
            raise InputError(
                f"the decision is {quote(decision)}, but the row has no {columns[0]}. Change it."
            )
        return accepts, clusters
    if decision not in names:
        close = difflib.get_close_matches(decision, [*DECISIONS, *names], 1)
        raise InputError(
            f"the decision {quote(decision)} is neither a cluster's name nor one of "
            f"{', '.join(list(DECISIONS)[:5])}. {f'Is it {quote(close[0])}? ' if close else ''}"
            "To start a cluster, write 'cluster: ' and its name."
        )
    if (number := _as_number(decision)) is not None and len(numbers[number]) > 1:
        raise InputError(
            f"a spreadsheet may have changed the decision {quote(decision)}, as the clusters "
            f"{examples(numbers[number])} are one number. Write 'cluster: ' and the name."
        )
    return True, [decision]


def _named_outright(decision: str, names: set[str]) -> str:
    """The NAME of ``cluster: NAME``, or "". Outer spaces count only if a cluster has them."""
    match = re.fullmatch(r"\s*cluster\s*: ?(.*)", decision, re.IGNORECASE | re.DOTALL)
    return "" if match is None else match[1] if match[1] in names else match[1].strip()


def _as_number(text: str) -> float | None:
    return float(text) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text) else None


def _check_unchanged(cells: Mapping[str, str], column: str) -> None:
    """Compare a cell with its checksum. A row that was added by hand has none."""
    check, text = cells.get("check", "").strip(), cells.get(column, "")
    size, place = len(row_check([""])), _CHECKED.index(column)
    if check and check[size * place : size * (place + 1)] != row_check([text]):
        raise InputError(
            f"the {column} {quote(text)} is not what was written. A spreadsheet that opens a CSV turns "
            "250.10 into 250.1 and 042 into 42, and sorting some columns alone parts a row. Restore the "
            "cell, or empty the row's check if the change is meant. The xlsx sheet keeps codes as text."
        )


def _contradiction(code: str, cluster: str, origin: Origin, row: int) -> InputError:
    return origin.error(
        f"the decision contradicts an anchor or another row, which puts {quote(code)} in {quote(cluster)}. "
        "Keep one.",
        row=row,
    )
