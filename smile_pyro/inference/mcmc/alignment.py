"""Bring draws into one frame. The model fixes neither the rotation nor the order of new clusters."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from smile_pyro.distributions.conjugate import best_rotation
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.start.seeding import signatures
from smile_pyro.models.sites import Values

_PASSES = 3


def rotated(values: Values, target: Tensor) -> Values:
    """Turn a draw so that its vectors come closest to `target`. With no loadings among its sites, it is kept.

    The loadings and the pairs' matrices turn with the vectors and the centres. Other sites stay as they are.
    """
    rows = [name for name in values if name.startswith("loadings/")]
    if not rows:
        return values
    rotation = best_rotation(values["embeddings"], target)
    turned = {name: values[name] @ rotation for name in ("embeddings", "centers", *rows)}
    for name in values.keys() & {"similar_deviation", "related_deviation"}:
        turned[name] = rotation.T @ values[name] @ rotation
    return values | turned


def renamings(labels: Tensor, posterior: Posterior) -> Tensor:
    """For each draw of the labels, the new number of each cluster; shape (draws, clusters).

    The loss between two partitions is the number of codes that must move to make them equal (the transfer
    distance). Its posterior mean is lowered in turns: each draw's clusters are renamed to agree with a
    summary partition, and each code of the summary takes the label that it then has most often.
    """
    prior, draws, summary = posterior.prior, labels.cpu().numpy(), posterior.likeliest.cpu().numpy()
    count, kinds = len(prior), signatures(prior).cpu().numpy()
    numbers = np.tile(np.arange(count), (len(draws), 1))
    groups = [prior.num_anchored + np.flatnonzero(kinds == each) for each in np.unique(kinds)]
    groups = [group for group in groups if len(group) > 1]  # of clusters that may swap their names
    for _ in range(0 if prior.is_truncated else _PASSES):  # short lists keep the clusters in their places
        for group in groups:
            place, size = np.full(count, len(group)), len(group) + 1
            place[group] = np.arange(len(group))
            for draw, row in zip(draws, numbers, strict=True):
                shared = np.bincount(place[draw] * size + place[summary], minlength=size**2)
                overlap = shared.reshape(size, size)[:-1, :-1] + 1e-3 * np.eye(len(group))
                row[group] = group[linear_sum_assignment(overlap, maximize=True)[1]]
        renamed = labels.new_tensor(np.take_along_axis(numbers, draws, 1))
        summary = renamed.mode(0).values.cpu().numpy()
    return torch.as_tensor(numbers, device=labels.device)


def renamed(draws: Values, numbers: Tensor) -> Values:
    """Reorder the sites that have a row for each cluster. Each site has a draw for each row of `numbers`."""
    draw, order = torch.arange(len(numbers), device=numbers.device)[:, None], numbers.argsort(1)
    return {
        name: each[draw, order] if name != "embeddings" and _has_cluster_rows(name, each, order) else each
        for name, each in draws.items()
    }


def _has_cluster_rows(name: str, draws: Tensor, order: Tensor) -> bool:
    of_the_space = name.startswith(("loading", "noise", "similar_", "related_"))
    return draws.shape[:2] == order.shape and not of_the_space
