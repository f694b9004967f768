"""Blocked Gibbs sampling of the labels, the centres and the sizes, with kernels in place of the data.

The vectors are integrated out, and every other site is held. These conditionals are approximate. A chain
takes them as proposals and tests them. `gibbs_run` does not, and so costs a fraction as much.
"""

import torch
from torch import Tensor

from smile_pyro.distributions import VonMisesFisher, VonMisesFisherMixture
from smile_pyro.distributions.bessel import log_normalizer
from smile_pyro.distributions.conjugate import gain, log_overlap, unit
from smile_pyro.distributions.mixture import SparseCategorical
from smile_pyro.distributions.particles import take
from smile_pyro.inference.collapsed import TINY, pull_of
from smile_pyro.inference.label_terms import label_log_likelihoods
from smile_pyro.inference.mcmc.evidence import Evidence, Quadratic
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sizes import Sizes

_MOST_ENTRIES = 5_000_000  # listed labels that all the sweeps of one run may weigh


def affordable_sweeps(posterior: Posterior, wanted: int) -> int:
    """How many sweeps a run makes. With every cluster anchored nothing needs parting, and one is enough."""
    prior = posterior.prior
    return max(1, min(wanted, _MOST_ENTRIES // len(prior.pattern))) if len(prior) > prior.num_anchored else 1


def gibbs_run(posterior: Posterior, sweeps: int) -> tuple[Tensor, Posterior]:
    """Each sweep's labels, shape (sweeps, codes), and the posterior with the last labels, centres and sizes.

    What the likelihoods say of each label directly is read once, at the start.
    """
    messages, sizes = Messages(posterior, only=posterior.likelihoods[1:]), sizes_hook(posterior)
    evidence = Evidence(Quadratic.of_sources(posterior), messages.evidence)
    direct = sum(label_log_likelihoods(posterior, posterior.prior.pattern).values())
    values, mixture, draws = dict(posterior.values), posterior.mixture(), []
    for _ in range(affordable_sweeps(posterior, sweeps)):
        labels = values["labels"] = drawn_labels(
            posterior, label_logits(posterior, mixture, evidence) + direct
        )
        factor = center_factor(
            messages.to_centers, labels, center_messages(posterior, mixture, labels, evidence)
        )
        mixture.centers = values["centers"] = factor.sample()
        if sizes is not None:
            values |= sizes.redrawn(values, counted_members(posterior, mixture, labels))
            mixture = posterior.mixture(values)
        draws.append(labels)
    return torch.stack(draws), posterior.with_values(values)


def label_logits(posterior: Posterior, mixture: VonMisesFisherMixture, evidence: Evidence) -> Tensor:
    """The log-odds of each listed label, given the centres."""
    pattern, rank, pull = mixture.prior.pattern, posterior.data.rank, pull_of(posterior, mixture)
    cosines = evidence.cosines(pattern, mixture.centers, pull.median())
    strength, pull = take(evidence.strength, pattern.rows), mixture.per_entry(pull)
    peak = mixture.per_entry(log_normalizer(mixture.concentration.double(), rank) + mixture.concentration)
    log_prior = mixture.prior.probabilities.clamp(min=TINY).log() + peak.to(cosines)
    return posterior.power("mixture") * log_prior + log_overlap(strength, pull, cosines, rank)


def drawn_labels(posterior: Posterior, logits: Tensor) -> Tensor:
    """A label for each code, from the log-odds of those on its list."""
    pattern, levels = posterior.prior.pattern, torch.rand(posterior.data.num_codes, device=logits.device)
    return pattern.columns[SparseCategorical(pattern, logits).entries_at(posterior.data.by_name(levels))]


def center_messages(
    posterior: Posterior, mixture: VonMisesFisherMixture, labels: Tensor | None, evidence: Evidence
) -> Tensor:
    """Each code's message to its centre, as a natural parameter. With no `labels`, to a typical centre."""
    pull = pull_of(posterior, mixture)
    pull = pull.median() if labels is None or pull.numel() == 1 else pull[labels]
    return gain(pull, evidence.strength, posterior.data.rank)[:, None] * evidence.natural


def center_factor(others: Tensor, labels: Tensor, said: Tensor) -> VonMisesFisher:
    """The centres' conditional, from their members' messages and the natural parameters of `others`."""
    natural = others.index_add(0, labels, said)
    return VonMisesFisher(unit(natural), natural.norm(dim=1))


def sizes_hook(posterior: Posterior) -> Sizes | None:
    """The mixture's Gibbs step for its sizes, if it offers one and the user has not changed their priors."""
    sites = posterior.trace(components=["mixture"]).values()
    hook = next((site["infer"]["gibbs_step"] for site in sites if "gibbs_step" in site["infer"]), None)
    return hook if hook and posterior.specification.priors.keys().isdisjoint(hook.sites) else None


def counted_members(posterior: Posterior, mixture: VonMisesFisherMixture, labels: Tensor) -> Tensor:
    """Count, by cluster, the codes whose labels came from the clusters' shares.

    The label of a code with a soft prior may have come from that prior instead, so its origin is drawn.
    """
    prior = posterior.prior
    entries = prior.pattern.find(torch.arange(len(labels), device=labels.device), labels)
    by_share = prior.remainder * prior.shares_in(mixture.prior).values[labels]
    chance = by_share / mixture.prior.probabilities[entries]
    counted = posterior.data.by_name(torch.rand_like(chance)) < chance
    return posterior.power("mixture") * torch.bincount(labels[counted], minlength=len(prior)).to(chance)
