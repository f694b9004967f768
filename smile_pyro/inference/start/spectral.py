"""The spectral start: loadings and noise from second moments, over partly overlapping vocabularies.

The loadings span the directions in which the sources vary most, relative to the noise. With anchors, the
noise is the scatter within clusters, so those are the directions that separate concepts. No row is imputed.
"""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from smile_pyro.distributions import shards
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.factor import solve_by_factor
from smile_pyro.distributions.sparse import blocks
from smile_pyro.inference.directions import gaussian_directions
from smile_pyro.models.observations import Observations, Source
from smile_pyro.models.sites import Values

LEAST_FREEDOM = 8  # anchors beyond the first of each cluster, below which a source's scatter is not used
_COMPLETE, _ENOUGH_ANCHORS = 0.9, 100_000
MOST_AXES, _SPARE_AXES, _ITERATIONS = 256, 16, 6


@dataclass(frozen=True)
class Spectrum:
    """A generalised eigendecomposition of the total covariance against the noise.

    Attributes
    ----------
    noise : Tensor
        A covariance of `data`.
    ratios : Tensor, shape (at least as many as the axes,)
        Total variance over noise variance, largest first.
    axes : Tensor, shape (columns, axes)
        The matching directions, each of unit length in the metric of the noise.
    """

    data: Observations
    noise: Tensor
    ratios: Tensor
    axes: Tensor

    def signal(self, rank: int) -> Tensor:
        """The squared length of a code's signal, in units of the noise."""
        return (self.ratios[:rank] - 1).clamp(min=0.1).sum()

    def loadings(self, rank: int) -> Tensor:
        """The stacked loadings, every axis at the same signal-to-noise ratio."""
        return self.axes[:, :rank] * self.signal(rank).sqrt()

    def split_noise(self, rank: int) -> Tensor:
        """The noise, once half of the scatter along the loadings is put down to the codes' own vectors.

        The data fix only the sum of the two. This split goes with a concentration of twice the signal.
        """
        axes, data = self.axes[:, :rank], self.data
        if data.blockwise:
            return (
                self.noise - data.from_blocks([axes[span] @ axes[span].T for span in data.spans.values()]) / 2
            )
        return self.noise - axes @ axes.T / 2


def leading_axes(data: Observations, noise: Tensor, rank: int) -> Spectrum:
    """The spectrum by subspace iteration on the rows, in time that is linear in the number of sources."""
    sources, spans, anchor = data.sources, data.spans, data.prior.anchor
    factors = {name: torch.linalg.cholesky(data.block(noise, [name])) for name in sources}
    anchors = (anchor >= 0).nonzero()[: 0 if _is_complete(data) else None, 0]
    labels = anchor[anchors]

    def times(basis: Tensor) -> Tensor:
        scores, solve = basis.new_zeros(data.num_codes, basis.shape[1]), torch.linalg.solve_triangular
        for name, each in sources.items():
            weights = solve(factors[name].T, basis[spans[name]], upper=True)
            scores.index_add_(0, each.rows, each.vectors @ weights, alpha=each.count**-0.5)
        scores = shards.total(scores)
        sums = scores.new_zeros(len(data.prior), scores.shape[1]).index_add(0, labels, scores[anchors])
        scores[anchors] += sums[labels] / data.prior.anchor_counts[labels, None]  # clusters join sources too
        parts = [
            solve(factors[name], each.vectors.T @ scores[each.rows], upper=False) * each.count**-0.5
            for name, each in sources.items()
        ]
        return shards.total(torch.cat(parts))

    shape = len(noise), min(rank + _SPARE_AXES, len(noise))
    image = torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(noise)
    for _ in range(_ITERATIONS):
        basis = torch.linalg.qr(image)[0]
        image = times(basis)
    ratios, turn = torch.linalg.eigh(basis.T @ image)
    vectors = basis @ turn.flip(1)
    return Spectrum(data, noise, ratios.flip(0), torch.cat([factors[n] @ vectors[spans[n]] for n in sources]))


def _is_complete(data: Observations) -> bool:
    return max(source.count for source in data.sources.values()) >= _COMPLETE * data.num_codes


def _wanted(data: Observations) -> list[tuple[str, str]]:
    """The pairs of sources whose blocks a covariance holds."""
    if data.blockwise:
        return [(name, name) for name in data.sources]
    return list(itertools.combinations_with_replacement(data.sources, 2))


