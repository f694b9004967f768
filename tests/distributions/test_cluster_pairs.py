"""`ClusterPairs` against the dense ``Pi P Pi'``."""

import pytest
import torch

from smile_pyro.distributions import Membership
from smile_pyro.distributions.pairs import ClusterPairs
from smile_pyro.distributions.sparse import Pattern

CLUSTERS = 7


@pytest.mark.parametrize("num_groups", [0, 2])
@pytest.mark.parametrize(
    ("num_soft", "num_pairs"), [(0, 20), (3, 200), (40, 60), (40, 1)], ids=["none", "few", "many", "one pair"]
)
def test_logits_and_gradients_match_the_dense_product(num_soft, num_pairs, num_groups):
    generator = torch.Generator().manual_seed(num_soft)

    def uniform(*shape):
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    groups, lists = uniform(num_groups, CLUSTERS).softmax(1), uniform(num_soft, CLUSTERS + num_groups)
    lists = lists * (lists >= lists.amax(1, keepdim=True) * 0.6)
    lists /= lists.sum(1, keepdim=True)
    rows, columns = lists.nonzero().T
    soft = Membership(Pattern(rows, columns, tuple(lists.shape)), lists[rows, columns])
    first, second = torch.randint(CLUSTERS + num_soft, (2, num_pairs), generator=generator)
    centers, intercept = (uniform(CLUSTERS, 3) - 0.5).requires_grad_(), uniform().requires_grad_()

    certain = torch.eye(CLUSTERS, dtype=torch.float64)
    prior = torch.cat([certain, lists @ torch.cat([certain, groups])])
    expected = (prior @ (intercept + 3 * centers @ centers.T).sigmoid() @ prior.T)[first, second].logit()
    logits = ClusterPairs(first, second, soft, groups).logits(3 * centers, centers, intercept)
    torch.testing.assert_close(logits, expected)
    weights = uniform(num_pairs)
    torch.testing.assert_close(
        *(torch.autograd.grad(each @ weights, [centers, intercept]) for each in (logits, expected))
    )
