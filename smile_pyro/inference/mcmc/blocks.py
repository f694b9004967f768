"""Metropolis moves of the labels and the mixture's sites, with every other site held.

A block is a code, or a cluster with its members. Its vectors turn with its label or centre, which they would
otherwise hold in place. Blocks that share no pair are independent, so one run of the likelihoods tests all
their proposals, each by its own terms.
"""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions.transforms import ExpTransform

from smile_pyro.distributions import VonMisesFisherMixture, shards
from smile_pyro.distributions.conjugate import carried
from smile_pyro.inference.collapsed import pull_of
from smile_pyro.inference.coordinates import transform_of
from smile_pyro.inference.directions import factor_sites
from smile_pyro.inference.label_terms import owners_of, terms_by_owner
from smile_pyro.inference.mcmc.evidence import Evidence
from smile_pyro.inference.mcmc.gibbs import (
    center_factor,
    center_messages,
    counted_members,
    drawn_labels,
    label_logits,
)
from smile_pyro.inference.mcmc.splits import changed_clusters, regrouped
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.labels import LabelPrior
from smile_pyro.models.sites import Site, Values, has_density, log_density
from smile_pyro.models.sizes import Sizes

_RANDOM_WALK = 2.4  # the best step in one dimension, in standard deviations


class Blocks:
    """A state, and the moves that change it.

    The moves leave out the terms that belong to no code or pair, and take the centres' prior as a message. So
    the caller accepts or refuses a whole `run` by what was left out (a surrogate transition; Liu, 2001).

    Parameters
    ----------
    state : Posterior
        Its values hold the labels too.
    sites : dict
        The trace of the model at that state.
    center_prior : Tensor, shape (clusters, rank)
        The natural parameters of the centres' prior.

    Attributes
    ----------
    values : dict of Tensor
    """

    def __init__(
        self,
        state: Posterior,
        sites: Mapping[str, Site],
        evidence: Evidence,
        center_prior: Tensor,
        sizes: Sizes | None,
    ) -> None:
        self._state, self._evidence, self._center_prior, self._sizes = state, evidence, center_prior, sizes
        self.values, self._mixture, self._power = dict(state.values), state.mixture(), state.power("mixture")
        self._sites = {name: site for name, site in sites.items() if has_density(site)}
        self._concentration_step = _concentration_step(state, sites)
        self._sources = factor_sites(sites) or []
        observed = {name: site for name, site in self._sites.items() if site["is_observed"]}
        self._owners = {
            name: ends for name, site in observed.items() if (ends := owners_of(site, state.data))
        }
        self._terms = {name: terms_by_owner(observed[name], ends) for name, ends in self._owners.items()}

    def run(self, passes: int, share: float) -> float:
        """Offer a `share` of the blocks a move in each pass, in a random order that makes the run reversible.

        Returns minus the log acceptance ratio of the terms that the moves leave out.
        """
        before, prior = self._omitted_terms(self._sites), self._state.prior
        moves = [self._move_labels, self._move_centers]
        moves += [self._move_concentration] if self._concentration_step else []
        moves += [self._move_sizes] if self._sizes else []
        moves += [self._regroup] if self._sizes and len(prior) > prior.num_anchored else []
        for _ in range(passes):
            for number in torch.randperm(len(moves)).tolist():
                moves[number](share)
        return before - self._omitted_terms(self._state.trace(self.values))

    def _omitted_terms(self, sites: Mapping[str, Site]) -> float:
        """The log density at the present values, less the part of it that the moves sample."""
        state, labels, pi = self._state, self.values["labels"], self._mixture.prior
        read = {*self._owners, *state.held, "embeddings", *(self._sizes.sites if self._sizes else ())}
        read |= {"concentration"} if self._concentration_step else set()
        rest = torch.stack([log_density(site) for name, site in sites.items() if name not in read]).sum()
        listed = pi.probabilities[pi.pattern.find(torch.arange(len(labels), device=labels.device), labels)]
        of_centers = (self._center_prior * self.values["centers"]).sum(dtype=torch.float64)
        of_labels = listed.log() - LabelPrior(state.prior, state.prior.shares_in(pi).values).log_total()
        return float(shards.mean(rest) - self._power * of_labels.sum(dtype=torch.float64) - of_centers)

    def _move_labels(self, share: float) -> None:
        state, mixture, old = self._state, self._mixture, self.values["labels"]
        codes, pattern = torch.arange(len(old), device=old.device), state.prior.pattern
        logits = label_logits(state, mixture, self._evidence)
        new, (chance, level) = drawn_labels(state, logits), state.data.by_name(self._uniform(len(old))).T
        offered = self._unlinked((new != old) & (chance < share), codes, chance)
        if offered.any():
            new = new.where(offered, old)
            entries = pattern.find(codes.expand(2, -1), torch.stack([old, new]))
            ratio = self._power * mixture.prior.probabilities[entries].log().diff(dim=0)[0]
            odds = logits[entries].diff(dim=0)[0]
            taken = self._test(mixture, new, codes, offered, ratio, odds + level.log())
            self.values["labels"] = new.where(taken, old)

    def _move_centers(self, share: float) -> None:
        labels, old = self.values["labels"], self.values["centers"]
        said = center_messages(self._state, self._mixture, labels, self._evidence)
        factor = center_factor(self._center_prior, labels, said)
        chance, level = self._uniform(len(old)).T
        offered = self._unlinked(chance < share, labels, chance)
        new = factor.sample().where(offered[:, None], old)
        ratio, odds = (((new - old) * each).sum(1) for each in (self._center_prior, factor.loc))
        moved = VonMisesFisherMixture(new, self._mixture.concentration, self._mixture.prior)
        taken = self._test(moved, labels, labels, offered, ratio, factor.concentration * odds + level.log())
        self._mixture.centers = self.values["centers"] = new.where(taken[:, None], old)

    def _move_sizes(self, share: float) -> None:
        if self._sizes is not None and torch.rand(()) < share:
            counts = counted_members(self._state, self._mixture, self.values["labels"])
            self.values |= self._sizes.redrawn(self.values, counts)
            self._mixture = self._state.mixture(self.values)

    def _move_concentration(self, share: float) -> None:
        """A random walk on the log scale, with all the codes as one block."""
        old, labels, prior = (
            self.values["concentration"],
            self.values["labels"],
            self._sites["concentration"]["fn"],
        )
        step = share * self._concentration_step * torch.randn_like(old)
        changed = {"concentration": old * step.exp()}
        ratio = (prior.log_prob(changed["concentration"]) - prior.log_prob(old) + step).view(1)
        moved, offered = self._state.mixture(self.values | changed), torch.ones_like(ratio, dtype=torch.bool)
        if self._test(moved, labels, torch.zeros_like(labels), offered, ratio, torch.rand_like(ratio).log()):
            self._mixture, self.values = moved, self.values | changed

    def _regroup(self, share: float) -> None:
        """Merge and split, with new centres. A block is a category.

        The proposal is reversible for a surrogate in which messages replace the likelihood. So the acceptance
        ratio is the true ratio over the surrogate's.
        """
        assert self._sizes is not None
        state, mixture, labels = self._state.with_values(self.values), self._mixture, self.values["labels"]
        said, counts = (
            center_messages(state, mixture, None, self._evidence),
            counted_members(state, mixture, labels),
        )
        if not (proposed := regrouped(state, self._sizes, counts, said, self._center_prior)):
            return
        block, category = state.prior.category, state.prior.cluster_category
        chance, level = self._uniform(state.prior.num_categories).T
        offered = self._unlinked(chance < share, block, chance)
        new_labels, centers = proposed["labels"].where(offered[block], labels), self.values["centers"]
        touched = changed_clusters(labels, new_labels)
        drawn = center_factor(self._center_prior, new_labels, said).sample()
        new_centers = centers.index_copy(0, touched, drawn[touched])

        zeros = torch.zeros_like(level)
        surrogate = zeros.index_add(0, block, (said * (new_centers[new_labels] - centers[labels])).sum(1))
        moved = VonMisesFisherMixture(new_centers, mixture.concentration, mixture.prior)
        taken = self._test(moved, new_labels, block, offered, zeros, surrogate + level.log())
        self.values |= {
            "labels": new_labels.where(taken[block], labels),
            "centers": new_centers.where(taken[category, None], centers),
            "sizes": proposed["sizes"].where(taken[category], self.values["sizes"]),
            "new_share": proposed["new_share"].where(taken, self.values["new_share"]),
        }
        self._mixture = state.mixture(self.values)

    def _test(
        self,
        mixture: VonMisesFisherMixture,
        labels: Tensor,
        block: Tensor,
        offered: Tensor,
        log_prior_ratio: Tensor,
        threshold: Tensor,
    ) -> Tensor:
        """Test each `offered` block, move the vectors of those that are accepted, and return which are.

        The proposal is a `mixture` and `labels`, and `block` gives each code's block. A block is accepted if
        its log density rises by more than its `threshold`. That rise is its `log_prior_ratio`, plus the terms
        of its vectors and its likelihoods.
        """
        state, old, is_moving = self._state, self.values["embeddings"], offered[block]
        priors = self._mixture.given(self.values["labels"]), mixture.given(labels)
        (start, width), (end, new_width) = (
            self._evidence.given(each.loc, pull_of(state, each)) for each in priors
        )
        new, log_jacobian = carried(old, start, end, new_width / width)
        new = new.where(is_moving[:, None], old)
        terms = self._terms_at({"labels": labels, "centers": mixture.centers, "embeddings": new})
        owner = {name: ends[0].where(is_moving[ends[0]], ends[-1]) for name, ends in self._owners.items()}
        by_code = old.new_zeros(len(old))
        for name, codes in owner.items():
            by_code.index_add_(0, codes, (terms[name] - self._terms[name]).to(old))
        by_code = shards.mean(by_code) + self._power * (priors[1].log_prob(new) - priors[0].log_prob(old))
        gains = log_prior_ratio.index_add(0, block, by_code + log_jacobian)

        taken = offered & (gains > threshold)
        has_moved = taken[block]
        self.values["embeddings"] = new.where(has_moved[:, None], old)
        self._terms = {name: terms[name].where(has_moved[owner[name]], self._terms[name]) for name in terms}
        return taken

    def _terms_at(self, changed: Values) -> Values:
        """The terms of each site that has owners. Sources that offer the hook need not be run again."""
        sites, vectors = {}, changed["embeddings"]
        if others := self._state.likelihoods[1 if self._sources else 0 :]:
            sites = self._state.trace(self.values | changed, others)
        for site in self._sources:
            sites[site["name"]] = {**site, "fn": site["fn"].at(vectors.index_select(0, site["fn"].codes))}
        return {name: terms_by_owner(sites[name], ends) for name, ends in self._owners.items()}

    def _unlinked(self, offered: Tensor, block: Tensor, order: Tensor) -> Tensor:
        """If an observed pair links two `offered` blocks, withdraw the later one in this `order`."""
        withdrawn = torch.zeros_like(order)
        for ends in (ends for ends in self._owners.values() if len(ends) == 2):
            first, second = block[ends[0]], block[ends[1]]
            is_clash = offered[first] & offered[second] & (first != second)
            withdrawn[first.where(order[first] > order[second], second)[is_clash]] = 1
        return offered & (shards.maximum(withdrawn) == 0)

    def _uniform(self, count: int) -> Tensor:
        return self._center_prior.new_empty(count, 2).uniform_()


def _concentration_step(state: Posterior, sites: Mapping[str, Site]) -> float:
    """The random walk's step: 0 unless the site ``concentration`` is sampled, and is one positive number."""
    scale = state.scales.get("concentration")
    if scale is None or scale.dim() or not isinstance(transform_of(sites["concentration"]), ExpTransform):
        return 0.0
    return _RANDOM_WALK * float(scale)
