"""The posterior's spread, against conjugate cases and against draws from the model."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from matplotlib.figure import Figure
from scipy.stats import gamma
from smile_pyro.inference.meanfield import _integrated
from smile_pyro.inference.spread.joint import Joint
from smile_pyro.inference.spread.langevin import Langevin
from smile_pyro.inference.spread.laplace import laplace
from smile_pyro.inference.spread.layout import Layout

import smile_pyro as smile
from smile_pyro.distributions import VonMisesFisher
from smile_pyro.distributions.bessel import mean_resultant
from smile_pyro.inference.handlers import isolated

COVARIANCE = torch.tensor([[1.0, 0.6], [0.6, 0.5]])
TARGETS = {
    "normal": dist.MultivariateNormal(torch.zeros(2), COVARIANCE),
    "positive": dist.LogNormal(torch.tensor(1.0), 0.3),
    "rows": VonMisesFisher(torch.eye(3)[[0] * 20], 10.0).to_event(1),
}
START = {"normal": torch.zeros(2), "positive": torch.tensor(1.0).exp(), "rows": torch.eye(3)[[0] * 20]}
SITES = {name: {"type": "sample", "fn": each} for name, each in TARGETS.items()}


def density(values):
    return sum(TARGETS[name].log_prob(each) for name, each in values.items())


def test_langevin_draws_have_the_exact_moments():
    layout, draws = Layout(SITES, START, 10), []

    def log_density(point):
        values, log_jacobian = layout.constrain(point)
        return density(values) + log_jacobian

    with isolated(0):
        particle = Langevin(layout, log_density, torch.full_like(layout.start, 0.1))
        particle.tune(8, torch.ones_like(layout.start))
        for _ in range(1500):
            particle.step()
            draws.append(layout.constrain(particle.position)[0])
    stacked = {name: torch.stack([each[name] for each in draws]) for name in START}
    np.testing.assert_allclose(stacked["normal"].T.cov(), COVARIANCE, rtol=0.3)
    assert stacked["positive"].log().std() == pytest.approx(0.3, rel=0.2)
    assert stacked["rows"][..., 0].mean() == pytest.approx(float(mean_resultant(10.0, 3)), abs=0.015)


def test_laplace_is_exact_for_normal_sites():
    def function(values):
        return density(values)

    function.values = START
    with isolated(0):
        scales, correlations = laplace(function, {name: SITES[name] for name in ("normal", "positive")})
    root = scales["normal"][:, None] * correlations["normal"]
    np.testing.assert_allclose(root @ root.T, COVARIANCE, rtol=0.01)
    assert scales["positive"] == pytest.approx(0.3, rel=0.01)


def test_the_posterior_covers_the_models_own_draws():
    """Wide, weak sources, under which a sampler with a fixed prior on the loadings squeezes the space."""
    size = {"num_codes": 90, "num_clusters": 6, "rank": 3, "width": 40, "num_sources": 1, "center_mean": 0}
    data = smile.simulate(
        **size, num_similar=0, num_related=800, withheld_share=0.3, from_model=True, noise=1.2
    ).data
    result = smile.fit(data, smile.SmileModel(3, 6), tolerance=0.05, progress=False)
    table = smile.simulation_based_calibration(result, 2, max_rounds=25, tolerance=0.004, progress=False)
    assert {"concentration", "norm of loadings/source1", "cosines of centres"} < set(table["statistic"])
    assert 0.75 < table["covered"].mean() < 1 and table["rank"].mean() == pytest.approx(0.5, abs=0.15)

    ax = smile.plots.plot_ranks(table, Figure().subplots())
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(table["statistic"].nunique())
    with pytest.raises(smile.InputError, match="Leave out guide"):
        smile.simulation_based_calibration(result, guide="map")


def test_studies_can_be_drawn_from_the_prior_too(paper_fit):
    table = smile.simulation_based_calibration(paper_fit, 1, from_prior=True, max_rounds=1, tolerance=0.1)
    drawn = table.set_index("statistic")["truth"]["related_slope"]
    assert drawn != paper_fit.parameters["related_slope"] and table["rank"].between(0, 1).all()


def test_rounding_does_not_push_a_huge_concentration(posterior_fit):
    """In the limit the offsets are standard normal whatever the concentration, so it feels no force."""
    with isolated(0):
        joint, log_kappa = (
            Joint(_integrated(posterior_fit._estimate), {}),
            torch.tensor(16.0, requires_grad=True),
        )
        mixture = joint._mixture(joint.estimate.values | {"concentration": log_kappa.exp()})[0]
        log_prior = joint._place(mixture, joint.entries, torch.randn_like(joint.origin))[1]
    assert abs(torch.autograd.grad(log_prior.sum(), log_kappa)[0]) < 0.1


def test_a_particle_that_was_tuned_on_a_flat_survives_a_wall():
    """The log of a gamma variable is all but flat below 0, and ever steeper above."""
    target, draws = dist.Gamma(torch.tensor(0.5), 1.0), []
    layout = Layout({"x": {"type": "sample", "fn": target}}, {"x": torch.tensor(0.01)}, 10)
    with isolated(0):
        particle = Langevin(layout, lambda point: (point / 2 - point.exp()).sum(), torch.tensor([2.0]))
        for _ in range(4000):
            particle.step()
            draws.append(float(particle.position))
    assert np.quantile(draws, [0.1, 0.5, 0.9]) == pytest.approx(
        np.log(gamma.ppf([0.1, 0.5, 0.9], 0.5)), abs=0.6
    )
