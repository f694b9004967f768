"""Pictures of a result. Each draws on the given matplotlib axes, or on a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.stats import beta
from sklearn.decomposition import PCA
from sklearn.manifold import TSNE

from smile_pyro.diagnostics import predictive
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import positions
from smile_pyro.inference.estimate import Estimate
from smile_pyro.models.model import LOSSES
from smile_pyro.results import triage
from smile_pyro.results.draws import PAIR_COMPONENTS, spread_sample
from smile_pyro.results.result import Result

__all__ = [
    "plot_history",
    "plot_map",
    "plot_precision_coverage",
    "plot_predictive",
    "plot_reliability",
    "plot_sources",
]

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#bbbbbb"
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_POINTS = {"pca": 5000, "tsne": 1500}
_MOST_NAMED = 8  # categories in a legend, or sources whose cells are written out


def plot_history(result: Result, ax: Axes | None = None) -> Axes:
    """The objective and its parts by round, each measured from its last value in that stage."""
    estimate, history = _estimate_of(result), result.history
    if history.empty:
        raise InputError("This result has no history: no round of fitting was run.")
    ax, parts = _axes(ax), history.drop(columns=["stage", "standard_error"], errors="ignore")
    gaps = parts - parts.groupby(history["stage"]).transform("last")
    if result.specification.composite:
        gaps.loc[history["stage"] == "map"] /= estimate.model.unit
    shown = [name for name in parts if name == "objective" or parts[name].abs().sum() > 0]
    for number, (stage, rows) in enumerate(gaps.groupby(history["stage"], sort=False)):
        for color, name in enumerate(shown):
            style: dict[str, Any] = {"color": f"C{color - 1}", "linewidth": 1}
            if name == "objective":
                style = {"color": "black", "linewidth": 2, "marker": ".", "zorder": 3}
            ax.plot(rows.index + 1, rows[name], label=None if number else name, **style)
        if number:
            ax.axvline(rows.index[0] + 0.5, color=_GREY, linestyle=":")
        top = ax.get_xaxis_transform()
        ax.text(rows.index[-1] + 1, 0.99, stage, transform=top, ha="right", va="top", color="dimgrey")
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(gaps.abs().max().max() or 1) - 2))
    ax.margins(y=0.1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Round", ylabel="Loss above the stage's last round (nats)")
    ax.set_title("Objective by component" + ("" if result.converged else " (not converged)"))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def plot_map(result: Result, ax: Axes | None = None, *, method: str = "pca") -> Axes:
    """The codes in two dimensions, coloured by category if there are several and otherwise by cluster.

    Parameters
    ----------
    method : {"pca", "tsne"}
        The leading principal components of at most 5,000 codes, or t-SNE of at most 1,500. The latter takes
        seconds and separates clusters better, but distances between them mean little.
    """
    estimate = _estimate_of(result)
    if method not in list(_MOST_POINTS):
        raise InputError(f'method must be "pca" or "tsne"; it is {method!r}.')
    ax, data = _axes(ax), result.data
    rows = spread_sample(len(data), _MOST_POINTS[method])
    points, labels = _project(estimate.values["embeddings"][rows].cpu().double().numpy(), method)
    categories = data.features["category"]
    legend: list[tuple[str, Any, str]] = []
    if by_category := categories.nunique() > 1:
        named = categories.value_counts().index[:_MOST_NAMED]
        palette = colormaps["tab10"]([0, 1, 2, 3, 4, 5, 6, 9, 7])  # the last, grey, is for all the others
        colors = palette[named.get_indexer(categories.iloc[rows])]
        names = [*named, "other"][: categories.nunique()]
        legend = [(name or "(none)", palette[number], "s") for number, name in enumerate(names)]
    else:
        colors = colormaps["tab20"](pd.factorize(result.clusters.iloc[rows])[0] % 20)
    anchored, size = data.codes[rows].isin(data.anchors.index), float(np.clip(12_000 / len(rows), 5, 30))
    for name, chosen, marker in (("anchored", anchored, "o"), ("unanchored", ~anchored, "x")):
        if chosen.any():
            (across, up), width = points[chosen].T, 0.8 * (marker == "x")
            ax.scatter(across, up, size, colors[chosen], marker=marker, linewidths=width, alpha=0.8)
            legend.append((name, "dimgrey", marker))
    marks = [Line2D([], [], color=color, marker=marker, linestyle="") for _, color, marker in legend]
    box = ax.legend(marks, ["-"] * len(marks), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for text, (name, _, _) in zip(box.get_texts(), legend, strict=True):
        text.set(text=_label(name), **_LITERAL)
    shown = f"{len(rows):,} of {len(data):,}" if len(rows) < len(data) else f"{len(data):,}"
    ax.set(xlabel=labels[0], ylabel=labels[1], xticks=[], yticks=[])
    ax.set_title(f"{shown} codes, coloured by {'category' if by_category else 'cluster'}")
    return ax


def _project(vectors: np.ndarray, method: str) -> tuple[np.ndarray, list[str]]:
    if len(vectors) < 3 or not np.ptp(vectors, axis=0).any():
        return vectors[:, :2], ["Dimension 1", "Dimension 2"]
    if method == "tsne":
        tsne = TSNE(perplexity=min(30, len(vectors) / 3), random_state=0)
        return tsne.fit_transform(vectors), ["t-SNE 1", "t-SNE 2"]
    pca = PCA(2, random_state=0).fit(vectors)
    shares = enumerate(pca.explained_variance_ratio_, 1)
    return pca.transform(vectors), [
        f"Component {number} ({share:.0%} of variance)" for number, share in shares
    ]


def plot_sources(result: Result, ax: Axes | None = None) -> Axes:
    """How many codes each two sources share, and beside that each source's `Result.contributions`."""
    _estimate_of(result)
    ax, data, table = _axes(ax), result.data, result.contributions
    count, places = len(table), np.arange(len(table))
    held = np.zeros((count, len(data)), bool)
    for row, name in zip(held, table.index, strict=True):
        row[positions(data.codes, data.sources[name].index)] = True
    shared = np.array([(held & row).sum(1) for row in held])
    ax.imshow(shared, cmap="Greys", vmin=0, vmax=2.5 * shared.max(), aspect="auto")
    start, length = 1.05 * count - 0.5, 0.6 * count
    bars = (
        ("share", "share of the evidence", -0.17, _BLUE),
        ("explained", "variance explained", 0.17, _ORANGE),
    )
    for column, label, shift, color in bars:
        values = table[column].fillna(0).clip(lower=0)
        drawn = ax.barh(places + shift, length * values, 0.32, start, color=color, label=label)
        if count <= _MOST_NAMED:
            ax.bar_label(drawn, [f"{value:.0%}" for value in values], padding=2, fontsize="small")
    if count <= _MOST_NAMED:
        for (row_number, column_number), value in np.ndenumerate(shared):
            font = "small" if count < 6 else "xx-small"
            ax.text(column_number, row_number, f"{value:,}", ha="center", va="center", fontsize=font)
    names, size = [_label(name) for name in table.index], min(10, 200 / count)
    ax.set_xticks(
        places, names, rotation=30 if count <= _MOST_NAMED else 90, ha="right", size=size, **_LITERAL
    )
    ax.set_yticks(places, names, size=size, **_LITERAL)
    ax.set(xlim=(-0.5, start + 1.2 * length), ylim=(count - 0.5, -0.5), frame_on=False)
    ax.set_title("Shared codes and contributions")
    ax.legend(loc="upper right", bbox_to_anchor=(1, 0), frameon=False, fontsize="small")
    return ax


