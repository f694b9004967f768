"""The closed forms and the optimiser, against quadrature, the traced density and SciPy."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import rosen, rosen_der
from scipy.stats import vonmises, vonmises_fisher

import smile_pyro as smile
from smile_pyro.distributions import Membership, VonMisesFisherMixture
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.sigma_points import sigma_point
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.inference.composite import e_step, m_step
from smile_pyro.inference.coordinates import transforms_of
from smile_pyro.inference.density import Density
from smile_pyro.inference.directions import source_directions
from smile_pyro.inference.messages import message
from smile_pyro.inference.optimize import minimize
from smile_pyro.inference.start.spectral import directions
from smile_pyro.inference.variational.bound import EVIDENCE, Bound, opposite_draws
from smile_pyro.inference.variational.rounds import label_logits

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")


def fitted(model):
    data = smile.simulate(
        num_codes=80, num_clusters=6, rank=3, width=8, pair_share=0, withheld_share=0.3
    ).data
    return smile.fit(data, model, dtype="float64", max_rounds=1)._estimate


def test_lbfgs_finds_the_minimum_of_rosenbrock():
    def function(point):
        return float(rosen(point.numpy())), torch.tensor(rosen_der(point.numpy()))

    start = torch.zeros(5, dtype=torch.float64)
    np.testing.assert_allclose(minimize(function, start, function(start), 300, 1e-14), 1, atol=1e-4)


def test_integrating_a_vector_out_matches_quadrature_on_the_circle():
    angles, means, prior = (
        np.linspace(-np.pi, np.pi, 4000, endpoint=False),
        np.array([0.0, 1.0, 2.5]),
        np.array([0.5, 0.2, 0.3]),
    )
    circle, evidence = np.column_stack([np.cos(angles), np.sin(angles)]), np.array([[2.0, 3.0]])
    joint = prior[:, None] * vonmises.pdf(angles, 7.0, means[:, None]) * np.exp(circle @ evidence[0])
    joint /= joint.sum()

    pattern, centers = (
        Pattern(torch.zeros(3, dtype=torch.long), torch.arange(3), (1, 3)),
        torch.tensor(np.column_stack([np.cos(means), np.sin(means)])),
    )
    mixture = VonMisesFisherMixture(centers, 7.0, Membership(pattern, torch.tensor(prior)))
    unweighted = SimpleNamespace(power=lambda _: 1.0, data=SimpleNamespace(rank=2))
    logits = label_logits(unweighted, mixture, torch.tensor(evidence), centers)
    np.testing.assert_allclose(logits.softmax(0), joint.sum(1), rtol=1e-6)


def test_a_pair_of_sigma_points_has_the_mean_and_entropy_of_scipys_distribution():
    natural = torch.tensor([3.0, -4.0, 12.0], dtype=torch.float64)
    (one, entropy), (other, _) = (sigma_point(natural, unit(natural.flip(0)), sign) for sign in (1, -1))
    np.testing.assert_allclose([one.norm(), other.norm()], 1)
    np.testing.assert_allclose((one + other) / 2, (1 / np.tanh(13) - 1 / 13) * natural / 13)
    np.testing.assert_allclose(entropy, vonmises_fisher(natural / 13, 13).entropy())


@pytest.mark.parametrize(("rank", "sign"), [(2, 1), (3, -1), (40, 1)])
def test_the_gradient_of_a_sigma_point_is_that_of_finite_differences(rank, sign):
    natural, noise = torch.randn(2, 4, rank, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    natural = (natural * natural.new_tensor([0.05, 1, 10, 300])[:, None]).requires_grad_()
    assert torch.autograd.gradcheck(lambda each: sigma_point(each, unit(noise), sign), natural)


def test_the_message_of_a_linear_term_is_its_coefficient():
    generator = torch.Generator().manual_seed(0)
    rows, natural = (torch.randn(7, 4, generator=generator, dtype=torch.float64) for _ in range(2))
    found = message(lambda points: (points * natural).sum(), unit(rows))
    torch.testing.assert_close(found, natural, atol=0.08, rtol=0)


def test_the_spectral_projection_is_where_the_traced_sources_point():
    estimate = fitted(smile.SmileModel(3, 6, learn_loadings=False))
    data, values = estimate.data, estimate.values
    loadings = torch.cat([values[f"loadings/{name}"] for name in data.sources])
    expected = directions(data, loadings, data.defaults.noise_covariance)
    torch.testing.assert_close(source_directions(estimate), expected)
    rows = expected.clone().requires_grad_()  # the traced density solves (G + rank I) x = h, up to length
    slope = torch.autograd.grad(Density(estimate, ["sources"])({"embeddings": rows}), rows)[0]
    at_zero = torch.zeros_like(rows, requires_grad=True)
    natural = torch.autograd.grad(Density(estimate, ["sources"])({"embeddings": at_zero}), at_zero)[0]
    torch.testing.assert_close(unit(natural - slope + data.rank * expected), unit(natural))


def test_the_bounds_gradient_is_that_of_finite_differences():
    estimate = fitted(smile.SmileModel(3, 6, learn_loadings=True, calibration=False))
    transforms = transforms_of(estimate.free_sites())
    bound = Bound(estimate, transforms, opposite_draws(estimate, transforms, 2, 0))
    names = ["concentration", "centers", EVIDENCE]
    inputs = [bound.parameters[name].clone().requires_grad_() for name in names]
    slopes = torch.autograd.grad(-3 * bound(dict(zip(names, inputs, strict=True))), inputs)
    for name, value, slope in zip(names, inputs, slopes, strict=True):
        step = 1e-5 * torch.randn(value.shape, generator=torch.Generator().manual_seed(0)).double()
        with torch.no_grad():
            up, down = (
                sum(sum(bound.parts({name: at}, draw).values()) for draw in bound.draws) / 4
                for at in (value + step, value - step)
            )
        torch.testing.assert_close((slope * step).sum(), -3 * (up - down) / 2, rtol=1e-4, atol=1e-9)


def test_no_vector_spreads_further_than_the_curvature_of_its_source_allows():
    """The loadings share a mean, so one direction is stiff. A code's draws may happen to miss it."""
    data = smile.simulate(num_codes=100, num_clusters=8, num_sources=1, pair_share=0).data
    state = smile.fit(data, smile.SmileModel(6, 8, learn_loadings=True, matcher=False))._estimate
    vectors, loadings = state.values["embeddings"], state.values["loadings/source1"]
    residuals = state.data.sources["source1"].vectors - vectors @ loadings.T
    across = (loadings.square().sum() - (vectors @ loadings.T).square().sum(1)) / 5
    curvature = (across + (residuals @ loadings * vectors).sum(1)) / state.values["noise/source1"] ** 2
    np.testing.assert_allclose((state.evidence * vectors).sum(1), curvature, rtol=0.25)


def test_the_m_step_reaches_the_maximum_of_the_traced_mixture_likelihood():
    estimate = fitted(smile.SmileModel.paper(3, 6))
    for _ in range(10):
        estimate = e_step(estimate)
        cosines = estimate.prior.pattern.dot(estimate.values["embeddings"], estimate.values["centers"])
        estimate = m_step(estimate, estimate.membership, cosines)

    def likelihood(site):
        return site["fn"].log_prob(site["value"]).sum() if site["name"] == "embeddings" else torch.zeros(())

    best = estimate.values["concentration"]
    density = Density(estimate, ["mixture"], likelihood)
    heights = [density({"concentration": (best * factor).requires_grad_()}) for factor in (0.98, 1, 1.02)]
    assert heights[1] > max(heights[0], heights[2])
