"""How many clusters to add to those that the data name, and in which categories."""

import torch
from torch import Tensor

from smile_pyro.distributions.search import nearest
from smile_pyro.errors import InputError
from smile_pyro.inference.start.clusters.seeding import DOUBTFUL, typical_size
from smile_pyro.models import Observations, SmileModel
from smile_pyro.models.prior import ClusterPrior, categories

_SPARE = 1.5  # moves can empty a cluster, but a new concept that has none must join an anchored one


def _by_category(prior: ClusterPrior, per_code: Tensor) -> Tensor:
    return per_code.new_zeros(prior.num_categories).index_add(0, prior.category, per_code)


def _named(prior: ClusterPrior) -> Tensor:
    return torch.bincount(prior.cluster_category, minlength=prior.num_categories)


def _needed(prior: ClusterPrior) -> Tensor:
    """1 for a category with codes that would otherwise have no cluster to join."""
    needed = _named(prior) == 0
    if prior.unmatched is not None:
        unmatched = _by_category(prior, prior.unmatched.long()) > 0
        needed |= unmatched & (_named(prior) == prior.anchored_per_category)
    return needed.long()


def check_counts(model: SmileModel, data: Observations) -> None:
    """Refuse numbers of clusters that the data rule out."""
    prior, names, count = data.prior, categories(data.dataset), model.num_clusters
    least = len(prior) + int(_needed(prior).sum())
    if count is not None and count < least:
        raise InputError(
            f"num_clusters is {count}, but it counts anchored and new clusters together: the anchors "
            f"and the prior name {len(prior)}, and {least - len(prior)} categories have none of those. "
            f"Give at least {least}."
        )
    if count is not None and count > max(
        data.num_codes + prior.num_anchored * (data.dataset.vocabulary is not None), least
    ):
        raise InputError(
            f"num_clusters is {count}, but there are only {data.num_codes} codes. Give at most that."
        )
    if model.new_clusters is None:
        return
    if unknown := set(model.new_clusters) - set(names):
        raise InputError(f"new_clusters names {sorted(unknown)}, but the categories are {list(names)}.")
    for name, needed in zip(names, _needed(prior).tolist(), strict=True):
        if needed > model.new_clusters.get(name, 0):
            raise InputError(
                f"new_clusters[{name!r}] must be at least 1, as that category has no other cluster."
            )
    if count not in (None, total := len(prior) + sum(model.new_clusters.values())):
        raise InputError(
            f"num_clusters is {count}, but new_clusters makes it {total}. Give only one of the two."
        )


def novelty_by_distance(
    vectors: Tensor, centers: Tensor, prior: ClusterPrior, num_clusters: int | None
) -> Tensor:
    """Near 1 for the unanchored codes furthest from every anchored centre, and near 0 for the others.

    As many count as far as the new clusters would hold at the mean size, or half if their number is open.
    """
    rows, novelty = prior.remainder.nonzero()[:, 0], torch.zeros_like(prior.remainder)
    groups = prior.category[rows], prior.cluster_category[: prior.num_anchored]
    cosine = nearest(vectors[rows], centers[: prior.num_anchored], 1, *groups)[0][:, 0]
    far = len(rows) / 2 if num_clusters is None else len(vectors) * (1 - len(prior) / num_clusters)
    order = cosine.argsort(stable=True).argsort()
    novelty[rows] = torch.where(cosine.isfinite(), (10 * (far - order) / max(len(rows), 1)).sigmoid(), 1).to(
        novelty
    )
    return novelty


def choose_counts(model: SmileModel, data: Observations, vectors: Tensor, novelty: Tensor) -> Tensor:
    """The number of clusters to add to each category.

    New clusters are taken to be as large as the anchored ones. With no anchors, or with a vocabulary, the
    silhouette decides the size.
    """
    prior = data.prior
    if model.new_clusters is not None:
        return prior.anchor.new_tensor([model.new_clusters.get(name, 0) for name in categories(data.dataset)])
    new_codes, codes = _by_category(prior, novelty), _by_category(prior, torch.ones_like(novelty))
    named = _named(prior)
    overall = (codes - new_codes)[named > 0].sum() / max(len(prior), 1)
    size = ((codes - new_codes + 2 * overall) / (named + 2)).clamp(min=1)
    for category in (named == 0).nonzero()[:, 0] if model.num_clusters is None else []:
        size[category] = typical_size(vectors[prior.category == category])
    for category in (new_codes > 0).nonzero()[:, 0] if prior.concepts is not None else []:
        size[category] = typical_size(vectors[(prior.category == category) & (novelty > 0.5)])
    wanted = new_codes / size
    if not model.composite and prior.concepts is None:
        wanted = _SPARE * wanted if model.learn_loadings else _among_doubtful(prior, novelty, size)
    if model.num_clusters is None:
        return torch.maximum(wanted.round().long(), (_by_category(prior, prior.remainder) > 0).long())
    counts, spare = _needed(prior), model.num_clusters - len(prior)
    wanted = (wanted + 1e-6 * codes).double()
    quota = (wanted * spare / wanted.sum() - counts).clamp(min=1e-9)
    edges = (quota.cumsum(0) * (spare - counts.sum()) / quota.sum()).round().long()
    return counts + edges.diff(prepend=edges.new_zeros(1))


def _among_doubtful(prior: ClusterPrior, novelty: Tensor, size: Tensor) -> Tensor:
    """The expected number of distinct concepts among the codes that look new, by category.

    Codes of anchored clusters are among them. They need clusters too, or they would swell the truly new ones.
    """
    doubtful = prior.remainder * (novelty > DOUBTFUL)
    new, known = (_by_category(prior, doubtful * each) for each in (novelty, 1 - novelty))
    caught = new / _by_category(prior, novelty).clamp(min=1e-6)
    shares = prior.anchor_counts / prior.sides(prior.anchor_counts)[0, prior.cluster_category].clamp(min=1)
    reached = prior.sides(1 - (-known[prior.cluster_category] * shares).exp())[0]
    return new / (1 + (size - 1) * caught) + reached
