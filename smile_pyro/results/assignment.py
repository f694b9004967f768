"""Place new codes in a fitted space. The fit stays as it is, and each code is judged alone."""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions import Membership
from smile_pyro.distributions.bessel import mean_resultant
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.search import nearest
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.inference.collapsed import TINY, Centers
from smile_pyro.inference.label_terms import label_log_likelihoods
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.start.concepts import named_centers
from smile_pyro.inference.start.seeding import cluster_centers
from smile_pyro.inference.variational.rounds import with_mean_vectors
from smile_pyro.matching import vocabulary
from smile_pyro.matching.cases import OPEN
from smile_pyro.matching.features import Reference, with_source_features
from smile_pyro.matching.matched import for_new_codes
from smile_pyro.matching.probabilities import label_terms, with_candidates
from smile_pyro.matching.terms import against_the_rest, common_concentration, relative_shares, with_terms
from smile_pyro.models import Mixture
from smile_pyro.models.prior import SHORTLIST, ClusterPrior, Shares
from smile_pyro.models.sites import Values
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.new_codes import observed, renumbered_prior

_DIFFUSE = (
    1e-6  # of the usual concentration, for a cluster that stands for any concept that the fit has not seen
)
_POINT = 1e-3  # the scale of a centre that has no spread


def assign(fitted: Estimate, dataset: Dataset) -> Estimate:
    """Estimate the vectors and the labels of the codes of `dataset`.

    Codes that fit no cluster, the strays, are found in a first pass, and get clusters of their own in a
    second.
    """
    judge = (_ByPosterior if fitted.matching is None else _ByMatcher)(observed(fitted, dataset), fitted)
    placed = judge.place(torch.zeros_like(judge.prior.anchor, dtype=torch.bool))
    strays = judge.strays(placed)
    return judge.place(strays) if strays.any() else placed


class _Judge:
    """What both ways of judging share. The fitted clusters come first, and any that are opened after them."""

    def __init__(self, new: Estimate, fitted: Estimate) -> None:
        assert new.directions is not None
        self.new, self.fitted, self.directions = new, fitted, new.directions
        self.messages = Messages(new, at_directions=fitted.matching is not None, coupled=False).to_vectors
        self.centers, self.prior = fitted.values["centers"], fitted.prior
        self.concentration = new.values["cluster_concentration"].expand(len(self.centers))
        self.scales = fitted.scales.get("centers", torch.full_like(self.concentration, _POINT))
        self.numbers = torch.arange(len(self.centers), device=self.centers.device)  # in the fit, or -1

    def opened(self, wanted: Tensor, strays: Tensor, usual: float) -> tuple[ClusterPrior, Tensor]:
        """Add to the category of each `wanted` code a clustering of its `strays`, or else one cluster.

        `usual` is the mean cosine between synonyms. Half of them lie further apart, so a group reaches beyond
        it.
        """
        prior, centers, categories = self.prior, [self.centers], [self.prior.category[:0]]
        for category in prior.category[wanted].unique():
            members = prior.category == category
            if len(points := self.directions[members & strays]):
                centers.append(cluster_centers(points, _count_groups(points, max(usual, 0) ** 1.5)))
            else:
                centers.append(unit(self.directions[members].sum(0, keepdim=True)))
            categories.append(category.expand(len(centers[-1])))
        return prior.with_new_clusters(torch.cat(categories)), torch.cat(centers)

    def direct_terms(self, tried: Pattern) -> Values:
        """What the user's likelihoods say of the labels. They say nothing of a cluster the fit lacks."""
        numbers = torch.cat([self.numbers, self.numbers.new_full((tried.shape[1] - len(self.numbers),), -1)])
        known = numbers[tried.columns] >= 0
        fitted = Pattern(
            tried.rows[known], numbers[tried.columns[known]], (tried.shape[0], len(self.fitted.prior))
        )
        terms = label_log_likelihoods(self.new, fitted, likelihoods=self.new.likelihoods[1:])
        return {
            name: each.new_zeros(len(tried)).masked_scatter(known, against_the_rest(fitted, each))
            for name, each in terms.items()
        }

    def finish(self, prior: ClusterPrior, centers: Tensor, ratio: float, terms: Values) -> Estimate:
        """The estimate under a plain mixture. Opened clusters have `ratio` times the concentration."""
        usual, added = self.concentration.mean(), len(centers) - len(self.centers)
        concentration = torch.cat([self.concentration, (ratio * usual).expand(added)])
        values = {"centers": centers, "concentration": usual, "concentration_ratio": concentration / usual}
        values |= {"concentration_scale": torch.ones_like(usual), "cluster_concentration": concentration}
        model = self.new.specification
        priors = {name: each for name, each in model.priors.items() if name not in values}
        estimate = replace(
            self.new.with_values(values).with_data(prior=prior),
            specification=model.replace(
                mixture=Mixture("per_cluster", "even"),
                likelihoods={},
                priors=priors,
                weights={name: self.new.power(name) for name in ("sources", "mixture")},
            ),
            label_logits=torch.stack(list(terms.values())).sum(0),
            terms=terms,
            evidence=torch.stack(list(self.messages.values())).sum(0),
            scales=self.fitted.scales | {"centers": torch.cat([self.scales, usual.rsqrt().expand(added)])},
        )
        return with_mean_vectors(estimate)  # type: ignore[return-value]