def mean_variance(data: Observations, covariance: Tensor, name: str) -> Tensor:
    """The mean of a covariance's diagonal over the columns of one source."""
    return data.block(covariance, [name]).diagonal().mean()


def _cross(first: Source, second: Source) -> tuple[Tensor, int]:
    """The sum of outer products over the codes that two tables share, and the number of those."""
    shared = torch.isin(first.rows, second.rows).nonzero()[:, 0]
    partner = torch.searchsorted(second.rows, first.rows[shared])
    total = first.vectors.new_zeros(first.width, second.width)
    for block in blocks(len(shared), first.width):
        total.addmm_(first.vectors[shared[block]].T, second.vectors[partner[block]])
    return total, len(shared)


def _assemble(data: Observations, parts: dict[tuple[str, str], Tensor]) -> Tensor:
    names = list(data.sources)
    if data.blockwise:
        return data.from_blocks([parts[name, name] for name in names])
    return torch.cat(
        [torch.cat([parts[a, b] if (a, b) in parts else parts[b, a].T for b in names], 1) for a in names]
    )


def _cluster_means(source: Source, anchor: Tensor) -> Source:
    """The mean vector of each cluster's anchors, as a table whose rows are clusters."""
    kept = (anchor[source.rows] >= 0).nonzero()[:, 0]
    counts = shards.total(torch.bincount(anchor[source.rows[kept]], minlength=int(anchor.max()) + 1))
    clusters = counts.nonzero()[:, 0]
    member = torch.searchsorted(clusters, anchor[source.rows[kept]])
    sums = source.vectors.new_zeros(len(clusters), source.width)
    for block in blocks(len(kept), source.width):
        sums.index_add_(0, member[block], source.vectors[kept[block]])
    return Source(clusters, shards.total(sums) / counts[clusters, None], source.mean)


def total_covariance(data: Observations) -> Tensor:
    """The second moments of all the sources' columns.

    When one source holds nearly every code, two sources' block is discounted by their overlap, which keeps
    the matrix positive and small overlaps harmless. Otherwise the overlaps are all that joins the sources: a
    block is then a plain average over the shared codes and the shared anchored clusters.
    """
    sources, parts = data.sources, {}
    complete = _is_complete(data) or data.blockwise
    means = (
        {} if complete else {name: _cluster_means(each, data.prior.anchor) for name, each in sources.items()}
    )
    for a, b in _wanted(data):
        total, count = _cross(sources[a], sources[b])
        total, count = shards.total(total), shards.count(count)
        if complete or a == b:
            parts[a, b] = total / (sources[a].count * sources[b].count) ** 0.5
        else:
            between, clusters = _cross(means[a], means[b])
            parts[a, b] = (total + between) / (count + clusters + LEAST_FREEDOM)
    return _assemble(data, parts)