def plot_reliability(result: Result, truth: Any, ax: Axes | None = None) -> Axes:
    """The share of right mappings against their probability, in ten bins with 90% Jeffreys intervals.

    Parameters
    ----------
    truth : Series, table or path of ``code, cluster``; or Answers
        The true clusters of some unanchored codes. A code of a cluster with no anchor is mapped wrongly.
    """
    if truth is None:
        raise InputError("truth is missing. Give the true clusters of some unanchored codes, by code.")
    judged, ax = triage.judged_mappings(_estimate_of(result), truth), _axes(ax)
    groups = judged.groupby((10 * judged["probability"]).astype(int).clip(upper=9))
    sizes, claimed, right = groups.size(), groups["probability"].mean(), groups["right"].mean()
    lower, upper = beta.interval(0.9, sizes * right + 0.5, sizes * (1 - right) + 0.5)
    ax.plot([0, 1], [0, 1], color=_GREY, linestyle="--", label="calibrated")
    ax.vlines(claimed, np.minimum(lower, right), np.maximum(upper, right), color=_BLUE, alpha=0.4)
    ax.plot(claimed, right, "o-", color=_BLUE, label="measured (codes)")
    for size, *place in zip(sizes, claimed, right, strict=True):
        ax.annotate(
            f"{size:,}", (place[0], place[1]), (4, -11), textcoords="offset points", fontsize="x-small"
        )
    error = np.average((claimed - right).abs(), weights=sizes)
    ax.set(xlabel="Probability of the mapping", ylabel="Share right", xlim=(-0.03, 1.08), ylim=(-0.07, 1.04))
    ax.set_title(f"Calibration error {error:.3f} on {len(judged):,} codes")
    ax.legend(loc="upper left", frameon=False, fontsize="small")
    return ax


