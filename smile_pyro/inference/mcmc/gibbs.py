"""Blocked Gibbs sampling of the labels, the centres and the sizes, with kernels in place of the data.

The vectors are integrated out, learned loadings are refitted, and every other site is held. These
conditionals are approximate. A chain takes them as proposals and tests them. `gibbs_run` does not, and so
costs far less.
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
from smile_pyro.inference.mcmc.splits import changed_clusters, regrouped
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.labels import LabelPrior
from smile_pyro.models.sites import Values
from smile_pyro.models.sizes import Sizes

_REFRESH_EVERY = 10  # sweeps
_MOST_REGROUPINGS = 10  # before each refresh
_MOST_ENTRIES = 5_000_000  # listed labels that all the sweeps of one run may weigh


def affordable_sweeps(posterior: Posterior, wanted: int) -> int:
    """How many sweeps a run makes. With every cluster anchored nothing needs parting, and one is enough."""
    prior = posterior.prior
    return max(1, min(wanted, _MOST_ENTRIES // len(prior.pattern))) if len(prior) > prior.num_anchored else 1


def gibbs_run(posterior: Posterior, sweeps: int) -> tuple[Tensor, Posterior]:
    """Each sweep's labels, shape (sweeps, codes), and the posterior at the last sweep."""
    sampler, draws = _Gibbs(posterior), []
    for number in range(affordable_sweeps(posterior, sweeps)):
        if number and number % _REFRESH_EVERY == 0:
            sampler.regroup()
            sampler.refit_loadings()
            sampler.refresh_label_terms()
        sampler.sweep()
        draws.append(sampler.state.values["labels"])
    return torch.stack(draws), sampler.state


class _Gibbs:
    """The state of a run, with the kernels that stand for the data. Refreshing those costs several sweeps."""

    def __init__(self, posterior: Posterior) -> None:
        self.state, self._mixture, self._sizes = posterior, posterior.mixture(), sizes_hook(posterior)
        self._messages, sources = (
            Messages(posterior, only=posterior.likelihoods[1:]),
            Quadratic.leave_one_out(posterior),
        )
        self._evidence = Evidence(sources or Quadratic.of_sources(posterior), self._messages.evidence)
        self._learns_loadings = sources is not None
        self.refresh_label_terms()

    def refresh_label_terms(self) -> None:
        """Read what the pairs, and any other likelihood, say of each label and each centre directly."""
        pattern = self.state.prior.pattern
        silent = self._evidence.strength.new_zeros(len(pattern))
        self._label_terms = sum(label_log_likelihoods(self.state, pattern).values(), silent)
        self._to_centers = Messages(self.state).to_centers

    def refit_loadings(self) -> None:
        """Draw the vectors, and let the loadings follow them."""
        if not self._learns_loadings:
            return
        own = self._mixture.given(self.state.values["labels"])
        mode, width = self._evidence.given(own.loc, pull_of(self.state, own))
        vectors = unit(mode + width[:, None] * self.state.data.by_name(torch.randn_like(mode)))
        if sources := Quadratic.leave_one_out(self.state.with_values({"embeddings": vectors})):
            self._evidence = Evidence(sources, self._messages.evidence)

    def sweep(self) -> None:
        """Draw the labels, the centres and the sizes."""
        labels = drawn_labels(
            self.state, label_logits(self.state, self._mixture, self._evidence) + self._label_terms
        )
        self._set({"labels": labels})
        self._draw_centers()
        if self._sizes is not None:
            self._set(
                self._sizes.redrawn(self.state.values, counted_members(self.state, self._mixture, labels))
            )

    def regroup(self) -> None:
        """Merge and split clusters, unless each has a concentration of its own, which would not follow."""
        prior, center_prior = self.state.prior, self._messages.center_prior
        if self._sizes is None or self._mixture.concentration.numel() > 1:
            return
        said = center_messages(self.state, self._mixture, None, self._evidence)
        for _ in range(min(len(prior) - prior.num_anchored, _MOST_REGROUPINGS)):
            labels = self.state.values["labels"]
            counts = counted_members(self.state, self._mixture, labels)
            if moved := regrouped(self.state, self._sizes, counts, said, center_prior, self._label_terms):
                # What was read of these codes and clusters no longer holds.
                touched = changed_clusters(labels, moved["labels"])
                self._to_centers = self._to_centers.index_copy(0, touched, center_prior[touched])
                self._label_terms = self._label_terms.masked_fill(
                    (moved["labels"] != labels)[prior.pattern.rows], 0
                )
                self._set(moved)
        self._draw_centers()

    def _draw_centers(self) -> None:
        labels = self.state.values["labels"]
        said = center_messages(self.state, self._mixture, labels, self._evidence)
        self._mixture.centers = center_factor(self._to_centers, labels, said).sample()
        self._set({"centers": self._mixture.centers})

    def _set(self, values: Values) -> None:
        self.state = self.state.with_values(values)
        if "sizes" in values:
            self._mixture = self.state.mixture()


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
    """Count, by cluster, the draws from the clusters' shares that gave these labels.

    The label of a code with a soft prior may have come from that prior instead, so its origin is drawn. So
    are the draws that were rejected for being ruled out.
    """
    prior, power = posterior.prior, posterior.power("mixture")
    shares = prior.shares_in(mixture.prior).values
    entries = prior.pattern.find(torch.arange(len(labels), device=labels.device), labels)
    by_share = prior.remainder * shares[labels]
    chance = by_share / mixture.prior.probabilities[entries]
    counted = posterior.data.by_name(torch.rand_like(chance)) < chance
    members = torch.bincount(labels[counted], minlength=len(prior)).to(chance)
    return power * members + LabelPrior(prior, shares).rejections(power, posterior.data.name_order)
