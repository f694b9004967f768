"""The logistic likelihood of similar pairs: the paper's equation 3."""

from dataclasses import dataclass
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from smile_pyro.distributions import shards
from smile_pyro.distributions.pairs import ClusterPairs
from smile_pyro.distributions.particles import take, without_plate
from smile_pyro.models.checks import check_choice, check_scale
from smile_pyro.models.latent import Latent
from smile_pyro.models.observations import Observations, Pairs
from smile_pyro.models.pairs import coefficients, observe_pairs


@dataclass(frozen=True)
class Similar:
    """Similar pairs: logistic in the inner product of the two codes' centres.

    Parameters
    ----------
    scale : float, optional
        The prior standard deviation of a symmetric matrix added to ``slope * I``, which learns the directions
        that matter to similarity. 0 is the paper's form. By default it is chosen on held-out pairs.
    labels : {"posterior", "prior"}
        How labels are summed out under the Delta guide: by each code's expected centre given its vector, or,
        as in the paper, exactly, under the prior.
    cluster_effects : bool, optional
        Learn what it means for two codes to share a cluster, and give each pair of anchored clusters a random
        effect. By default this is on, except in the paper's loss.
    """

    scale: float | None = None
    labels: str = "posterior"
    cluster_effects: bool | None = None

    def __post_init__(self) -> None:
        check_scale("Similar(scale=)", self.scale)
        check_choice("Similar(labels=)", self.labels, "posterior", "prior")
        check_choice("Similar(cluster_effects=)", self.cluster_effects, None, True, False)

    def __call__(self, data: Observations, latent: Latent) -> None:
        pairs = data.similar
        intercept, matrix = coefficients("similar", data, self.scale)
        if self.labels == "prior" and not latent.labeled:
            reduce = partial(_cluster_pairs, data)
            reduced = pairs.memo.get(
                "reduced", reduce, data.prior.given.probabilities, data.prior.cluster_category
            )
            logits = reduced.logits(latent.centers @ without_plate(matrix, 2), latent.centers, intercept)
        else:
            logits = intercept + latent.center_products(pairs, matrix)
        if not self.cluster_effects:
            observe_pairs("similar", pairs, logits)
            return
        zero, same = data.tensor(0.0), latent.same_cluster(pairs)
        logits = logits + same * pyro.sample("similar_same", dist.Normal(zero, 2.0))
        listing = _listing(data, same, pyro.sample("similar_listing", dist.Normal(zero, 5.0)))
        pooling = pyro.sample("similar_pooling", dist.LogNormal(zero + 6, 2.0))
        observe_pairs("similar", pairs, logits, listing + _random_effect(data, logits, pooling))


def _listing(data: Observations, same: Tensor, log_ratio: Tensor) -> Tensor:
    """The log-likelihood of which pair was listed, if pairs within a cluster are `log_ratio` more often.

    A table of synonyms lists little else, and one cut from a hierarchy lists none. Either way, a pair's mere
    presence speaks of the labels. The rate by chance is that among the anchors.
    """
    counts = data.prior.anchor_counts
    chance = ((counts * (counts - 1)).sum() + 2) / (counts.sum().square() + 2 * max(len(counts), 2))
    return same * log_ratio - (chance * log_ratio.expm1()).log1p()


def _random_effect(data: Observations, logits: Tensor, pooling: Tensor) -> Tensor:
    """What a rate of its own for each pair of anchored clusters adds to each pair's log-likelihood.

    The rate is beta distributed around the logistic model, which is worth `pooling` pairs. It is integrated
    out by Polya's urn: each pair is predicted from those before it.
    """
    pairs = data.similar

    def precedents(anchor: Tensor) -> tuple[Tensor, ...]:
        seen, positive = urn(pairs, len(data.prior), anchor) if pairs.record is None else pairs.record
        rows = seen.nonzero()[:, 0]  # the first pair between two clusters has no effect
        seen, positive, label = (take(each, rows) for each in (seen, positive, pairs.label))
        return rows, seen, torch.where(label == 1, positive, seen - positive).log(), 2 * label - 1

    rows, seen, log_alike, sign = pairs.memo.get("precedents", precedents, data.prior.anchor)
    expected = logsigmoid(sign * take(logits, rows))
    effects = torch.logaddexp(log_alike - expected, pooling.log()) - (seen + pooling).log()
    return effects.new_zeros(*effects.shape[:-1], len(pairs)).index_add(-1, rows, effects)


def cluster_pair(first: Tensor, second: Tensor, count: int) -> Tensor:
    """One number for each unordered pair of `count` clusters, or -1 if either is."""
    low, high = torch.minimum(first, second), torch.maximum(first, second)
    return torch.where(low < 0, -1, low * count + high)


def urn(pairs: Pairs, count: int, anchor: Tensor) -> Tensor:
    """The earlier pairs between the same two anchored clusters, and the positive ones; shape (2, pairs)."""
    keys = cluster_pair(anchor[pairs.first], anchor[pairs.second], count)
    keys, labels, own = shards.joined(keys, pairs.label)
    order = keys.argsort(stable=True)
    first = torch.searchsorted(keys[order], keys[order])
    counted = torch.stack([torch.ones_like(labels), labels])[:, order].double()
    before = counted.cumsum(1) - counted
    record = torch.empty_like(before).index_copy(1, order, before - before[:, first])
    return (record * (keys >= 0)).to(labels)[:, own]


def _cluster_pairs(data: Observations, *_: Tensor) -> ClusterPairs:
    return data.prior.cluster_pairs(data.similar.first, data.similar.second)
