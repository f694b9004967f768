"""What every component must do under every method, and what no harmless change to a model may alter."""

import runpy
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoGaussian

import smile_pyro as smile
from smile_pyro import Mixture, Related, Similar, SmileModel, Sources
from smile_pyro.inference import directions, label_terms
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.posterior import as_joint
from smile_pyro.models.sites import log_density

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")
BRIEF = {"max_rounds": 1, "tolerance": 0.1, "progress": False}


def script(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "models" / f"{name}.py"))


@pytest.fixture(scope="module")
def study():
    size = {"num_codes": 48, "num_clusters": 4, "rank": 3, "width": 6, "num_sources": 2, "concentration": 8}
    known = {"num_similar": 60, "num_related": 60, "anchored_share": 1, "withheld_share": 0.5}
    data, truth = smile.simulate(**size, **known, center_mean=0, from_model=True, noise=0.4)
    levels = 2.0 * truth.clusters.factorize()[0] - 3 + np.random.default_rng(0).normal(0, 0.3, len(data))
    return data.replace(features=data.features.assign(level=levels)), truth


@pytest.fixture(scope="module")
def data(study):
    return study[0]


def variant(name, part):
    return {part: getattr(script(name)["model"], part)}


# Each model holds several variants at once, so that all are covered by few fits.
PARTS = {
    "built in": lambda: {"similar": Similar(0.5), "related": Related(0.5, direct=True)},
    "other options": lambda: {
        "sources": Sources("per_source", 4.0),
        "mixture": Mixture("per_cluster", "even"),
    },
    "scripts 1": lambda: (
        variant("directional_sources", "sources")
        | variant("stick_breaking", "mixture")
        | variant("label_covariate", "likelihoods")
    ),
    "scripts 2": lambda: (
        variant("hierarchical_concentration", "mixture") | variant("relation_matrices", "related")
    ),
    "scripts 3": lambda: {
        "mixture": script("hierarchical_centers")["HierarchicalCenters"](
            pd.Series({"cluster1": "a", "cluster2": "a"})
        ),
        "matcher": script("shared_words")["model"].matcher,
    },
}


@pytest.mark.parametrize("method", ["composite", "map", "meanfield"])
@pytest.mark.parametrize("parts", PARTS)
def test_the_contract(data, parts, method):
    build = SmileModel.paper if method == "composite" else SmileModel
    model = build(3, 4, **{"learn_loadings": True, "calibration": None} | PARTS[parts]())
    guide = "meanfield" if method == "meanfield" else "map"
    result = smile.fit(data, model, guide=guide, max_rounds=2, tolerance=0.02, progress=False)

    # The objective improves.
    assert result.history["gain"].dropna().ge(0).all() and np.isfinite(result.history["objective"]).all()
    assert result.history["objective"].is_monotonic_decreasing or method == "composite"  # its kappa moves

    # Every site has the shape that Pyro's own checks ask for.
    with pyro.validation_enabled():
        assert np.isfinite(Trace_ELBO().loss(result.model, result.guide))

    # What a hook says of a label equals the change in the traced density.
    estimate = as_joint(result._estimate, "map")
    pattern, labels = estimate.prior.pattern, estimate.likeliest
    with isolated(0):
        terms = sum(label_terms.label_log_likelihoods(estimate, pattern).values())
        for code in (estimate.prior.anchor < 0).nonzero()[:2, 0]:
            entries = (pattern.rows == code).nonzero()[:, 0]
            tried = [labels.index_put((code,), each) for each in pattern.columns[entries]]
            traces = [estimate.trace({"labels": each}, estimate.likelihoods) for each in tried]
            traced = torch.stack([sum(map(log_density, each.values())) for each in traces]).float()
            torch.testing.assert_close(terms[entries].diff(), traced.diff(), atol=2e-3, rtol=1e-3)

        # So does the closed form of where the sources point.
        closed, optimized = directions.source_directions(estimate), directions.optimized_directions(estimate)
        assert (closed * optimized).sum(1).median() > 0.999


def test_the_model_runs_before_a_fit(data):
    program = SmileModel(3, 5, **variant("label_covariate", "likelihoods")).bind(data)
    drawn = Predictive(poutine.uncondition(program), num_samples=3)()
    assert drawn["labels"].shape == drawn["level"].shape == (3, 48) and drawn["centers"].shape[-2:] == (5, 3)
    anchored = data.codes.get_indexer(data.anchors.index)
    assert (drawn["labels"][:, anchored] == drawn["labels"][0, anchored]).all()
    assert "labels -> embeddings" in pyro.render_model(program).source

    tight = poutine.trace(poutine.condition(program, {"concentration": torch.tensor(1e5)})).get_trace().nodes
    torch.testing.assert_close(
        tight["embeddings"]["value"], tight["centers"]["value"][tight["labels"]["value"]], atol=0.03, rtol=0
    )


@pytest.mark.parametrize("guide", ["paper", "map", "meanfield", "mcmc"])
def test_a_likelihood_of_the_label_informs_it(study, guide):
    data, truth = study
    build, options = (SmileModel.paper, {}) if guide == "paper" else (SmileModel, {"guide": guide})
    model = build(3, 4, calibration=False, **variant("label_covariate", "likelihoods"))
    fits = [
        smile.fit(data.replace(similar=None, related=None), each, max_rounds=3, progress=False, **given)
        for each, given in ((model, options), (model.replace(likelihoods={}), {}))
    ]
    right = [(each.clusters == truth.clusters)[each.mapping().index].mean() for each in fits]
    assert right[0] > 0.95 and right[1] < 0.9


