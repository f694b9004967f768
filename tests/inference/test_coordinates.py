from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from smile_pyro.inference.stock.coordinates import Coordinates, as_joint, sample_sites

import smile_pyro as smile
from smile_pyro.inference.handlers import isolated


@pytest.fixture(scope="module")
def paper():
    data = smile.simulate(num_codes=20, num_clusters=3, rank=2, width=4, num_sources=1, from_model=True).data
    return smile.fit(data, smile.SmileModel.paper(2, 3), tolerance=1e3, dtype="float64")._estimate


@pytest.fixture(scope="module")
def coordinates(paper):
    with isolated(0):
        return Coordinates(as_joint(paper), sample_sites(as_joint(paper)))


def test_offsets_of_zero_are_the_estimate(paper, coordinates):
    values, _ = coordinates({name: 0 * origin for name, origin in coordinates.origin.items()})
    for name, value in values.items():
        torch.testing.assert_close(value, as_joint(paper).values[name])


def test_a_density_on_the_circle_keeps_its_mass_and_mean(coordinates):
    """Sum a von Mises density of one centre over a grid of offsets."""
    circle = object.__new__(Coordinates)
    circle.origin, circle.scales = {"x": torch.tensor([1.0, 0.0]).double()}, {"x": 0.25}
    circle.transforms = {"x": coordinates.transforms["centers"]}
    axis = torch.linspace(-15, 7, 45, dtype=torch.float64) + 0.01
    mass, cosine = 0.0, 0.0
    for offset in torch.cartesian_prod(axis, axis + 4):
        values, extra = circle({"x": offset})
        weight = np.exp(2 * values["x"][0].item() + extra.item()) / (2 * np.pi * np.i0(2)) * 0.5**2
        mass, cosine = mass + weight, cosine + weight * values["x"][0].item()
    assert mass == pytest.approx(1, abs=2e-3)
    assert cosine == pytest.approx(stats.vonmises(2).expect(np.cos), abs=2e-3)


def test_a_positive_site_keeps_its_mass(coordinates):
    step = 0.05 / coordinates.scales["concentration"]
    mapped = [coordinates({"concentration": torch.tensor(k * step)}) for k in range(-200, 200)]
    density = stats.lognorm(1, scale=float(mapped[200][0]["concentration"]))
    mass = sum(density.pdf(float(value["concentration"])) * float(extra.exp()) for value, extra in mapped)
    assert mass * step == pytest.approx(1, abs=1e-4)


def test_the_papers_loss_becomes_the_density_that_meanfield_fits(paper):
    joint = as_joint(paper)
    values = joint.values | {"labels": paper.prior.pattern.argmax(paper.label_logits)}
    ours, theirs = (replace(each.model, labeled=True).log_densities(values) for each in (joint, paper))
    assert ours == pytest.approx(theirs)
    assert not joint.model.composite
