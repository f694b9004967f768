"""Pictures of experiments that take many fits: comparisons, and simulation-based calibration."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.stats import binom

from smile_pyro.diagnostics.canvas import BLUE, GREY, LITERAL, ORANGE, axes_for, short
from smile_pyro.errors import InputError

_BINS = 5


def plot_comparison(table: pd.DataFrame, score: str = "label_lpd", ax: Axes | None = None) -> Axes:
    """Each model's difference from the first in one score, with two standard errors on either side.

    `table` comes from ``compare(..., splits=...)``.
    """
    if not isinstance(table, pd.DataFrame) or not len(offered := table.filter(regex="_se$").columns):
        raise InputError("table must come from compare with splits=, which gives the standard errors.")
    if f"{score}_se" not in offered:
        raise InputError(f"score must be one of {', '.join(offered.str[:-3])}; it is {score!r}.")
    ax, names = axes_for(ax), [short(str(name)) for name in table.index]
    ax.axvline(0, color="grey", linewidth=1)
    errors = 2 * table[f"{score}_se"].fillna(0)
    ax.errorbar(table[f"{score}_diff"], range(len(table)), xerr=errors, fmt="o", color=BLUE, capsize=3)
    ax.set_yticks(range(len(table)), names, **LITERAL)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlabel(f"Difference from {names[0]}, ± 2 standard errors", **LITERAL)
    ax.set_title(f"{score}: {'lower' if score == 'ece' else 'higher'} is better")
    return ax


def plot_ranks(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A histogram of the truth's ranks for each statistic, with the 95% band of uniform ones.

    `table` comes from `simulation_based_calibration`. A U means that the posterior is too narrow, a hump that
    it is too wide, and a slope that it is biased.
    """
    if not isinstance(table, pd.DataFrame) or not {"statistic", "rank"} <= set(table):
        raise InputError("table must come from simulation_based_calibration.")
    ax, groups = axes_for(ax), table.groupby("statistic", sort=False)["rank"]
    for number, (_, ranks) in enumerate(groups):
        shares = np.histogram(ranks, _BINS, (0, 1))[0] / len(ranks)
        low, high = np.divide(binom.interval(0.95, len(ranks), 1 / _BINS), len(ranks))
        ax.fill_between([number - 0.42, number + 0.42], low, high, color=GREY, alpha=0.5, linewidth=0)
        colors = np.where((shares < low) | (shares > high), ORANGE, BLUE).tolist()
        ax.bar(number + np.linspace(-0.32, 0.32, _BINS), shares, 0.14, color=colors)
    names = [short(str(name), 30) for name, _ in groups]
    ax.set_xticks(range(len(names)), names, rotation=35, ha="right", **LITERAL)
    ax.set(ylabel="Share of ranks, by fifth", title="Ranks of the truth; grey is what chance allows")
    return ax