def test_the_elbo_is_pyros(data):
    result = smile.fit(
        data, SmileModel(3, 4, calibration=False), guide="meanfield", max_rounds=4, progress=False
    )
    assert result.history["elbo"].is_monotonic_increasing and result.history["elbo"].nunique() > 1
    losses = [Trace_ELBO(100, 1, vectorize_particles=True).loss(result.model, result.guide) for _ in range(4)]
    assert result.history["elbo"].iloc[-1] == pytest.approx(-np.mean(losses), abs=3)


@pytest.mark.parametrize("learned", [True, False])
def test_wrappers_and_row_order_change_nothing(data, learned):
    class OwnSources(Sources): ...

    class OwnSimilar(Similar): ...

    class OwnRelated(Related): ...

    model = SmileModel(3, learn_loadings=learned, calibration=not learned)
    parts = {"sources": OwnSources(), "similar": OwnSimilar(), "related": OwnRelated()}
    wrapped = model.replace(**parts, mixture=lambda data: Mixture()(data))
    tables = {
        name: getattr(data, name).sample(frac=1, random_state=0)
        for name in ("anchors", "features", "similar")
    }
    shuffled = data.replace(
        sources={name: each.sample(frac=1, random_state=1) for name, each in data.sources.items()}, **tables
    )
    assert not shuffled.codes.equals(data.codes)
    plain, *others = (
        smile.fit(*each, dtype="float64", **BRIEF).mapping(0).sort_index()
        for each in ((data, model), (data, wrapped), (shuffled, model))
    )
    pd.testing.assert_frame_equal(others[0], plain, check_exact=True)
    pd.testing.assert_frame_equal(others[1], plain, atol=1e-3)


def test_masked_pairs_move_nothing(data):
    def masked(data, latent):
        with poutine.mask(mask=False):
            Similar()(data, latent)

    model = SmileModel(3, 4, similar=masked, calibration=False)
    flipped = data.replace(similar=data.similar.assign(label=1 - data.similar["label"]))
    first, second = (smile.fit(each, model, **BRIEF).mapping() for each in (data, flipped))
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_faults_in_a_component_are_reported(data):
    def stray_axis(data, latent):
        logits = data.similar.inner(latent.embeddings)[:, None]
        pyro.sample("synonyms", dist.Bernoulli(logits=logits), obs=data.similar.label)

    def broken(data, latent):
        raise ZeroDivisionError

    with pytest.raises(smile.InputError, match=r"'synonyms'.*\(60,\).*\(60, 1\)"):
        smile.fit(data, SmileModel(3, 4, similar=stray_axis), **BRIEF)
    with pytest.raises(ZeroDivisionError):
        smile.fit(data, SmileModel(3, 4, related=broken), **BRIEF)


def test_a_sites_name_does_not_decide_whether_it_is_learned(data):
    def sources(prefix):
        def component(data, latent):
            for name, source in data.sources.items():
                entries = dist.Normal(0.0, 3 * source.scale).expand([source.width, data.rank]).to_event(2)
                mean = source.select(latent.embeddings) @ pyro.sample(f"loadings/{name}", entries).T
                scale = pyro.sample(f"{prefix}/{name}", dist.HalfNormal(source.scale))
                pyro.sample(f"source/{name}", dist.Laplace(mean, scale).to_event(1), obs=source.vectors)

        return SmileModel(3, 4, sources=component, learn_loadings=False, calibration=False)

    noise, scale = (
        smile.fit(data, sources(each), max_rounds=3).parameters[each] for each in ("noise", "scale")
    )
    assert noise == pytest.approx(scale, rel=0.1)


def test_a_point_estimate_at_a_boundary_is_reported(data):
    def funnel(data, latent):
        scale = pyro.sample("tau", dist.HalfNormal(data.tensor(1.0)))
        pyro.sample("effects", dist.Normal(0.0, scale).expand([20]).to_event(1))

    with pytest.warns(smile.ConvergenceWarning, match="tau has run to a boundary"):
        result = smile.fit(data, SmileModel(3, 4, likelihoods={"funnel": funnel}), progress=False)
    assert not result.converged


def test_threads_inference_mode_and_any_autoguide(data, paper_fit):
    texts, model = [], SmileModel(3, 4)
    printing = threading.Thread(target=lambda: texts.extend(repr(paper_fit.model) for _ in range(30)))
    printing.start()
    with torch.inference_mode():
        result = smile.fit(data, model, **BRIEF)
        assigned = result.assign({"source1": data.sources["source1"][:3].add_prefix("new ", axis=0)})
    printing.join()
    assert len(texts) == 30 and len(set(texts)) == 1 and len(assigned.mapping()) == 3
    assert len(pyro.plate("mine", 9, subsample_size=2).indices) == 2
    pd.testing.assert_frame_equal(result.mapping(), smile.fit(data, model, **BRIEF).mapping())

    small = data.subset(data.codes[:16])
    trained = smile.fit(small, SmileModel(3, calibration=False), guide=AutoGaussian, **BRIEF)
    assert np.isfinite(trained.history["objective"]).all()
