"""Run the matcher on a posterior. Nothing flows back: the posterior is final when the matcher reads it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from smile_pyro.inference.posterior import Posterior, as_joint
from smile_pyro.inference.start.folds import Folds
from smile_pyro.inference.start.space import directions_without
from smile_pyro.inference.variational.rounds import with_mean_vectors
from smile_pyro.matching import design as designs
from smile_pyro.matching.cases import HIDDEN, MATCHED, OPEN, UNMATCHED, Cases
from smile_pyro.matching.design import FOUND, Design
from smile_pyro.matching.features import CROWD_FEATURES, CROWD_SURROUNDINGS, Reference, with_source_features
from smile_pyro.matching.learning import learn
from smile_pyro.matching.names.evidence import Study
from smile_pyro.matching.names.matches import Matches
from smile_pyro.matching.probabilities import label_terms, with_candidates
from smile_pyro.matching.program import MatcherModel
from smile_pyro.matching.records import with_pair_features
from smile_pyro.matching.terms import ModelTerms, with_directions
from smile_pyro.matching.vocabulary import as_cases
from smile_pyro.models import Calibration
from smile_pyro.models.sites import Values


@dataclass(frozen=True, eq=False)
class Matching:
    """A fitted matcher, and what it needs of the generative model to judge a code that comes later.

    Attributes
    ----------
    model : MatcherModel
    centers : Tensor, shape (clusters, rank)
        The natural parameter of each centre's posterior.
    shares : Tensor, shape (clusters,)
        The mixture's prior.
    study : Study, optional
        What was read from the names of a study with a vocabulary. It spares a refit time, and is not saved.
    """

    model: MatcherModel
    centers: Tensor
    shares: Tensor
    study: Study | None = None


def match(
    posterior: Posterior,
    matches: Matches | None,
    folds: Folds,
    earlier: MatcherModel | None,
    kept: bool,
    tolerance: float,
) -> tuple[Posterior, Matching]:
    """Fit the matcher. Returns it, and the posterior with the matcher's label probabilities.

    Parameters
    ----------
    matches : Matches, optional
        The candidates, in a study with a vocabulary.
    earlier : MatcherModel, optional
        If its space was `kept`, so are its held-out anchors, and its weights are the first guess.
    """
    posterior = with_directions(posterior)
    data, terms = posterior.data, ModelTerms(as_joint(posterior, "map"))
    assert posterior.directions is not None
    if matches is not None:
        cases = terms.of_cases(as_cases(matches, data, data.prior))
    else:
        reference = Reference(posterior.directions, data.prior)
        parts = [terms.of_cases(_unanchored(reference))]
        parts += _kept(earlier, terms) if earlier is not None and kept else _held_out(terms, reference, folds)
        cases = with_source_features(Cases.join(parts), data, data)
    if "similar" in terms.names:
        cases = with_pair_features(cases, data)
    design = _design(posterior, cases, terms)
    cases = cases if design.sampled else cases[cases.kind != HIDDEN]
    first = earlier.values if earlier and kept else {}
    model = learn(MatcherModel(posterior.specification, data, design, cases, first), tolerance)

    asked = cases[cases.kind >= UNMATCHED]
    prior = with_candidates(data.prior, asked, posterior.directions, posterior.values["centers"])
    parts_of_labels = label_terms(model, prior, asked, terms.shares.values, terms.at(prior.pattern))
    logits = torch.stack(list(parts_of_labels.values())).sum(0)
    matched = replace(
        posterior.with_data(prior=prior), label_logits=logits, terms=parts_of_labels, label_draws=None
    )
    matched = matched if matched.evidence is None else with_mean_vectors(matched)
    return matched, Matching(
        model, terms.centers.natural, terms.shares.values, matches.study if matches else None
    )


def _unanchored(reference: Reference) -> Cases:
    """The codes that are open, or were reviewed and had no match."""
    prior = reference.prior
    cases = reference.cases((prior.anchor < 0).nonzero()[:, 0], OPEN)
    if prior.unmatched is None:
        return cases
    return replace(cases, kind=cases.kind.masked_fill(prior.unmatched[cases.codes], UNMATCHED))


def _held_out(terms: ModelTerms, whole: Reference, folds: Folds) -> list[Cases]:
    """The anchors that are left out, each in a space that was estimated without its fold."""
    parts, none = [], whole.rows[:0]
    for fold, (single, hidden) in enumerate(zip(folds.single, folds.hidden, strict=True)):
        if (directions := directions_without(terms.posterior, folds, fold)) is None:
            break
        reference = Reference(directions, whole.prior)
        parts += [
            terms.of_cases(reference.cases(*each), directions)
            for each in ((single, MATCHED), (hidden, HIDDEN))
        ]
    else:
        return parts
    kinds = (torch.cat([none, *folds.single]), MATCHED), (torch.cat([none, *folds.hidden]), HIDDEN)
    return [terms.of_cases(whole.cases(*each)) for each in kinds]


def _kept(earlier: MatcherModel, terms: ModelTerms) -> list[Cases]:
    """An earlier fit's held-out anchors. Their features and the sources' term are kept as they were."""
    numbers = earlier.cases.codes.new_tensor(
        terms.posterior.prior.names.get_indexer(earlier.data.prior.names)
    )
    parts = []
    for kind in (MATCHED, HIDDEN):
        old = earlier.cases[earlier.cases.kind == kind]
        new = terms.of_cases(replace(old, clusters=numbers.clamp(min=0)[old.clusters]))
        parts.append(replace(new, terms=new.terms | {"sources": old.terms["sources"]}))
    return parts


def _design(posterior: Posterior, cases: Cases, terms: ModelTerms) -> Design:
    """The priors for this kind of study, with a power for each likelihood that the user gave no weight."""
    model, dataset = posterior.specification, posterior.data.dataset
    names = [name for name in terms.names if model.composite or name not in model.weights]
    sharpness = float(terms.concentration) / 2
    is_sharp = not (model.learn_loadings or model.composite)
    powers = designs.power_priors(
        names + [FOUND] * ("sources" in names),
        sharpness if is_sharp else None,
        dataset.vocabulary is not None,
    )
    if dataset.vocabulary is not None and dataset.encoder is not None:
        design = designs.vocabulary_design(cases, powers, dataset.encoder.text_model is not None)
    elif isinstance(model.calibration, Calibration):
        design = designs.fixed_design(model.calibration, sharpness, alone=False)
        design = replace(design, powers=powers | design.powers)
    else:
        design = designs.embedding_design(cases, powers)
    return design.with_signs(terms.names[1:], cases)


def for_new_codes(
    model: MatcherModel, new: Cases, likelihoods: list[str], concentration: Tensor
) -> MatcherModel:
    """The matcher with its weights learned again, without whatever a code that comes later cannot have."""
    calibration, cases = model.specification.calibration, model.cases
    if isinstance(calibration, Calibration) and model.data.prior.concepts is None:
        return replace(
            model, design=designs.fixed_design(calibration, float(concentration.mean()) / 2, alone=True)
        )
    absent = {*CROWD_FEATURES, *CROWD_SURROUNDINGS, *(cases.terms.keys() - {"mixture", *likelihoods})}
    absent |= (cases.features.keys() - new.features.keys()) | (
        cases.surroundings.keys() - new.surroundings.keys()
    )
    design = model.design.without(absent)
    if design.weights == model.design.weights:
        return model

    def silenced(table: Values) -> Values:
        return {name: each * (name not in absent) for name, each in table.items()}

    def relearn(*_: Tensor) -> MatcherModel:
        quiet = replace(
            cases,
            features=silenced(cases.features),
            surroundings=silenced(cases.surroundings),
            terms=silenced(cases.terms),
        )
        priors = model.specification.priors.items()
        kept = {name: each for name, each in priors if not name.endswith("_weights")}
        alone = replace(
            model, specification=model.specification.replace(priors=kept), design=design, cases=quiet
        )
        learned = learn(alone, passes=0)
        return replace(learned, values=model.values | learned.values)  # the fit's share of new codes stays

    return model.data.memo.get(("alone", frozenset(absent)), relearn, cases.codes)
