"""How the neighbours judge a code that comes after the fit, and so has no pairs and no company."""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions import Membership
from smile_pyro.distributions.integrated import Posterior
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.inference.density import Density, message, unit
from smile_pyro.inference.estimate import Estimate, Frozen
from smile_pyro.inference.labels import concepts
from smile_pyro.inference.labels.design import PAIRS, fixed_design, for_strangers
from smile_pyro.inference.labels.neighborhood import (
    CROWD_FEATURES,
    CROWD_SURROUNDINGS,
    Reference,
    with_source_features,
)
from smile_pyro.inference.labels.terms import Centers, Trials
from smile_pyro.inference.labels.updates import (
    common_concentration,
    learn_weights,
    with_labels,
    with_lists,
    with_shares,
)
from smile_pyro.models import Calibration, Observations
from smile_pyro.models.joint.bound import Values
from smile_pyro.models.joint.evidence import OPEN, Cases, Design, Evidence
from smile_pyro.models.prior import ClusterPrior


class Judge:
    """The fitted model's `neighbors` component, ready for the codes of `dataset`.

    Attributes
    ----------
    fitted : Estimate
        With a vocabulary, it has gained the concepts that only the new codes are near.
    usual_cosine : float
        The mean cosine between two anchors of one cluster.
    """

    def __init__(self, fitted: Estimate, dataset: Dataset) -> None:
        assert fitted.directions is not None
        self.design, self.values = fitted.model.data.memo.get(
            "alone", lambda _: _alone(fitted), fitted.values["centers"]
        )
        self.reference, self.matches = Reference(fitted.directions, fitted.prior), None
        self.concentration = common_concentration(fitted.values["cluster_concentration"], fitted.values)
        self.usual_cosine = float(self.reference.usual_cosine)
        self.silent = [name for name in PAIRS if fitted.model.evidence and name in fitted.evidence.terms]
        study = fitted.model.data.dataset
        if study.vocabulary is not None:
            self.matches = concepts.match(study, dataset)
            listed = concepts.listed_concepts(
                self.matches, dataset, fitted.prior.category.new_zeros(len(dataset))
            )
            fitted = _with_concepts(fitted, listed.index.union(dataset.anchors.unique()))
        self.fitted = fitted

    def cases(self, data: Observations, prior: ClusterPrior, directions: Tensor) -> Cases:
        """The unanchored codes of `data`, with their candidates."""
        if self.matches is not None:
            cases = concepts.as_cases(self.matches, data, prior)
            cases = cases[prior.anchor[cases.codes] < 0]
            return replace(cases, kind=torch.full_like(cases.kind, OPEN))
        rows = (prior.anchor < 0).nonzero()[:, 0]
        cases = self.reference.strangers(directions[rows], prior.category[rows], rows, OPEN)
        return with_source_features(cases, self.fitted.model.data, data)

    def __call__(self, estimate: Estimate, cases: Cases, directions: Tensor) -> Estimate:
        """Give the codes their labels' posterior. The estimate may have more clusters than the fit."""
        assert self.fitted.frozen is not None
        (natural, shares), prior, values = self.fitted.frozen, estimate.prior, estimate.values
        opened = values["concentration"] * values["centers"][len(natural) :]
        estimate = estimate.with_prior(replace(prior, fitted_shares=_shared_out(shares, prior)))
        estimate = with_lists(
            replace(estimate, values=values | self.values | {"embeddings": directions}), cases
        )

        pattern, trials = estimate.prior.pattern, Trials.of(estimate.prior, cases)
        density = Density(estimate.without_clusters().model, estimate.values, ["sources"])
        said = directions * message(density, "embeddings", directions, coupled=False).norm(
            dim=1, keepdim=True
        )
        kappa = values["concentration"] * values["concentration_ratio"]
        kappa[: len(natural)] = self.concentration
        centers = Centers(torch.cat([natural, opened]), kappa)
        term, case_term = trials.split(centers.term(trials, said))
        terms = {"sources": term} | dict.fromkeys(self.silent, 0 * term)
        case_terms = {"sources": case_term} | dict.fromkeys(self.silent, 0 * case_term)
        labels = Membership(pattern, pattern.softmax(0 * term))
        evidence = Evidence(
            self.design, cases, terms, case_terms, Posterior(labels, said, centers.natural.norm(dim=1))
        )
        estimate = replace(estimate, model=replace(estimate.model, evidence=evidence))
        estimate = with_labels(with_shares(estimate, 0 * case_term))
        return estimate.with_evidence(
            posterior=evidence.with_labels(estimate.membership.probabilities).posterior
        )


