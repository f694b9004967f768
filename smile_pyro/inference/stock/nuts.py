"""One Markov chain on the joint density of the model: NUTS, and Metropolis steps for labels that need them.

A label that only the mixture reads is summed out exactly. One that a likelihood reads too, as similar pairs
do, is tied: it stays in the state of the chain.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from pyro.infer import NUTS
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.inference.density import by_component
from smile_pyro.inference.label_terms import label_log_likelihoods, unread_sites
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.stock.standardized import standardized
from smile_pyro.models.sites import Site, Values

_FIRST_STEP = 0.3
_DEEPEST_TREE = 7


class Draw(NamedTuple):
    """One state of a chain.

    Attributes
    ----------
    values : dict of Tensor
        The sampled sites, ``labels`` included.
    membership : Membership
        The labels given everything else in the state, under which they are independent.
    """

    values: Values
    membership: Membership
    diverging: bool
    step_size: float


def tied_labels(posterior: Posterior) -> Tensor:
    """Mask of the codes whose label is uncertain and cannot be summed out."""
    pattern = posterior.prior.pattern
    if posterior.power("mixture") != 1 or unread_sites(posterior):  # a power of a sum is no sum of powers
        return pattern.offsets.diff() > 1
    terms = [each.abs() for each in label_log_likelihoods(posterior, pattern).values()]
    return pattern.row_sum(sum(terms, torch.zeros_like(posterior.membership.probabilities))) > 0


class Chain:
    """A chain over `sites` and the labels. The model's other sites keep the posterior's values."""

    def __init__(self, posterior: Posterior, sites: Mapping[str, Site]) -> None:
        self.posterior, self.coordinates, self.tied = (
            posterior,
            standardized(posterior, sites),
            tied_labels(posterior),
        )
        self.labels = posterior.mixture().labels_given(posterior.values["embeddings"]).sample()

    def run(self, warmup: int, draws: int, target_acceptance: float) -> Iterator[Draw]:
        """Yield every state, the warm-up's included. The start is a standard deviation off the fit."""
        size = sum(origin.numel() for origin in self.coordinates.origin.values())
        state = {"offsets": torch.randn(size, dtype=torch.float64, device=self.labels.device)}
        kernel = NUTS(
            potential_fn=self._potential,
            step_size=_FIRST_STEP,
            adapt_mass_matrix=False,  # the coordinates are scaled, and drift in rotation would mislead
            target_accept_prob=target_acceptance,
            max_tree_depth=_DEEPEST_TREE,
        )
        kernel.initial_params = state
        kernel.setup(warmup)
        for number in range(-warmup, draws):
            state = kernel.sample(state)
            with torch.no_grad():
                values = self._values(state["offsets"])[0]
                membership = self._update_labels(values)
            if self.tied.any():
                kernel.clear_cache()
            diverging = number >= 0 and number in kernel.diagnostics()["divergences"]
            yield Draw(values | {"labels": self.labels}, membership, diverging, kernel.step_size)

    def _values(self, flat: Tensor) -> tuple[Values, Tensor]:
        return self.coordinates.with_jacobian(
            self.coordinates.split(flat.to(self.posterior.values["embeddings"]))
        )

    def _log_density(self, values: Values, labels: Tensor) -> Tensor:
        """The joint log density, summed over the labels that are not tied: p(V) is p(V, z) / p(z | V)."""
        parts = by_component(self.posterior, self.posterior.trace(values | {"labels": labels}))
        given = self.posterior.mixture(values).labels_given(values["embeddings"])
        return torch.stack(list(parts.values())).sum() - given.log_prob(labels)[~self.tied].sum()

    def _potential(self, state: Values) -> Tensor:
        values, extra = self._values(state["offsets"])
        return -self._log_density(values, self.labels) - extra

    def _update_labels(self, values: Values) -> Membership:
        """Draw each label given its vector. A tied one is only a proposal, which the pairs may refuse."""
        given = self.posterior.mixture(values).labels_given(values["embeddings"])
        proposed, labels = given.sample(), self.labels
        proposal_odds = given.log_prob(proposed) - given.log_prob(labels)
        density = None
        for code in (self.tied & (proposed != labels)).nonzero()[:, 0]:
            density = self._log_density(values, labels) if density is None else density
            candidate = labels.index_put((code,), proposed[code])
            moved = self._log_density(values, candidate)
            if torch.rand(()).log() < moved - density - proposal_odds[code]:
                labels, density = candidate, moved
        self.labels, pattern = torch.where(self.tied, labels, proposed), given.pattern
        chosen = (pattern.columns == self.labels[pattern.rows]).to(given.logits)
        return Membership(
            pattern, torch.where(self.tied[pattern.rows], chosen, pattern.softmax(given.logits))
        )
