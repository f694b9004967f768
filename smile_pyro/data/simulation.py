"""Synthetic studies with a known truth: the paper's section 4, or draws from the model itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit
from scipy.stats import vonmises_fisher

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError

__all__ = ["Simulation", "Truth", "simulate"]

# The paper's vocabularies S_1 to S_4, as shares of the list of codes.
_WINDOWS = ((0.0, 1.0), (0.0, 0.5), (0.3, 0.8), (0.5, 1.0))
_BLOCK = 2**15
_MAX_ROWS = 50_000_000


@dataclass(frozen=True)
class Truth:
    """What a simulation was drawn from. The parameters are named as in ``Result.parameters``.

    Attributes
    ----------
    embeddings : DataFrame, codes x rank
        Unit rows (V).
    centers : DataFrame, clusters x rank
        Unit rows (mu).
    clusters : Series
        Code to cluster (z).
    loadings : dict of ndarray, width x rank
        By source (W).
    noise : float or None
        The standard deviation of the source noise; None in the paper's design, where it is not Gaussian.
    """

    embeddings: pd.DataFrame
    centers: pd.DataFrame
    clusters: pd.Series
    loadings: dict[str, np.ndarray]
    noise: float | None
    concentration: float
    similar_intercept: float
    similar_slope: float
    related_intercept: float
    related_matrix: np.ndarray


class Simulation(NamedTuple):
    """A simulated dataset and the truth behind it."""

    data: Dataset
    truth: Truth


def simulate(
    *,
    num_codes: int = 1000,
    num_clusters: int = 50,
    rank: int = 6,
    concentration: float = 150,
    center_mean: float | None = None,
    num_sources: int = 3,
    width: int | Sequence[int] = 200,
    coverage: float | None = None,
    loading_mean: float = 0.6,
    source_concentration: float = 60,
    pair_share: float = 0.06,
    num_similar: int | None = None,
    num_related: int | None = None,
    similar_intercept: float = -0.125,
    similar_slope: float = 5.0,
    related_intercept: float = -0.125,
    related_matrix: ArrayLike = 5.0,
    anchored_share: float = 0.7,
    withheld_share: float = 0.0,
    uniform_prior: bool = True,
    from_model: bool = False,
    noise: float = 4.0,
    seed: int = 0,
) -> Simulation:
    """Draw a study whose truth is known. The defaults are the paper's base setting.

    Parameters
    ----------
    num_codes, num_clusters, rank, concentration
        The paper's n, K, r and kappa. Each code picks its cluster uniformly.
    center_mean
        A centre is a normalised Gaussian vector whose entries have this mean, by default ``rank ** -0.5``.
        With 0 the centres are uniform on the sphere.
    num_sources, width
        The number of sources (L) and their width: one for all, or one each.
    coverage
        The first source holds every code and each other source a random share ``coverage`` of them.
        By default the second to fourth hold the paper's ranges: 0-50%, 30-80% and 50-100% of the codes.
    loading_mean
        The mean of the loadings' entries, whose variance is 1.
    source_concentration
        The concentration of a source's unit row around the direction of W V. Unused with ``from_model``.
    pair_share
        The share of all unordered pairs that get a similar label, and likewise a related label. In the
        paper's design the positives are ``pair_share / 2 - 0.005`` of all pairs, and at least three eighths
        of the labelled ones. The negatives are those of highest cosine in the first source.
    num_similar, num_related
        Numbers of labelled pairs, in place of ``pair_share``.
    similar_intercept, similar_slope, related_intercept, related_matrix
        beta_1, beta_2, beta_3 and R. A number for R stands for that multiple of the identity.
    anchored_share
        The share of clusters whose codes are anchors.
    withheld_share
        The chance that a code of an anchored cluster is left unanchored. Each such cluster keeps an anchor.
    uniform_prior
        Give every unanchored code a uniform prior over the clusters that have no anchor, under names
        unrelated to the true ones. There is no prior when ``withheld_share`` is positive, as it would
        tell which codes were withheld.
    from_model
        Draw from the model itself, which the paper's design does not: source rows are W V plus Gaussian
        noise of standard deviation ``noise``, not normalised, and pairs are sampled uniformly with
        Bernoulli labels. Use it to test parameter recovery, and for large studies: memory is linear in the
        codes and the pairs.
    seed
        One seed gives one study.

    Returns
    -------
    Simulation
        The pair ``(data, truth)``. Sources are float32.
    """
    widths = np.atleast_1d(width).tolist() * (num_sources if np.ndim(width) == 0 else 1)
    _check_counts(1, num_clusters=num_clusters, num_sources=num_sources)
    _check_counts(2, num_codes=num_codes, rank=rank)
    _require(len(widths) == num_sources, f"width has {len(widths)} entries for {num_sources} sources.")
    for each in widths:
        _check_counts(rank, width=each)
    shares = {"pair_share": pair_share, "anchored_share": anchored_share, "withheld_share": withheld_share}
    for name, share in shares.items():
        _require(0 <= share <= 1, f"{name} must lie between 0 and 1, not {share}.")
    for name, value in {"concentration": concentration, "source_concentration": source_concentration}.items():
        _require(0 < value < np.inf, f"{name} must be positive and finite, not {value}.")
    _require(0 <= noise < np.inf, f"noise must be finite and not negative, not {noise}.")
    all_pairs = num_codes * (num_codes - 1) // 2
    _require(
        from_model or all_pairs <= _MAX_ROWS,
        f"The paper's design ranks all pairs, too many with num_codes={num_codes}. Pass from_model=True.",
    )
    num_similar, num_related = (
        round(pair_share * all_pairs) if count is None else count for count in (num_similar, num_related)
    )
    _check_counts(0, num_similar=num_similar, num_related=num_related)
    _require(
        max(num_similar, num_related) <= min(all_pairs, _MAX_ROWS),
        f"At most {min(all_pairs, _MAX_ROWS):,} pairs of each kind can be labelled. "
        "Lower pair_share, or pass num_similar and num_related.",
    )
    relation = np.asarray(related_matrix, dtype=float)
    relation = relation * np.eye(rank) if relation.ndim == 0 else relation
    _require(
        relation.shape == (rank, rank) and np.allclose(relation, relation.T),
        f"related_matrix must be a number or a symmetric {rank} x {rank} matrix.",
    )

    # One stream per part, so that changing the pairs or the anchors leaves the rest of the study as it was.
    latent_rng, source_rng, similar_rng, related_rng, anchor_rng = np.random.default_rng(seed).spawn(5)
    codes = _names("code", num_codes)
    cluster_names = _names("cluster", num_clusters)
    labels = latent_rng.integers(num_clusters, size=num_codes)
    center_mean = rank**-0.5 if center_mean is None else center_mean
    centers = _unit(latent_rng.normal(center_mean, size=(num_clusters, rank)))
    embeddings = _draw_around(centers[labels], concentration, latent_rng)
    clusters = pd.Series(cluster_names[labels], index=codes, name="cluster")
    anchors = clusters[
        _draw_anchors(labels, round(anchored_share * num_clusters), withheld_share, anchor_rng)
    ]
    prior = _uniform_prior(codes, anchors, num_clusters) if uniform_prior and not withheld_share else None

    sources, loadings = {}, {}
    for number, rows in enumerate(_vocabularies(num_codes, num_sources, coverage, source_rng)):
        name = f"source{number + 1}"
        loadings[name] = source_rng.normal(loading_mean, size=(widths[number], rank))
        vectors = np.empty((len(rows), widths[number]), dtype=np.float32)
        for block in _blocks(len(rows)):
            mean = embeddings[rows[block]] @ loadings[name].T
            if from_model:
                vectors[block] = mean + noise * source_rng.standard_normal(mean.shape, dtype=np.float32)
            else:
                vectors[block] = _draw_around(_unit(mean), source_concentration, source_rng)
        sources[name] = pd.DataFrame(vectors, index=codes[rows], copy=False)

    def similar_logit(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return similar_intercept + similar_slope * (centers[labels[first]] * centers[labels[second]]).sum(1)

    def related_logit(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return related_intercept + (embeddings[first] @ relation * embeddings[second]).sum(1)

    ranked_by = None if from_model else sources["source1"].to_numpy()
    data = Dataset(
        sources,
        anchors=anchors if len(anchors) else None,
        prior=prior,
        similar=_draw_pairs(codes, num_similar, similar_logit, ranked_by, similar_rng),
        related=_draw_pairs(codes, num_related, related_logit, ranked_by, related_rng),
    )
    truth = Truth(
        embeddings=pd.DataFrame(embeddings, index=codes, copy=False),
        centers=pd.DataFrame(centers, index=cluster_names),
        clusters=clusters,
        loadings=loadings,
        noise=noise if from_model else None,
        concentration=float(concentration),
        similar_intercept=similar_intercept,
        similar_slope=similar_slope,
        related_intercept=related_intercept,
        related_matrix=relation,
    )
    return Simulation(data, truth)


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)


def _check_counts(least: int, **counts: int) -> None:
    for name, count in counts.items():
        valid = isinstance(count, Integral) and count >= least
        _require(valid, f"{name} must be an integer of at least {least}, not {count!r}.")


def _names(kind: str, count: int) -> pd.Index:
    digits = len(str(count))
    return pd.Index([f"{kind}{number:0{digits}}" for number in range(1, count + 1)], name=kind)


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _draw_around(means: np.ndarray, concentration: float, rng: np.random.Generator) -> np.ndarray:
    """One von Mises-Fisher draw per row: drawn around a pole, then reflected so the pole meets the mean."""
    pole = np.eye(1, means.shape[1])[0]
    around_pole = vonmises_fisher(pole, concentration)
    draws = np.empty_like(means)
    for block in _blocks(len(means)):
        normal = _unit(means[block] - pole)
        drawn = around_pole.rvs(len(normal), random_state=rng)
        draws[block] = drawn - 2 * (drawn * normal).sum(1, keepdims=True) * normal
    return draws


def _vocabularies(
    num_codes: int, num_sources: int, coverage: float | None, rng: np.random.Generator
) -> list[np.ndarray]:
    if coverage is None:
        _require(num_sources <= len(_WINDOWS), "The paper has at most 4 sources. Pass coverage for more.")
        return [np.arange(round(a * num_codes), round(b * num_codes)) for a, b in _WINDOWS[:num_sources]]
    _require(0 < coverage <= 1, f"coverage must be above 0 and at most 1, not {coverage}.")
    size = max(1, round(coverage * num_codes))
    partial = [np.sort(rng.choice(num_codes, size, replace=False)) for _ in range(num_sources - 1)]
    return [np.arange(num_codes), *partial]


def _draw_anchors(
    labels: np.ndarray, num_anchored: int, withheld_share: float, rng: np.random.Generator
) -> np.ndarray:
    """Mask of the anchored codes. Clusters are exchangeable, so the first ones are the anchored ones."""
    kept = rng.random(len(labels)) >= withheld_share
    kept[np.unique(labels, return_index=True)[1]] = True
    return kept & (labels < num_anchored)


def _uniform_prior(codes: pd.Index, anchors: pd.Series, num_clusters: int) -> pd.DataFrame | None:
    free = codes[~codes.isin(anchors.index)]
    if free.empty:
        return None
    names = _names("open", num_clusters - anchors.nunique())
    _require(
        len(free) * len(names) <= _MAX_ROWS,
        f"A uniform prior would have {len(free) * len(names):,} rows. Pass uniform_prior=False.",
    )
    table = pd.MultiIndex.from_product([free, names], names=["code", "cluster"]).to_frame(index=False)
    return table.assign(probability=1 / len(names))


def _draw_pairs(
    codes: pd.Index,
    count: int,
    logit: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ranked_by: np.ndarray | None,
    rng: np.random.Generator,
) -> pd.DataFrame | None:
    """Label a uniform sample of pairs or, given unit rows to rank by, select pairs as the paper does."""
    if count == 0:
        return None
    total = len(codes) * (len(codes) - 1) // 2
    position = rng.choice(total, count, replace=False) if ranked_by is None else np.arange(total)
    # Pair (first, second), first < second, stands at position second * (second - 1) / 2 + first.
    second = ((1 + np.sqrt(1 + 8 * position)) / 2).astype(np.int64)
    first = position - second * (second - 1) // 2
    chance = expit(np.concatenate([logit(first[block], second[block]) for block in _blocks(len(first))]))
    label = rng.random(len(chance)) < chance
    if ranked_by is not None:
        num_positive = round(max(count / 2 - 0.005 * total, 0.375 * count))
        positive, negative = np.flatnonzero(label), np.flatnonzero(~label)
        _require(
            num_positive <= len(positive) and count - num_positive <= len(negative),
            f"{num_positive:,} positive and {count - num_positive:,} negative pairs are asked for, but the "
            f"draw has {len(positive):,} and {len(negative):,}. Lower pair_share, or pass from_model=True.",
        )
        cosine = (ranked_by @ ranked_by.T)[first[negative], second[negative]]
        hardest = negative[np.argsort(-cosine, kind="stable")[: count - num_positive]]
        kept = np.sort(np.concatenate([rng.choice(positive, num_positive, replace=False), hardest]))
        first, second, label = first[kept], second[kept], label[kept]
    return pd.DataFrame({"code1": codes[first], "code2": codes[second], "label": label.astype(np.int64)})
