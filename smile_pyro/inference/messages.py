"""What the model says about a vector or a centre, read off the traced log density.

A message is the natural parameter h of the kernel ``exp(h'x)`` that matches some terms of the density near a
point on the sphere. So a component needs no update rule of its own.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smile_pyro.distributions.conjugate import row_dots
from smile_pyro.inference.density import Density, gradient_of
from smile_pyro.inference.optimize import PROBE_ANGLE
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sites import Site, Values, is_likelihood, log_density


def message(function: Callable[[Tensor], Tensor], rows: Tensor, order: Tensor | None = None) -> Tensor:
    """Match ``exp(h'x)`` to a log density near each row: the same gradient, and the same mean curvature.

    This is exact for a term that is linear in x, and for isotropic Gaussian sources. The curvature comes from
    finite differences along the same few axes in every row. If the density couples the rows, pass their
    `order`: each then moves with a random sign, so that the others' moves cancel.
    """

    def slope(points: Tensor) -> Tensor:
        leaf = points.detach().requires_grad_()
        gradient = gradient_of(function(leaf), leaf)
        return gradient.addcmul(row_dots(gradient, points)[:, None], points, value=-1)

    if not (gradient := slope(rows)).any():
        return gradient
    rank, generator = rows.shape[-1], torch.Generator().manual_seed(0)
    count = rank if rank <= 8 else 2 if rank > 64 else 4
    axes = torch.linalg.qr(torch.randn(rank, count, generator=generator, dtype=torch.float64))[0].T.to(rows)
    bend, weight = rows.new_zeros(2, len(rows))
    for axis in axes:
        probe = axis.addcmul((rows @ axis)[:, None], rows, value=-1)
        if order is not None:
            probe *= (2 * torch.randint(2, (len(rows), 1), generator=generator) - 1).to(rows)[order]
        moved = slope(normalize(rows.add(probe, alpha=PROBE_ANGLE), dim=-1))
        bend += (row_dots(gradient, probe) - row_dots(moved, probe)) / PROBE_ANGLE
        weight += row_dots(probe, probe)
    return gradient.addcmul_((bend / weight)[:, None], rows)


class Messages:
    """The messages at a posterior's values, in nats. Each is read when needed, and the sums are kept.

    In a held space, a code's sources pin some directions down far better than others, and a kernel that is
    matched at its fitted vector would point at its own cluster. There the messages are read at the codes'
    `directions`, which no cluster has moved.
    """

    def __init__(
        self,
        posterior: Posterior,
        at_directions: bool | None = None,
        coupled: bool = True,
        only: Sequence[str] | None = None,
    ) -> None:
        self._likelihoods = posterior.likelihoods if only is None else only
        self.posterior, self.order = posterior, posterior.data.name_order if coupled else None
        held = not posterior.specification.learn_loadings and posterior.method != "composite"
        self._directions = (
            posterior.directions if (held if at_directions is None else at_directions) else None
        )
        self.at_vectors = self._directions is None

    @property
    def to_vectors(self) -> Values:
        """By likelihood, what it says of each vector; shape (codes, rank). The silent ones are left out."""
        posterior, found = self.posterior, {}
        at = posterior.values["embeddings"] if self._directions is None else self._directions
        for name in self._likelihoods:
            density = Density(posterior, [name])
            said = message(lambda rows: density({"embeddings": rows}), at, self.order)  # noqa: B023
            if said.any() or name == "sources":
                found[name] = said / posterior.unit if posterior.method == "composite" else said
        if self._directions is not None and "sources" in found:
            found["sources"] = at * found["sources"].norm(dim=1, keepdim=True)
        return found

    @cached_property
    def evidence(self) -> Tensor:
        """What all the likelihoods together say of each vector."""
        return sum(self.to_vectors.values(), torch.zeros_like(self.posterior.values["embeddings"]))

    @cached_property
    def center_prior(self) -> Tensor:
        """What its prior says of each centre; shape (clusters, rank)."""

        def prior(site: Site) -> Tensor:
            return site["value"].new_zeros(()) if is_likelihood(site) else log_density(site)

        density = Density(self.posterior, ["mixture"], prior)
        return message(lambda rows: density({"centers": rows}), self.posterior.values["centers"])

    @cached_property
    def to_centers(self) -> Tensor:
        """What its prior and the likelihoods say of each centre: all but its members' vectors."""
        centers, density = (
            self.posterior.values["centers"],
            Density(self.posterior, self.posterior.likelihoods),
        )
        order = torch.arange(len(centers), device=centers.device)
        return self.center_prior + message(lambda rows: density({"centers": rows}), centers, order)
