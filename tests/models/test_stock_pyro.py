"""Pyro's own tools on a fitted model."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, TraceMeanField_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal, init_to_value
from pyro.infer.inspect import get_model_relations
from pyro.optim import Adam

import smile_pyro as smile
from smile_pyro import SmileModel
from smile_pyro.distributions import VonMisesFisher
from smile_pyro.inference.fitted_model import _KeepScales
from smile_pyro.inference.posterior import as_joint
from smile_pyro.inference.stock.custom_guide import CustomGuide

pytestmark = [
    pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:Failed to verify mean field restriction"),
]
MODELS = {
    "default": SmileModel(3, 4, similar=smile.Similar(0.5), related=smile.Related(0.5, direct=True)),
    "paper": SmileModel.paper(3, 4),
    "other": SmileModel(
        3,
        4,
        sources=smile.Sources("per_source", 4.0),
        mixture=smile.Mixture("per_cluster"),
        weights={"mixture": 0.5},
    ),
}


@pytest.fixture(scope="module")
def data():
    sizes = {"num_codes": 40, "num_clusters": 4, "rank": 3, "width": 6, "num_sources": 2}
    return smile.simulate(
        **sizes,
        num_similar=80,
        num_related=80,
        concentration=30,
        noise=0.5,
        anchored_share=0.5,
        from_model=True,
    ).data


@pytest.fixture(
    scope="module", params=["default map", "posterior_fit", "paper_fit", "paper meanfield", "other map"]
)
def result(request, data):
    if request.param.endswith("_fit"):
        return request.getfixturevalue(request.param)
    name, guide = request.param.split()
    return smile.fit(data, MODELS[name], guide=guide, max_rounds=1, tolerance=0.2, progress=False)


def latent_values(trace):
    return {
        name: site["value"]
        for name, site in poutine.util.prune_subsample_sites(trace).iter_stochastic_nodes()
    }


def assert_particles_agree(model, guide, nesting=1):
    """The vectorised ELBO is the mean of the ELBOs of the same four draws."""
    torch.manual_seed(1)
    drawn = latent_values(poutine.trace(pyro.plate("particles", 4, dim=-1 - nesting)(guide)).get_trace())
    shapes = {name: value.shape for name, value in latent_values(poutine.trace(guide).get_trace()).items()}
    losses = []
    for particle in range(4):
        values = {name: value[particle].reshape(shapes[name]) for name, value in drawn.items()}
        one = poutine.trace(poutine.condition(guide, values)).get_trace()
        losses.append(
            one.log_prob_sum() - poutine.trace(poutine.condition(model, values)).get_trace().log_prob_sum()
        )
    torch.manual_seed(1)
    loss = Trace_ELBO(num_particles=4, vectorize_particles=True, max_plate_nesting=nesting).loss(model, guide)
    assert loss == pytest.approx(torch.stack(losses).mean().item(), rel=1e-4)


def test_one_model_serves_the_elbo_prediction_and_drawing(result):
    generative = poutine.uncondition(result.model)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert np.isfinite(Trace_ELBO().loss(result.model, result.guide))
        prior = Predictive(generative, num_samples=2)()
        posterior = Predictive(generative, guide=result.guide, num_samples=20)()
        relations = get_model_relations(result.model)
        assert "embeddings" in pyro.render_model(result.model).source
    torch.testing.assert_close(prior["embeddings"].norm(dim=-1), torch.ones(2, len(result.data)))
    assert set(prior["similar"].unique().tolist()) <= {0.0, 1.0}
    assert posterior["related"].mean() == pytest.approx(result.data.related["label"].mean(), abs=0.05)
    assert "embeddings" in relations["sample_sample"]["related"]
    assert not len(pyro.get_param_store().keys())


def test_vectorized_particles(result):
    assert_particles_agree(result.model, result.guide)
    assert_particles_agree(result.model, result.guide, nesting=2)
    assert not pyro.get_param_store().keys()


@pytest.mark.parametrize("guided", [False, True])
def test_parallel_prediction(result, guided):
    generative, guide = poutine.uncondition(result.model), result.guide if guided else None
    together = Predictive(generative, guide=guide, num_samples=16, parallel=True)()
    apart = Predictive(generative, guide=guide, num_samples=16)()
    assert {name: each.shape for name, each in together.items()} == {
        name: each.shape for name, each in apart.items()
    }
    for name in together.keys() & {"similar", "related", "source/source1"}:
        ours, expected = (each[name].flatten(1).square().mean(1) for each in (together, apart))
        assert ours.std() > 0
        assert abs(ours.mean() - expected.mean()) < 4 * ((ours.var() + expected.var()) / 16).sqrt()


def test_the_mean_field_elbo_keeps_scales_and_masks(result):
    losses = []
    for elbo in (Trace_ELBO, TraceMeanField_ELBO):
        torch.manual_seed(0)
        losses.append(elbo(400, 1, vectorize_particles=True).loss(result.model, result.guide))
    assert losses[1] == pytest.approx(losses[0], abs=1.5)  # a few divergences are exact in the second


def test_svi_with_auto_delta(result):
    assert SVI(result.model, AutoDelta(result.model), Adam({}), Trace_ELBO()).step() < torch.inf
    pyro.clear_param_store()
    before = result.model.params["embeddings"].clone()
    guide = AutoDelta(result.model, init_to_value(values=result.guide()))
    svi = SVI(result.model, guide, Adam({"lr": 1e-4}), Trace_ELBO())
    losses = [svi.step() for _ in range(3)]
    assert losses[-1] < losses[0]
    assert torch.equal(result.model.params["embeddings"], before)
    assert all(name.startswith("AutoDelta") for name in pyro.get_param_store().keys())  # noqa: SIM118
    expected = Trace_ELBO().loss(result.model, guide)
    for elbo in (TraceMeanField_ELBO(), Trace_ELBO(3, vectorize_particles=True)):
        assert elbo.loss(result.model, guide) == pytest.approx(expected, rel=1e-4)


def test_auto_normal_starts_at_the_fit(result):
    model, fitted = smile.reparameterize(result.model), result.model.params
    guide = AutoNormal(model)
    svi = SVI(model, guide, Adam({"lr": 0.1}), Trace_ELBO(2, vectorize_particles=True))
    guide()
    start = poutine.trace(poutine.condition(model, guide.median())).get_trace().nodes
    torch.testing.assert_close(start["embeddings"]["value"], fitted["embeddings"])
    losses = [svi.step() for _ in range(8)]
    assert losses[-1] < losses[0]
    assert_particles_agree(model, guide)
    draws = Predictive(model, guide=guide, num_samples=5, parallel=True)()
    assert "labels" not in draws and draws["embeddings"].std(0).min() > 0
    assert (draws["embeddings"] * fitted["embeddings"]).sum(-1).mean() > 0.8


def test_the_mean_field_elbo_keeps_the_scale_of_a_components_latent_site():
    def model():
        with _KeepScales(), poutine.scale(scale=3.0):
            pyro.sample("level", dist.Normal(0.0, 1.0))

    def guide():
        pyro.sample("level", dist.Normal(2.0, 1.0))

    loss = TraceMeanField_ELBO(4000, 0, vectorize_particles=True).loss(model, guide)
    assert loss == pytest.approx(3 * 2 + 2 * dist.Normal(0.0, 1.0).entropy().item(), abs=0.4)


def with_known_posterior(data, latent):
    """A gamma prior and one Poisson count, whose posterior is Gamma(7, 2)."""
    smile.Related(0.0, direct=False)(data, latent)
    rate = pyro.sample("rate", dist.Gamma(data.tensor(3.0), 1.0))
    pyro.sample("count", dist.Poisson(rate), obs=data.tensor(4.0))


def test_nuts_on_the_reparameterized_model(data):
    result = smile.fit(data, SmileModel(3, 4, related=with_known_posterior), max_rounds=1, tolerance=0.05)
    model = smile.reparameterize(result.model)
    chain = MCMC(NUTS(model, max_tree_depth=2), num_samples=3, warmup_steps=3, disable_progbar=True)
    chain.run()
    apart, together = (Predictive(model, chain.get_samples(), parallel=each)() for each in (False, True))
    torch.testing.assert_close(apart, together, equal_nan=True)
    assert (apart["embeddings"] * result.model.params["embeddings"]).sum(-1).mean() > 0.8

    alone = smile.reparameterize(result.model, held=result.guide().keys() - {"rate"})
    grid = torch.linspace(-8, 8, 81)[:, None]
    trace = poutine.trace(
        pyro.plate("grid", 81, dim=-2)(poutine.condition(alone, {"rate_offset": grid}))
    ).get_trace()
    trace.compute_log_prob()
    weight = sum(trace.nodes[name]["log_prob"] for name in ("rate", "count", "log_jacobian")).softmax(0)
    assert (weight * trace.nodes["rate"]["value"]).sum().item() == pytest.approx(3.5, rel=1e-3)
    with pytest.raises(smile.InputError, match=r"result\.model"):
        smile.reparameterize(result)
    with pytest.raises(smile.InputError, match="rate"):
        smile.reparameterize(result.model, held=["rat"])


def popular(**subsampling):
    """A component that takes no particles."""

    def component(data, latent):
        pairs, slope = data.related, pyro.param("slope", data.tensor(2.0), dist.constraints.positive)
        with pyro.plate("popular_codes", data.num_codes):
            popularity = pyro.sample("popularity", dist.Normal(data.tensor(0.0), 1.0))
        logits = popularity[pairs.first] + slope * pairs.inner(latent.embeddings)
        options = {name: choose(len(pairs)) for name, choose in subsampling.items()}
        with pyro.plate("related_pairs", len(pairs), **options) as batch:
            pyro.sample("related", dist.Bernoulli(logits=logits[batch]), obs=pairs.label[batch])

    return SmileModel(3, 4, related=component)


def test_a_subsampled_plate_is_taken_whole_and_svi_trains_a_components_param(data):
    whole, result = (
        smile.fit(data, model, max_rounds=1, tolerance=1, dtype=torch.float64)
        for model in (popular(), popular(subsample_size=lambda _: 5))
    )
    assert not pyro.get_param_store().keys()
    torch.testing.assert_close(result.model.params, whole.model.params)
    before = Trace_ELBO().loss(result.model, result.guide)
    assert before == pytest.approx(Trace_ELBO().loss(whole.model, whole.guide), rel=1e-6)
    assert Predictive(result.model, guide=result.guide, num_samples=2)()["related"].shape == (
        2,
        len(data.related),
    )
    assert len(pyro.plate("outside", 9, subsample_size=2).indices) == 2

    SVI(result.model, result.guide, Adam({"lr": 0.5}), Trace_ELBO()).step()
    assert set(pyro.get_param_store().keys()) == {"slope"}
    assert Trace_ELBO().loss(result.model, result.guide) != pytest.approx(before)
    assert Trace_ELBO().loss(whole.model, whole.guide) == pytest.approx(before, rel=1e-6)
    pyro.clear_param_store()
    assert Trace_ELBO().loss(result.model, result.guide) == before
    with pytest.raises(smile.InputError, match="subsample_size"):
        smile.fit(
            data, popular(subsample=lambda size: torch.randperm(size)[:5]), max_rounds=1, tolerance=0.05
        )


def test_a_written_guides_subsampled_plate_is_taken_whole(paper_fit):
    def written(data, start):
        direction = pyro.param("direction", start["embeddings"], constraint=dist.constraints.sphere)
        with pyro.plate("codes", data.num_codes, subsample_size=5) as batch:
            pyro.sample("embeddings", VonMisesFisher(direction[batch], 100.0))

    guide = CustomGuide(as_joint(paper_fit._estimate, "svi"), written)
    assert guide()["embeddings"].shape == paper_fit.embeddings.shape
    with pytest.raises(smile.InputError, match="one particle"), pyro.plate("particles", 2, dim=-2):
        guide()


def test_a_fit_keeps_the_invariants_of_sparse_tensors():
    data = smile.simulate(
        num_codes=300, num_clusters=4, rank=3, width=6, num_similar=60, num_related=200
    ).data
    with torch.sparse.check_sparse_tensor_invariants():
        checked = smile.fit(data, MODELS["default"], max_rounds=1, tolerance=1)
    assert checked.clusters[data.anchors.index].tolist() == data.anchors.tolist()
