"""NUTS and `guide="mcmc"` against sums over every labelling, and against quadrature on the circle."""

import itertools
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.special import expit

import smile_pyro as smile
from smile_pyro.diagnostics import nuts as sampling
from smile_pyro.diagnostics.nuts import sample_nuts
from smile_pyro.distributions import VonMisesFisher, VonMisesFisherMixture
from smile_pyro.inference.density import by_component
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.mcmc.alignment import rotated
from smile_pyro.inference.posterior import as_joint
from smile_pyro.inference.stock.nuts import Chain, tied_labels
from smile_pyro.inference.stock.standardized import sample_sites
from smile_pyro.models import uniform_directions

ANGLES = pd.Series({"a": 0.0, "b": 1.5, "x": 0.6, "y": 0.8, "z": 1.1})
ROWS = np.stack([np.cos(ANGLES), np.sin(ANGLES)], 1)
EVIDENCE, CONCENTRATION, SLOPE = 8.0, 4.0, 2.0
SIMILAR = pd.DataFrame({"code1": ["x", "x"], "code2": ["y", "a"], "label": [0, 1]})
DATA = smile.Dataset(
    {"plane": pd.DataFrame(ROWS, ANGLES.index)}, anchors=pd.Series({"a": "A", "b": "B"}), similar=SIMILAR
)

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.errors.ConvergenceWarning")


def sources(data, latent):
    pyro.sample("rows", VonMisesFisher(latent.embeddings, EVIDENCE).to_event(1), obs=data.tensor(ROWS))


def mixture(data):
    centers = pyro.sample("centers", uniform_directions(data, 2))
    return VonMisesFisherMixture(centers, data.tensor(CONCENTRATION), data.prior())


def similar(data, latent):
    logits = SLOPE * data.similar.inner(latent.code_centers)
    pyro.sample("similar", dist.Bernoulli(logits=logits).to_event(1), obs=data.similar.label)


@pytest.fixture(scope="module")
def circle():
    model = smile.SmileModel(2, 2, sources=sources, mixture=mixture, similar=similar)
    model = model.replace(calibration=False, center=False, learn_loadings=True)
    return smile.fit(DATA, model, max_rounds=2, dtype="float64")


def labellings():
    return [np.array([0, 1, *free]) for free in itertools.product((0, 1), repeat=3)]


def exact_coassignment():
    """The vectors integrate to Bessel functions, and the two centres over a grid."""
    grid = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    centers = np.exp(1j * np.stack(np.meshgrid(grid, grid)))
    together, total = 0.0, 0.0
    for labels in labellings():
        own = centers[labels]
        rows = np.i0(abs(EVIDENCE * np.exp(1j * ANGLES.to_numpy())[:, None, None] + CONCENTRATION * own))
        pairs = expit(-SLOPE * (own[2] * own[3].conj()).real) * expit(SLOPE * (own[2] * own[0].conj()).real)
        weight = (rows.prod(0) * pairs).sum()
        together, total = together + weight * (labels[:, None] == labels), total + weight
    return together / total


def test_coassignment_matches_the_exact_posterior(circle, monkeypatch):
    monkeypatch.setattr("smile_pyro.inference.stock.nuts._DEEPEST_TREE", 2)
    generator = torch.get_rng_state()
    samples = sample_nuts(circle, draws=200, warmup=20, chains=4, target_acceptance=0.7, progress=False)
    assert torch.equal(generator, torch.get_rng_state()) and not pyro.get_param_store().keys()
    pairs = pd.DataFrame(itertools.product(DATA.codes, repeat=2), columns=["code1", "code2"])
    errors = abs(samples.coassignment(pairs).to_numpy() - exact_coassignment().ravel())
    assert errors.mean() < 0.05 and errors.max() < 0.2
    in_a = samples.membership().query("cluster == 'A'").set_index("code")["probability"]
    assert in_a[["x", "y", "z"]].to_numpy() == pytest.approx(exact_coassignment()[0, 2:], abs=0.2)


@pytest.mark.slow  # it takes this many draws to make the Monte Carlo error a quarter of the bound
def test_mcmc_matches_the_exact_posterior(circle):
    result = smile.fit(
        DATA, circle.specification, guide="mcmc", dtype="float64", max_rounds=800, progress=False
    )
    pairs = pd.DataFrame(itertools.product(DATA.codes, repeat=2), columns=["code1", "code2"])
    errors = abs(result.coassignment(pairs).to_numpy() - exact_coassignment().ravel())
    assert errors.mean() < 0.03 and errors.max() < 0.08
    assert result.converged
    assert result.to_arviz(draws=600, likelihoods=[]).posterior["labels"].shape == (4, 600, 5)


