"""What the scripts that reproduce the paper share: their flags, their fits, and how they report."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import smile_pyro as smile
from smile_pyro.evaluation.tasks import run_tasks
from smile_pyro.formats.files import atomic_write

BASELINES = {"SVD": "svd", "AJIVE": "ajive", "SLIDE": "slide"}
CLUSTERINGS = {"k": "kmeans", "h": "hierarchical"}
QUICK_FIT = {"max_rounds": 1, "tolerance": 1.0}

# Neighbouring tasks run different methods on one study.
simulate = lru_cache(maxsize=1)(smile.simulate)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def make_parser(
    name: str, description: str | None, replications: int | None = None
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("benchmark-results", name),
        help="a folder whose finished tasks are reused and whose reports are replaced (default: %(default)s)",
    )
    parser.add_argument("--jobs", type=int, help="worker processes; -1 for one per core (default: 1)")
    parser.add_argument(
        "--quick", action="store_true", help="a tiny run that only shows that the script works"
    )
    if replications:
        parser.add_argument(
            "--replications", type=positive, default=replications, help="default: %(default)s"
        )
    return parser


def run(
    function: Callable[..., Any], tasks: Iterable[dict[str, Any]], flags: argparse.Namespace
) -> list[Any]:
    return run_tasks(function, tasks, folder=flags.out / "tasks", num_jobs=flags.jobs)


def fit(data: smile.Dataset, model: smile.SmileModel, **options: Any) -> smile.Result:
    """Fit in silence. The scripts count the fits that did not converge, and report that."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smile.ConvergenceWarning)
        return smile.fit(data, model, progress=False, **options)


def quartiles(values: pd.Series) -> str:
    low, median, high = values.quantile([0.25, 0.5, 0.75])
    return f"{median:.3f} ({low:.3f}-{high:.3f})" if len(values) > 1 else f"{median:.3f}"


def markdown(table: pd.DataFrame) -> str:
    def line(cells: Iterable[Any]) -> str:
        texts = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "| " + " | ".join(" ".join(text.split()).replace("|", r"\|") for text in texts) + " |"

    table = table.reset_index()
    return "\n".join([line(table), "|---" * table.shape[1] + "|", *map(line, table.itertuples(index=False))])


def report(
    folder: Path, scores: pd.DataFrame, sections: dict[str, pd.DataFrame], figure: Figure | None = None
) -> None:
    """Print the tables, and write them, the scores behind them and the figure."""
    text = "\n\n".join(f"## {title}\n\n{markdown(table)}" for title, table in sections.items())
    print(text)
    with atomic_write(folder / "tables.md", overwrite=True) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")
    with atomic_write(folder / "scores.json", overwrite=True) as temporary:
        scores.to_json(temporary, orient="records", lines=True)
    if figure is not None:
        with atomic_write(folder / "figure.png", overwrite=True) as temporary:
            figure.savefig(temporary, dpi=90)
    print(f"\nWritten to {folder}")
