"""The sparse kernels, the factor likelihood and the mixture against dense forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
import torch
from pyro.ops.provenance import get_provenance, track_provenance
from scipy import stats
from scipy.special import logsumexp

from smile_pyro.distributions import FactorLikelihood, Membership, VonMisesFisherMixture
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.models import Pairs


@pytest.fixture
def draw():
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(*shape, generator=generator, dtype=torch.float64)


@pytest.mark.parametrize("density", [0.002, 0.5])
def test_products_and_their_gradients_match_dense_ones(draw, density):
    mask = draw(90, 70) > stats.norm.isf(density)
    pattern = Pattern(*mask.nonzero().T, (90, 70))
    inputs = left, right, values = [
        each.requires_grad_() for each in (draw(90, 5), draw(70, 5), draw(len(pattern)))
    ]
    dense = torch.zeros(90, 70, dtype=torch.float64).masked_scatter(mask, values)
    ours = pattern.dot(left, right), pattern.matmul(values, right), pattern.transposed_matmul(values, left)
    expected = (left @ right.T)[mask], dense @ right, dense.T @ left
    torch.testing.assert_close(ours, expected)
    tracked = pattern.dot(track_provenance(left, frozenset("a")), right)
    assert get_provenance(tracked) == {"a"} and torch.allclose(tracked, expected[0])
    gradients = [torch.autograd.grad(sum(x.sin().sum() for x in each), inputs) for each in (ours, expected)]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("named", [(50, 50), (50, 900), (900, 50), (900, 900)])
def test_pairs_among_few_codes_or_most_have_the_dense_products(draw, named):
    rng = np.random.default_rng(0)
    first, second = (torch.tensor(rng.choice(rng.permutation(1000)[:count], 5000)) for count in named)
    first = first.sort().values
    pairs = Pairs(first, second, torch.ones(5000), torch.zeros_like(first), pd.Index([""]))
    inputs = vectors, others, matrix = [draw(rows, 60).requires_grad_() for rows in (1000, 1000, 60)]
    ours = pairs.inner(vectors, matrix), pairs.between(vectors, others)
    expected = (vectors @ matrix @ vectors.T)[first, second], (vectors @ others.T)[first, second]
    torch.testing.assert_close(ours, expected)
    gradients = [torch.autograd.grad(sum(x.sin().sum() for x in each), inputs) for each in (ours, expected)]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("freedom", [None, 4.0])
@pytest.mark.parametrize("correlated", [False, True])
def test_factor_likelihood_matches_scipy(draw, correlated, freedom):
    vectors, loadings, rows = draw(6, 3), draw(5, 3), draw(6, 5)
    noise = draw(5, 5).tril(-1) + torch.eye(5) if correlated else torch.tensor(0.7, dtype=torch.float64)
    covariance = (noise @ noise.T if correlated else 0.7**2 * torch.eye(5, dtype=torch.float64)).numpy()
    reference = stats.multivariate_t(shape=covariance, df=freedom or np.inf)
    ours = FactorLikelihood(vectors, loadings, noise, freedom).log_prob(rows)
    np.testing.assert_allclose(ours, reference.logpdf(rows - vectors @ loadings.T), rtol=1e-9)
    inputs = [each.requires_grad_() for each in (vectors, loadings)]
    assert torch.autograd.gradcheck(lambda *x: FactorLikelihood(*x, noise, freedom).log_prob(rows), inputs)


def test_factor_likelihood_draws_with_its_covariance(draw):
    noise = draw(3, 3).tril(-1) + torch.eye(3)
    likelihood = FactorLikelihood(draw(1, 2), draw(3, 2), noise)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        residuals = (likelihood.sample((40_000,)) - likelihood.mean)[:, 0]
    torch.testing.assert_close(residuals.T @ residuals / 40_000, noise @ noise.T, atol=0.1, rtol=0.03)


def test_mixture_matches_scipy_with_a_concentration_per_cluster(draw):
    vectors, centers = (torch.nn.functional.normalize(draw(count, 4), dim=1) for count in (9, 3))
    prior = draw(9, 3).masked_fill(torch.eye(3).repeat(3, 1) > 0, -torch.inf).softmax(1)
    concentration = torch.tensor([2.0, 30.0, 200.0], dtype=torch.float64)
    membership = Membership(Pattern(*prior.nonzero().T, (9, 3)), prior[prior > 0])
    mixture = VonMisesFisherMixture(centers, concentration, membership)
    parts = [
        stats.vonmises_fisher(*each).logpdf(vectors)
        for each in zip(centers.numpy(), concentration.tolist(), strict=True)
    ]
    joint = prior.log().numpy() + np.column_stack(parts)
    np.testing.assert_allclose(mixture.log_prob(vectors), logsumexp(joint, 1), rtol=1e-8)
    posterior = torch.tensor(joint).softmax(1)[prior > 0]
    torch.testing.assert_close(mixture.responsibilities(vectors).probabilities, posterior)


@pytest.mark.parametrize("size", [6, 60_000])
def test_products_at_narrow_positions_and_their_gradients_are_those_of_gathered_rows(size):
    """The larger table has more cells than int32 can number."""
    generator = torch.Generator().manual_seed(0)
    wide = Pattern.merge(*torch.randint(size, (2, 50), generator=generator), (size, size))[0]
    narrow = Pattern(wide.rows.int(), wide.columns.int(), wide.shape)
    tables = [each.requires_grad_() for each in torch.randn(2, size, 3, generator=generator)]
    found, expected = narrow.dot(*tables), (tables[0][wide.rows] * tables[1][wide.columns]).sum(1)
    torch.testing.assert_close(found, expected)
    slopes = [torch.autograd.grad(each.square().sum(), tables) for each in (found, expected)]
    torch.testing.assert_close(*slopes)
    assert narrow.flat.equal(wide.flat)
