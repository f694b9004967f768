"""Where each code's own source rows point, before any cluster or pair has a say.

The direction is that of the mode of the sources' likelihood under a normal prior of unit expected length.
Without the prior, one concept would point different ways when seen through different sources.
"""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.distributions.transforms import identity_transform

from smile_pyro.distributions import FactorLikelihood, shards
from smile_pyro.distributions.conjugate import unit
from smile_pyro.inference.coordinates import Coordinates
from smile_pyro.inference.density import Density
from smile_pyro.inference.messages import message
from smile_pyro.inference.optimize import maximize
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sites import Site, component_of, is_likelihood, log_density

_REWEIGHTINGS, _STEPS = 6, 40


def source_directions(posterior: Posterior) -> Tensor:
    """The directions under any sources component; shape (codes, rank)."""
    with torch.no_grad():
        sites = factor_sites(posterior.trace(components=["sources"]))
    if sites is None:
        return optimized_directions(posterior)

    def weigh(vectors: Tensor) -> list[Tensor]:
        return [site["fn"].weights(site["value"], vectors[site["fn"].codes]) for site in sites]

    parts = [(site["fn"].codes, *site["fn"].information(site["value"])) for site in sites]
    heavy_tailed = any(site["fn"].degrees_of_freedom for site in sites)
    return gaussian_directions(parts, posterior.data.num_codes, weigh if heavy_tailed else None)


def factor_sites(sites: Mapping[str, Site]) -> list[Site] | None:
    """The sources' likelihood sites, if each is a `FactorLikelihood` that knows the codes of its rows."""
    rows = [site for site in sites.values() if is_likelihood(site) and component_of(site) == "sources"]
    has_hook = all(
        isinstance(site["fn"], FactorLikelihood) and site["fn"].codes is not None and site["mask"] is None
        for site in rows
    )
    return rows if has_hook else None


def optimized_directions(posterior: Posterior) -> Tensor:
    """The directions with no closed form, by L-BFGS from the posterior's vectors."""
    data, rows, power = posterior.data, posterior.values["embeddings"], posterior.power("sources")
    density = Density(posterior, ["sources"], lambda site: log_density(site) / power)
    strength = message(lambda each: density({"embeddings": each}), rows).norm(dim=1, keepdim=True)
    scales = {"embeddings": (strength + data.rank).rsqrt()}
    found = maximize(
        lambda values: density(values) - data.rank / 2 * values["embeddings"].square().sum(),
        Coordinates(posterior.values, {"embeddings": identity_transform}, scales),
        _STEPS,
        1e-5 * data.num_codes,
    )
    return unit(found["embeddings"])


def gaussian_directions(
    parts: Sequence[tuple[Tensor, Tensor, Tensor]],
    num_codes: int,
    weigh: Callable[[Tensor], list[Tensor]] | None = None,
) -> Tensor:
    """The directions in closed form, for Gaussian sources.

    Each part holds some codes' positions, their ``W' inv(noise) U`` and their ``W' inv(noise) W``. For heavy
    tails, `weigh` gives each part's rows a weight at some vectors, and the fit is reweighted.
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
