"""Choose the prior scale of a pair likelihood's matrix on held-out pairs."""

from dataclasses import replace

import torch

from smile_pyro.distributions import Membership, shards
from smile_pyro.inference.density import Density, maximize
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.initial import complete
from smile_pyro.models import Pairs
from smile_pyro.models.joint.bound import log_density

_SCALES = (0.0, 1.5, 4.0, 10.0)
_LEAST_GAIN = 1e-4  # nats per pair and step
_LEAST_PAIRS, _MOST_PAIRS, _HELD_SHARE = 50, 200_000, 0.15


def _members(estimate: Estimate) -> Membership:
    return estimate.mixture().responsibilities(estimate.values["embeddings"])


def fit_pairs(
    estimate: Estimate, name: str, steps: int, tolerance: float, membership: Membership | None = None
) -> Estimate:
    """Fit one pair likelihood's own sites, with the vectors and the centres held."""
    values = estimate.values
    membership = membership or _members(estimate)
    density = Density(estimate.model, values, [name], membership=membership, summed=True)
    gain = max(_LEAST_GAIN, tolerance / 10) * getattr(estimate.model.data, name).count * estimate.model.unit
    return replace(estimate, values=maximize(density, estimate.free_sites(name), steps, gain))


def with_scale(estimate: Estimate, name: str, scale: float, pairs: Pairs | None = None) -> Estimate:
    """Set the scale of the built-in component `name`, and optionally its pairs."""
    model = estimate.model
    component = replace(getattr(model.specification, name), scale=scale)
    data = model.data if pairs is None else model.data.with_pairs(name, pairs)
    model = replace(model, specification=replace(model.specification, **{name: component}), data=data)
    suggested = {f"{name}_deviation": data.tensor(0.0).repeat(data.rank, data.rank)} | estimate.values
    return replace(estimate, model=model, values=estimate.values | complete(model, suggested, (name,)))


def choose_scale(estimate: Estimate, name: str, seed: int, tolerance: float) -> Estimate:
    """Raise the scale for as long as that predicts the pairs of held-out clusters better.

    Whole clusters are held out, because a pair whose two clusters were seen together is too easy.
    """
    pairs: Pairs = getattr(estimate.model.data, name)
    generator = torch.Generator().manual_seed(seed)
    membership = _members(estimate)
    hidden = (torch.rand(len(estimate.prior), generator=generator) < _HELD_SHARE).to(pairs.first.device)
    hidden = hidden[membership.pattern.argmax(membership.probabilities)]
    held = hidden[pairs.first] | hidden[pairs.second]
    used = (torch.rand(len(pairs), generator=generator) * pairs.count < _MOST_PAIRS).to(held.device)
    training, test = pairs.subset(used & ~held), pairs.subset(used & held)
    if min(training.count, test.count) < _LEAST_PAIRS or not all(shards.gather(len(training) * len(test))):
        return with_scale(estimate, name, 0.0)
    best, best_score, trial = estimate, -torch.inf, estimate
    for scale in _SCALES:
        trial = fit_pairs(with_scale(trial, name, scale, training), name, 25, tolerance, membership)
        model = replace(trial.model, data=trial.model.data.with_pairs(name, test))
        with torch.no_grad():
            site = model.trace(trial.values, [name], membership=membership, summed=True)[name]
        score = float(shards.mean(log_density(site)))
        if score < best_score + 1:
            break
        best, best_score = trial, score
    return replace(best, model=replace(best.model, data=estimate.model.data))
