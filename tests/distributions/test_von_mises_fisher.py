import numpy as np
import pyro
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import kl_divergence
from torch.nn.functional import normalize

from smile_pyro.distributions.bessel import mean_resultant
from smile_pyro.distributions.von_mises_fisher import VonMisesFisher
from smile_pyro.errors import InputError

CASES = [(2, 0.0), (2, 3.0), (2, 1e4), (3, 1.0), (6, 0.0), (6, 150.0), (60, 20.0), (60, 1e6), (256, 500.0)]


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def direction(*shape, dtype=torch.float64):
    return normalize(torch.randn(shape, dtype=dtype), dim=-1)


def angle_distribution(dimension, kappa):
    """The distribution function of the angle, by Simpson's rule on a fine grid."""
    grid = np.linspace(1e-14, min(np.pi - 1e-14, 10 * np.sqrt(dimension / max(kappa, 1e-9))), 200_001)
    log_density = kappa * np.cos(grid) + (dimension - 2) * np.log(np.sin(grid))
    mass = integrate.cumulative_simpson(np.exp(log_density - log_density.max()), x=grid, initial=0)
    return lambda angle: np.interp(angle, grid, mass / mass[-1])


@pytest.mark.parametrize(("dimension", "kappa"), [case for case in CASES if case[1] > 0])
def test_density_and_entropy_agree_with_scipy(dimension, kappa):
    loc, values = direction(dimension), direction(5, dimension)
    ours, theirs = VonMisesFisher(loc, kappa), stats.vonmises_fisher(loc.numpy(), kappa)
    np.testing.assert_allclose(ours.log_prob(values), theirs.logpdf(values.numpy()), rtol=1e-9)
    np.testing.assert_allclose(ours.entropy(), theirs.entropy(), rtol=1e-8)


@pytest.mark.parametrize(("dimension", "kappa"), CASES)
def test_draws_and_radii_follow_the_law_of_the_angle(dimension, kappa):
    distribution, law = VonMisesFisher(direction(dimension), kappa), angle_distribution(dimension, kappa)
    draws = distribution.sample((4000,))
    assert stats.kstest((draws @ distribution.mode).acos(), law).pvalue > 1e-3
    assert ((draws.mean(0) - distribution.mean).abs() < 5 * draws.std(0) / 4000**0.5).all()
    for mass in [0.01, 0.5, 0.95]:
        assert law(distribution.angular_radius(mass).item()) == pytest.approx(mass, abs=1e-6)


@pytest.mark.parametrize(("dimension", "kappa"), CASES)
def test_gradients_of_draws_average_to_the_gradient_of_the_mean(dimension, kappa):
    count = 5000
    loc = direction(dimension)
    probe = loc + direction(dimension) / 2
    raw = loc.repeat(count, 1).requires_grad_()
    concentration = torch.full((count,), kappa, dtype=torch.float64, requires_grad=True)
    distribution = VonMisesFisher(normalize(raw, dim=-1), concentration)
    sampled = torch.autograd.grad(
        (distribution.rsample() @ probe).sum(), [raw, concentration], retain_graph=True
    )
    analytic = torch.autograd.grad((distribution.mean @ probe).sum(), [raw, concentration])
    for estimate, truth in zip(sampled, analytic, strict=True):
        assert ((estimate.mean(0) - truth[0]).abs() <= 4.5 * estimate.std(0) / count**0.5).all()


@pytest.mark.parametrize(("dimension", "kappa"), [case for case in CASES if case[1] > 0])
def test_each_draw_moves_with_its_quantile(dimension, kappa):
    loc = direction(dimension)
    concentration = torch.full((3,), kappa, dtype=torch.float64, requires_grad=True)
    angles = (VonMisesFisher(loc, concentration).rsample() @ loc).acos()
    (slopes,) = torch.autograd.grad(angles.sum(), concentration)
    nearby = VonMisesFisher(loc, kappa * torch.tensor([0.999, 1.001], dtype=torch.float64))
    for mass, slope in zip(angle_distribution(dimension, kappa)(angles.detach()), slopes, strict=True):
        assert slope.item() == pytest.approx(
            nearby.angular_radius(mass).diff().item() / (0.002 * kappa), rel=1e-4
        )


