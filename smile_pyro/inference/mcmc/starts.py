"""Further mean-field fits from other first clusterings, so that chains begin far apart."""

from dataclasses import replace

import torch

from smile_pyro.distributions.conjugate import unit
from smile_pyro.inference.initial import complete
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.start.clusters import with_shares
from smile_pyro.inference.start.seeding import seed_centers
from smile_pyro.inference.variational.rounds import first_guide, variational_round


def can_restart(posterior: Posterior) -> bool:
    """Whether some clusters have no anchor, and every code may take any of them."""
    return len(posterior.prior) > posterior.prior.num_anchored and not posterior.prior.is_truncated


def restarted(posterior: Posterior, tolerance: float, seed: int) -> Posterior:
    """Draw each vector from its data alone, cluster the draws afresh, and take a round from there."""
    assert posterior.evidence is not None
    data, prior, evidence = posterior.data, posterior.prior, posterior.evidence
    noise = data.by_name(torch.randn_like(evidence)) / evidence.norm(dim=1, keepdim=True).clamp(min=1).sqrt()
    points, (pattern, probabilities) = unit(unit(evidence) + noise), posterior.membership
    novelty = pattern.row_sum(probabilities * (pattern.columns >= prior.num_anchored))
    # The codes that lie furthest from their centres may be of a concept that the first fit absorbed.
    cosine = (points * posterior.values["centers"][posterior.likeliest]).sum(1)
    novelty = novelty.maximum(1.0 * (cosine < cosine.quantile(0.1))) * (prior.remainder > 0)

    kept = {
        name: value
        for name, value in posterior.values.items()
        if name == "embeddings" or name in posterior.held or value.shape[:1] != (len(prior),)
    }
    centers = seed_centers(points, prior, novelty, data.name_order)
    fresh = complete(replace(posterior, values=kept | {"centers": centers}, history=()))
    fresh = with_shares(replace(fresh, label_logits=fresh.mixture().labels_given(points).logits))
    return variational_round(first_guide(fresh, seed), tolerance, seed)
