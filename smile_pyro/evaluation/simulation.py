"""Synthetic studies with a known truth: the paper's section 4, or draws from the model itself."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError
from smile_pyro.evaluation.drawing import as_dataset, draw, drawn_pairs, drawn_sources
from smile_pyro.evaluation.paper_design import as_in_the_paper, draw_around, pair_ends, unit_rows
from smile_pyro.inference.handlers import isolated
from smile_pyro.models import Pairs, SmileModel, Source
from smile_pyro.models.binding import unfitted
from smile_pyro.models.model import PAIRS
from smile_pyro.models.observations import Defaults, observe
from smile_pyro.models.sites import PER_CODE, is_likelihood
from smile_pyro.results.draws import check_seed
from smile_pyro.results.tables import to_numpy

__all__ = ["Simulation", "Truth", "simulate"]

# The paper's vocabularies S_1 to S_4, as shares of the list of codes.
_WINDOWS = ((0.0, 1.0), (0.0, 0.5), (0.3, 0.8), (0.5, 1.0))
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
    sites : dict of ndarray
        For a draw of ``model=``, the value of each of its latent sites, by name.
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
    sites: dict[str, Any] = field(default_factory=dict)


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
    model: SmileModel | None = None,
    like: Dataset | None = None,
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
    model, like
        Draw from the prior of `model`, by default ``SmileModel()``, on the codes, sources, pairs and anchors
        of the dataset `like`. A feature that a likelihood observes is drawn too. Only `seed` then counts.

    Returns
    -------
    Simulation
        The pair ``(data, truth)``. Sources are float32.
    """
    if model is not None or like is not None:
        return _like(SmileModel() if model is None else model, like, seed)  # type: ignore[arg-type]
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
    codes, cluster_names = _names("code", num_codes), _names("cluster", num_clusters)
    labels = latent_rng.integers(num_clusters, size=num_codes)
    centers = unit_rows(
        latent_rng.normal(rank**-0.5 if center_mean is None else center_mean, size=(num_clusters, rank))
    )
    truth = Truth(
        embeddings=pd.DataFrame(index=codes),
        centers=pd.DataFrame(centers, index=cluster_names),
        clusters=pd.Series(cluster_names[labels], index=codes, name="cluster"),
        loadings={},
        noise=noise if from_model else None,
        concentration=float(concentration),
        similar_intercept=similar_intercept,
        similar_slope=similar_slope,
        related_intercept=related_intercept,
        related_matrix=relation,
    )
    vocabularies = _vocabularies(num_codes, num_sources, coverage, source_rng)
    sources = {
        f"source{number + 1}": each for number, each in enumerate(zip(vocabularies, widths, strict=True))
    }
    pairs = {"similar": (num_similar, similar_rng), "related": (num_related, related_rng)}
    if from_model:
        loadings = {
            name: source_rng.normal(loading_mean, size=(each, rank)) for name, (_, each) in sources.items()
        }
        ends = {
            name: pair_ends(rng.choice(all_pairs, count, replace=False))
            for name, (count, rng) in pairs.items()
        }
        rows = {name: each for name, (each, _) in sources.items()}
        tables, truth = _from_the_model(replace(truth, loadings=loadings), rows, ends, seed)
    else:
        truth = replace(
            truth, embeddings=pd.DataFrame(draw_around(centers[labels], concentration, latent_rng), codes)
        )
        tables, truth = as_in_the_paper(truth, sources, loading_mean, source_concentration, source_rng, pairs)
    anchors = truth.clusters[
        _draw_anchors(labels, round(anchored_share * num_clusters), withheld_share, anchor_rng)
    ]
    prior = _uniform_prior(codes, anchors, num_clusters) if uniform_prior and not withheld_share else None
    return Simulation(Dataset(**tables, anchors=anchors if len(anchors) else None, prior=prior), truth)


def _like(model: SmileModel, like: Dataset, seed: int) -> Simulation:
    """A draw of a model's prior, on the codes, sources, pairs and anchors of a dataset."""
    if not isinstance(model, SmileModel) or not isinstance(like, Dataset):
        raise InputError(
            "simulate(model=, like=) takes a SmileModel and a Dataset, such as like=simulate().data."
        )
    _require(like.vocabulary is None, "The model does not generate names, so like must have no vocabulary.")
    with isolated(check_seed(seed)):
        data = unfitted(model, like, torch.zeros(0))
        sites = draw(model, data, {})
        drawn = as_dataset(data, sites)
    values: dict[str, Any] = {
        name: to_numpy(site["value"])[()]
        for name, site in sites.items()
        if not is_likelihood(site) or name in PER_CODE
    }
    truth = Truth(
        embeddings=pd.DataFrame(values["embeddings"], like.codes),
        centers=pd.DataFrame(values["centers"], data.prior.names.rename("cluster")),
        clusters=pd.Series(data.prior.names[values["labels"]], like.codes, name="cluster"),
        loadings={name: values[f"loadings/{name}"] for name in like.sources if f"loadings/{name}" in values},
        noise=values.get("noise"),
        **{
            name: values.get(name, np.nan)
            for name in ("concentration", "similar_intercept", "similar_slope", "related_intercept")
        },
        related_matrix=values.get("related_matrix", np.zeros((data.rank, data.rank))),
        sites=values,
    )
    return Simulation(drawn, truth)


def _from_the_model(
    truth: Truth, rows: dict[str, np.ndarray], ends: dict[str, tuple[np.ndarray, np.ndarray]], seed: int
) -> tuple[dict[str, Any], Truth]:
    """Run the paper's model at the true parameters and labels, to draw vectors, rows and pairs."""
    codes, rank, like = truth.clusters.index, truth.centers.shape[1], torch.zeros(0)
    model = SmileModel.paper(rank, new_clusters={"": len(truth.centers)})
    listed = {
        name: pd.DataFrame({"code1": codes[first], "code2": codes[second], "label": 0})
        for name, (first, second) in ends.items()
    }
    blank = Dataset({"blank": pd.DataFrame(1.0, codes, [0, 1])})
    with isolated(int(np.random.default_rng(seed).integers(2**62))):
        data = observe(blank, like, normalize=False, center=False)
        sources = {
            name: Source(
                torch.as_tensor(each),
                torch.ones(1, len(truth.loadings[name])).expand(len(each), -1),
                torch.zeros(1),
            )
            for name, each in rows.items()
        }
        prior = data.prior.with_new_clusters(torch.zeros(len(truth.centers), dtype=torch.long))
        pairs: dict[str, Any] = {name: Pairs.from_table(table, codes, like) for name, table in listed.items()}
        data = replace(
            data, rank=rank, sources=sources, prior=prior, defaults=Defaults(cluster_effects=False), **pairs
        )
        given = {
            name: getattr(truth, name)
            for name in ("noise", "concentration", "similar_intercept", "similar_slope", "related_intercept")
        }
        given |= {f"loadings/{name}": each for name, each in truth.loadings.items()}
        given |= {
            "centers": truth.centers.to_numpy(copy=True),
            "related_slope": 0.0,
            "related_deviation": truth.related_matrix,
        }
        labels = torch.as_tensor(truth.centers.index.get_indexer(truth.clusters))
        sites = draw(
            model, data, {name: data.tensor(each) for name, each in given.items()} | {"labels": labels}
        )
    tables = {"sources": drawn_sources(data, sites)} | {
        name: drawn_pairs(data, sites, name) for name in PAIRS
    }
    return tables, replace(
        truth, embeddings=pd.DataFrame(unit_rows(to_numpy(sites["embeddings"]["value"].double())), codes)
    )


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
