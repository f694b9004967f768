"""What the two pair likelihoods share."""

import pyro
import pyro.distributions as dist
from torch import Tensor

from smile_pyro.models.observations import Observations, Pairs


def coefficients(name: str, data: Observations, scale: float | None) -> tuple[Tensor, Tensor]:
    """State the intercept, and a matrix that is ``slope * I`` plus symmetric noise of the given scale."""
    intercept = pyro.sample(f"{name}_intercept", dist.Normal(data.tensor(0.0), 5.0))
    slope = pyro.sample(f"{name}_slope", dist.Normal(data.tensor(5.0), 5.0))
    matrix = slope[..., None].expand(*slope.shape, data.rank).diag_embed()
    if scale != 0:
        entries = dist.Normal(data.tensor(0.0), scale or 1.0).expand([data.rank, data.rank]).to_event(2)
        deviation = pyro.sample(f"{name}_deviation", entries)
        matrix = matrix + (deviation + deviation.mT) / 2
    return intercept, pyro.deterministic(f"{name}_matrix", matrix, event_dim=2)


def observe_pairs(name: str, pairs: Pairs, logits: Tensor, effects: Tensor | None = None) -> None:
    """Observe each pair's label. `effects` are further terms of each pair's log-likelihood."""
    with pyro.plate(f"{name}_pairs", len(pairs)):
        pyro.sample(name, dist.Bernoulli(logits=logits), obs=pairs.label)
        if effects is not None:
            pyro.factor(f"{name}_effects", effects)