@pytest.mark.parametrize("dimension", [2, 6, 256])
def test_interpolated_radii_match_exact_ones(dimension):
    kappa = torch.logspace(-3, 8, 5000, dtype=torch.float64)
    many = VonMisesFisher(direction(dimension), kappa).angular_radius(0.95)
    few = VonMisesFisher(direction(dimension), kappa[::50]).angular_radius(0.95)
    torch.testing.assert_close(many[::50], few, rtol=1e-5, atol=0)


def test_divergence_matches_its_definition():
    p = VonMisesFisher(direction(3, 1, 7), torch.tensor([[0.0], [4.0], [300.0]]))
    q = VonMisesFisher(direction(2, 7), torch.tensor([0.5, 40.0]))
    # log q is linear in its argument, so its expectation is its value at the mean.
    cross = VonMisesFisher(q.loc, q.concentration, validate_args=False).log_prob(p.mean)
    torch.testing.assert_close(kl_divergence(p, q), -p.entropy() - cross)
    draws = p.sample((20_000,))
    torch.testing.assert_close(
        kl_divergence(p, q), (p.log_prob(draws) - q.log_prob(draws)).mean(0), rtol=0.02, atol=0.01
    )
    assert not kl_divergence(p, p).any()


@pytest.mark.parametrize("dimension", [2, 3, 60, 2048])
def test_single_precision_is_finite_at_the_extremes(dimension):
    loc = torch.eye(dimension)[[0, 0, 1, 1]].mul(torch.tensor([[1], [-1], [1], [-1]])).requires_grad_()
    kappa = torch.tensor([0, 1e-20, 1e3, 1e8], requires_grad=True)
    distribution = VonMisesFisher(loc, kappa)
    draws = distribution.rsample((50,))
    outputs = [draws, distribution.log_prob(draws), distribution.entropy(), distribution.mean]
    outputs += torch.autograd.grad(sum(output.sum() for output in outputs), [loc, kappa])
    outputs.append(distribution.angular_radius(0.9))
    assert all(output.dtype == torch.float32 and output.isfinite().all() for output in outputs)


def test_rounding_never_lifts_the_density_above_its_peak():
    rows = normalize(torch.randn(200, 4, generator=torch.Generator().manual_seed(0)), dim=1)
    peak = 1.5 * np.log(1e9 / (2 * np.pi))  # that of the normal limit
    assert float(VonMisesFisher(rows, torch.tensor(1e9)).log_prob(rows).max()) == pytest.approx(peak)


def test_expands_inside_a_plate():
    base = VonMisesFisher(direction(3, 5), 10.0)

    def model():
        with pyro.plate("codes", 4, dim=-2):
            pyro.sample("vector", base)

    site = pyro.poutine.trace(model).get_trace().nodes["vector"]
    expanded = site["fn"]
    assert isinstance(expanded, VonMisesFisher)
    assert site["value"].shape == expanded.mean.shape == (4, 3, 5)
    assert expanded.entropy().shape == expanded.angular_radius(0.5).shape == (4, 3)
    assert torch.equal(expanded.log_prob(site["value"]), base.log_prob(site["value"]))
    torch.testing.assert_close(expanded.mean.norm(dim=-1), mean_resultant(expanded.concentration, 5))


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="length 2 or more"):
        VonMisesFisher(torch.ones(1), 1.0)
    with pytest.raises(ValueError, match="loc"):
        VonMisesFisher(torch.ones(3), 1.0, validate_args=True)
    with pytest.raises(ValueError, match="concentration"):
        VonMisesFisher(direction(3), -1.0, validate_args=True)
    with pytest.raises(InputError, match="mass"):
        VonMisesFisher(direction(3), 1.0).angular_radius(95)
    with pytest.raises(InputError, match="one dimension"):
        kl_divergence(VonMisesFisher(direction(3), 1.0), VonMisesFisher(direction(4), 1.0))
