"""One Markov chain on the joint density of the model: NUTS, and Metropolis steps for labels that need them.

A label that only the mixture reads is summed out exactly. Similar pairs tie labels to each other, so the sum
over those has no closed form, and the expected centre that a point estimate uses is not the model. Such
labels stay in the state of the chain.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from pyro.infer import NUTS
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.inference.density import Density
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.stock.coordinates import Coordinates
from smile_pyro.models.joint.bound import Site, Values, log_density
from smile_pyro.models.model import COMPONENTS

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


def tied_labels(estimate: Estimate) -> Tensor:
    """Mask of the codes whose label is uncertain and cannot be summed out."""
    mixture, vectors = estimate.mixture(), estimate.values["embeddings"]
    uncertain = estimate.prior.pattern.offsets.diff() > 1
    if estimate.model.weight("mixture") != 1:  # the power of a sum is not the sum of the powers
        return uncertain
    leaf = mixture.responsibilities(vectors).average(mixture.centers).detach().requires_grad_()
    model = replace(estimate.model, labeled=True)
    density = Density(model, estimate.values, COMPONENTS, membership=mixture.responsibilities(vectors))
    return uncertain & torch.autograd.grad(density({"code_centers": leaf}), leaf)[0].ne(0).any(1)


class Chain:
    """A chain over `sites` and the labels. The model's other sites keep the estimate's values."""

    def __init__(self, estimate: Estimate, sites: Mapping[str, Site]) -> None:
        self.estimate, self.model = estimate, replace(estimate.model, labeled=True)
        self.coordinates, self.tied = Coordinates(estimate, sites), tied_labels(estimate)
        self.labels = estimate.mixture().labels_given(estimate.values["embeddings"]).sample()

    def run(self, warmup: int, draws: int, target_acceptance: float) -> Iterator[Draw]:
        """Yield every state, the warm-up's included. The start is a standard deviation off the estimate."""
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
        origins = self.coordinates.origin
        parts = flat.to(self.estimate.values["embeddings"]).split([each.numel() for each in origins.values()])
        return self.coordinates(
            {name: part.view_as(origins[name]) for name, part in zip(origins, parts, strict=True)}
        )

    def _log_density(self, values: Values, labels: Tensor) -> Tensor:
        """The joint log density, summed over the labels that are not tied."""
        if not self.tied.any():
            membership = Membership.from_labels(labels, self.estimate.values["centers"])
            sites = self.model.trace(self.estimate.values | values, membership=membership)
        else:
            sites = self.model.trace(self.estimate.values | values | {"labels": labels})
            sites["labels"] = {**sites["labels"], "mask": self.tied}
        return torch.stack([log_density(site) for site in sites.values()]).sum()

    def _potential(self, state: Values) -> Tensor:
        values, extra = self._values(state["offsets"])
        return -self._log_density(values, self.labels) - extra

    def _update_labels(self, values: Values) -> Membership:
        """Draw each label given its vector. A tied one is only a proposal, which the pairs may refuse."""
        current = replace(self.estimate, values=self.estimate.values | values)
        given = current.mixture().labels_given(current.values["embeddings"])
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
