import math

import mpmath
import pytest
import torch

from smile_pyro.distributions.bessel import concentration_from_resultant, log_normalizer, mean_resultant
from smile_pyro.errors import InputError

DIMENSIONS = [2, 3, 6, 15, 16, 41, 42, 60, 256, 768, 2048]
CONCENTRATIONS = [0, 1e-12, 1e-3, 0.5, 2, 7, 20, 50, 150, 1e3, 1e4, 1e6, 1e8]


def exact(kappa, dimension):
    """log C, A and the derivative of A."""
    with mpmath.workdps(50):
        half, kappa = mpmath.mpf(dimension) / 2, mpmath.mpf(kappa)
        if kappa == 0:
            return [float(mpmath.log(mpmath.gamma(half) / (2 * mpmath.pi**half))), 0.0, 1 / dimension]
        lower, upper = (mpmath.besseli(order, kappa, maxterms=10**6) for order in (half - 1, half))
        value = mpmath.log(kappa ** (half - 1) / (2 * mpmath.pi) ** half / lower)
        ratio = upper / lower
        return [float(value), float(ratio), float(1 - ratio**2 - (dimension - 1) * ratio / kappa)]


@pytest.mark.parametrize("dimension", DIMENSIONS)
def test_values_and_two_derivatives_agree_with_mpmath(dimension):
    truth = torch.tensor([exact(kappa, dimension) for kappa in CONCENTRATIONS], dtype=torch.float64)
    for dtype, tolerance in [(torch.float64, 1e-12), (torch.float32, 5e-6)]:
        kappa = torch.tensor(CONCENTRATIONS, dtype=dtype, requires_grad=True)
        value = log_normalizer(kappa, dimension)
        (first,) = torch.autograd.grad(value.sum(), kappa, create_graph=True)
        (second,) = torch.autograd.grad(first.sum(), kappa)
        assert value.dtype == first.dtype == dtype
        assert torch.equal(-first, mean_resultant(kappa, dimension))
        torch.testing.assert_close(value.double(), truth[:, 0], rtol=tolerance, atol=10 * tolerance)
        torch.testing.assert_close(-first.double(), truth[:, 1], rtol=tolerance, atol=0)
        torch.testing.assert_close(-second.double(), truth[:, 2], rtol=100 * tolerance, atol=0)


def test_three_dimensions_follow_the_closed_form_on_a_dense_grid():
    kappa = torch.logspace(-2, 8, 20_000, dtype=torch.float64)
    truth = (kappa / (2 * math.pi) / -torch.expm1(-2 * kappa)).log() - kappa
    torch.testing.assert_close(log_normalizer(kappa, 3), truth, rtol=1e-12, atol=0)


@pytest.mark.parametrize("dimension", DIMENSIONS)
def test_the_inverse_recovers_the_concentration(dimension):
    kappa = torch.logspace(-6, 6, 200, dtype=torch.float64)
    recovered = concentration_from_resultant(mean_resultant(kappa, dimension), dimension)
    torch.testing.assert_close(recovered, kappa, rtol=1e-7, atol=0)
    edges = concentration_from_resultant(torch.tensor([-0.2, 0.0, 1.0, 1.001]), dimension)
    assert edges.tolist() == [0, 0, 1e8, 1e8]


@pytest.mark.parametrize("function", [log_normalizer, mean_resultant, concentration_from_resultant])
def test_shapes_are_kept_and_a_bad_dimension_is_refused(function):
    for shape in [(), (0,), (2, 3)]:
        assert function(torch.full(shape, 0.5), 6).shape == shape
    assert function(1, 6) == function(torch.tensor(1.0), 6)
    with pytest.raises(InputError, match="dimension"):
        function(0.5, 1)
