"""Gather the cases whose outcomes teach the powers and the neighbours' weights."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.labels import design
from smile_pyro.inference.labels.neighborhood import Reference, with_source_features
from smile_pyro.inference.labels.updates import Informative, with_cases, with_lists
from smile_pyro.inference.start.folds import Folds
from smile_pyro.models import Calibration
from smile_pyro.models.joint.evidence import HIDDEN, MATCHED, OPEN, UNMATCHED, Cases
from smile_pyro.models.joint.outcomes import FOUND


def gather_cases(
    estimate: Estimate, folds: Folds, without: Callable[[int], Tensor | None], described: bool
) -> Cases:
    """The held-out anchors, each judged in the space `without` its fold.

    If `described`, the cases have features, and hidden clusters and the unanchored codes are among them.
    """
    assert estimate.directions is not None
    prior, whole, parts = estimate.prior, Reference(estimate.directions, estimate.prior), []
    spaces = [without(fold) for fold in range(len(folds.single))]
    groups = list(zip(spaces, folds.single, folds.hidden, strict=True))
    if all(each is None for each in spaces):
        single, hidden = (torch.cat([prior.anchor[:0], *each]) for each in (folds.single, folds.hidden))
        groups = [(None, single, hidden)]
    for space, single, hidden in groups:
        reference = whole if space is None else Reference(space, prior)
        kinds = (
            [reference.cases(single, MATCHED), reference.cases(hidden, HIDDEN)]
            if described
            else [reference.by_center(single)]
        )
        for cases in kinds:
            own = prior.anchor[cases.codes]
            seen, unseen = (
                each.cosines(each.directions[cases.codes], cases.clusters, own)[0]
                for each in (whole, reference)
            )
            parts.append(replace(cases, optimism=(seen - unseen) * cases.valid))
    if not described:
        return Cases.join(parts)
    data = estimate.model.data
    return with_source_features(Cases.join([*parts, unanchored_cases(whole)]), data, data)


def unanchored_cases(reference: Reference) -> Cases:
    """The codes that are open, or were reviewed and had no match."""
    prior = reference.prior
    cases = reference.cases((prior.anchor < 0).nonzero()[:, 0], OPEN)
    reviewed = cases.codes < 0 if prior.unmatched is None else prior.unmatched[cases.codes]
    return replace(cases, kind=cases.kind.masked_fill(reviewed, UNMATCHED))


def with_outcomes(estimate: Estimate, cases: Cases, sharpness: float | None) -> Estimate:
    """Make the cases part of the model, with a power for each likelihood that the user gave no weight."""
    model, pairs = estimate.model.specification, Informative.of(estimate).names
    given = {} if model.composite else model.weights
    names = [name for name in ("sources", *pairs) if name not in given and model.calibration]
    if not model.neighbors:
        return with_cases(estimate, cases, design.unweighted(design.power_priors(names, sharpness)))
    dataset = estimate.model.data.dataset
    powers = design.power_priors(
        names + [FOUND] * ("sources" in names), sharpness, dataset.vocabulary is not None
    )
    if dataset.vocabulary is not None and dataset.encoder is not None:
        chosen = design.vocabulary_design(cases, powers, dataset.encoder.text_model is not None)
    elif isinstance(model.calibration, Calibration):
        chosen = design.fixed_design(
            model.calibration, sharpness or float(estimate.values["concentration"]) / 2, alone=False
        )
        chosen = replace(chosen, powers=powers | chosen.powers)
    else:
        chosen = design.embedding_design(cases, powers)
    cases = cases if chosen.sampled else cases[cases.kind != HIDDEN]
    chosen = replace(chosen, weights=design.with_pair_signs(chosen.weights, pairs))
    return with_cases(with_lists(estimate, cases), cases, chosen)
