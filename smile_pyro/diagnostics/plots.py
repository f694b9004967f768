"""Pictures of a result. Each draws on the given matplotlib axes, or on a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.stats import beta
from sklearn.decomposition import PCA
from sklearn.manifold import TSNE

from smile_pyro.diagnostics import checks, predictive
from smile_pyro.diagnostics.canvas import BLUE, GREY, LITERAL, ORANGE, add_legend, axes_for, short
from smile_pyro.diagnostics.experiments import plot_comparison, plot_ranks
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import positions
from smile_pyro.inference.variational.rounds import least_gain
from smile_pyro.models.model import LOSSES
from smile_pyro.results import triage
from smile_pyro.results.draws import PAIR_COMPONENTS, spread_sample
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.result import Result
from smile_pyro.results.tables import check_count, to_numpy

__all__ = [
    "plot_comparison",
    "plot_history",
    "plot_map",
    "plot_neighborhood",
    "plot_precision_coverage",
    "plot_predictive",
    "plot_ranks",
    "plot_reliability",
    "plot_sources",
]

_PALETTE = np.vstack([colormaps["tab10"]([0, 1, 2, 3, 4, 5, 6, 9]), [0.8, 0.8, 0.8, 1]])
_LEAST_IN_BIN = 20
_CHECK_AXES = {
    "cosines": ("Cosine of two anchors of one cluster", "Source and quantile"),
    "directions": ("Directions in which two anchors of one cluster differ", "Source"),
    "sizes": ("Clusters", "Unanchored codes in a cluster"),
}
_MOST_POINTS = {"pca": 5000, "tsne": 1500}
_MOST_NAMED = 8  # categories in a legend, or sources whose cells are written out


def plot_history(result: Result, ax: Axes | None = None) -> Axes:
    """How the objective changed in each round, and the part of that which the convergence test reads.

    A round of the paper's estimator first estimates kappa afresh, which can raise its loss. Rises are marked.
    """
    estimate, history = _estimate_of(result), result.history
    if history.empty:
        raise InputError("This result has no history: no round of fitting was run.")
    ax, stage = axes_for(ax), history["stage"]
    nat = np.where((stage == "map") & result.specification.composite, estimate.unit, 1.0)
    change = history["objective"].groupby(stage).diff() / nat
    climb = -history.reindex(columns=["gain"])["gain"] / nat
    tolerance = result._options.get("tolerance", 1e-3)
    small = tolerance * len(result.data) * estimate.data.rank
    if stage.iloc[-1] in ("map", "meanfield") and not result.specification.composite:
        small = least_gain(estimate, tolerance)
    ax.axhspan(-small, small, color=GREY, alpha=0.4, linewidth=0, label="tolerance")
    ax.axhline(0, color="grey", linewidth=0.5)
    for number, (name, rows) in enumerate(history.groupby(stage, sort=False).groups.items()):
        hidden = "_" * bool(number)
        ax.plot(rows + 1, change[rows], "o-", color="black", markersize=4, label=f"{hidden}whole round")
        ax.plot(rows + 1, climb[rows], ".--", color=BLUE, label=f"{hidden}tested part")
        if number:
            ax.axvline(rows[0] + 0.5, color=GREY, linestyle=":")
        ax.text(rows[0] + 0.6, 0.98, name, transform=ax.get_xaxis_transform(), va="top", color="dimgrey")
    if len(rises := change[change > 0]):
        ax.plot(rises.index + 1, rises, "^", color=ORANGE, markersize=9, label="a rise")
    ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(small or 1)))
    ax.margins(y=0.15)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Round", ylabel="Change in the objective (nats)", xlim=(0.5, len(history) + 0.5))
    ax.set_title("Converged" if result.converged else "Not converged")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def plot_map(result: Result, ax: Axes | None = None, *, method: str = "pca") -> Axes:
    """The codes in two dimensions, coloured by category if there are several and otherwise by cluster.

    The eight largest get a colour, and the others are grey.

    Parameters
    ----------
    method : {"pca", "tsne"}
        The leading principal components of at most 5,000 codes, or t-SNE of at most 1,500. The latter takes
        seconds and separates clusters better, but distances between them mean little.
    """
    estimate = _estimate_of(result)
    if method not in list(_MOST_POINTS):
        raise InputError(f'method must be "pca" or "tsne"; it is {method!r}.')
    ax, data = axes_for(ax), result.data
    rows = spread_sample(len(data), _MOST_POINTS[method])
    points, labels = _project(estimate.values["embeddings"][rows].cpu().double().numpy(), method)
    by_category = data.features["category"].nunique() > 1
    groups = data.features["category"] if by_category else result.clusters
    named = groups.value_counts().index[:_MOST_NAMED]
    colors, names = _PALETTE[named.get_indexer(groups.iloc[rows])], [name or "(none)" for name in named]
    legend: list[tuple[str, Any, str]] = [(name, _PALETTE[number], "s") for number, name in enumerate(names)]
    if others := groups.nunique() - len(named):
        legend.append((f"{others:,} others", _PALETTE[-1], "s"))
    anchored, size = data.codes[rows].isin(data.anchors.index), float(np.clip(12_000 / len(rows), 5, 30))
    for name, chosen, marker in (("anchored", anchored, "o"), ("unanchored", ~anchored, "x")):
        if chosen.any():
            (across, up), width = points[chosen].T, 0.8 * (marker == "x")
            ax.scatter(across, up, size, colors[chosen], marker=marker, linewidths=width, alpha=0.8)
            legend.append((name, "dimgrey", marker))
    add_legend(ax, legend, loc="center left", bbox_to_anchor=(1, 0.5))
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


def plot_neighborhood(result: Result, code: str, ax: Axes | None = None, *, top: int = 12) -> Axes:
    """The `top` anchors nearest to a code, by name, coloured by cluster with the code's probability of it."""
    estimate, data = _estimate_of(result), result.data
    check_count("top", top)
    chances = result.explain([code]).set_index("cluster")["probability"]
    if (anchors := data.anchors.drop(str(code), errors="ignore")).empty:
        raise InputError("This result has no other anchor to show. Use result.neighbors(code).")
    points = estimate.values["embeddings"] if estimate.directions is None else estimate.directions
    cosines = pd.Series(to_numpy(points @ points[data.codes.get_loc(str(code))]), data.codes)
    cosines, ax = cosines[anchors.index].nlargest(top), axes_for(ax)
    chances = chances.reindex(anchors[cosines.index].unique(), fill_value=0).nlargest(len(_PALETTE) - 1)
    ax.barh(range(len(cosines)), cosines, color=_PALETTE[chances.index.get_indexer(anchors[cosines.index])])
    names = data.features["description"].where(data.features["description"] != "", data.codes)
    ax.set_yticks(range(len(cosines)), [short(names[each], 40) for each in cosines.index], **LITERAL)
    ax.set(xlabel="Cosine to the code", ylim=(len(cosines) - 0.4, -0.6))
    ax.set_title(f"Anchors near {short(names[str(code)], 40)}", **LITERAL)
    legend = [
        (f"{p:.0%} {name}", color, "s") for (name, p), color in zip(chances.items(), _PALETTE, strict=False)
    ]
    add_legend(
        ax, legend, 44, loc="center left", bbox_to_anchor=(1, 0.5), title="The code's chance of the cluster"
    )
    return ax


