"""A batch of particles gives what the particles give one at a time."""

import pytest
import torch
from torch.nn.functional import normalize

from smile_pyro.distributions import FactorLikelihood, Membership, VonMisesFisherMixture
from smile_pyro.distributions.sparse import Pattern


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def draw(*shape):
    return torch.randn(*shape, dtype=torch.float64, requires_grad=True)


def assert_same_with_gradients(ours, expected, inputs):
    torch.testing.assert_close(ours, expected)
    slopes = [torch.autograd.grad(each.sin().sum(), inputs, retain_graph=True) for each in (ours, expected)]
    torch.testing.assert_close(*slopes)


def test_kernels_take_particles_and_unordered_repeated_entries():
    rows, columns = torch.tensor([0, 0, 0, 7, 7]), torch.tensor([9, 2, 9, 5, 1])
    pattern, left, right, values = (
        Pattern(rows, columns, (60, 50)),
        draw(2, 3, 60, 4),
        draw(3, 50, 4),
        draw(2, 1, 5),
    )
    with torch.sparse.check_sparse_tensor_invariants():
        expected = (left[..., rows, :] * right[..., columns, :]).sum(-1)
        assert_same_with_gradients(pattern.dot(left, right), expected, (left, right))
        terms = values[..., None] * right[..., columns, :]
        expected = torch.zeros_like(left).index_add(-2, rows, terms)
        assert_same_with_gradients(pattern.matmul(values, right), expected, (values, right))


@pytest.mark.parametrize("freedom", [None, 4.0])
@pytest.mark.parametrize("correlated", [False, True])
def test_factor_likelihood(correlated, freedom):
    inputs = rows, loadings, raw = draw(3, 7, 2), draw(3, 1, 3, 2), draw(3, 1, 3, 3)
    noise = raw.tril(-1) + torch.eye(3) if correlated else raw[..., 0, 0].exp()
    together, value = FactorLikelihood(rows, loadings, noise, freedom), draw(7, 3).detach()
    apart = [FactorLikelihood(rows[p], loadings[p, 0], noise[p, 0], freedom) for p in range(3)]
    assert_same_with_gradients(
        together.log_prob(value), torch.stack([each.log_prob(value) for each in apart]), inputs
    )
    assert together.sample((2,)).shape == (2, 3, 7, 3)
    assert apart[0].expand((5, 7)).log_prob(value).shape == (5, 7)


@pytest.mark.parametrize("clusters", [1, 3])
@pytest.mark.parametrize("per_cluster", [False, True])
def test_mixture(clusters, per_cluster):
    pattern = Pattern(*torch.ones(5, clusters).nonzero().T, (5, clusters))
    inputs = draw(3, 1, clusters, 4), draw(3, 1, *[clusters] * per_cluster), draw(3, 5, 4)
    centers, kappa, value = normalize(inputs[0], dim=-1), 1e4 * inputs[1].exp(), normalize(inputs[2], dim=-1)
    prior = pattern.softmax(draw(3, len(pattern)))
    together = VonMisesFisherMixture(centers, kappa, Membership(pattern, prior))
    apart = [
        VonMisesFisherMixture(centers[p, 0], kappa[p, 0], Membership(pattern, prior[p])) for p in range(3)
    ]
    expected = torch.stack([apart[p].log_prob(value[p]) for p in range(3)])
    assert_same_with_gradients(together.log_prob(value) / 1e4, expected / 1e4, inputs)

    vectors = together.sample()
    labels = together.labels_given(vectors).sample()
    own = Membership.from_labels(labels, together.centers).average(together.centers)
    torch.testing.assert_close(own, torch.stack([centers[p, 0, labels[p]] for p in range(3)]))
    assert (own * vectors).sum(-1).min() > 0.98
    assert not torch.equal(*apart[0].expand((2, 5)).sample())
    with pytest.raises(ValueError, match="cannot expand"):
        together.expand((3, 4))
