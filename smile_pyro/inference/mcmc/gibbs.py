"""Blocked Gibbs sampling of the labels and the centres, with the messages in place of the data.

Every other site is held, and so is what the likelihoods say of each label directly. That makes it approximate.
But a sweep costs a small fraction of a chain's, and it takes a hundred sweeps to part two codes that a fit has
joined because they happen to lie close.
"""

import torch
from torch import Tensor

from smile_pyro.distributions import Membership, VonMisesFisher, VonMisesFisherMixture
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.mixture import SparseCategorical
from smile_pyro.inference.collapsed import Centers, pull_of
from smile_pyro.inference.label_terms import label_log_likelihoods
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.variational.rounds import label_logits

_MOST_ENTRIES = 5_000_000  # listed labels that all the sweeps of one run may weigh


def gibbs_run(posterior: Posterior, messages: Messages, sweeps: int) -> tuple[Tensor, Tensor]:
    """Start at the posterior's values. Returns each sweep's labels, shape (sweeps, codes), and the last centres.

    With every cluster anchored there is nothing to part, and one sweep is made.
    """
    prior, mixture = posterior.prior, posterior.mixture()
    direct = sum(label_log_likelihoods(posterior, prior.pattern).values())
    sweeps = min(sweeps, _MOST_ENTRIES // len(prior.pattern)) if len(prior) > prior.num_anchored else 1
    centers, draws = mixture.centers, []
    for _ in range(max(sweeps, 1)):
        draws.append(drawn_labels(posterior, label_logits(posterior, mixture, messages.evidence, centers) + direct))
        centers = center_factor(posterior, mixture, draws[-1], messages.evidence, messages.to_centers).sample()
    return torch.stack(draws), centers


def drawn_labels(posterior: Posterior, logits: Tensor) -> Tensor:
    """A label for each code, from the log-odds of those on its list."""
    pattern, levels = posterior.prior.pattern, torch.rand(posterior.data.num_codes, device=logits.device)
    return pattern.columns[SparseCategorical(pattern, logits).entries_at(posterior.data.by_name(levels))]


def center_factor(
    posterior: Posterior, mixture: VonMisesFisherMixture, labels: Tensor, evidence: Tensor, others: Tensor
) -> VonMisesFisher:
    """What their members' `evidence`, and some `others`, say of the centres."""
    members = Membership.from_labels(labels, others)
    natural = Centers.given(members, evidence, pull_of(posterior, mixture), others).natural
    return VonMisesFisher(unit(natural), natural.norm(dim=1))
