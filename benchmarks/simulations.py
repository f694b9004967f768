"""Settings 1 to 4 of the paper's section 4: six baselines and three fits of SMILE, by three metrics.

python benchmarks/simulations.py [--replications 20] [--settings 1 2 3 4] [--methods ...] [--jobs 1]

Every method is told the rank, the number of clusters and the anchors. A baseline keeps the anchored clusters,
and divides the other codes among the remaining ones.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from reproduction import BASELINES, CLUSTERINGS, QUICK_FIT, fit, make_parser, quartiles, report, run, simulate
from smile_pyro.data.simulation import Simulation

import smile_pyro as smile
from smile_pyro.evaluation import baselines, clustering, metrics

BASE = {"num_sources": 3, "concentration": 150, "num_clusters": 50, "pair_share": 0.06}
SETTINGS = {
    1: ("num_sources", "L", (2, 3, 4)),
    2: ("concentration", "kappa", (100, 150, 200)),
    3: ("num_clusters", "K", (50, 100)),
    4: ("pair_share", "pairs", (0.04, 0.06, 0.08)),
}
QUICK = {"num_codes": 120, "num_clusters": 10, "width": 12}
FITS = ("paper", "default", "meanfield")
METRICS = {"embeddings": "RelAcc of V", "centers": "RelAcc of the centres", "ami": "AMI of unanchored codes"}
COLORS = {"SVD": "C0", "AJIVE": "C2", "SLIDE": "C4", "paper": "C1", "default": "C3", "meanfield": "black"}


def measure(
    study: Simulation, embeddings: pd.DataFrame, centers: pd.DataFrame, clusters: pd.Series
) -> dict[str, float]:
    data, truth = study
    return {
        "embeddings": metrics.relative_accuracy(embeddings, truth.embeddings),
        "centers": metrics.center_accuracy(centers, clusters, truth.centers, truth.clusters),
        "ami": metrics.ami(clusters, truth.clusters.drop(data.anchors.index)),
    }


def score_baseline(method: str, design: dict[str, Any]) -> list[dict[str, Any]]:
    data, truth = study = simulate(**design, pair_share=0)
    embeddings = getattr(baselines, BASELINES[method])(data, truth.embeddings.shape[1])
    free, count = embeddings.drop(data.anchors.index), len(truth.centers) - data.anchors.nunique()
    rows = []
    for letter, name in CLUSTERINGS.items():
        found = clustering.cluster_embeddings(free, min(count, len(free)), method=name)
        clusters = pd.concat([data.anchors, found])
        centers = clustering.cluster_centers(embeddings, clusters)
        rows.append({"method": f"{letter}-{method}", **measure(study, embeddings, centers, clusters)})
    return rows


def score_fit(method: str, design: dict[str, Any], options: dict[str, Any]) -> list[dict[str, Any]]:
    data, truth = study = simulate(**design)
    num_clusters, rank = truth.centers.shape
    model = (smile.SmileModel.paper if method == "paper" else smile.SmileModel)(rank, num_clusters)
    result = fit(data, model, guide="meanfield" if method == "meanfield" else "map", **options)
    scores = measure(study, result.embeddings, result.centers, result.clusters)
    return [{"method": method, **scores, "converged": result.converged}]


def collect(flags: argparse.Namespace) -> pd.DataFrame:
    """One row per setting, level, seed and method. A study that several settings share is one task."""
    cells = [
        ({"setting": number, "level": level, "seed": seed}, BASE | {SETTINGS[number][0]: level, "seed": seed})
        for seed in range(flags.replications)
        for number in flags.settings
        for level in ([BASE[SETTINGS[number][0]]] if flags.quick else SETTINGS[number][2])
    ]
    size, options = (QUICK, QUICK_FIT) if flags.quick else ({}, {})
    labels: dict[Any, list[dict[str, Any]]] = {score_baseline: [], score_fit: []}
    tasks: dict[Any, list[dict[str, Any]]] = {score_baseline: [], score_fit: []}
    for label, design in cells:
        unpaired = {name: value for name, value in design.items() if name != "pair_share"}
        for method in flags.methods:
            if method in BASELINES:
                function, task = score_baseline, {"design": unpaired | size}
            else:
                function, task = score_fit, {"design": design | size, "options": options}
            labels[function].append(label)
            tasks[function].append({"method": method, **task})
    return pd.DataFrame(
        label | row
        for function in tasks
        for label, rows in zip(labels[function], run(function, tasks[function], flags), strict=True)
        for row in rows
    )


def show(setting: int, level: float) -> str:
    return f"{level:.0%}" if SETTINGS[setting][0] == "pair_share" else f"{level:g}"


def summarize(scores: pd.DataFrame) -> dict[str, pd.DataFrame]:
    cells = zip(scores["setting"], scores["level"], strict=True)
    scores = scores.assign(Setting=[f"{n}: {SETTINGS[n][1]} = {show(n, level)}" for n, level in cells])
    order = {"index": scores["Setting"].unique(), "columns": scores["method"].unique()}
    sections = {}
    for metric, title in METRICS.items():
        table = scores.groupby(["Setting", "method"])[metric].agg(quartiles).unstack().reindex(**order)
        sections[f"{title}: median (quartiles) of {scores['seed'].nunique()} replications"] = table
    fitted = scores["method"].isin(FITS)
    if fitted.any() and not fitted.all():
        # The base study stands in every setting, and counts once.
        base = scores["level"] == scores["setting"].map(lambda number: BASE[SETTINGS[number][0]])
        distinct = scores[~base | (scores["setting"] == scores["setting"].iloc[0])]
        best = distinct[~distinct["method"].isin(FITS)].groupby(["Setting", "seed"])[list(METRICS)].max()
        ours = distinct[distinct["method"].isin(FITS)].set_index(["method", "Setting", "seed"])
        wins = ours[list(METRICS)] > best.reindex(ours.index.droplevel("method")).to_numpy()
        counts = wins.assign(converged=ours["converged"].astype(bool), studies=1).groupby(
            "method", sort=False
        )
        sections["Studies in which a fit beats every baseline"] = counts.sum().rename(columns=METRICS)
    return sections


def draw(scores: pd.DataFrame) -> Figure:
    numbers, methods = scores["setting"].unique(), scores["method"].unique()
    figure = Figure(figsize=(max(2.7 * len(numbers), 7), 7.5), layout="constrained")
    grid = figure.subplots(len(METRICS), len(numbers), sharex="col", sharey="row", squeeze=False)
    for axes, (metric, title) in zip(grid, METRICS.items(), strict=True):
        axes[0].set_ylabel(title)
        for ax, number in zip(axes, numbers, strict=True):
            symbol, levels = SETTINGS[number][1], scores.loc[scores["setting"] == number, "level"].unique()
            for shift, method in zip(np.linspace(-0.15, 0.15, len(methods)), methods, strict=True):
                rows = scores[(scores["setting"] == number) & (scores["method"] == method)]
                low, median, high = (rows.groupby("level")[metric].quantile(q) for q in (0.25, 0.5, 0.75))
                ax.errorbar(
                    np.arange(len(levels)) + shift,
                    median,
                    [median - low, high - median],
                    fmt="s--" if method.startswith("h-") else "o-",
                    color=COLORS[method.split("-")[-1]],
                    linewidth=1,
                    markersize=3.5,
                    label=f"SMILE, {method}" if method in FITS else method,
                )
            ax.set_xticks(range(len(levels)), [show(number, each) for each in levels])
            ax.grid(axis="y", color="0.9")
            if ax in grid[-1]:
                ax.set_xlabel(f"Setting {number}: {symbol}")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = make_parser("simulations", __doc__, replications=20)
    parser.add_argument("--settings", type=int, nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--methods", nargs="+", choices=[*BASELINES, *FITS], default=[*BASELINES, *FITS])
    flags = parser.parse_args(arguments)
    if flags.quick:
        flags.replications, flags.settings = 1, [1, 4]
    scores = collect(flags)
    report(flags.out, scores, summarize(scores), draw(scores))
    return scores


if __name__ == "__main__":
    main()
