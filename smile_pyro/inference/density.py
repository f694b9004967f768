"""The traced log density as a function of some sites."""

from collections.abc import Callable, Collection, Mapping

import torch
from torch import Tensor

from smile_pyro.distributions import shards
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sites import Site, component_of, is_likelihood, log_density

Objective = Callable[[Mapping[str, Tensor]], Tensor]  # from the values of some sites to a number to maximise


class Density:
    """The log density of some components, as a function of some sites with the others at their values.

    Terms that turn out not to depend on those sites are left out from the second call on.

    Parameters
    ----------
    term : callable
        From a traced site to its contribution.
    """

    def __init__(
        self,
        posterior: Posterior,
        components: Collection[str] | None = None,
        term: Callable[[Site], Tensor] = log_density,
    ) -> None:
        self.posterior, self.components, self.term = posterior, components, term
        self._relevant: set[str] | None = None

    def __call__(self, changed: Mapping[str, Tensor]) -> Tensor:
        changed = shards.replicated(changed)
        sites = self.posterior.trace(changed, self.components)
        wanted = sites.keys() - self.posterior.held if self._relevant is None else self._relevant
        terms = {name: self.term(site) for name, site in sites.items() if name in wanted}
        terms = {name: term for name, term in terms.items() if term.requires_grad}
        if self._relevant is None:
            self._relevant = set(terms)
            # Labels that are summed out reach the likelihoods through the mixture.
            ran = {"mixture"} if self.components is None or "mixture" in self.components else set()
            self.components = ran | {component_of(sites[name]) for name in terms}
        return total(list(terms.values()), changed)


def total(terms: list[Tensor], changed: Mapping[str, Tensor]) -> Tensor:
    """The sum of some terms over all the processes. It can be differentiated even if none reads `changed`."""
    if not any(term.requires_grad for term in terms):
        terms = [*terms, next(iter(changed.values())).flatten()[:0].sum(dtype=torch.float64)]
    return shards.mean(torch.stack(terms).sum())


def gradient_of(value: Tensor, leaf: Tensor) -> Tensor:
    """The gradient of a number in one tensor: 0 if the number does not depend on it."""
    return torch.autograd.grad(value, leaf, materialize_grads=True)[0]


def by_component(posterior: Posterior, sites: Mapping[str, Site]) -> dict[str, Tensor]:
    """This process's log density of each component's likelihood, and of the ``priors`` of the free sites."""
    parts: dict[str, list[Tensor]] = {name: [] for name in [*posterior.components, "priors"]}
    for name, site in sites.items():
        if name not in posterior.held:
            parts[component_of(site) if is_likelihood(site) else "priors"].append(log_density(site))
    zero = posterior.data.tensor(0.0).double()
    return {name: torch.stack([zero, *each]).sum() for name, each in parts.items()}


def as_losses(parts: Mapping[str, Tensor]) -> dict[str, float]:
    """For a row of the history: minus each part of a log density, and their sum as ``objective``."""
    losses = {name: -float(shards.mean(part.detach())) for name, part in parts.items()}
    return {"objective": sum(losses.values())} | losses
