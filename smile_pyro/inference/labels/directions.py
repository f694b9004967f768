"""Where each code's own source rows point, before any cluster or pair has a say."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from smile_pyro.distributions import FactorLikelihood, shards
from smile_pyro.inference.density import Density, message, unit
from smile_pyro.models import Sources
from smile_pyro.models.joint.bound import BoundModel, Values, component_of, is_likelihood

_STEPS, _REWEIGHTINGS = 4, 6


def gaussian_directions(
    parts: Sequence[tuple[Tensor, Tensor, Tensor]],
    num_codes: int,
    weigh: Callable[[Tensor], list[Tensor]] | None = None,
) -> Tensor:
    """The direction of each vector's posterior mean under a normal prior of unit expected length.

    Each part holds some codes' positions, their ``W' inv(noise) U`` and their ``W' inv(noise) W``. Without
    the latter, one concept would point different ways when seen through different sources.
    For heavy tails, `weigh` gives each part's rows a weight at some vectors, and the fit is reweighted.
    """
    rank, grams = len(parts[0][2]), torch.stack([gram for _, _, gram in parts])
    natural = parts[0][1].new_zeros(num_codes, rank)
    held = parts[0][0].new_zeros(num_codes, len(parts), dtype=torch.bool)
    group = parts[0][0].new_zeros(num_codes)
    for number, (rows, cross, _) in enumerate(parts):
        natural.index_add_(0, rows, cross)
        held[rows, number] = True
        group = (2 * group + held[:, number]).unique(return_inverse=True)[1]
    groups, identity = group.argsort(stable=True).split(torch.bincount(group).tolist()), torch.eye(rank)

    def solved(table: Tensor) -> Tensor:
        for rows in groups:
            precision = grams[held[rows[0]]].sum(0) + rank * identity.to(table)
            own = table.index_select(0, rows)
            many = len(rows) > rank  # a product is several times faster than a solve
            own = own @ precision.inverse() if many else torch.linalg.solve(precision, own, left=False)
            table.index_copy_(0, rows, own)
        return table

    means = solved(natural)
    for _ in range(_REWEIGHTINGS if weigh is not None else 0):
        weights, largest = weigh(unit(means)), means.new_zeros(num_codes)  # type: ignore[misc]
        for (rows, _, _), weight in zip(parts, weights, strict=True):
            largest[rows] = largest[rows].maximum(weight)
        slope = -rank * means
        for (rows, cross, gram), weight in zip(parts, weights, strict=True):  # at most 1, so steps converge
            slope.index_add_(0, rows, (weight / largest[rows])[:, None] * (cross - means[rows] @ gram))
        means = means + solved(slope)
    return unit(shards.total(means))


def source_directions(model: BoundModel, values: Values) -> Tensor:
    """The directions under any sources component.

    Unless it is the built-in one, they are the mode of the odd part of its log density. The mode of
    the whole would drift into directions that a code's sources do not cover.
    """
    model, sources = replace(model, integrated=False), model.specification.sources
    if type(sources) is Sources:
        with torch.no_grad():
            traced = model.trace(values, ["sources"]).values()
        sites = [site for site in traced if component_of(site) == "sources" and is_likelihood(site)]
        groups = sources.groups(model.data).values()
        parts: list[Any] = [
            (group.rows, *site["fn"].information(site["value"]))
            for group, site in zip(groups, sites, strict=True)
        ]

        def weigh(vectors: Tensor) -> list[Tensor]:
            weights = []
            for (rows, _, _), site in zip(parts, sites, strict=True):
                fitted, freedom = site["fn"], site["fn"].degrees_of_freedom
                distance = FactorLikelihood(vectors[rows], fitted.loadings, fitted.noise).squared_distance
                weights.append((freedom + fitted.event_shape[0]) / (freedom + distance(site["value"]).relu()))
            return weights

        return gaussian_directions(parts, model.data.num_codes, weigh if sources.degrees_of_freedom else None)
    density, rows = Density(model, values, ["sources"]), values["embeddings"]
    for _ in range(_STEPS):
        rows = unit(
            message(density, "embeddings", rows, False) + message(density, "embeddings", -rows, False)
        )
    return rows
