import numpy as np
import pytest
import torch
from scipy import stats

import smile_pyro as smile
from smile_pyro.inference.coordinates import Coordinates
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.posterior import as_joint
from smile_pyro.inference.stock.standardized import sample_sites, standardized


@pytest.fixture(scope="module")
def paper():
    data = smile.simulate(num_codes=20, num_clusters=3, rank=2, width=4, num_sources=1, from_model=True).data
    return smile.fit(data, smile.SmileModel.paper(2, 3), tolerance=1e3, dtype="float64")._estimate


@pytest.fixture(scope="module")
def coordinates(paper):
    with isolated(0):
        return standardized(as_joint(paper, "svi"), sample_sites(as_joint(paper, "svi")))


def test_offsets_of_zero_are_the_estimate(paper, coordinates):
    values, _ = coordinates.with_jacobian({name: 0 * origin for name, origin in coordinates.origin.items()})
    for name, value in values.items():
        torch.testing.assert_close(value, as_joint(paper, "svi").values[name])


def test_a_density_on_the_circle_keeps_its_mass_and_mean():
    """Sum a von Mises density of one centre over a grid of offsets."""
    circle = Coordinates({"x": torch.tensor([1.0, 0.0]).double()}, {"x": None}, {"x": torch.tensor(0.25)})
    axis = torch.linspace(-15, 7, 45, dtype=torch.float64) + 0.01
    mass, cosine = 0.0, 0.0
    for offset in torch.cartesian_prod(axis, axis + 4):
        values, extra = circle.with_jacobian({"x": offset})
        weight = np.exp(2 * values["x"][0].item() + extra.item()) / (2 * np.pi * np.i0(2)) * 0.5**2
        mass, cosine = mass + weight, cosine + weight * values["x"][0].item()
    assert mass == pytest.approx(1, abs=2e-3)
    assert cosine == pytest.approx(stats.vonmises(2).expect(np.cos), abs=2e-3)


def test_a_positive_site_keeps_its_mass(coordinates):
    step = 0.05 / float(coordinates.scales["concentration"])
    mapped = [coordinates.with_jacobian({"concentration": torch.tensor(k * step)}) for k in range(-200, 200)]
    density = stats.lognorm(1, scale=float(mapped[200][0]["concentration"]))
    mass = sum(density.pdf(float(value["concentration"])) * float(extra.exp()) for value, extra in mapped)
    assert mass * step == pytest.approx(1, abs=1e-4)
