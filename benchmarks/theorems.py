"""The rates of the paper's theorems against its estimator, on draws from the model itself.

python benchmarks/theorems.py [--replications 5] [--jobs 1]

The bounds are minima over routes, each reached with suitable weights. So each sweep raises one
quantity where its route is the best one, and fits a line to log error against log quantity. Every stated
slope is -1. The errors are mean squared distances after the rotation that best aligns the codes' vectors.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from reproduction import QUICK_FIT, fit, make_parser, report, run, simulate
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import linear_sum_assignment
from scipy.stats import linregress
from smile_pyro.data.simulation import Truth

import smile_pyro as smile

STATED_SLOPE = -1
BASE = {
    "from_model": True,
    "num_codes": 400,
    "num_clusters": 20,
    "rank": 4,
    "concentration": 50,
    "center_mean": 0.0,
    "loading_mean": 0.0,
    "num_sources": 1,
    "coverage": 1.0,
    "width": 30,
    "noise": 1.5,
    "num_similar": 0,
    "num_related": 0,
    "anchored_share": 1.0,
}
ERRORS = {"embeddings": "error of V", "centers": "error of the centres", "labels": "share misclassified"}
THEOREMS = {"embeddings": "Theorem 1", "centers": "Theorem 2", "labels": "Theorem 3"}
QUANTITIES = {
    "num_sources": "sources per code",
    "num_related": "related pairs",
    "num_similar": "similar pairs",
    "concentration": "kappa",
}


class Sweep(NamedTuple):
    """Vary one argument of `simulate`. Weights that are not given are those of a joint likelihood."""

    error: str
    argument: str
    levels: tuple[int, ...]
    design: dict[str, Any]
    weights: dict[str, float]


PAIRS, SOURCES = (8_000, 16_000, 32_000, 64_000), (1, 2, 4, 8)
# A route that the paper reaches as a weight grows without limit gets one far above the joint likelihood's.
OFF, HEAVY = {"mixture": 0}, {"mixture": 100, "similar": 1000}
UNANCHORED = {"anchored_share": 0.7, "withheld_share": 0.5, "concentration": 200, "num_similar": 16_000}
SWEEPS = (
    Sweep("embeddings", "num_sources", SOURCES, {}, OFF),
    Sweep("embeddings", "num_related", PAIRS, {}, OFF),
    Sweep("embeddings", "concentration", (50, 100, 200, 400), {"num_similar": PAIRS[-1]}, HEAVY),
    Sweep("centers", "num_similar", PAIRS, {}, {"similar": HEAVY["similar"]}),
    Sweep("centers", "concentration", (25, 50, 100, 200), {"noise": 0.1}, {}),
    Sweep("labels", "num_sources", SOURCES, UNANCHORED, {}),
)


def errors(result: smile.Result, truth: Truth) -> dict[str, float]:
    """The left-hand sides of Theorems 1 to 3. Clusters are paired so that they share the most codes."""
    vectors, true = result.embeddings.to_numpy(float), truth.embeddings.loc[result.data.codes].to_numpy()
    rotation = orthogonal_procrustes(vectors, true)[0]
    shared = pd.crosstab(result.clusters, truth.clusters.rename("true"))
    found, actual = linear_sum_assignment(shared, maximize=True)
    centers = result.centers.loc[shared.index[found]].to_numpy(float) @ rotation
    return {
        "embeddings": np.square(vectors @ rotation - true).sum(axis=1).mean(),
        "centers": np.square(centers - truth.centers.loc[shared.columns[actual]].to_numpy())
        .sum(axis=1)
        .mean(),
        "labels": 1 - shared.to_numpy()[found, actual].sum() / len(vectors),
    }


def score_fit(design: dict[str, Any], weights: dict[str, float], options: dict[str, Any]) -> dict[str, Any]:
    data, truth = simulate(**design)
    model = smile.SmileModel.paper(design["rank"], design["num_clusters"], normalize=False, weights=weights)
    result = fit(data, model, **options)
    return errors(result, truth) | {"converged": result.converged}


def slope(levels: pd.Series, values: pd.Series) -> float:
    """Of the log of the mean error against the log of the level."""
    means = values.groupby(levels).mean()
    return linregress(np.log(means.index), np.log(means)).slope if (means > 0).all() else np.nan


def summarize(scores: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for number, part in scores.groupby("sweep"):
        sweep, seeds = SWEEPS[number], part["seed"].unique()
        means = part.groupby("level")[sweep.error].mean()
        fitted = f"{slope(part['level'], part[sweep.error]):.2f}"
        if len(seeds) > 1:  # The jackknife over replications, since one seed's levels share a draw.
            others = (part[part["seed"] != seed] for seed in seeds)
            spread = np.std([slope(each["level"], each[sweep.error]) for each in others])
            fitted += f" ± {spread * np.sqrt(len(seeds) - 1):.2f}"
        rows.append(
            {
                "Claim": f"{THEOREMS[sweep.error]}: {ERRORS[sweep.error]}",
                "Against": f"{QUANTITIES[sweep.argument]}, {means.index[0]:,} to {means.index[-1]:,}",
                "Mean error": f"{means.iloc[0]:.2g} to {means.iloc[-1]:.2g}",
                "Stated slope": STATED_SLOPE,
                "Fitted slope": fitted,
                "Converged": f"{part['converged'].sum()} of {len(part)}",
            }
        )
    return pd.DataFrame(rows).set_index("Claim")


def draw(scores: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9.5, 5.6), layout="constrained")
    grid = figure.subplots(2, 3).ravel()
    for number, part in scores.groupby("sweep"):
        sweep, ax = SWEEPS[number], grid[number]
        means = part.groupby("level")[sweep.error].mean()
        levels = means.index.to_numpy()
        ax.loglog(part["level"], part[sweep.error], ".", color="0.7", label="replications")
        ax.loglog(levels, means, "o-", label="mean")
        ax.loglog(levels, means.iloc[0] * (levels / levels[0]) ** STATED_SLOPE, "k:", label="stated rate")
        ax.set_xticks(levels, [f"{level:,}" for level in levels])
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
        ax.set(xlabel=QUANTITIES[sweep.argument], ylabel=ERRORS[sweep.error])
        ax.set_title(
            f"{THEOREMS[sweep.error]}: slope {slope(part['level'], part[sweep.error]):.2f}", size="medium"
        )
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    flags = make_parser("theorems", __doc__, replications=5).parse_args(arguments)
    labels, tasks = [], []
    for seed in range(1 if flags.quick else flags.replications):
        for number, sweep in enumerate(SWEEPS[:1] if flags.quick else SWEEPS):
            for level in sweep.levels[::3] if flags.quick else sweep.levels:
                design = BASE | sweep.design | {sweep.argument: level, "seed": seed}
                labels.append({"sweep": number, "level": level, "seed": seed})
                options = QUICK_FIT if flags.quick else {}
                tasks.append({"design": design, "weights": sweep.weights, "options": options})
    outcomes = run(score_fit, tasks, flags)
    scores = pd.DataFrame(label | outcome for label, outcome in zip(labels, outcomes, strict=True))
    title = f"Slopes, with standard errors, from {scores['seed'].nunique()} replications"
    report(flags.out, scores, {title: summarize(scores)}, draw(scores))
    return scores


if __name__ == "__main__":
    main()
