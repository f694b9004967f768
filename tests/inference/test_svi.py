"""A user's own guide, checked on a site whose posterior is known: a normal mean."""

from functools import partial

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO, autoguide

import smile_pyro as smile
from smile_pyro.distributions import VonMisesFisher
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.posterior import as_joint
from smile_pyro.inference.stock import svi
from smile_pyro.inference.stock.custom_guide import CustomGuide

MEAN, DEVIATION = 12 / 5, 5**-0.5  # four observations of 3 with unit noise, under a standard normal prior

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.errors.ConvergenceWarning")


def sources(data, latent):
    smile.Sources("isotropic")(data, latent)
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    pyro.sample("readings", dist.Normal(level, 1.0).expand([4]).to_event(1), obs=torch.full((4,), 3.0))


MODEL = smile.SmileModel(
    3, 3, sources=sources, mixture=smile.Mixture(sizes="even"), calibration=False, learn_loadings=False
)


@pytest.fixture(scope="module")
def data():
    size = {"num_codes": 24, "num_clusters": 3, "rank": 3, "width": 6, "num_sources": 1, "pair_share": 0}
    return smile.simulate(**size, center_mean=0, anchored_share=1, withheld_share=0.4).data


@pytest.fixture(scope="module")
def point(data):
    return smile.fit(data, MODEL, progress=False)


@pytest.fixture
def short_rounds(monkeypatch):
    monkeypatch.setattr(svi, "_STEPS", 4)
    monkeypatch.setattr(svi, "_SUMMARY_DRAWS", 4)


def written(data, start):
    direction = pyro.param("direction", start["embeddings"], constraint=dist.constraints.sphere)
    certainty = pyro.param("certainty", torch.tensor(100.0), constraint=dist.constraints.positive)
    with pyro.plate("codes", data.num_codes):
        pyro.sample("embeddings", VonMisesFisher(direction, certainty))


def level_only():
    scale = pyro.param("scale", torch.tensor(1.0), constraint=dist.constraints.positive)
    pyro.sample("level", dist.Normal(pyro.param("mean", torch.tensor(0.0)), scale))


class Encoder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(6, 3))

    def forward(self, data, start):
        direction = torch.nn.functional.normalize(
            start["embeddings"] + data.sources["source1"].vectors @ self.weight
        )
        with pyro.plate("codes", data.num_codes):
            pyro.sample("embeddings", VonMisesFisher(direction, 100.0))


def partial_list(model):
    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoDelta(poutine.block(model, expose=["centers"])))
    return guide


@pytest.mark.parametrize("guide", [autoguide.AutoNormal, level_only])
def test_a_guide_converges_to_the_known_posterior(data, point, guide):
    result = smile.fit(data, MODEL, guide=guide, progress=False)
    with isolated(0):
        levels = np.array([float(result.guide()["level"]) for _ in range(100)])
    assert result.converged
    assert result.parameters["level"] == pytest.approx(MEAN, abs=0.2)
    assert levels.std() == pytest.approx(DEVIATION, rel=0.3)
    assert (result.clusters == point.clusters).mean() > 0.9


def test_a_delta_guide_finds_the_mode_and_does_not_inflate_the_concentration(data, point):
    result = smile.fit(data, MODEL, guide=autoguide.AutoDelta, progress=False)
    assert result.converged
    assert result.parameters["level"] == pytest.approx(MEAN, abs=0.02)
    assert result.parameters["concentration"] == point.parameters["concentration"]
    assert (result.embeddings * point.embeddings).sum(axis=1).min() > 0.999


def test_a_parameter_still_on_its_way_is_not_converged(point, monkeypatch):
    def far():
        pyro.sample("level", dist.Normal(1e-4 * pyro.param("far", torch.tensor(0.0)), DEVIATION))

    monkeypatch.setattr(svi, "_STEPS", 10)
    monkeypatch.setattr(svi, "_SUMMARY_DRAWS", 2)
    estimate, _ = svi.fit_guide(point._estimate, far, 0, 6, 1e3, False)  # every loss counts as flat
    assert not estimate.converged and estimate.rounds("svi") == 6


@pytest.mark.parametrize(
    "guide",
    [
        partial(autoguide.AutoLowRankMultivariateNormal, rank=2),
        autoguide.AutoMultivariateNormal,
        autoguide.AutoNormalMessenger,
        partial_list,
        written,
        Encoder(),
    ],
)
def test_each_form_trains_privately_and_matches_the_model(point, guide, short_rounds):
    with pyro.get_param_store().scope():
        pyro.param("certainty", torch.tensor(-1.0))
        generator = torch.get_rng_state()
        (first, trained), (second, _) = (svi.fit_guide(point._estimate, guide, 0, 1, 0, False) for _ in "ab")
        assert torch.equal(generator, torch.get_rng_state())
        assert torch.equal(first.values["embeddings"], second.values["embeddings"])
        with pyro.validation_enabled(), torch.random.fork_rng():
            assert np.isfinite(Trace_ELBO().loss(trained.model, trained))
        assert dict(pyro.get_param_store().items()) == {"certainty": -1}
    assert (first.values["embeddings"] * point._estimate.values["embeddings"]).sum(1).min() > 0.9


def test_a_modules_weights_are_trained_in_a_copy(point):
    encoder = Encoder()
    with isolated(0):
        guide = CustomGuide(as_joint(point._estimate, "svi"), encoder)
        Trace_ELBO().differentiable_loss(guide.model, guide).backward()
    assert guide.parameters["guide$$$weight"].grad.any() and encoder.weight.grad is None


@pytest.mark.parametrize("model", [smile.SmileModel(3, 3, calibration=True), smile.SmileModel.paper(3, 3)])
def test_tables_saving_and_assigning_work(data, model, short_rounds, tmp_path):
    result = smile.fit(data, model, guide=written, max_rounds=1, progress=False)
    assert result.history["stage"].tolist() == ["map", "svi"] and not result.converged
    assert result.membership(None).groupby("code")["probability"].sum().to_numpy() == pytest.approx(1)
    result.save(tmp_path / "fit.smile")
    loaded = smile.load(tmp_path / "fit.smile")
    pd.testing.assert_frame_equal(loaded.mapping(), result.mapping())
    np.testing.assert_array_equal(loaded.guide()["embeddings"], result.embeddings)
    copies = loaded.assign(
        {"source1": data.sources["source1"].loc[data.anchors.index].add_prefix("x", axis=0)}
    )
    assert (copies.mapping()["cluster"].to_numpy() == data.anchors.to_numpy()).mean() > 0.8


@pytest.mark.parametrize(
    ("guide", "message"),
    [
        (autoguide.AutoNormal(print), "of another model"),
        (lambda one, two: None, "needs the arguments"),
        (lambda observations: observations.num_codes, "named data or start"),
        (lambda model: 3, "not an autoguide"),
        (lambda: None, "no pyro.sample statement"),
        (lambda: pyro.sample("labels", dist.Bernoulli(0.5)), "labels are summed out"),
        (
            lambda start: pyro.sample("embeddings", dist.Delta(start["embeddings"], event_dim=2)),
            "batch shape",
        ),
        (lambda: pyro.sample("concentration", dist.Normal(-9.0, 1.0)), "outside"),
        (lambda: pyro.sample("level", dist.Delta(torch.tensor(1e30))), "the loss is (inf|nan)"),
    ],
)
def test_unusable_guides(point, guide, message):
    with pytest.raises(smile.InputError, match=message):
        svi.fit_guide(point._estimate, guide, 0, 1, 0, False)
