"""How likely each code is to be in no anchored cluster, before there are any other clusters."""

import torch
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.search import nearest
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.inference.collapsed import Centers
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.posterior import Posterior

_RIVALS, _EM_STEPS = 8, 20
_MOST_SCORED = 5000  # codes, on which the concentration is chosen
_CONCENTRATIONS = [2 ** (step / 2) for step in range(17)]  # times the rank


def novelty_by_distance(posterior: Posterior) -> Tensor:
    """Near 1 for the unanchored codes furthest from every anchored centre, and near 0 for the others.

    As many count as far as the new clusters would hold at the mean size, or half if their number is open.
    """
    prior, count = posterior.prior, posterior.specification.num_clusters
    rows = prior.remainder.nonzero()[:, 0]
    cosine = _nearest_anchored(posterior, rows, 1)[0][:, 0]
    far = len(rows) / 2 if count is None else len(prior.anchor) * (1 - len(prior) / count)
    novelty = (10 * (far - cosine.argsort(stable=True).argsort()) / max(len(rows), 1)).sigmoid()
    return prior.remainder * prior.remainder.index_copy(
        0, rows, novelty.where(cosine.isfinite(), 1).to(prior.remainder)
    )


def novelty_by_bayes_factors(posterior: Posterior) -> tuple[Tensor, Tensor, float]:
    """The posterior probability of being new, if new codes lie anywhere on the sphere.

    The share of new codes and the concentration are those that best predict each code from the other anchors.

    Returns
    -------
    novelty : Tensor, shape (codes,)
    concentration : Tensor, shape ()
    missed : float
        The share of new codes that would not look new, as anchors show when their own cluster is hidden.
    """
    prior, evidence = posterior.prior, Messages(posterior, coupled=False, only=["sources"]).evidence
    anchored, rank = prior.anchor >= 0, evidence.shape[1]
    members = Membership(
        Pattern.one_per_row(prior.anchor.clamp(min=0), prior.num_anchored), anchored.to(evidence)
    )
    named = evidence.new_zeros(prior.num_anchored, rank) if prior.concepts is None else prior.concepts

    def factors_of(kappa: Tensor, rows: Tensor, columns: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
        """The log Bayes factor of each code's first candidate, and of any anchored cluster."""
        tried = Pattern(rows.repeat_interleave(columns.shape[1]), columns.flatten(), members.pattern.shape)
        factors = Centers.given(members, evidence, kappa, named).log_bayes_factors(tried, evidence)
        factors = factors.view_as(columns).masked_fill(~valid, -30)
        clusters = prior.anchored_per_category[prior.category[rows]].clamp(min=1)
        return factors[:, 0], factors.logsumexp(1) - clusters.log()

    def fitted(kappa: Tensor, rows: Tensor, columns: Tensor, valid: Tensor) -> tuple[float, Tensor, Tensor]:
        """The log-likelihood of the codes at `rows`, the novelty of the unanchored ones, and its mean."""
        (own, known), is_open = factors_of(kappa, rows, columns, valid), ~anchored[rows]
        known, share = known[is_open], evidence.new_tensor(0.5)
        for _ in range(_EM_STEPS):
            novelty = (share.logit() - known).sigmoid()
            share = (novelty.sum() + 1) / (len(novelty) + 2)
        mixed = torch.logaddexp(share.log(), (-share).log1p() + known)
        return float(own[~is_open].sum() + mixed.sum()), novelty, share

    def candidates(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cosine, columns = _nearest_anchored(posterior, rows, _RIVALS)
        columns[:, 0] = prior.anchor[rows].where(anchored[rows], columns[:, 0])  # an anchor tries its own
        return rows, columns, cosine.isfinite()

    stride = -(-len(anchored) // _MOST_SCORED)
    scored = candidates((posterior.data.name_order % stride == 0).nonzero()[:, 0])
    concentration = max(
        rank * evidence.new_tensor(_CONCENTRATIONS), key=lambda each: fitted(each, *scored)[0]
    )
    rows = (~anchored).nonzero()[:, 0]
    _, novelty, share = fitted(concentration, *candidates(rows))
    novelty = prior.remainder.index_copy(0, rows, novelty)
    novelty = novelty if prior.unmatched is None else novelty.masked_fill(prior.unmatched, 1)

    hidden = scored[0][anchored[scored[0]]]
    cosine, columns = _nearest_anchored(posterior, hidden, _RIVALS)
    rivals = cosine.isfinite() & (columns != prior.anchor[hidden, None])
    seem_known = factors_of(concentration, hidden, columns, rivals)[1] > share.logit()
    return prior.remainder * novelty, concentration, float(seem_known.sum()) / max(len(hidden), 1)


def _nearest_anchored(posterior: Posterior, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The cosines of some codes to the nearest anchored clusters of their category, and those clusters."""
    prior, points = posterior.prior, posterior.values["embeddings"]
    anchors = (prior.anchor >= 0).nonzero()[:, 0]
    sums = points.new_zeros(prior.num_anchored, points.shape[1])
    sums.index_add_(0, prior.anchor[anchors], points[anchors])
    centers = unit(sums if prior.concepts is None else prior.concepts)
    return nearest(points[rows], centers, count, prior.category[rows], prior.cluster_category[: len(centers)])
