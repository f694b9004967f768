"""Label probabilities under a `Calibration`.

It weighs the neighbours' votes against the cosine to the centre, and the outcome becomes each code's prior.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.distributions.sparse import Pattern, nearest
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.neighbors import Anchors, Candidates, Company
from smile_pyro.models import Calibration
from smile_pyro.models.prior import ClusterPrior

_NEW = 8  # unanchored clusters on a code's list
_UNLISTED = 0.02  # the chance of a cluster that is no candidate, relative to an even spread
_MAXIMUM_SHARPNESS = 4.0


class Mapping(NamedTuple):
    """Calibrated probabilities of the candidate anchored clusters of the unanchored codes at `rows`."""

    rows: Tensor
    candidates: Candidates
    probabilities: Tensor
    new_share: Tensor  # by category


def map_codes(
    directions: Tensor,
    prior: ClusterPrior,
    anchors: Anchors,
    calibration: Calibration,
    new_share: Tensor | None = None,
) -> Mapping:
    """Map the unanchored codes.

    In a fit, the share of them that are new is estimated by EM, and they are judged in each other's company.
    With `new_share` given, each code is judged alone.
    """
    rows = (prior.anchor < 0).nonzero()[:, 0]
    category = prior.category[rows]
    candidates = anchors.candidates(directions[rows], category)
    which, whether = calibration.which_alone, calibration.whether_alone
    if new_share is None:
        candidates = Company.of(directions, prior, rows).inform(candidates)
        which, whether = calibration.which, calibration.whether
    evidence = candidates.signs_of_belonging(which) @ directions.new_tensor(whether)
    evidence = evidence.masked_fill(~candidates.valid.any(1), -torch.inf)
    if new_share is None:
        new_share = _new_share(evidence, category, int(prior.category.max()) + 1)
    belongs = (evidence - new_share.logit(1e-4)[category]).sigmoid()
    return Mapping(rows, candidates, belongs[:, None] * candidates.which(which), new_share)


def _new_share(evidence: Tensor, category: Tensor, count: int, pooling: float = 50.0) -> Tensor:
    """The EM estimate for each category, drawn towards the overall share by `pooling` imagined codes."""
    share, counts = evidence.new_full((count,), 0.5), torch.bincount(category, minlength=count)
    informative = evidence.isfinite()
    for _ in range(200):
        new = (share.logit()[category] - evidence).sigmoid()
        overall = (new[informative].sum() + 1) / (informative.sum() + 2)
        share = (share.new_zeros(count).index_add(0, category, new) + pooling * overall) / (counts + pooling)
    return share


def sharpness_in_model(calibration: Calibration) -> float:
    """The weight of the cosine to a fitted centre in a label's log-odds.

    Unanchored codes move the centres, which then draw in more such codes. The cap keeps that from running
    away: the rest of the cosine's weight goes into the prior, where it is measured against the anchors alone.
    """
    return min(max(calibration.which[0], _MAXIMUM_SHARPNESS / 4), _MAXIMUM_SHARPNESS)


def neighbor_prior(
    directions: Tensor, centers: Tensor, prior: ClusterPrior, mapping: Mapping, calibration: Calibration
) -> ClusterPrior:
    """Replace the unanchored codes' priors so that, at the starting centres, their posteriors are `mapping`.

    What the mapping leaves over goes to the nearest unanchored clusters. A user's prior multiplies in as
    independent evidence. The part of the cosine that the mixture itself adds is taken out.
    """
    rows, first_new = mapping.rows, prior.num_anchored
    groups = prior.category[rows], prior.cluster_category[first_new:]
    cosine, found = nearest(directions[rows], centers[first_new:], _NEW, *groups)
    left_over = (1 - mapping.probabilities.sum(1, keepdim=True)).clamp(min=1e-6)
    chances = torch.cat([mapping.probabilities, left_over * (calibration.sharpness * cosine).softmax(1)], 1)
    columns = torch.cat([mapping.candidates.clusters, first_new + found], 1)
    valid = torch.cat([mapping.candidates.valid, cosine.isfinite()], 1)
    valid &= ~prior.excludes(rows[:, None].expand_as(valid), columns)
    code, columns, chances = rows[:, None].expand_as(valid)[valid], columns[valid], chances[valid]

    pattern, given = prior.listing(code, columns).shortlist  # type: ignore[misc]
    entry = torch.searchsorted(pattern.flat, code * len(prior) + columns)
    base_rate = prior.even_shares[pattern.columns]
    chance = (_UNLISTED * base_rate).index_copy(0, entry, chances.clamp(min=1e-12))
    weight = chance * (given / base_rate + prior.remainder[pattern.rows])
    logits = weight.log() - sharpness_in_model(calibration) * pattern.dot(directions, centers)
    kept = weight > 0
    listed = Pattern(pattern.rows[kept], pattern.columns[kept], pattern.shape)
    informed = Membership(listed, listed.softmax(logits[kept]))
    return replace(prior, given=informed, remainder=torch.zeros_like(prior.remainder), shortlist=None)


def starting_logits(
    prior: ClusterPrior, directions: Tensor, centers: Tensor, calibration: Calibration
) -> Tensor:
    """The log-odds of each entry of a `neighbor_prior`, at the centres that it was made with."""
    pattern, probabilities = prior()
    return probabilities.log() + sharpness_in_model(calibration) * pattern.dot(directions, centers)


def calibrated_logits(estimate: Estimate) -> Tensor:
    """Each entry's log-odds at the fitted centres, less the code's own pull on an anchored centre.

    The fitted centres choose among the anchored clusters and among the others. The chance of being in an
    anchored one at all stays as it was calibrated, since found centres sit on the very codes in question.
    """
    assert estimate.directions is not None and estimate.calibration is not None
    assert estimate.calibrated is not None
    directions, mixture, current = estimate.directions, estimate.mixture(), estimate.membership
    pattern, anchored = current.pattern, current.pattern.columns < estimate.prior.num_anchored
    length = current.total(directions).norm(dim=1)[pattern.columns]
    own = (current.probabilities / length.clamp(min=1)).clamp(max=0.7) * anchored
    cosine = pattern.dot(directions, mixture.centers)
    cosine = (cosine - own) / (1 - 2 * own * cosine + own.square()).sqrt()
    logits = mixture.prior.probabilities.log() + sharpness_in_model(estimate.calibration) * cosine
    sides = Pattern(2 * pattern.rows + ~anchored, pattern.columns, (2 * pattern.shape[0], pattern.shape[1]))
    return logits + (sides.logsumexp(estimate.calibrated) - sides.logsumexp(logits))[sides.rows]
