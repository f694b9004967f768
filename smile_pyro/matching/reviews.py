"""How the codes with a known outcome came to be known, and what that says of the others.

People review the surest codes first, or record only the matches. Ignoring that would bias the matcher's
answer to whether a code has a match. There are two models of the selection, for the two kinds of `Design`.
Both read `scores`: in row 0 each case's log-odds of a match, and in row 1 its best candidate's probability.
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from smile_pyro.distributions.particles import take, without_plate
from smile_pyro.matching.cases import HIDDEN, MATCHED, OPEN, UNMATCHED, Cases
from smile_pyro.matching.design import Design
from smile_pyro.matching.matcher import RULED_OUT
from smile_pyro.models import Observations
from smile_pyro.models.sites import Values


def observe(name: str, family: type, logits: Tensor, outcome: Tensor, counted: Tensor) -> None:
    """Observe the outcomes of the cases that are `counted`, if there are any."""
    if len(rows := counted.nonzero()[:, 0]):
        with pyro.plate(f"{name}_cases", len(rows)):
            logits = logits.index_select(-2 if family is dist.Categorical else -1, rows)
            pyro.sample(name, family(logits=logits), obs=outcome[rows])


def state_selection(
    data: Observations, design: Design, cases: Cases, matched: Tensor, scores: Tensor | None
) -> Tensor | float:
    """State the model of the selection. Returns what it adds to a decided case's log-odds of a match."""
    if design.sampled:
        if scores is not None:
            _state_review(data, cases, scores)
        return _sampling_odds(data, cases, scores)
    if design.incomplete:
        return _state_record(data, cases, matched, scores)
    kind = cases.decided.kind
    if (
        design.weights.closed and (~matched & (kind == MATCHED)).any()
    ):  # only anchors show that the lists miss
        share = pyro.sample("unlisted_share", dist.Beta(data.tensor(1.0), 4.0))
        logits = share.logit() + data.tensor(0.0).expand(len(kind))
        observe(
            "unlisted",
            dist.Bernoulli,
            logits,
            (kind == MATCHED).to(share),
            ~matched & cases.decided.valid.any(1),
        )
    return 0.0


def review_scores(whether: Tensor, chances: Tensor, values: Values) -> Tensor:
    """See `MatcherModel.scores`. The second row times the first's sigmoid is what a reviewer would see."""
    recorded = whether + values.get("omitted", 0.0)
    best = chances[:, :-1].amax(1) + logsigmoid(whether) - logsigmoid(recorded)
    return torch.stack([recorded, best.exp()])


def _standing(scores: Tensor) -> Tensor:
    """Where a case would stand in a review that goes by probability, from about -3 to 4.

    It is half the log-odds of the case's best mapping, shifted so that 0 is a mapping at about one in four.
    """
    return (scores[0].sigmoid() * scores[1]).logit(1e-3) / 2 + 0.5


def _sampling_odds(data: Observations, cases: Cases, scores: Tensor | None) -> Tensor:
    """The log-odds of a match among the decided cases, for evidence that says nothing either way.

    Hidden clusters are new codes at random. Unmatched codes are new codes from where the review went, so they
    count only against cases with scores like theirs.
    """
    kind = cases.decided.kind
    counts = data.tensor(torch.bincount(kind, minlength=OPEN)).clamp(min=0.5)
    new = counts[HIDDEN]
    if scores is not None and (kind == UNMATCHED).any():
        band = (_standing(scores[:, : len(kind)]) * 2).floor().unique(return_inverse=True)[1]
        unmatched, hidden = (torch.bincount(band, (kind == each).to(new)) for each in (UNMATCHED, HIDDEN))
        new = new * (1 + unmatched / (hidden + 0.5))[band]
    return counts[MATCHED].log() - new.log()


