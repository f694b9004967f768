"""The folder of results that ``fit``, ``map``, ``assign`` and ``demo`` write."""

import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from smile_pyro.cli.reviewing import DEFAULT_PLAN, Plan
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.packing import unpack_dataset
from smile_pyro.errors import InputError, InputWarning
from smile_pyro.formats.files import atomic_write, check_writable
from smile_pyro.formats.origin import count
from smile_pyro.formats.writers import write_embeddings, write_table
from smile_pyro.review.decisions import decided_rows, still_valid

if TYPE_CHECKING:
    from smile_pyro.results.result import Result

RESULT, REPORT = "result.smile", "report.html"
_MOST_WORKBOOK_ROWS = 100_000  # a longer one takes minutes to write
_SHEETS = ("review.xlsx", "review.csv")
_OTHERS = (
    *_SHEETS,
    "embeddings.csv",
    "embeddings.parquet",
    "clusters.csv",
    "mapping.csv",
    "scores.csv",
    REPORT,
)


def saved_result(path: Path) -> Path:
    """The file of a result that is given as that file or as its folder."""
    return path / RESULT if path.is_dir() else path


def check_folder(folder: Path, overwrite: bool) -> None:
    """Raise `InputError` unless every result could be written. Leaves nothing on disk."""
    for name in (RESULT, *_OTHERS):
        check_file(folder / name, overwrite)


def check_file(path: Path, overwrite: bool) -> None:
    """Do as `check_writable` does, and name the flag that would help."""
    check_writable(path, overwrite=True)
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another place, or pass --overwrite.")


def check_keeps_decisions(saved: Path, data: Dataset) -> None:
    """Refuse to replace a result with one that lacks decisions which are still valid."""
    try:
        earlier = saved_dataset(saved) if saved.is_file() else None
    except InputError:  # Nothing could be carried over from it.
        return
    if earlier is None or earlier.decisions.empty:
        return
    codes = still_valid(earlier, data)["code"]
    answered = [*data.decisions["code"], *data.anchors.index, *data.unmatched["code"]]
    if lost := codes[~codes.isin(answered)].nunique():
        raise InputError(
            f"{saved} holds a reviewer's decisions on {count(lost, 'code')}, which this run would lose. Keep "
            "them with --review for each sheet or, in a fit, with --start; or pass --drop-decisions."
        )


def saved_dataset(path: Path) -> Dataset:
    """The dataset of a saved result."""
    from smile_pyro.formats.archive import read_archive  # This loads torch.

    with read_archive(saved_result(path), "result") as content:
        return unpack_dataset(content["dataset"])


def warn_of_later_decisions(saved: Path) -> None:
    """Warn if a sheet beside a result was filled in: its decisions are not in that result."""
    for path in (saved.parent / name for name in _SHEETS):
        with suppress(InputError):
            if saved.name == RESULT and os.path.isfile(path) and (decided := decided_rows(path)):
                message = f"{path} holds {count(decided, 'decision')} that this result has not seen."
                advice = "To export them, fit again with --review for each sheet so far."
                warnings.warn(f"{message} {advice}", InputWarning, stacklevel=1)


def write_fit(
    result: "Result", folder: Path, *, overwrite: bool, parquet: bool = False, plan: Plan = DEFAULT_PLAN
) -> None:
    """Write the result and its tables.

    The result comes first, as the rest can be made from it. An earlier fit's files go next, so that an
    interruption leaves files missing rather than those of two fits mixed.
    """
    from smile_pyro.review.proposals import PROPOSALS, assignments, cluster_labels, proposals
    from smile_pyro.review.sheet import review_table, write_sheet  # These load torch.

    result.save(folder / RESULT, overwrite=overwrite)
    if overwrite:
        for name in _OTHERS:
            check_writable(folder / name, overwrite=True)  # A sheet may have been filled in during the fit.
            (folder / name).unlink(missing_ok=True)
    write_embeddings(result.embeddings, folder / f"embeddings.{'parquet' if parquet else 'csv'}")
    clusters = assignments(result)
    names = {name: name.replace("proposal", "cluster") for name in PROPOSALS}
    mapping = result.data.features[["description"]].join(proposals(result), how="inner")
    if result.data.vocabulary is not None:
        clusters["name"] = cluster_labels(result.data, clusters["cluster"])
        for column, name in zip(PROPOSALS, ("name", "name_2", "name_3"), strict=True):
            mapping.insert(
                mapping.columns.get_loc(column) + 1, name, cluster_labels(result.data, mapping[column])
            )
    write_table(clusters.reset_index(), folder / "clusters.csv")
    write_table(mapping.rename(columns=names).reset_index(), folder / "mapping.csv")
    sheet = review_table(result, **plan.sheet)
    write_sheet(result, sheet, folder / "review.csv")
    if len(sheet) > _MOST_WORKBOOK_ROWS:
        return
    try:
        write_sheet(result, sheet, folder / "review.xlsx")
    except InputError as error:
        warnings.warn(str(error), InputWarning, stacklevel=1)


def write_scored(
    result: "Result",
    folder: Path,
    scores: pd.DataFrame | None,
    title: str,
    notes: Sequence[str],
    plan: Plan = DEFAULT_PLAN,
) -> None:
    """Write the scores, if there are any, and the report."""
    from smile_pyro.review.report import write_report

    if scores is not None:
        with atomic_write(folder / "scores.csv", overwrite=False) as temporary:
            scores.to_csv(temporary, index_label="method")
    write_report(
        result, folder / REPORT, scores=scores, title=title, notes=notes, audit=plan.audit, **plan.guarantee
    )


def describe_folder(folder: Path) -> str:
    """Say what was written, and where to look first."""
    names = ", ".join(sorted(name for name in (RESULT, *_OTHERS) if (folder / name).exists()))
    return f"Wrote to {folder}: {names}\nOpen {folder / REPORT} in a browser."