def enough_anchors(anchor: Tensor) -> Tensor:
    """A mask of the anchored codes: of all, or if they are very many, of those of every few clusters."""
    stride = max(int((anchor >= 0).sum()) // _ENOUGH_ANCHORS, 1)
    return (anchor >= 0) & (anchor % stride == 0)


def within_covariance(data: Observations, anchor: Tensor) -> Tensor:
    """The scatter of the anchors around their clusters' means. A source with too few anchors gets zeros."""
    residuals, weight = {}, {}
    if not data.blockwise:
        anchor = anchor.where(enough_anchors(anchor), -1)  # their residuals are copied
    for name, source in data.sources.items():
        means, kept = _cluster_means(source, anchor), (anchor[source.rows] >= 0).nonzero()[:, 0]
        rows, vectors = source.rows[kept], source.vectors[kept]
        for block in blocks(*vectors.shape):
            vectors[block] -= means.vectors[torch.searchsorted(means.rows, anchor[rows[block]])]
        freedom = shards.count(len(rows)) - len(means.rows)
        residuals[name], weight[name] = (
            Source(rows, vectors, source.mean),
            (freedom >= LEAST_FREEDOM) * max(freedom, 1) ** -0.5,
        )
    parts = {(a, b): _cross(residuals[a], residuals[b])[0] * weight[a] * weight[b] for a, b in _wanted(data)}
    return shards.total(_assemble(data, parts))


def noise_covariance(data: Observations, within: Tensor, shrinkage: float) -> Tensor:
    """Shrink the anchors' scatter towards one variance per source."""
    targets = [shrunk(source, data.block(within, [name]), shrinkage) for name, source in data.sources.items()]
    return data.isotropic(targets).add_(within, alpha=1 - shrinkage)


def shrunk(source: Source, within: Tensor, shrinkage: float) -> Tensor:
    """The variance that shrinkage adds to a source's scatter: its total variance if it has no scatter."""
    variance, whole = within.trace() / source.width, source.scale.square()
    return shrinkage * variance.maximum(1e-3 * whole) if variance > 1e-8 * whole else whole


def project(data: Observations, loadings: Tensor, noise: Tensor, kept: Tensor | None = None) -> Tensor:
    """``W' inv(noise) U`` for each code, or each that `kept` masks, from the sources that hold it."""
    kept = torch.ones_like(data.prior.anchor, dtype=torch.bool) if kept is None else kept
    evidence, place = loadings.new_zeros(int(kept.sum()), loadings.shape[1]), kept.cumsum(0) - 1
    for names, stack in data.stacks().items():
        columns = torch.cat([data.spans[name] for name in names])
        factor, wanted = torch.linalg.cholesky(data.block(noise, names)), kept[stack.rows].nonzero()[:, 0]
        is_short = len(wanted) < loadings.shape[1]  # then it is quicker to solve for the rows
        right = loadings[columns] if is_short else solve_by_factor(factor, loadings[columns])
        for block in blocks(len(wanted), stack.width):
            rows = stack.vectors[wanted[block]]
            left = solve_by_factor(factor, rows.T).T if is_short else rows
            evidence.index_add_(0, place[stack.rows[wanted[block]]], left @ right)
    return shards.total(evidence)


def directions(data: Observations, loadings: Tensor, noise: Tensor) -> Tensor:
    """Where each code's rows point, given the stacked loadings and the noise covariance."""
    parts = []
    for names, stack in data.stacks().items():
        columns = torch.cat([data.spans[name] for name in names])
        weights = solve_by_factor(data.noise_factor(noise, names), loadings[columns])
        parts.append((stack.rows, stack.vectors @ weights, loadings[columns].T @ weights))
    return gaussian_directions(parts, data.num_codes)


def residual_variances(data: Observations, embeddings: Tensor) -> tuple[Values, Tensor]:
    """Regress each source on the vectors. Returns the loadings and the noise variances."""
    loadings, variances = {}, []
    for name, source in data.sources.items():
        design = source.select(embeddings)
        gram, cross = (shards.total((each.T @ design).double()) for each in (design, source.vectors))
        ridge = 1e-6 * torch.eye(len(gram)).to(gram) * gram.trace()
        loadings[name] = torch.linalg.solve(gram + ridge, cross.T).T.to(design)
        explained = (loadings[name] * cross).sum().to(design) / (source.count * source.width)
        variances.append((source.scale.square() - explained).maximum(1e-3 * source.scale.square()))
    return loadings, torch.stack(variances)


def has_scatter(data: Observations) -> bool:
    """Whether enough anchors share a cluster for their scatter to be the noise."""
    return bool((data.prior.anchor_counts - 1).relu().sum() >= LEAST_FREEDOM)


def start(
    data: Observations, spectrum: Spectrum, learned: bool, anchored_noise: bool
) -> tuple[Values, Tensor]:
    """Starting values for the vectors and for the sites of every form of `Sources`, and the noise covariance.

    Parameters
    ----------
    learned
        Whether the loadings will be refined. If not, they and the noise are final.
    anchored_noise
        Whether the noise of `spectrum` was measured on anchors. If not, it is what the rank leaves
        unexplained.
    """
    stacked = spectrum.loadings(data.rank)
    noise = spectrum.split_noise(data.rank) if anchored_noise and not learned else spectrum.noise
    embeddings = unit(project(data, stacked, noise)) if learned else directions(data, stacked, noise)
    loadings = {name: stacked[span] for name, span in data.spans.items()}
    if learned or not anchored_noise:
        regressed, variances = residual_variances(data, embeddings)
        loadings = regressed if learned else loadings
    if anchored_noise:
        variances = torch.stack([mean_variance(data, spectrum.noise, name) for name in data.spans])
    else:
        noise = data.isotropic(variances)
    sizes = data.tensor([source.count for source in data.sources.values()])
    values = {"embeddings": embeddings, "noise": (sizes @ variances / sizes.sum()).sqrt()}
    for name, variance in zip(data.sources, variances, strict=True):
        values |= {f"loadings/{name}": loadings[name], f"noise/{name}": variance.sqrt()}
    return values, noise