def plot_sources(result: Result, ax: Axes | None = None) -> Axes:
    """How many codes each two sources share, and beside that each source's `Result.contributions`."""
    _estimate_of(result)
    ax, data, table = axes_for(ax), result.data, result.contributions
    count, places = len(table), np.arange(len(table))
    held = np.zeros((count, len(data)), bool)
    for row, name in zip(held, table.index, strict=True):
        row[positions(data.codes, data.sources[name].index)] = True
    shared = np.array([(held & row).sum(1) for row in held])
    ax.imshow(shared, cmap="Greys", vmin=0, vmax=2.5 * shared.max(), aspect="auto")
    start, length = 1.05 * count - 0.5, 0.6 * count
    bars = (
        ("share", "share of the evidence", -0.17, BLUE),
        ("explained", "variance explained", 0.17, ORANGE),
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
    names, size = [short(name) for name in table.index], min(10, 200 / count)
    ax.set_xticks(
        places, names, rotation=30 if count <= _MOST_NAMED else 90, ha="right", size=size, **LITERAL
    )
    ax.set_yticks(places, names, size=size, **LITERAL)
    ax.set(xlim=(-0.5, start + 1.2 * length), ylim=(count - 0.5, -0.5), frame_on=False)
    ax.set_title("Shared codes and contributions")
    ax.legend(loc="upper right", bbox_to_anchor=(1, 0), frameon=False, fontsize="small")
    return ax


def plot_reliability(result: Result, truth: Any, ax: Axes | None = None) -> Axes:
    """The share of right mappings against their probability, with 90% Jeffreys intervals.

    Tenths of the probability are pooled until a point rests on 20 codes, and each point shows its count.

    Parameters
    ----------
    truth : Series, table or path of ``code, cluster``; or Answers
        The true clusters of some unanchored codes. A code of a cluster with no anchor is mapped wrongly.
    """
    if truth is None:
        raise InputError("truth is missing. Give the true clusters of some unanchored codes, by code.")
    judged, ax = triage.judged_mappings(_estimate_of(result), truth), axes_for(ax)
    tenth = (10 * judged["probability"]).astype(int).clip(upper=9)
    groups = judged.groupby(_pooled(np.bincount(tenth, minlength=10))[tenth])
    sizes, claimed, right = groups.size(), groups["probability"].mean(), groups["right"].mean()
    lower, upper = beta.interval(0.9, sizes * right + 0.5, sizes * (1 - right) + 0.5)
    ax.plot([0, 1], [0, 1], color=GREY, linestyle="--", label="calibrated")
    errors = np.maximum([right - lower, upper - right], 0)
    ax.errorbar(
        claimed, right, errors, fmt="o", color=BLUE, capsize=3, label="measured, 90% interval (codes)"
    )
    for size, *place in zip(sizes, claimed, right, strict=True):
        ax.annotate(f"{size:,}", (place[0], place[1]), (6, -10), textcoords="offset points", fontsize="small")
    error = (judged["probability"] - judged["right"]).groupby(tenth).sum().abs().sum() / len(judged)
    ax.set(xlabel="Probability of the mapping", ylabel="Share right", xlim=(-0.03, 1.08), ylim=(-0.07, 1.04))
    ax.set_title(f"Calibration error {error:.3f} on {len(judged):,} codes")
    ax.legend(loc="upper left", frameon=False, fontsize="small")
    return ax


def _pooled(counts: np.ndarray) -> np.ndarray:
    """Number the bins from the top down, and start a new number once both sides of the cut have enough."""
    numbers, number, held = np.zeros_like(counts), 0, 0
    for place in reversed(range(len(counts))):
        numbers[place], held = number, held + counts[place]
        if min(held, counts[:place].sum()) >= _LEAST_IN_BIN:
            number, held = number - 1, 0
    return numbers


def plot_precision_coverage(result: Result, truth: Any = None, ax: Axes | None = None) -> Axes:
    """The precision of the accepted mappings against the share accepted, as the threshold falls.

    The expected precision is their mean probability. With `truth`, as in `plot_reliability`, the measured one
    is drawn too, and both are over the codes of `truth`.
    """
    estimate = _estimate_of(result)
    judged, ax = triage.judged_mappings(estimate, truth), axes_for(ax)
    curve = triage.precision_curve(judged)
    expected = "expected" + (" (overconfident)" if triage.is_overconfident(estimate) else "")
    lines = {"expected": (expected, ORANGE, "--"), "measured": ("measured", BLUE, "-")}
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
    component : str
        A check of `predictive_checks`, or a component: for ``"sources"``, how surprising each row is; for
        ``"mixture"``, the angle from a code to its centre; for ``"similar"`` and ``"related"``, the share of
        positive labels by predicted probability.
    """
    estimate = _estimate_of(result)
    if component not in (offered := (*LOSSES, *checks.CHECKS)):
        raise InputError(f"component must be one of {', '.join(map(repr, offered))}; it is {component!r}.")
    if component in checks.CHECKS:
        ax = _ranges(checks.run_check(estimate, component), ax)
        across, up = _CHECK_AXES.get(component, ("Share of positive pairs", "Cosine of the two codes"))
        ax.set(xlabel=across, ylabel=up)
    elif component in PAIR_COMPONENTS:
        rates, ax = predictive.pair_rates(estimate, component), axes_for(ax)
        band = rates["predicted"], rates["lower"], rates["upper"]
        ax.fill_between(*band, color=GREY, label="replicated (90%)")
        ax.plot(rates["predicted"], rates["observed"], "o", color=BLUE, label="observed")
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


def _ranges(table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax, places = axes_for(ax), np.arange(len(table))
    ax.hlines(places, table["lower"], table["upper"], color=GREY, linewidth=8, label="replicated")
    for fails, label, color in ((False, "observed", BLUE), (True, "observed, outside", ORANGE)):
        if (rows := (table["fails"] == fails).to_numpy()).any():
            ax.plot(table["observed"][rows], places[rows], "D" if fails else "o", color=color, label=label)
    ax.set_yticks(places, [short(name) for name in table.index], **LITERAL)
    ax.set_ylim(len(table) - 0.5, -0.5)
    return ax


def _histograms(samples: Sequence[np.ndarray], label: str, ax: Axes | None) -> Axes:
    """The data's histogram over the replicas'. The extreme values are counted in the end bins."""
    ax, limits = axes_for(ax), np.quantile(np.concatenate(samples), [0.001, 0.995])
    edges = np.histogram_bin_edges(limits, 50)
    observed, replicated = (np.histogram(each.clip(*limits), edges)[0] / len(each) for each in samples)
    ax.stairs(replicated, edges, fill=True, color=GREY, label="replicated")
    ax.stairs(observed, edges, color=BLUE, linewidth=2, label=label)
    ax.set_ylabel("Share")
    return ax


def _estimate_of(result: Result) -> Estimate:
    if not isinstance(result, Result):
        raise InputError(f"result must come from fit, load or assign; it is a {type(result).__name__}.")
    return result._estimate
