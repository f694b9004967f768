"""What the sources' eigenvalues say of the rank, and of whether the noise is as the factor model has it."""

import torch

from smile_pyro.inference.start.moments import Moments

ROWS_PER_AXIS = 3  # with fewer, learned loadings would fit a source's noise too
_EDGE_MARGIN, _GAP, _LEAST_NOISE_AXES = 1.15, 1.4, 4


def rank_above_noise(moments: Moments) -> int:
    """Count the eigenvalues beyond the Marchenko-Pastur edge.

    Sources that overlap only in part inflate the joint count, so one source's clear count overrides it.
    """
    clear = _clear_rank(moments)
    return joint_rank(moments) if clear is None else clear


def joint_rank(moments: Moments) -> int:
    """Count the eigenvalues beyond the noise in all the sources side by side, each at unit variance."""
    aspects = [source.width / source.count for source in moments.data.sources.values()]
    return int((moments.variances > (1 + (sum(aspects) ** 0.5 + max(aspects) ** 0.5) / 2) ** 2).sum())


def _clear_rank(moments: Moments) -> int | None:
    """The highest count of any one source, if that source's eigenvalues end there in a clear gap.

    The mean is put back, as the factor model explains it too. So a count of 1 shows nothing but the mean. A
    count near the number of rows comes from repeated rows, which leave eigenvalues of 0.
    """
    data, counts = moments.data, []
    for name, source in data.sources.items():
        uncentered = data.block(moments.total, [name]) + source.mean.outer(source.mean)
        shorter, longer = sorted((source.count, source.width))  # only `shorter` eigenvalues can exceed 0
        rising = torch.linalg.eigvalsh(uncentered.double())[-shorter:].clamp(min=0)
        running_mean = rising.cumsum(0) / torch.arange(1, shorter + 1).to(rising)
        edges = running_mean * (1 + (shorter / longer) ** 0.5) ** 2
        last = int((rising <= _EDGE_MARGIN * edges).nonzero().max())  # the highest that may be noise
        count, noise = shorter - 1 - last, rising[last].maximum(edges[last])
        is_plausible = last + 1 >= _LEAST_NOISE_AXES and 1 < count <= source.count / ROWS_PER_AXIS
        counts.append((count, is_plausible and bool(rising[last + 1] > _GAP * noise)))
    rank, is_clear = max(counts)
    return rank if is_clear else None


def noise_is_flat(moments: Moments, rank: int) -> bool:
    """Whether each source varies alike in all the directions beyond `rank`, as the factor model has it.

    The squared coefficient of variation of the eigenvalues of white noise is its width over its rows. In
    real embeddings the eigenvalues fall off steadily instead, and leave no clear rank.
    """
    data, total = moments.data, moments.total
    if data.dataset.vocabulary is not None or rank > 32 + len(total) // 32:
        return False
    for name, source in data.sources.items():
        rest = torch.linalg.eigvalsh(data.block(total, [name]).double())[:-rank]
        if len(rest) > 1 and source.count > rank + 1:
            expected = (len(rest) + 2) / (source.count - rank - 1)
            if rest.var(correction=0) > (1.3 * expected + 0.05) * rest.mean().square():
                return False
    return True
