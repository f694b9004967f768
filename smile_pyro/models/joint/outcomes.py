"""What teaches the powers, the neighbours' weights and the share of new codes: codes whose label is known."""

from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from smile_pyro.distributions.particles import take
from smile_pyro.errors import InputError
from smile_pyro.models.joint.evidence import HIDDEN, MATCHED, OPEN, UNMATCHED, Cases, Evidence
from smile_pyro.models.neighbors import RULED_OUT, Neighborhood, NeighborsComponent
from smile_pyro.models.observations import Observations

FOUND = "found"  # the sources' power among clusters that have no anchor, where no neighbour helps
REVIEW_SITES = "review_rate", "review_order", "review_exposure"


class Judgement(NamedTuple):
    """The powers by likelihood and, under a `neighbors` component, what the model makes of each case.

    Attributes
    ----------
    chances : Tensor, shape (..., cases, candidates + 1)
        See `Neighborhood.log_probabilities`.
    whether : Tensor, shape (..., cases)
    omitted : Tensor or float
        How much higher the log-odds of a match are in an incomplete record than among all codes.
    unlisted : Tensor or float
        If the lists are closed, the share of the codes that no candidate fits which yet have a match.
    remaining : Tensor or float, shape (..., cases)
        How much lower the log-odds of a match are among the codes that such a record left over.
    """

    powers: dict[str, Tensor]
    chances: Tensor | None = None
    whether: Tensor | None = None
    omitted: Tensor | float = 0.0
    unlisted: Tensor | float = 0.0
    remaining: Tensor | float = 0.0


def state_outcomes(
    data: Observations, evidence: Evidence, neighbors: NeighborsComponent | None, cases: Cases
) -> Judgement:
    """State the powers and the neighbours' weights, and observe the outcomes. `cases` lead the evidence's."""
    powers = {
        name: pyro.sample(f"power/{name}", dist.Gamma(data.tensor(shape), (shape - 1) / mode))
        if shape
        else data.tensor(mode)
        for name, (mode, shape) in evidence.design.powers.items()
    }
    raw = {name: term[: len(cases)] for name, term in evidence.case_terms.items()}
    terms = {name: powers[name][..., None] * term if name in powers else term for name, term in raw.items()}
    matched = int((cases.kind == MATCHED).sum())
    right = (cases.clusters == data.prior.anchor[cases.codes, None])[:matched] & cases.valid[:matched]
    listed, outcome = right.any(1).nonzero()[:, 0], right.int().argmax(1)

    def among_candidates(name: str, logits: Tensor) -> None:
        logits = logits.masked_fill(~cases.valid, RULED_OUT).index_select(-2, listed)
        _observe(name, dist.Categorical, logits, outcome[listed])

    if neighbors is None:
        if powers:
            among_candidates("outcomes", torch.stack(torch.broadcast_tensors(*terms.values())).sum(0))
        return Judgement(powers)

    if FOUND in powers:
        among_candidates("outcomes_by_center", powers[FOUND][..., None] * raw["sources"])
    parts = cases.codes, cases.clusters, cases.valid, cases.features, cases.surroundings
    neighborhood = Neighborhood(*parts, terms, evidence.design.weights, cases.stack)
    which, whether = _checked(neighbors(data, neighborhood), cases)
    chances = neighborhood.log_probabilities(which)
    design, found = evidence.design, cases.kind == MATCHED
    if design.weights.closed:
        found = found.index_fill(0, (~right.any(1)).nonzero()[:, 0], False)
        among_candidates("outcomes", chances[..., :-1])
    else:
        outcome = torch.where(right.any(1), outcome, right.shape[1])
        _observe("outcomes", dist.Categorical, chances[..., :matched, :], outcome)

    rows = ((cases.kind != OPEN) & cases.valid.any(1)).nonzero()[:, 0]
    omitted, remaining = (
        _state_omission(data, evidence, found[:matched], len(cases)) if design.incomplete else (0.0, 0.0)
    )
    logits = take(whether, rows) + (_sampling_odds(evidence, rows) if design.sampled else omitted)
    _observe("matches", dist.Bernoulli, logits, found[rows].to(logits))
    unlisted = (
        _state_unlisted(data, cases.kind[rows][~found[rows]], omitted) if design.weights.closed else 0.0
    )
    return Judgement(powers, chances, whether, omitted, unlisted, remaining)


def _state_unlisted(data: Observations, kinds: Tensor, omitted: Tensor | float) -> Tensor | float:
    """From the `kinds` of the decided cases that no candidate fitted. Only anchors show that lists miss."""
    if not (anchors := kinds == MATCHED).any():
        return 0.0
    if isinstance(omitted, Tensor):  # these are all that the record kept of such codes
        return (-omitted).exp()
    share = pyro.sample("unlisted_share", dist.Beta(data.tensor(1.0), 4.0))
    _observe("unlisted", dist.Bernoulli, share.logit(), anchors.to(share))
    return share


