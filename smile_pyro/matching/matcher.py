"""`Matcher`: two linear predictors, of which candidate cluster fits a code and of whether any does."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from smile_pyro.distributions.particles import without_plate
from smile_pyro.errors import InputError
from smile_pyro.models.observations import Observations

RULED_OUT = -1e4  # the log-odds of a slot that holds no candidate


class Weight(NamedTuple):
    """The normal prior of a feature's weight. A `scale` of 0 fixes it. `center` is taken off the feature."""

    mean: float
    scale: float
    center: float = 0.0


class WeightPriors(NamedTuple):
    """The priors that a kind of study gives the weights of `Matcher`, by feature.

    Attributes
    ----------
    which, whether : dict of Weight
    focus : float
        `whether` averages a candidate's features with weights proportional to its probability to this power.
    sized : bool
        Whether the site ``size_weight`` learns how far a cluster's number of anchors counts.
    closed : bool
        Whether a cluster that is no candidate counts as no match. Otherwise it is one more choice in `which`.
    """

    which: dict[str, Weight]
    whether: dict[str, Weight]
    focus: float
    sized: bool
    closed: bool = False


@dataclass(frozen=True, eq=False)
class Neighborhood:
    """What a matcher is given. A case is an unanchored code, or an anchor that is left out.

    Attributes
    ----------
    codes : LongTensor, shape (cases,)
    clusters, valid : Tensor, shape (cases, candidates)
        The anchored clusters near each case. Slots that are not `valid` are ignored.
    features : dict of Tensor, shape (cases, candidates)
        What is known of each candidate.
    surroundings : dict of Tensor, shape (cases,)
        What is known of each case.
    terms : dict of Tensor, shape (..., cases, candidates)
        What each component of the generative model adds to a candidate's log-odds.
    priors : WeightPriors
    """

    codes: Tensor
    clusters: Tensor
    valid: Tensor
    features: Mapping[str, Tensor]
    surroundings: Mapping[str, Tensor]
    terms: Mapping[str, Tensor]
    priors: WeightPriors
    stack: Callable[[tuple[str, ...]], Tensor] = field(repr=False)

    def log_probabilities(self, which: Tensor) -> Tensor:
        """The posterior of each candidate, and last of any other anchored cluster, if the case is in one.

        That other cluster has log-odds 0, unless the list is closed. Shape (..., cases, candidates + 1).
        """
        logits = sum(self.terms.values(), which).masked_fill(~self.valid, RULED_OUT)
        return pad(logits, (0, 1), value=RULED_OUT * self.priors.closed).log_softmax(-1)


Choice = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Matcher:
    """Which anchored cluster a code belongs to, and whether it belongs to any: two linear predictors.

    A matcher of your own returns the same two tensors: the log-odds that it adds to each candidate, shape
    (cases, candidates), and the log-odds that some anchored cluster fits, shape (cases,). The codes
    whose outcome is known teach it their weights, which here are the sites ``which_weights`` and
    ``whether_weights``.

    Parameters
    ----------
    which, whether : dict, optional
        By feature, the mean and the standard deviation of its weight, in place of the study's own prior.
        ``(0, 0)`` removes a feature.
    """

    which: Mapping[str, tuple[float, float]] | None = field(default=None, hash=False)
    whether: Mapping[str, tuple[float, float]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        for part in ("which", "whether"):
            if (given := getattr(self, part)) is None:
                continue
            if not isinstance(given, Mapping) or not all(map(_is_prior, given.values())):
                raise InputError(
                    f"Matcher({part}=) must be a dict from feature to (mean, standard deviation), such as "
                    f"{{'vote': (0, 1)}}; it is {given!r}."
                )
            object.__setattr__(self, part, {name: tuple(map(float, each)) for name, each in given.items()})

    def __call__(self, data: Observations, neighborhood: Neighborhood) -> Choice:
        priors, shape = neighborhood.priors, neighborhood.valid.shape
        first, table = self.table("which", priors), self.table("whether", priors)
        names = _known("which", first, neighborhood.features)
        names += tuple(name for name in table if name in neighborhood.features and name not in first)
        features = neighborhood.stack(names).flatten(0, 1).T
        which = (_chosen(_weights("which", data, first), first, names) @ features).unflatten(-1, shape)
        if priors.sized:
            # The mixture has weighed a cluster by its size already. This may undo that, but not reverse it:
            # an anchor that is left out leaves its own cluster one short, which would give it away.
            size = pyro.sample("size_weight", dist.Gamma(data.tensor(2.0), 3.0))
            which = which + (size[..., None] - 1) * neighborhood.features["size"]

        chances = neighborhood.log_probabilities(which)[..., :-1]
        focus = (priors.focus * chances).softmax(-1)
        signs = {"intercept": torch.ones_like(focus[..., 0]), "confidence": (focus * chances.exp()).sum(-1)}
        signs |= {
            name: (focus * term).sum(-1).asinh() for name, term in neighborhood.terms.items() if name in table
        }
        signs |= {name: each for name, each in neighborhood.surroundings.items() if name in table}
        _known(
            "whether",
            table,
            {**neighborhood.features, **neighborhood.terms, **neighborhood.surroundings, **signs},
        )
        weights = _weights("whether", data, table)
        # The weights come before the average over candidates, so that no gradient has an axis of features.
        averaged = (focus * (_chosen(weights, table, names) @ features).unflatten(-1, shape)).sum(-1)
        stacked = torch.stack(torch.broadcast_tensors(*signs.values()), -1)
        direct = (stacked * _chosen(weights, table, signs)[..., None, :]).sum(-1)
        return which, averaged + direct - weights @ data.tensor([[each.center] for each in table.values()])

    def table(self, part: str, priors: WeightPriors) -> dict[str, Weight]:
        """The prior of each weight of ``"which"`` or ``"whether"``. Those with a scale make up its site."""
        table: dict[str, Weight] = dict(getattr(priors, part))
        for name, (mean, scale) in (getattr(self, part) or {}).items():
            table[name] = Weight(mean, scale, table[name].center if name in table else 0.0)
        return table


Neighbors = Matcher  # its name in earlier releases


def _weights(part: str, data: Observations, table: Mapping[str, Weight]) -> Tensor:
    """State the weights that are not fixed, and return them all."""
    mean, scale, _ = data.tensor(list(table.values())).T
    if not len(free := scale.nonzero()[:, 0]):
        return mean
    drawn = without_plate(pyro.sample(f"{part}_weights", dist.Normal(mean[free], scale[free]).to_event(1)), 1)
    return mean.expand(*drawn.shape[:-1], -1).index_copy(-1, free, drawn)


def _chosen(weights: Tensor, table: Mapping[str, Weight], names: Iterable[str]) -> Tensor:
    """The weights of some names, and 0 for those that are not in the table."""
    places = {name: place for place, name in enumerate(table)}
    return pad(weights, (0, 1))[..., [places.get(name, len(table)) for name in names]]


def _known(part: str, table: Mapping[str, Weight], offered: Mapping[str, Tensor]) -> tuple[str, ...]:
    if unknown := [name for name in table if name not in offered]:
        raise InputError(f"Matcher({part}=) names {unknown[0]!r}, but this study has {sorted(offered)}.")
    return tuple(table)


def _is_prior(value: object) -> bool:
    if not isinstance(value, tuple | list) or len(value) != 2:
        return False
    return all(isinstance(each, Real) and math.isfinite(each) for each in value) and value[1] >= 0
