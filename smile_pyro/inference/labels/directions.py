"""Where each code's own source rows point, before any cluster or pair has a say."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from smile_pyro.distributions import shards
from smile_pyro.inference.density import Density, message, unit
from smile_pyro.models import Sources
from smile_pyro.models.bound import BoundModel, Values, component_of, is_likelihood

_STEPS = 4


def gaussian_directions(parts: Sequence[tuple[Tensor, Tensor, Tensor]], num_codes: int) -> Tensor:
    """The direction of each vector's posterior mean under a normal prior of unit expected length.

    Each part holds some codes' positions, their ``W' inv(noise) U`` and their ``W' inv(noise) W``. Without
    the latter, one concept would point different ways when seen through different sources.
    """
    rank, grams = len(parts[0][2]), torch.stack([gram for _, _, gram in parts])
    natural = parts[0][1].new_zeros(num_codes, rank)
    held = parts[0][0].new_zeros(num_codes, len(parts), dtype=torch.bool)
    group = parts[0][0].new_zeros(num_codes)
    for number, (rows, cross, _) in enumerate(parts):
        natural.index_add_(0, rows, cross)
        held[rows, number] = True
        group = (2 * group + held[:, number]).unique(return_inverse=True)[1]
    for rows in group.argsort(stable=True).split(torch.bincount(group).tolist()):
        precision = grams[held[rows[0]]].sum(0) + rank * torch.eye(rank).to(natural)
        natural[rows] = torch.linalg.solve(precision, natural[rows], left=False)
    return unit(shards.total(natural))


def source_directions(model: BoundModel, values: Values) -> Tensor:
    """The directions under any sources component.

    Unless it is the built-in Gaussian one, they are the mode of the odd part of its log density. The mode of
    the whole would drift into directions that a code's sources do not cover.
    """
    model, sources = replace(model, integrated=False), model.specification.sources
    if type(sources) is Sources and sources.degrees_of_freedom is None:
        with torch.no_grad():
            traced = model.trace(values, ["sources"]).values()
        sites = [site for site in traced if component_of(site) == "sources" and is_likelihood(site)]
        groups = sources.groups(model.data).values()
        parts: list[Any] = [
            (group.rows, *site["fn"].information(site["value"]))
            for group, site in zip(groups, sites, strict=True)
        ]
        return gaussian_directions(parts, model.data.num_codes)
    density, rows = Density(model, values, ["sources"]), values["embeddings"]
    for _ in range(_STEPS):
        rows = unit(
            message(density, "embeddings", rows, False) + message(density, "embeddings", -rows, False)
        )
    return rows