class _ByPosterior(_Judge):
    """The posterior predictive of the generative model, with one fresh cluster on each code's list.

    A fresh cluster's share is Good and Turing's: that of the clusters of one code, and one more.
    """

    def __init__(self, new: Estimate, fitted: Estimate) -> None:
        super().__init__(new, fitted)
        self.prior = renumbered_prior(new, fitted.prior, self.centers, fitted.data.dataset)

    def strays(self, placed: Estimate) -> Tensor:
        return placed.likeliest >= len(self.prior)

    def place(self, strays: Tensor) -> Estimate:
        pattern, probabilities = self.fitted.membership
        sizes, category, first = (
            pattern.column_sum(probabilities),
            self.prior.cluster_category,
            len(self.prior),
        )
        unseen = torch.bincount(category, ((sizes - 1).abs() < 0.5).to(sizes)).to(sizes) + 1
        totals = torch.bincount(category, sizes + 1).to(sizes) + unseen
        listed = self.prior.shortlisted(self.directions, self.centers, 2 * SHORTLIST)(
            (sizes + 1) / totals[category]
        )

        spreads = torch.stack([self.concentration.mean(), self.messages["sources"].norm(dim=1).median()])
        usual = float(mean_resultant(spreads, self.centers.shape[1]).prod()) ** 2
        prior, centers = self.opened(torch.ones_like(strays), strays, usual)
        rows = prior.remainder.nonzero()[:, 0]
        groups = prior.category[rows], prior.cluster_category[first:]
        fresh = first + nearest(self.directions[rows], centers[first:], 1, *groups)[1][:, 0]
        ends = torch.cat([listed.pattern.rows, rows]), torch.cat([listed.pattern.columns, fresh])
        pattern, entry = Pattern.merge(*ends, prior.given.pattern.shape)
        chances = torch.cat([listed.probabilities, prior.remainder[rows] * (unseen / totals)[groups[0]]])[
            entry.argsort()
        ]
        prior = replace(prior, given=Membership(pattern, chances), remainder=prior.remainder * 0)

        natural = torch.cat([self.centers / self.scales.square()[:, None], 0 * centers[first:]])
        concentration = torch.cat(
            [self.concentration, self.concentration.mean().expand(len(centers) - first)]
        )
        terms = Centers(natural, concentration).terms(pattern, self.messages, self.direct_terms(pattern))
        terms["sources"] = terms["sources"] * self.fitted.values.get("power/sources", 1.0)  # of format 2
        return self.finish(prior, centers, _DIFFUSE, {"mixture": chances.clamp(min=TINY).log()} | terms)


