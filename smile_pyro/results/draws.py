"""Draws from a fit's guide, and what the model says of pairs at a draw.

Call these within `isolated`, which seeds them.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smile_pyro.distributions.mixture import SparseCategorical
from smile_pyro.distributions.sparse import Pattern, blocks
from smile_pyro.errors import InputError
from smile_pyro.inference.guides import draw_shared, vectors_given
from smile_pyro.models import Pairs
from smile_pyro.models.sites import Site, Values, component_of, is_likelihood
from smile_pyro.results.estimate import Estimate

PAIR_COMPONENTS = ("similar", "related")


def check_seed(seed: Any) -> int:
    """Refuse anything that cannot seed a generator."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**62:
        raise InputError(f"seed must be a whole number of at least 0; it is {seed!r}.")
    return int(seed)


def spread_sample(total: int, most: int) -> np.ndarray:
    """At most `most` of `total` positions, in order: a random choice that is the same on every call."""
    return np.sort(np.random.default_rng(0).permutation(total)[:most])


def draw_values(estimate: Estimate, count: int, rows: Tensor) -> Iterator[Values]:
    """Yield the values of all sites, `count` times. A point estimate repeats itself.

    After MCMC they are the chains' own, unless a matcher has replaced the labels. Otherwise only the codes at
    `rows`, which are distinct and sorted, have their labels and vectors drawn. The others keep their
    likeliest label and their mean direction, so a question about a few codes draws only those.
    """
    if not estimate.has_spread:
        yield from (dict(estimate.values) for _ in range(count))
        return
    if estimate.draws and estimate.matching is None:
        pooled = {name: each.flatten(0, 1) for name, each in estimate.draws.items()}
        for number in torch.randperm(total := len(pooled["labels"])).repeat(-(-count // total))[:count]:
            yield estimate.values | {name: each[number] for name, each in pooled.items()}
        return
    assert estimate.label_logits is not None
    pattern, vectors, likeliest = estimate.prior.pattern, estimate.values["embeddings"], estimate.likeliest
    kept, sites = torch.isin(pattern.rows, rows), estimate.free_sites()
    listed = Pattern(
        torch.searchsorted(rows, pattern.rows[kept]), pattern.columns[kept], (len(rows), pattern.shape[1])
    )
    label_factor = SparseCategorical(listed, estimate.label_logits[kept])
    elements = (len(rows) + len(estimate.prior)) * vectors.shape[1]
    for block in blocks(count, 4 * (elements + sum(map(torch.numel, estimate.scales.values())))):
        size = len(range(count)[block])
        shared = draw_shared(estimate, sites, size)
        labels = label_factor.sample((size,)) if len(rows) else rows.expand(size, 0)
        drawn = vectors_given(estimate, labels, rows, shared["centers"]).sample()
        for number in range(size):
            yield (
                estimate.values
                | {name: value[number] for name, value in shared.items()}
                | {"labels": likeliest.index_copy(0, rows, labels[number])}
                | {"embeddings": vectors.index_copy(0, rows, drawn[number])}
            )


def some_pairs(pairs: Pairs, most: int) -> Pairs:
    """At most `most` of the pairs; the same ones for every fit of the same pairs."""
    kept = torch.zeros_like(pairs.first, dtype=torch.bool)
    kept[spread_sample(len(pairs), most)] = True
    return pairs.subset(kept)


def ends_of(pairs: Pairs) -> Tensor:
    """The distinct codes that pairs name, sorted."""
    return torch.cat([pairs.first, pairs.second]).unique()


def with_pairs(estimate: Estimate, pairs: Mapping[str, Pairs]) -> Estimate:
    """The same fit, with other pairs in some components."""
    return estimate.with_data(**pairs)


def sites_at(estimate: Estimate, values: Values, *components: str) -> dict[str, Site]:
    """Trace the mixture and some likelihoods at a draw. If it has no labels, the likeliest stand in."""
    with torch.no_grad():
        return estimate.trace(values, ["mixture", *components])


def pair_site(sites: Mapping[str, Site], component: str, pairs: Pairs) -> Site | None:
    """The site at which a component observes one value per pair, if it has one."""
    for site in sites.values():
        if component_of(site) == component and is_likelihood(site) and site["value"].shape == (len(pairs),):
            return site
    return None
