"""The matcher as a Pyro model: given a code's candidates, which one is its cluster, and is any?

It is conditional on the cases' features, and learns from the codes whose outcome is known. `reviews.py` has
the part that allows for how those codes came to be known.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from smile_pyro.errors import InputError
from smile_pyro.inference.handlers import Powers, Substitute
from smile_pyro.matching import reviews
from smile_pyro.matching.cases import MATCHED, OPEN, Cases
from smile_pyro.matching.design import FOUND, Design
from smile_pyro.matching.matcher import RULED_OUT, Neighborhood
from smile_pyro.matching.reviews import observe
from smile_pyro.models import Observations, SmileModel
from smile_pyro.models.model import MATCHER
from smile_pyro.models.sites import Component, Site, Values, stated_sites


class Judgement(NamedTuple):
    """What the matcher makes of some cases.

    Attributes
    ----------
    powers : dict of Tensor
        By likelihood.
    chances : Tensor, shape (..., cases, candidates + 1)
        If some anchored cluster fits, the log-probability of each candidate, and last of any other.
    whether : Tensor, shape (..., cases)
        The log-odds that one fits. In a sampled design, that is at even prior odds.
    """

    powers: Values
    chances: Tensor
    whether: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class MatcherModel:
    """The matcher with its cases bound: a Pyro model that takes no arguments.

    Attributes
    ----------
    values : dict of Tensor
        The fitted value of each site.
    scores : Tensor, shape (2, cases), optional
        From the last pass of the fit: the log-odds that each case has a match, were it on record, and the
        probability of its best candidate over that chance. The model of the review takes them as given.
    """

    specification: SmileModel
    data: Observations
    design: Design
    cases: Cases
    values: Values = field(default_factory=dict)
    scores: Tensor | None = None

    def __call__(self) -> None:
        with Powers(self.specification.weights), Component(MATCHER, self.specification.priors):
            cases, design = self.cases.decided, self.design
            judged = self.judge(cases)

            # Which: the cluster of each anchor that is left out.
            right = (cases.clusters == self.data.prior.anchor[cases.codes, None]) & cases.valid
            listed, anchors = right.any(1) & (cases.kind == MATCHED), cases.kind == MATCHED
            outcome = torch.where(listed, right.int().argmax(1), right.shape[1])
            observe(
                "outcomes",
                dist.Categorical,
                judged.chances,
                outcome,
                listed if design.weights.closed else anchors,
            )
            if FOUND in judged.powers:
                by_center = (judged.powers[FOUND][..., None] * cases.terms["sources"]).masked_fill(
                    ~cases.valid, RULED_OUT
                )
                observe("outcomes_by_center", dist.Categorical, by_center, outcome, listed)

            # Whether: anchors, against hidden clusters and the codes that a review found no match for.
            matched = listed if design.weights.closed else anchors
            offset = reviews.state_selection(self.data, design, self.cases, matched, self.scores)
            logits = judged.whether + offset
            observe("matches", dist.Bernoulli, logits, matched.to(logits), cases.valid.any(1))

    def judge(self, cases: Cases) -> Judgement:
        """State the powers and the matcher's weights, and apply them to some cases."""
        data, priors = self.data, self.design.powers.items()
        powers = {
            name: pyro.sample(f"power/{name}", dist.Gamma(data.tensor(shape), (shape - 1) / mode))
            if shape
            else data.tensor(mode)
            for name, (mode, shape) in priors
        }
        terms = {
            name: powers[name][..., None] * term if name in powers else term
            for name, term in cases.terms.items()
        }
        parts = cases.codes, cases.clusters, cases.valid, cases.features, cases.surroundings
        neighborhood = Neighborhood(*parts, terms, self.design.weights, cases.stack)
        which, whether = _checked(self.specification.matcher(data, neighborhood), cases)  # type: ignore[misc,operator]
        return Judgement(powers, neighborhood.log_probabilities(which), whether)

    def judged(self, cases: Cases, values: Values | None = None) -> Judgement:
        """`judge` at the fitted values, or with some exchanged."""
        with torch.no_grad(), poutine.block(), Substitute(self.values | (values or {})):
            return self.judge(cases)

    def trace(self, substitute: Substitute) -> dict[str, Site]:
        """Run the model with a handler that gives the sites their values, and return the sites by name."""
        with poutine.block(), poutine.trace() as tracer, substitute:
            self()
        return stated_sites(tracer.trace)

    @property
    def powers(self) -> dict[str, float]:
        """The power of each likelihood's term."""
        fixed = {name: mode for name, (mode, _) in self.design.powers.items()}
        return {name: float(self.values.get(f"power/{name}", mode)) for name, mode in fixed.items()}

    def __repr__(self) -> str:
        known, powers = (
            int((self.cases.kind != OPEN).sum()),
            ", ".join(f"{k} {v:.3g}" for k, v in self.powers.items()),
        )
        title = f"Pyro model of the matcher, with {known:,} outcomes to learn from"
        return f"{title}\n  sites: {', '.join(self.values)}\n  powers: {powers}"


def _checked(choice: object, cases: Cases) -> tuple[Tensor, Tensor]:
    shape = cases.valid.shape
    if isinstance(choice, tuple) and len(choice) == 2 and all(isinstance(each, Tensor) for each in choice):
        if choice[0].shape[-2:] == shape and choice[1].shape[-1:] == shape[:1]:
            return choice
        choice = tuple(tuple(each.shape) for each in choice)
    raise InputError(
        "matcher (neighbors) must return two tensors of shapes (cases, candidates) and (cases,), here "
        f"{tuple(shape)} and {tuple(shape[:1])}; it returned {choice!r}."
    )
