"""Blocked Gibbs sampling of the labels, the centres and the shares, with the messages in place of the data.

Every other site is held, and so is what the likelihoods say of each label directly. That makes it
approximate. But a sweep costs a small fraction of a chain's, and it takes a hundred sweeps to part two codes
that a fit has joined because they happen to lie close.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Gamma

from smile_pyro.distributions import Membership, VonMisesFisher, VonMisesFisherMixture
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.mixture import SparseCategorical
from smile_pyro.inference.collapsed import Centers, pull_of
from smile_pyro.inference.directions import source_directions
from smile_pyro.inference.label_terms import label_log_likelihoods
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.variational.rounds import label_logits
from smile_pyro.models.prior import ClusterPrior

_MOST_ENTRIES = 5_000_000  # listed labels that all the sweeps of one run may weigh


def affordable_sweeps(posterior: Posterior, wanted: int) -> int:
    """How many sweeps a run makes. With every cluster anchored nothing needs parting, and one is enough."""
    prior = posterior.prior
    return max(1, min(wanted, _MOST_ENTRIES // len(prior.pattern))) if len(prior) > prior.num_anchored else 1


def gibbs_run(posterior: Posterior, sweeps: int, at_directions: bool = True) -> tuple[Tensor, Tensor]:
    """From the posterior's values: each sweep's labels, shape (sweeps, codes), and the last centres.

    The messages are read at the codes' directions, since at its vector a code's favours the cluster that it
    is in. Without `at_directions` they are read there, which is more accurate if many pairs pin it down.
    """
    prior, mixture = posterior.prior, posterior.mixture()
    messages = Messages(replace(posterior, directions=source_directions(posterior)), at_directions)
    direct = sum(label_log_likelihoods(posterior, prior.pattern).values())
    centers, sizes, draws = mixture.centers, _prior_of_sizes(posterior), []
    for _ in range(affordable_sweeps(posterior, sweeps)):
        draws.append(
            drawn_labels(posterior, label_logits(posterior, mixture, messages.evidence, centers) + direct)
        )
        centers = center_factor(
            posterior, mixture, draws[-1], messages.evidence, messages.to_centers
        ).sample()
        if sizes is not None:
            mixture.prior = _redrawn_shares(prior, mixture.prior, sizes, draws[-1])
    return torch.stack(draws), centers


def _prior_of_sizes(posterior: Posterior) -> Gamma | None:
    """The prior of the site ``sizes``, if the mixture has one and it is conjugate."""
    site = posterior.free_sites(["mixture"]).get("sizes")
    family = getattr(site and site["fn"], "base_dist", None)
    return family if isinstance(family, Gamma) and family.batch_shape == (len(posterior.prior),) else None


def _redrawn_shares(prior: ClusterPrior, pi: Membership, family: Gamma, labels: Tensor) -> Membership:
    """Draw the sizes given the labels. The anchored clusters keep their total share."""
    sizes = Gamma(family.concentration.index_add(0, labels, prior.remainder), 1.0).sample()
    kept = prior.sides(prior.shares_in(pi).values) / prior.sides(sizes)
    return prior(sizes * kept.flatten()[prior.side], sizes)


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