def joint_densities(estimate):
    parts = [by_component(estimate, estimate.trace({"labels": torch.tensor(z)})) for z in labellings()]
    return torch.stack([sum(each.values()) for each in parts])


def test_only_labels_outside_the_pairs_are_summed_out(circle):
    estimate = as_joint(circle._estimate, "map")
    with isolated(0):
        chain = Chain(estimate, sample_sites(estimate))
        assert chain.tied.tolist() == [False, False, True, True, False]
        ours = torch.stack([chain._log_density(estimate.values, torch.tensor(z)) for z in labellings()[::2]])
        torch.testing.assert_close(ours, joint_densities(estimate).view(4, 2).logsumexp(1))
        powered = replace(estimate.specification, weights={"mixture": 2.0})
        assert tied_labels(replace(estimate, specification=powered)).sum() == 3


def test_label_steps_sample_the_exact_conditional(circle):
    estimate = as_joint(circle._estimate, "map")
    unit_rows = torch.tensor(ROWS)
    estimate = replace(estimate, values=estimate.values | {"embeddings": unit_rows, "centers": unit_rows[:2]})
    counts = np.zeros((2, 2, 2))
    with isolated(0), torch.no_grad():
        with torch.enable_grad():
            chain = Chain(estimate, sample_sites(estimate))
        for _ in range(300):
            chain._update_labels(estimate.values)
            counts[*chain.labels[2:]] += 1 / 300
    assert counts.ravel() == pytest.approx(joint_densities(estimate).softmax(0).numpy(), abs=0.1)


@pytest.fixture(scope="module")
def fitted():
    size = {"num_codes": 15, "num_clusters": 3, "rank": 3, "width": 4, "num_sources": 1, "noise": 0.5}
    data = smile.simulate(**size, num_related=20, num_similar=0, withheld_share=0.3, from_model=True).data
    return smile.fit(data, smile.SmileModel.paper(3, 3), max_rounds=1)


def test_draws_are_turned_onto_the_fit_and_reach_arviz(fitted, monkeypatch):
    monkeypatch.setattr("smile_pyro.inference.stock.nuts._DEEPEST_TREE", 2)
    samples = sample_nuts(fitted, draws=4, warmup=2, hold_points=False, progress=False)
    cross = samples.draws["embeddings"][1, 3].T @ fitted.embeddings.to_numpy()
    np.testing.assert_allclose(cross, cross.T, atol=1e-4)  # the mark of the best rotation
    container = samples.to_arviz()
    assert list(container.posterior["code"]) == list(fitted.data.codes)
    assert container.sample_stats["diverging"].shape == (2, 4)
    mean = az.summary(container, var_names=["concentration"], kind="stats", round_to=6)["mean"].item()
    assert mean == pytest.approx(samples.draws["concentration"].mean(), rel=1e-3)

    held = sample_nuts(fitted, draws=1, warmup=0, chains=1, progress=False)
    assert set(samples.draws) - set(held.draws) == {"loadings/source1", "loading_scale", "related_deviation"}


def test_turning_a_draw_keeps_its_density(fitted):
    estimate = as_joint(fitted._estimate, "map")
    state = {name: estimate.values[name] for name in sample_sites(estimate)}
    turned = rotated(state, torch.randn(15, 3, generator=torch.Generator().manual_seed(0)))
    assert abs(turned["embeddings"] - state["embeddings"]).max() > 0.1
    before, after = (by_component(estimate, estimate.trace(each)) for each in (state, turned))
    torch.testing.assert_close(before, after, atol=1e-2, rtol=0)


def test_bad_requests(fitted, monkeypatch):
    for options in ({"draws": 0}, {"chains": 1.5}, {"target_acceptance": 1}, {"seed": -1}):
        with pytest.raises(smile.InputError, match=next(iter(options))):
            sample_nuts(fitted, **options)
    with pytest.raises(smile.InputError, match="what fit or load returned"):
        sample_nuts(fitted.data)
    with pytest.raises(smile.InputError, match="came from assign"):
        sample_nuts(fitted.assign({"source1": fitted.data.sources["source1"].add_prefix("x", axis=0)}))
    monkeypatch.setattr(sampling, "_MOST_CODES", 10)
    with pytest.raises(smile.InputError, match=r"15 codes .* at most 10 and"):
        sample_nuts(fitted)