def _alone(fitted: Estimate) -> tuple[Design, Values]:
    """Learn the weights again on the fit's outcomes, without what a lone code cannot have."""
    calibration = fitted.model.specification.calibration
    if isinstance(calibration, Calibration) and fitted.prior.concepts is None:
        return fixed_design(calibration, float(fitted.values["concentration"]) / 2, alone=True), {}
    evidence, absent = fitted.evidence, (*CROWD_FEATURES, *CROWD_SURROUNDINGS, *PAIRS)
    design = for_strangers(evidence.design)
    if design.weights == evidence.design.weights:
        return design, {}

    def silenced(part: Values) -> Values:
        return {name: each * (name not in absent) for name, each in part.items()}

    cases = replace(
        evidence.cases,
        features=silenced(evidence.cases.features),
        surroundings=silenced(evidence.cases.surroundings),
    )
    alone = fitted.with_evidence(design=design, cases=cases, case_terms=silenced(evidence.case_terms))
    specification, changed = alone.model.specification, ("which_weights", "whether_weights")
    priors = {name: each for name, each in specification.priors.items() if name not in changed}
    alone = alone.with_specification(replace(specification, priors=priors))
    alone = replace(alone, values={name: each for name, each in alone.values.items() if name not in changed})
    alone = learn_weights(alone.completed("neighbors"))
    return design, {name: alone.values[name] for name in alone.free_sites("neighbors")}


def _shared_out(shares: Tensor, prior: ClusterPrior) -> Tensor:
    """Give clusters that were opened after the fit a part of the found clusters' share, and no more."""
    fitted = torch.cat([shares, shares.new_zeros(len(prior) - len(shares))])
    sides, counts = prior.sides(fitted).flatten(), prior.sides(torch.ones_like(fitted)).flatten()
    every = torch.where(fitted > 0, fitted, (sides / counts.clamp(min=1))[prior.side].clamp(min=1e-6))
    return every * (sides.clamp(min=1e-6) / prior.sides(every).flatten().clamp(min=1e-30))[prior.side]


def _with_concepts(fitted: Estimate, wanted: pd.Index) -> Estimate:
    """Add the concepts that the fit lacks after its own, each at the centre that its names give it."""
    assert fitted.frozen is not None and fitted.prior.concepts is not None
    prior, values, first = fitted.prior, fitted.values, fitted.prior.num_anchored
    added = wanted.difference(prior.names)
    named = values["concentration"] / 2 * concepts.name_sums(added, fitted.model.data, values)

    def insert(old: Tensor, new: Tensor) -> Tensor:
        return torch.cat([old[:first], new.expand(len(added), *old.shape[1:]), old[first:]])

    pattern = prior.given.pattern
    columns = pattern.columns + len(added) * (pattern.columns >= first)
    wider = replace(
        prior,
        names=prior.names[:first].append([added, prior.names[first:]]),
        given=prior.given._replace(
            pattern=Pattern(pattern.rows, columns, (pattern.shape[0], len(prior) + len(added)))
        ),
        cluster_category=insert(prior.cluster_category, prior.cluster_category[0]),
        num_anchored=first + len(added),
        shortlist=None,
        concepts=torch.cat([fitted.prior.concepts, named]),
    )
    concentration = values["cluster_concentration"].expand(len(prior))
    values = values | {
        "centers": insert(values["centers"], unit(named)),
        "cluster_concentration": insert(concentration, concentration.mean()),
    }
    natural, shares = fitted.frozen
    model = replace(fitted.model, data=replace(fitted.model.data, prior=wider))
    frozen = Frozen(insert(natural, named), insert(shares, shares[:first].mean()))
    return replace(fitted, model=model, values=values, frozen=frozen)