def plot_precision_coverage(result: Result, truth: Any = None, ax: Axes | None = None) -> Axes:
    """The precision of the accepted mappings against the share accepted, as the threshold falls.

    The expected precision is their mean probability. With `truth`, as in `plot_reliability`, the measured one
    is drawn too, and both are over the codes of `truth`.
    """
    estimate = _estimate_of(result)
    judged, ax = triage.judged_mappings(estimate, truth), _axes(ax)
    curve = triage.precision_curve(judged)
    expected = "expected" + (" (overconfident)" if triage.is_overconfident(estimate) else "")
    lines = {"expected": (expected, _ORANGE, "--"), "measured": ("measured", _BLUE, "-")}
    for column in curve.columns.drop("coverage"):
        label, color, style = lines[column]
        heights = np.r_[curve[column].iloc[0], curve[column]]
        ax.plot(np.r_[0, curve["coverage"]], heights, style, color=color, label=label)
    for threshold, marker in ((0.9, "o"), (0.5, "s")):
        if len(accepted := curve[curve.index >= threshold]):
            point = accepted.iloc[-1]
            ax.plot(point["coverage"], point.iloc[-1], marker, color="black", label=f"threshold {threshold}")
    ax.set(xlabel="Share of codes accepted", ylabel="Precision", xlim=(-0.02, 1.02), ylim=(0, 1.04))
    ax.set_title(f"Precision and coverage on {len(judged):,} codes")
    ax.legend(loc="lower left", frameon=False)
    return ax


def plot_predictive(result: Result, component: str, ax: Axes | None = None) -> Axes:
    """Compare the data with data drawn from the fitted model, on at most 2,000 codes or 20,000 pairs.

    Parameters
    ----------
    component : {"sources", "mixture", "similar", "related"}
        For the sources, how surprising each row is; for the mixture, the angle from a code to its centre; for
        pairs, the share of positive labels by predicted probability.
    """
    estimate = _estimate_of(result)
    if component not in LOSSES:
        raise InputError(f"component must be one of {', '.join(map(repr, LOSSES))}; it is {component!r}.")
    if component in PAIR_COMPONENTS:
        rates, ax = predictive.pair_rates(estimate, component), _axes(ax)
        band = rates["predicted"], rates["lower"], rates["upper"]
        ax.fill_between(*band, color=_GREY, label="replicated (90%)")
        ax.plot(rates["predicted"], rates["observed"], "o", color=_BLUE, label="observed")
        ax.set(xlabel="Predicted probability", ylabel="Share of positive pairs")
        ax.set(xlim=(-0.02, 1.02), ylim=(-0.03, 1.03))
    elif component == "sources":
        ax = _histograms(predictive.source_surprise(estimate), "observed", ax)
        ax.set_xlabel("Surprise of a row, in standard deviations of the replicas")
    else:
        ax = _histograms(predictive.center_angles(estimate), "fitted", ax)
        ax.set_xlabel("Angle from a code to its cluster's centre (degrees)")
    ax.set_title(f"Predictive check: {component}")
    ax.legend(frameon=False)
    return ax


def _histograms(samples: Sequence[np.ndarray], label: str, ax: Axes | None) -> Axes:
    """The data's histogram over the replicas'. The extreme values are counted in the end bins."""
    ax, limits = _axes(ax), np.quantile(np.concatenate(samples), [0.001, 0.995])
    edges = np.histogram_bin_edges(limits, 50)
    observed, replicated = (np.histogram(each.clip(*limits), edges)[0] / len(each) for each in samples)
    ax.stairs(replicated, edges, fill=True, color=_GREY, label="replicated")
    ax.stairs(observed, edges, color=_BLUE, linewidth=2, label=label)
    ax.set_ylabel("Share")
    return ax


def _estimate_of(result: Result) -> Estimate:
    if not isinstance(result, Result):
        raise InputError(f"result must come from fit, load or assign; it is a {type(result).__name__}.")
    return result._estimate


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # not before it is needed, as it picks a backend

        return pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, or None; it is a {type(ax).__name__}.")
    return ax


def _label(text: str, limit: int = 24) -> str:
    """A user's name on one short line. It keeps its end, where long names tend to differ."""
    text = "".join(each if each.isprintable() else " " for each in text)
    return text if len(text) <= limit else f"{text[: limit - 9]}…{text[-8:]}"