class _ByMatcher(_Judge):
    """The matcher, with weights for a code that has no pairs and no unanchored neighbours."""

    def __init__(self, new: Estimate, fitted: Estimate) -> None:
        super().__init__(new, fitted)
        assert fitted.matching is not None and fitted.directions is not None
        self.natural, self.shares, study = (
            fitted.matching.centers,
            fitted.matching.shares,
            fitted.data.dataset,
        )
        reference = Reference(fitted.directions, fitted.prior)
        self.usual = float(reference.usual_cosine)
        if study.vocabulary is None:
            self.prior = renumbered_prior(new, self.prior, self.centers, fitted.data.dataset)
            rows = (self.prior.anchor < 0).nonzero()[:, 0]
            cases = reference.new_cases(self.directions[rows], self.prior.category[rows], rows, OPEN)
            self.cases = with_source_features(cases, fitted.data, new.data)
        else:
            matches = vocabulary.match(study, new.data.dataset)
            self._add_concepts(
                vocabulary.listed_concepts(matches, new.data.dataset).index.union(
                    new.data.dataset.anchors.unique()
                )
            )
            self.prior = renumbered_prior(new, self.prior, self.centers, fitted.data.dataset)
            cases = vocabulary.as_cases(matches, new.data, self.prior)
            self.cases = cases[self.prior.anchor[cases.codes] < 0]
        self.model = for_new_codes(
            fitted.matching.model, self.cases, new.likelihoods, fitted.values["cluster_concentration"]
        )
        groups = self.prior.category, self.prior.cluster_category[self.prior.num_anchored :]
        self.closest = nearest(self.directions, self.centers[self.prior.num_anchored :], 1, *groups)[0][:, 0]

    def _add_concepts(self, wanted: pd.Index) -> None:
        """Insert the concepts that the fit lacks after its own, each at the centre that its names give it."""
        prior, first = self.prior, self.prior.num_anchored
        assert prior.concepts is not None
        added = wanted.difference(prior.names)
        named = named_centers(self.fitted, added)

        def insert(old: Tensor, new: Tensor) -> Tensor:
            return torch.cat([old[:first], new.expand(len(added), *old.shape[1:]), old[first:]])

        self.prior = replace(
            prior,
            names=prior.names[:first].append([added, prior.names[first:]]),
            cluster_category=insert(prior.cluster_category, prior.cluster_category[0]),
            num_anchored=first + len(added),
            concepts=torch.cat([prior.concepts, named]),
        )
        self.centers, self.natural = insert(self.centers, unit(named)), insert(self.natural, named)
        self.scales = insert(self.scales, named.norm(dim=1).clamp(min=1).rsqrt())
        self.shares, self.numbers = (
            insert(self.shares, self.shares[:first].mean()),
            insert(self.numbers, -self.numbers.new_ones(())),
        )
        self.concentration = insert(self.concentration, self.concentration.mean())

    def strays(self, placed: Estimate) -> Tensor:
        pattern, probabilities = placed.membership
        anchored = pattern.row_sum(probabilities * (pattern.columns < self.prior.num_anchored))
        return (anchored < 0.5) & (self.closest < self.usual)

    def place(self, strays: Tensor) -> Estimate:
        prior, centers = self.opened(strays | self.closest.isinf(), strays, self.usual)
        prior, first = with_candidates(prior, self.cases, self.directions, centers), len(self.centers)
        concentration = common_concentration(self.concentration)
        posterior = Centers(torch.cat([self.natural, concentration * centers[first:]]), concentration)
        found = self.shares[self.prior.num_anchored :]
        shares = torch.cat(
            [self.shares, (found.mean() if len(found) else found.new_ones(())).expand(len(centers) - first)]
        )

        def terms_at(tried: Pattern) -> Values:
            terms = posterior.terms(tried, self.messages, self.direct_terms(tried))
            names = dict.fromkeys(["sources", *self.model.cases.terms])
            return {name: terms.get(name, 0 * terms["sources"]) for name in names if name != "mixture"}

        tried, entry = self.cases.as_pattern(prior.pattern.shape)
        mixture = relative_shares(
            prior, Shares(shares, None), self.cases.clusters, self.cases.valid.to(shares)
        )
        cases = with_terms(self.cases, entry, terms_at(tried), mixture)
        return self.finish(
            prior, centers, 1.0, label_terms(self.model, prior, cases, shares, terms_at(prior.pattern))
        )


def _count_groups(points: Tensor, cosine: float) -> int:
    """Estimate how many groups there are: each point counts for one over the number within `cosine` of it."""
    group = torch.zeros_like(points[:, 0], dtype=torch.long)
    close = (nearest(points, points, SHORTLIST, group, group)[0] >= cosine).sum(1).clamp(min=1)
    return max(1, round(float((1 / close).sum())))
