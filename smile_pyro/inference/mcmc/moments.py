"""Give a posterior the moments of some draws."""

from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.distributions.bessel import mean_resultant
from smile_pyro.distributions.conjugate import approximate_concentration, unit
from smile_pyro.inference.collapsed import TINY
from smile_pyro.inference.coordinates import transforms_of
from smile_pyro.inference.guides import vectors_given
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sites import Values

_GUIDE_DRAWS = 2  # that the guide itself counts as, so that a run of a few sweeps changes little
_MOST_CORRELATED = 300  # coordinates


def with_moments(posterior: Posterior, draws: Values, labels: Tensor) -> Posterior:
    """Replace the guide's means, spreads and label probabilities. Its labels must have their terms.

    Parameters
    ----------
    draws : dict of Tensor, shape (draws, ...)
    labels : LongTensor, shape (draws, codes)
    """
    transforms, values, scales, offsets = transforms_of(posterior.free_sites()), {}, {}, {}
    for name, scale in posterior.scales.items():
        if (transform := transforms[name]) is None:
            mean = posterior.values[name] * mean_resultant(scale**-2, draws[name].shape[-1])[..., None]
            values[name], length = _mean_direction(draws[name], mean)
            scales[name] = approximate_concentration(length, mean.shape[-1]).rsqrt().to(mean)
        else:  # on the unconstrained scale, in the guide's standard deviations
            origin, count = transform.inv(posterior.values[name]), len(draws[name]) + _GUIDE_DRAWS
            drawn = (transform.inv(draws[name]) - origin) / scale
            values[name] = transform(origin + scale * drawn.sum(0) / count)
            offsets[name] = drawn - drawn.mean(0)
            scales[name] = scale * ((offsets[name].square().sum(0) + _GUIDE_DRAWS) / count).sqrt()
    values["embeddings"], length = _mean_direction(draws["embeddings"], posterior.values["embeddings"])
    posterior = replace(posterior.with_values(values), scales=scales, correlations=_correlations(offsets))
    posterior = replace(with_frequencies(posterior, labels), evidence=Messages(posterior).evidence)
    return replace(posterior, extra_variance=_extra_variance(posterior, length))


def _mean_direction(draws: Tensor, guide_mean: Tensor) -> tuple[Tensor, Tensor]:
    """The direction and the length of each row's posterior mean.

    Half the difference between the run's two halves is about the error of its mean. A short run both lacks
    that much spread, and misses the true mean by it.
    """
    half, count = len(draws) // 2, len(draws) + _GUIDE_DRAWS
    mean = (draws.sum(0, dtype=torch.float64) + _GUIDE_DRAWS * guide_mean) / count
    error = (draws[:half] - draws[len(draws) - half :]).sum(0) / count
    squares = mean.square().sum(-1) - 2 * error.square().sum(-1)
    return unit(mean).to(draws), squares.clamp(1e-4, 1 - 1e-9).sqrt()


def _correlations(offsets: Values) -> Values:
    """For the smallest sites, their rows of the Cholesky factor of their correlation matrix."""
    small: Values = {}
    for name in sorted(offsets, key=lambda name: offsets[name][0].numel()):
        if sum(each.shape[1] for each in small.values()) + offsets[name][0].numel() <= _MOST_CORRELATED:
            small[name] = offsets[name].reshape(len(offsets[name]), -1)
    if not small:
        return {}
    table = torch.cat(list(small.values()), 1)
    covariance = table.double().T @ table.double() + _GUIDE_DRAWS * torch.eye(table.shape[1]).to(table)
    root = (torch.linalg.cholesky(covariance) / covariance.diagonal().sqrt()[:, None]).to(table).contiguous()
    rows = root.split([each.shape[1] for each in small.values()])
    # Copies, as a saved result has: a product with a view that is not aligned in memory rounds differently.
    return {name: each.clone() for name, each in zip(small, rows, strict=True)}


def label_counts(posterior: Posterior, labels: Tensor) -> Tensor:
    """How many of some draws have each listed label; shape (entries,)."""
    pattern = posterior.prior.pattern
    codes = torch.arange(labels.shape[1], device=labels.device).repeat(len(labels))
    return torch.bincount(pattern.find(codes, labels.flatten()) + 1, minlength=len(pattern) + 1)[1:]


def with_frequencies(posterior: Posterior, labels: Tensor) -> Posterior:
    """Make each label's probability its share of some draws. The posterior's own count as a few more."""
    assert posterior.terms is not None and posterior.label_logits is not None
    counts = label_counts(posterior, labels) + _GUIDE_DRAWS * posterior.membership.probabilities
    logits = (counts / (len(labels) + _GUIDE_DRAWS)).clamp(min=TINY).log()
    # What the draws change is put down to the sources, which speak through the centres.
    terms = posterior.terms | {"sources": posterior.terms["sources"] + logits - posterior.label_logits}
    return replace(posterior, label_logits=logits, terms=terms)


def _extra_variance(posterior: Posterior, length: Tensor) -> Tensor:
    """Each vector's variance along an axis in the draws, beyond that of its label and its centre."""
    (pattern, probabilities), vectors = posterior.membership, posterior.values["embeddings"]
    kept = (probabilities > 1e-4).nonzero()[:, 0]
    rows, rank = pattern.rows[kept], vectors.shape[1]
    posterior = posterior.with_values({"cluster_concentration": posterior.mixture().concentration})
    given = vectors_given(posterior, pattern.columns[kept], rows)
    cosines = (given.loc * vectors[rows]).double().sum(1) * mean_resultant(given.concentration.double(), rank)
    explained = cosines.new_zeros(len(vectors)).index_add(0, rows, probabilities[kept] * cosines)
    return (2 * (explained - length) / (rank - 1)).relu().to(vectors)
