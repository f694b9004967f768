"""Other first clusterings, so that chains begin far apart."""

import torch
from scipy.optimize import linear_sum_assignment

from smile_pyro.distributions.conjugate import unit
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.start.facilities import relocated
from smile_pyro.inference.start.seeding import seed_centers, signatures


def can_restart(posterior: Posterior) -> bool:
    """Whether some clusters have no anchor, and every code may take any of them."""
    return len(posterior.prior) > posterior.prior.num_anchored and not posterior.prior.is_truncated


def restarted(posterior: Posterior, spare: int) -> Posterior:
    """Draw each vector from its data alone, and cluster the draws afresh.

    The new centres take the places of the occupied clusters with no anchor, and of so many `spare` empty
    ones. Each takes the place of a centre near it, whose other sites then suit it. An anchored centre goes
    back to its anchors.
    """
    assert posterior.evidence is not None
    data, prior, evidence = posterior.data, posterior.prior, posterior.evidence
    noise = data.by_name(torch.randn_like(evidence)) / evidence.norm(dim=1, keepdim=True).clamp(min=1).sqrt()
    points, (pattern, probabilities) = unit(unit(evidence) + noise), posterior.membership
    centers = posterior.values["centers"].clone()
    novelty = pattern.row_sum(probabilities * (pattern.columns >= prior.num_anchored))

    is_empty = torch.bincount(posterior.likeliest, minlength=len(prior))[prior.num_anchored :] == 0
    is_seeded, kinds = ~is_empty | (is_empty.cumsum(0) <= spare), signatures(prior)
    fresh = seed_centers(points, prior, novelty, data.name_order, only=is_seeded)
    fresh = relocated(fresh, points, prior, data.name_order, only=is_seeded)
    centers[: prior.num_anchored] = fresh[: prior.num_anchored]
    for kind in kinds[is_seeded].unique():
        group = prior.num_anchored + (is_seeded & (kinds == kind)).nonzero()[:, 0]
        order = linear_sum_assignment((centers[group] @ fresh[group].T).cpu().numpy(), maximize=True)[1]
        centers[group] = fresh[group[order]]
    return posterior.with_values({"centers": centers})
