"""A model's rank and number of clusters on a dataset: their checks, and their values before a fit."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError
from smile_pyro.models.observations import Defaults, Observations, observe
from smile_pyro.models.prior import ClusterPrior, categories

if TYPE_CHECKING:
    from smile_pyro.models.model import SmileModel

_UNFITTED_RANK, _UNFITTED_SIZE = 10, 10


def unfitted(model: "SmileModel", dataset: Dataset, like: Tensor) -> Observations:
    """The observations for `SmileModel.bind`, with a rank and with clusters that no fit has chosen."""
    data = observe(dataset, like, normalize=model.normalize, center=bool(model.center))
    limit = rank_limit(model, data)
    check_counts(model, data)
    wanted = data.prior.per_category(data.prior.remainder) / _UNFITTED_SIZE
    prior = data.prior.with_new_clusters(torch.repeat_interleave(added_clusters(model, data, wanted)))
    if not prior.is_truncated:  # every cluster of a code's category is listed, wherever the centres are
        prior = prior.shortlisted(like.new_ones(data.num_codes, 1), like.new_ones(len(prior), 1))
    defaults = Defaults(cluster_effects=not model.composite)
    return replace(data, rank=model.rank or min(_UNFITTED_RANK, limit), prior=prior, defaults=defaults)


def rank_limit(model: "SmileModel", data: Observations) -> int:
    """The highest rank that the data allow. A higher one in `model` is refused."""
    rows = data.num_codes if data.dataset.vocabulary is None else max(data.num_codes, 2)  # with a concept
    limit = min(sum(source.width for source in data.sources.values()), rows)
    if model.composite:  # the paper's loadings each have full rank
        limit = min(limit, max(source.width for source in data.sources.values()))
    if limit < (model.rank or 2):
        raise InputError(
            f"rank is {model.rank or 'at least 2'}, but {data.num_codes} codes in sources of widths "
            f"{[source.width for source in data.sources.values()]} allow at most {limit}. "
            "Give a lower rank, or more data."
        )
    return limit


def check_counts(model: "SmileModel", data: Observations) -> None:
    """Refuse numbers of clusters that the data rule out."""
    prior, names, count = data.prior, categories(data.dataset), model.num_clusters
    least = len(prior) + int(prior.needed.sum())
    most = max(data.num_codes + prior.num_anchored * (data.dataset.vocabulary is not None), least)
    if count is not None and count < least:
        raise InputError(
            f"num_clusters is {count}, but it counts anchored and new clusters together: the anchors "
            f"and the prior name {len(prior)}, and {least - len(prior)} categories have none of those. "
            f"Give at least {least}."
        )
    if count is not None and count > most:
        raise InputError(
            f"num_clusters is {count}, but there are only {data.num_codes} codes. Give at most that."
        )
    if model.new_clusters is None:
        return
    if unknown := set(model.new_clusters) - set(names):
        raise InputError(f"new_clusters names {sorted(unknown)}, but the categories are {list(names)}.")
    for name, needed in zip(names, prior.needed.tolist(), strict=True):
        if needed > model.new_clusters.get(name, 0):
            raise InputError(
                f"new_clusters[{name!r}] must be at least 1, as that category has no other cluster."
            )
    if count not in (None, total := len(prior) + sum(model.new_clusters.values())):
        raise InputError(
            f"num_clusters is {count}, but new_clusters makes it {total}. Give only one of the two."
        )


def added_clusters(model: "SmileModel", data: Observations, wanted: Tensor) -> Tensor:
    """How many clusters to add to each category: as `wanted`, or in those proportions if K is given."""
    prior: ClusterPrior = data.prior
    if model.new_clusters is not None:
        return prior.anchor.new_tensor([model.new_clusters.get(name, 0) for name in categories(data.dataset)])
    if model.num_clusters is None:
        return torch.maximum(wanted.round().long(), (prior.per_category(prior.remainder) > 0).long())
    spare = model.num_clusters - len(prior)
    wanted = (wanted + 1e-6 * prior.per_category(torch.ones_like(prior.remainder))).double()
    quota = (wanted * spare / wanted.sum() - prior.needed).clamp(min=1e-9)
    edges = (quota.cumsum(0) * (spare - prior.needed.sum()) / quota.sum()).round().long()
    return prior.needed + edges.diff(prepend=edges.new_zeros(1))