def _state_review(data: Observations, cases: Cases, scores: Tensor) -> None:
    """Observe each case's kind given its score, which tells what share of unanchored codes are new.

    Scores are likelihood ratios of a match, so the unanchored codes' scores are a mixture of those of the two
    kinds of held-out anchor. A review in order of probability thins that mixture at one end. ``review_rate``
    and ``review_order`` are the logistic curve of the thinning, which is flat unless the data insist.
    ``review_exposure`` takes up any error in the scores' overall level.
    """
    zero, categories = data.tensor(0.0), data.prior.num_categories
    share = without_plate(
        pyro.sample("new_share", dist.Beta(zero + 2, 2.0).expand([categories]).to_event(1)), 1
    )
    rate = pyro.sample("review_rate", dist.Normal(zero - 4, 2.0))
    order = pyro.sample("review_order", dist.Cauchy(zero, 0.05))
    exposure = pyro.sample("review_exposure", dist.Normal(zero, 1.0))
    # An unanchored code counts only if it has no prior of the user's; a held-out anchor always does.
    counted = cases.valid.any(1) & (data.prior.remainder[cases.codes] == (cases.kind >= UNMATCHED))
    category = data.prior.category[cases.codes]
    counts = torch.bincount(
        (3 * category + cases.kind.clamp(max=UNMATCHED))[counted], minlength=3 * categories
    )
    matched, hidden, unanchored = data.tensor(counts.view(-1, 3)).clamp(min=1e-6).log()[category].T
    known, new = take((-share).log1p(), category), take(share.log(), category)
    reviewed, unanchored = rate + order * _standing(scores), unanchored + exposure
    rates = (
        matched + scores[0],
        hidden,
        unanchored + new + logsigmoid(reviewed) + (0 if (cases.kind == UNMATCHED).any() else RULED_OUT),
        unanchored + torch.logaddexp(new, known + scores[0]) + logsigmoid(-reviewed),
    )
    observe("kinds", dist.Categorical, torch.stack(torch.broadcast_tensors(*rates), -1), cases.kind, counted)


def _state_record(data: Observations, cases: Cases, matched: Tensor, scores: Tensor | None) -> Tensor:
    """State ``omitted``: how much higher the log-odds of a match are in a table of known mappings.

    Only a code with a match can be in that table. So if doubtful codes are in it as often as sure ones, they
    have matches too. If they are rarer, they have none, or else the review took the surest first. A code that
    repeats a known code's text tells nothing here, as a table may list one text many times.
    """
    zero = data.tensor(0.0)
    # Bounded, as a record of sure codes alone would raise it in every pass, to no effect.
    omitted = pyro.sample("omitted", dist.AffineBeta(zero + 1.5, zero + 3, zero, zero + 8))
    if scores is not None:
        rate = pyro.sample("review_rate", dist.Normal(zero - 2, 3.0))
        order = pyro.sample("review_order", dist.LogNormal(zero - 3, 1.5))
        known = pad(matched, (0, len(cases) - len(matched)))
        fresh = ~cases.features.get("duplicates", cases.valid & False).any(1)
        chance = logsigmoid(rate + order * _standing(scores)) + logsigmoid(scores[0] - omitted)
        logits = chance - (-chance.clamp(max=-1e-6).expm1()).log()
        observe("kinds", dist.Bernoulli, logits, known.to(zero), (known | (cases.kind == OPEN)) & fresh)
    return omitted


def prior_log_odds(design: Design, values: Values, category: Tensor, scores: Tensor) -> Tensor | float:
    """What turns `whether` into the log-odds that an unreviewed code with these scores has a match."""
    if design.sampled:
        return -values["new_share"].logit()[category]
    if not design.incomplete or "review_rate" not in values:
        return 0.0
    # The record took out codes that had a match, and so left fewer.
    recorded = values["review_rate"] + values["review_order"] * _standing(scores)
    return logsigmoid(-recorded) - (-recorded.sigmoid() * (-values["omitted"]).exp()).log1p()


def unlisted_share(design: Design, values: Values, cases: Cases, anchor: Tensor) -> Tensor | float:
    """Of the codes that no candidate fits, the share whose concept is in the vocabulary, unlisted."""
    listed = ((cases.clusters == anchor[cases.codes, None]) & cases.valid).any(1)
    if not design.weights.closed or not (~listed & (cases.kind == MATCHED)).any():
        return 0.0
    # An incomplete record kept no other such codes than these.
    return (-values["omitted"]).exp() if design.incomplete else values["unlisted_share"]