def _state_omission(
    data: Observations, evidence: Evidence, found: Tensor, count: int
) -> tuple[Tensor, Tensor | float]:
    """State ``omitted``: how far a table of known mappings has left out the codes that had no match.

    Only a code with a match can be in that table. So if doubtful codes are in it as often as sure ones, they
    have matches too. If they are rarer, they have none, or else the review took the surest first.
    A code that repeats a known code's text tells nothing here, as a table may list one text many times.

    Also returns `Judgement.remaining` for the first `count` cases.
    """
    zero = data.tensor(0.0)
    # Bounded, as a record of sure codes alone would raise it in every round, to no effect.
    omitted = pyro.sample("omitted", dist.AffineBeta(zero + 1.5, zero + 3, zero, zero + 8))
    if evidence.scores is None:
        return omitted, 0.0
    rate = pyro.sample("review_rate", dist.Normal(zero - 2, 3.0))
    order = pyro.sample("review_order", dist.LogNormal(zero - 3, 1.5))
    known, recorded = (
        pad(found, (0, len(evidence.cases) - len(found))),
        rate + order * _standing(evidence.scores),
    )
    fresh = ~evidence.cases.features.get("duplicates", 0 * evidence.cases.optimism).any(1)
    rows = ((known | (evidence.cases.kind == OPEN)) & fresh).nonzero()[:, 0]
    chance = take(logsigmoid(recorded) + logsigmoid(evidence.scores[0] - omitted), rows)
    _observe("kinds", dist.Bernoulli, chance - (-chance.clamp(max=-1e-6).expm1()).log(), known[rows].to(zero))
    recorded = recorded[..., :count]
    return omitted, logsigmoid(-recorded) - (-recorded.sigmoid() * (-omitted).exp()).log1p()


def _observe(name: str, family: type, logits: Tensor, outcome: Tensor) -> None:
    if len(outcome):
        with pyro.plate(f"{name}_cases", len(outcome)):
            pyro.sample(name, family(logits=logits), obs=outcome)


def _checked(choice: object, cases: Cases) -> tuple[Tensor, Tensor]:
    shape = cases.valid.shape
    if isinstance(choice, tuple) and len(choice) == 2 and all(isinstance(each, Tensor) for each in choice):
        if choice[0].shape[-2:] == shape and choice[1].shape[-1:] == shape[:1]:
            return choice
        choice = tuple(tuple(each.shape) for each in choice)
    raise InputError(
        f"neighbors must return two tensors of shapes (cases, candidates) and (cases,), here {tuple(shape)} "
        f"and {tuple(shape[:1])}; it returned {choice!r}."
    )


def _sampling_odds(evidence: Evidence, rows: Tensor) -> Tensor:
    """The log-odds of a match among the decided cases, for evidence that says nothing either way.

    Hidden clusters are new codes at random. Unmatched codes are new codes from where the review went, so they
    count only against cases with scores like theirs.
    """
    kind = evidence.cases.kind
    counts = torch.bincount(kind, minlength=4).to(evidence.cases.optimism).clamp(min=0.5)
    new = counts[HIDDEN].expand(len(rows))
    if evidence.scores is not None and (kind == UNMATCHED).any():
        band = (_standing(evidence.scores) * 2).floor().long()
        band = band - band.min()
        size = int(band.max()) + 1
        unmatched, hidden = (
            torch.bincount(band[kind == each], minlength=size) for each in (UNMATCHED, HIDDEN)
        )
        new = new * (1 + unmatched / (hidden + 0.5))[band[rows]]
    return counts[MATCHED].log() - new.log()


def _standing(scores: Tensor) -> Tensor:
    """Where a case would stand in a review that goes by probability, from about -3 to 4."""
    return (scores[0].sigmoid() * scores[1]).logit(1e-3) / 2 + 0.5


def state_review(data: Observations, evidence: Evidence, log_sides: Tensor) -> None:
    """Observe the kind of each case given its score, which tells how many unanchored codes are new.

    Scores are likelihood ratios of a match, so the unanchored codes' scores are a mixture of those of the two
    kinds of held-out anchor. A review in order of probability thins that mixture at one end. The sites
    ``review_rate`` and ``review_order`` are the logistic curve of the thinning, which is flat unless the
    data insist.

    Parameters
    ----------
    log_sides : Tensor, shape (..., 2, categories)
        The log of the mixture's share of anchored clusters, and of the others.
    """
    assert evidence.scores is not None
    cases, zero = evidence.cases, data.tensor(0.0)
    rate = pyro.sample("review_rate", dist.Normal(zero - 4, 2.0))
    order = pyro.sample("review_order", dist.Cauchy(zero, 0.05))
    exposure = pyro.sample("review_exposure", dist.Normal(zero, 1.0))
    informative = cases.valid.any(1) & (data.prior.remainder[cases.codes] == (cases.kind >= UNMATCHED))
    rows = informative.nonzero()[:, 0]
    kind, category, scores = (
        cases.kind[rows],
        data.prior.category[cases.codes[rows]],
        evidence.scores[:, rows],
    )
    counts = torch.bincount(3 * category + kind.clamp(max=UNMATCHED), minlength=3 * log_sides.shape[-1])
    matched, hidden, unanchored = counts.view(-1, 3).to(zero).clamp(min=1e-6).log()[category].T
    known, new = take(log_sides, category).unbind(-2)
    reviewed, unanchored = rate + order * _standing(scores), unanchored + exposure
    rates = (
        matched + scores[0],
        hidden,
        unanchored + new + logsigmoid(reviewed) + (0 if (kind == UNMATCHED).any() else RULED_OUT),
        unanchored + torch.logaddexp(new, known + scores[0]) + logsigmoid(-reviewed),
    )
    _observe("kinds", dist.Categorical, torch.stack(torch.broadcast_tensors(*rates), -1), kind)
