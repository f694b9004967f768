"""The report's pictures, as SVG. They are drawn for the width of a phone."""

from collections.abc import Sequence
from html import escape

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from smile_pyro.results.result import Result
from smile_pyro.review.proposals import cluster_labels, labels

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#c5ccd3"
_PALETTE = (_BLUE, _ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#6b6b6b")
_WIDTH, _LEFT, _RIGHT, _TOP = 360, 48, 350, 12
_MOST_POINTS, _MOST_MEMBERS, _MOST_SOURCES, _BINS = 600, 40, 20, 10
_PERPLEXITY, _ENOUGH_VARIANCE = 15, 0.5


def reliability(probabilities: pd.Series, judged: pd.DataFrame) -> str:
    """Bars of how many `probabilities` each tenth holds, and the share ``right`` of the `judged` ones.

    That share has a 90% Jeffreys interval.
    """
    bottom, marks = 250, []

    def x(share: float) -> float:
        return _LEFT + share * (_RIGHT - _LEFT)

    def y(share: float) -> float:
        return bottom - share * (bottom - _TOP)

    def tenth(values: pd.Series) -> np.ndarray:
        return np.minimum(values.to_numpy(float) * _BINS, _BINS - 1).astype(int)

    for place, number in enumerate(np.bincount(tenth(probabilities), minlength=_BINS)):
        top = y(number / max(len(probabilities), 1))
        marks.append(_box(x(place / _BINS) + 1, top, x(1 / _BINS) - _LEFT - 2, bottom - top, _GREY))
    marks.append(_line([(x(0), y(0)), (x(1), y(1))], "#5a6673", 'stroke-dasharray="4 3"'))
    for _, rows in judged.groupby(tenth(judged["probability"])):
        right, at = int(rows["right"].sum()), x(rows["probability"].mean())
        low, high = betaincinv(right + 0.5, len(rows) - right + 0.5, [0.05, 0.95])
        share = right / len(rows)
        marks.append(_line([(at, y(min(low, share))), (at, y(max(high, share)))], _BLUE))
        marks.append(
            f'<circle cx="{at:.1f}" cy="{y(share):.1f}" r="4" fill="{_BLUE}">'
            f"<title>{right} of {len(rows)} right</title></circle>"
        )
    ticks = np.linspace(0, 1, 6)
    across, up = [(x(tick), f"{tick:g}") for tick in ticks], [(y(tick), f"{tick:.0%}") for tick in ticks]
    return _svg(bottom + 40, marks + _axes(bottom, across, up, "Probability of the proposal"))


def history(result: Result) -> str:
    """How far the objective was above its last value in each stage, on a log scale; "" with no rounds."""
    table, bottom = result.history, 170
    if table.empty:
        return ""
    gaps = (table["objective"] - table.groupby("stage")["objective"].transform("last")).abs()
    gaps = gaps.where(np.isfinite(gaps), 0)
    highest = int(np.ceil(np.log10(gaps.max() or 1)))
    heights = np.log10(gaps.clip(lower=10.0 ** (highest - 4))) - highest + 4
    x = pd.Series(np.linspace(_LEFT + 6, _RIGHT - 6, len(table)), table.index)
    y, marks = bottom - heights / 4 * (bottom - _TOP), []
    for number, (stage, rows) in enumerate(table.groupby("stage", sort=False)):
        color, points = _PALETTE[number % len(_PALETTE)], list(zip(x[rows.index], y[rows.index], strict=True))
        marks += [_line(points, color), *(_dot(*point, 2, color) for point in points)]
        marks.append(_text(_RIGHT, _TOP + 8 + 15 * number, str(stage), "end", color))
    across = [(x.iloc[place], str(place + 1)) for place in sorted({0, len(table) // 2, len(table) - 1})]
    up = [
        (bottom - step / 4 * (bottom - _TOP), f"{10.0 ** (highest - 4 + step):.5g}") for step in range(1, 5)
    ]
    return _svg(bottom + 40, marks + _axes(bottom, across, up, "Round"))


def sources(result: Result) -> str:
    """Each source's share of the evidence, and the share of its variance that is explained."""
    table = result.contributions.nlargest(_MOST_SOURCES, "share").fillna(0)
    marks = _legend(["share of the evidence", "variance explained"], 12)
    for number, (name, row) in enumerate(table.iterrows()):
        top = 44 + 34 * number
        marks.append(_text(104, top + 17, _short(str(name), 15), "end"))
        for shift, column, color in ((0, "share", _BLUE), (13, "explained", _ORANGE)):
            length = 205 * float(np.clip(row[column], 0, 1))
            marks.append(_box(110, top + shift, length, 12, color))
            marks.append(_text(114 + length, top + shift + 10, f"{row[column]:.0%}", "start"))
    return _svg(48 + 34 * len(table), marks)


def code_map(result: Result) -> str:
    """The largest clusters in colour, among a sample of the other codes in grey."""
    clusters = result.clusters
    largest = clusters.value_counts().index[: len(_PALETTE)]
    shuffled = pd.Series(largest.get_indexer(clusters)).sample(frac=1, random_state=0)
    colored = shuffled[shuffled >= 0].groupby(shuffled).head(_MOST_MEMBERS)
    colors = pd.concat([shuffled[shuffled < 0].head(_MOST_POINTS - len(colored)), colored])
    points = _plane(result.embeddings.to_numpy()[colors.index].astype(float))
    points = 10 + (points - points.min(0)) / np.maximum(np.ptp(points, axis=0), 1e-9) * [_WIDTH - 20, 260]
    radius = float(np.clip(60 / np.sqrt(len(points)), 1.6, 4))
    marks = [
        _dot(x, y, radius, _PALETTE[at] if at >= 0 else _GREY)
        for (x, y), at in zip(points, colors, strict=True)
    ]
    examples = labels(result.data).groupby(clusters).first()[largest]
    names = largest if result.data.vocabulary is None else cluster_labels(result.data, largest)
    is_named = largest.isin(result.anchored_clusters)
    names = np.where(is_named, names, [f"{text}, …" for text in examples])
    return _svg(290 + 16 * len(names), marks + _legend(list(names), 298))


def _plane(vectors: np.ndarray) -> np.ndarray:
    """Two coordinates for each row: by t-SNE, unless two principal components hold much of the variance."""
    vectors = vectors - vectors.mean(0)
    variances, axes = np.linalg.eigh(vectors.T @ vectors)
    if variances[-2:].sum() >= _ENOUGH_VARIANCE * variances.sum() or len(vectors) <= 2 * _PERPLEXITY:
        return vectors @ axes[:, [-1, -2]]
    from sklearn.manifold import TSNE

    return TSNE(perplexity=_PERPLEXITY, random_state=0).fit_transform(vectors)


def _svg(height: float, marks: Sequence[str]) -> str:
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" font-size="12" '
        f'font-family="system-ui, sans-serif">{"".join(marks)}</svg>'
    )


def _axes(
    bottom: float, across: Sequence[tuple[float, str]], up: Sequence[tuple[float, str]], title: str
) -> list[str]:
    return [
        _line([(_LEFT, _TOP), (_LEFT, bottom), (_RIGHT, bottom)], "#5a6673"),
        *(_text(x, bottom + 16, text, "middle") for x, text in across),
        *(_text(_LEFT - 5, y + 4, text, "end") for y, text in up),
        _text((_LEFT + _RIGHT) / 2, bottom + 34, title, "middle"),
    ]


def _legend(names: Sequence[str], top: float) -> list[str]:
    marks = []
    for number, name in enumerate(names):
        x, y = 10, top + 16 * number
        marks += [_box(x, y - 9, 10, 10, _PALETTE[number]), _text(x + 15, y, _short(name, 48), "start")]
    return marks


def _line(points: Sequence[tuple[float, float]], color: str, more: str = "") -> str:
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    return f'<polyline points="{path}" fill="none" stroke="{color}" {more}/>'


def _box(x: float, y: float, width: float, height: float, color: str) -> str:
    return f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" fill="{color}"/>'


def _dot(x: float, y: float, radius: float, color: str) -> str:
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius:.1f}" fill="{color}" opacity=".75"/>'


def _text(x: float, y: float, text: str, anchor: str, color: str = "#1c2530") -> str:
    text = escape("".join(each if each.isprintable() else " " for each in text))
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" fill="{color}">{text}</text>'


def _short(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"
