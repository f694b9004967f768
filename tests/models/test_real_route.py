"""On data that do not follow the factor model, the space is held and the matcher gives the labels."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, init_to_value
from scipy.special import softmax

import smile_pyro as smile
from smile_pyro import Mixture, Neighbors, Related, SmileModel, Sources

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")
QUICK = {"max_rounds": 1, "tolerance": 0.01, "progress": False}


@pytest.fixture(scope="module")
def refit(real_fit):
    return lambda data=real_fit.data, **parts: smile.fit(data, SmileModel(**parts), start=real_fit, **QUICK)


@pytest.fixture(scope="module")
def usual(refit):
    return refit()


def top1(result, truth):
    mapping = result.mapping()
    true = truth.clusters[mapping.index]
    return (mapping["cluster"] == true)[true.isin(result.anchored_clusters)].mean()


def log_score(result, truth):
    true = truth.clusters[result.mapping().index]
    chances = result.membership(None).set_index(["code", "cluster"])["probability"]
    return np.log(chances[list(true[true.isin(result.anchored_clusters)].items())]).mean()


def test_the_data_choose_this_route_and_printing_says_what_is_held(real_fit):
    assert real_fit.specification.neighbors == Neighbors() and "loadings/source1" in real_fit.settings["held"]
    power = f"sources {real_fit.parameters['power']['sources']:.3g}"
    assert power in repr(real_fit) and power in repr(real_fit.matcher)
    assert "loadings/source1" in repr(real_fit) and ", held" in repr(real_fit.model)
    assert "which_weights" in repr(real_fit.matcher) and "learned" in repr(SmileModel())


def test_the_probabilities_follow_from_the_matchers_weights(real_fit):
    """Within the candidates, the odds are the exponential of the weighted features and terms."""
    matcher, weights = real_fit.matcher, real_fit.parameters
    cases = matcher.cases[len(matcher.cases.decided) :]
    features = np.stack([cases.features[name] for name in matcher.design.weights.which], -1)
    logits = (
        features @ weights["which_weights"] + (weights["size_weight"] - 1) * cases.features["size"].numpy()
    )
    logits += sum(weights["power"].get(name, 1) * each.numpy() for name, each in cases.terms.items())
    reported = real_fit.membership(None).set_index(["code", "cluster"])["probability"]
    for row, code in enumerate(real_fit.data.codes[cases.codes.numpy()]):
        valid = cases.valid[row].numpy()
        chances = reported[code][real_fit.centers.index[cases.clusters[row].numpy()[valid]]]
        np.testing.assert_allclose(chances / chances.sum(), softmax(logits[row, valid]), atol=1e-4)


def test_explain_has_a_term_for_each_component_and_they_add_up(real_fit):
    terms = ["mixture", "neighbors", "sources", "similar", "related"]
    table = real_fit.explain(real_fit.mapping().index)
    np.testing.assert_allclose(table[terms].sum(axis=1), table["log_odds"], atol=1e-3)
    np.testing.assert_allclose(
        table.groupby("code")["log_odds"].transform(softmax), table["probability"], atol=1e-5
    )
    assert (table.groupby("code")[terms].std().mean() > 0).all()
    anchored = table[table["cluster"].isin(real_fit.anchored_clusters)]
    assert (real_fit.clusters[anchored["nearest"]].to_numpy() == anchored["cluster"]).all()


def test_the_matcher_is_at_the_mode_of_its_pyro_model(real_fit):
    """Stock SVI from the fitted weights finds next to nothing to gain."""
    matcher = real_fit.matcher
    guide = AutoDelta(
        matcher, init_to_value(values={name: each.clone() for name, each in matcher.values.items()})
    )
    svi = SVI(matcher, guide, pyro.optim.Adam({"lr": 2e-3}), Trace_ELBO())
    losses = [svi.step() for _ in range(40)]
    assert losses[0] - min(losses) < 0.05
    together = Trace_ELBO(3, max_plate_nesting=1, vectorize_particles=True).loss(matcher, guide)
    assert together == pytest.approx(Trace_ELBO().loss(matcher, guide), rel=1e-4)
    drawn = Predictive(poutine.uncondition(matcher), guide=guide, num_samples=3, parallel=True)()
    assert drawn["outcomes"].shape[0] == 3


def test_pairs_inform_the_labels(draw_lumpy):
    data, truth = draw_lumpy(num_codes=450, num_similar=3000, num_related=1800)  # about 100 codes to score
    usual, without = (
        smile.fit(data, SmileModel(4, weights=each), **QUICK) for each in ({}, {"similar": 0, "related": 0})
    )
    assert not usual.specification.learn_loadings
    assert log_score(usual, truth) > log_score(without, truth) + 0.1


def test_a_table_of_synonyms_improves_the_mappings(lumpy, refit):
    data, truth = lumpy
    without = refit(weights={"similar": 0, "related": 0})
    codes = pd.MultiIndex.from_product([data.codes] * 2, names=["code1", "code2"]).to_frame(index=False)
    pairs = codes.query("code1 < code2").sample(2000, random_state=0)
    synonyms = pairs.assign(
        label=(pairs["code1"].map(truth.clusters) == pairs["code2"].map(truth.clusters)) * 1
    )
    assert top1(refit(data.replace(similar=synonyms)), truth) > top1(without, truth)


def test_every_site_follows_a_tight_prior(real_fit, usual, refit):
    """A held site is freed by it. The centres' prior is a component's, and the vectors' is the mixture."""
    held = set(usual.settings["held"]) - {"noise_covariance", "loading_scale"}
    sites = {*usual.guide(), *held} - {"embeddings", "centers", "labels"}
    values = {name: usual.model.params[name] for name in sites} | usual.matcher.values
    assert {"concentration", "loadings/source1", "similar_same", "power/sources", "sizes"} < values.keys()
    wanted = {name: 0.8 * each + 0.01 for name, each in values.items()}
    wanted["sizes"] = torch.tensor(3.0)  # the number of clusters may change
    priors = {name: dist.Normal(each, 1e-3) for name, each in wanted.items()}
    for name in ("concentration", "sizes", "size_weight", *filter(is_power, wanted)):
        priors[name] = dist.LogNormal(wanted[name].log(), 1e-3)
    priors["new_share"] = dist.Beta(1e6 * wanted["new_share"], 1e6 * (1 - wanted["new_share"]))
    result = refit(priors=priors)
    assert result.settings["held"] == ["loading_scale", "noise_covariance"]
    for name, value in (result.guide() | result.matcher.values).items():
        if name in wanted:
            torch.testing.assert_close(value, wanted[name].expand_as(value), atol=0.02, rtol=0.02, msg=name)
    with pytest.raises(smile.InputError, match="shrinkage"):
        refit(priors={"noise_covariance": dist.Normal(0.0, 1.0)})


def is_power(name):
    return name.startswith("power/")


def test_a_bounded_prior_bounds_the_value_and_the_draws(real_fit):
    model = SmileModel(priors={"concentration": dist.Uniform(1.0, 10.0)})
    result = smile.fit(real_fit.data, model, guide="meanfield", start=real_fit, **QUICK)
    drawn = result.guide.draw_shared(200)
    assert 1 < drawn["concentration"].min() < drawn["concentration"].max() <= 10
    assert result.parameters["concentration"] == pytest.approx(
        drawn["concentration"].median().item(), rel=0.1
    )
    assert "loadings/source1" not in drawn
    assert result.to_arviz(20, likelihoods=[]).posterior["which_weights"].std("draw").min() > 0


def by_votes(data, neighborhood):
    weight = pyro.sample("vote_weight", dist.Normal(data.tensor(0.0), 5.0))
    return weight * neighborhood.features["vote"], torch.zeros_like(neighborhood.features["vote"][:, 0])


def repelling(data, latent):
    logits = pyro.sample("slope", dist.Normal(data.tensor(-3.0), 0.01)) * data.similar.inner(
        latent.code_centers
    )
    with pyro.plate("similar_pairs", len(data.similar)):
        pyro.sample("similar", dist.Bernoulli(logits=logits), obs=data.similar.label)


@pytest.mark.parametrize(
    "part",
    [
        {"sources": Sources(degrees_of_freedom=2.0)},
        {"mixture": Mixture(sizes="even")},
        {"similar": repelling},
        {"related": Related(0.0, direct=False)},
        {"neighbors": by_votes},
    ],
    ids=lambda part: next(iter(part)),
)
def test_every_component_moves_the_probabilities(usual, refit, part):
    before, after = usual.mapping(), refit(**part).mapping()
    assert (after["probability"] - before["probability"]).abs().max() > 0.01


def test_a_component_that_can_have_no_effect_is_named(real_fit, refit):
    with pytest.warns(smile.InputWarning, match="similar component has no effect"):
        refit(real_fit.data.replace(similar=None, related=None), similar=repelling)


def laplace_sources(data, latent):
    for name, source in data.sources.items():
        entries = dist.Normal(0.0, 3 * source.scale).expand([source.width, data.rank]).to_event(2)
        mean = source.select(latent.embeddings) @ pyro.sample(f"loadings/{name}", entries).T
        scale = pyro.sample(f"scale/{name}", dist.HalfNormal(source.scale))
        with pyro.plate(f"rows/{name}", len(source.rows)):
            pyro.sample(f"source/{name}", dist.Laplace(mean, scale).to_event(1), obs=source.vectors)


@pytest.mark.parametrize("learned", [False, True])
def test_assign_works_under_a_laplace_likelihood(learned):
    size = {"num_codes": 160, "num_clusters": 10, "rank": 5, "width": 16, "num_sources": 2, "pair_share": 0}
    data, truth = smile.simulate(**size, center_mean=0, anchored_share=1, from_model=True, noise=0.4)
    later, model = data.codes[::4], SmileModel(5, 10, sources=laplace_sources, learn_loadings=learned)
    result = smile.fit(
        data.subset(data.codes.difference(later)), model.replace(calibration=not learned), **QUICK
    )
    assert (
        result.assign(data.subset(later).sources).mapping()["cluster"] == truth.clusters[later]
    ).mean() > 0.9


def test_a_refit_after_a_review_learns_from_it(lumpy, real_fit):
    data, truth = lumpy
    told = truth.clusters[real_fit.mapping().index[::3]]
    known = told.isin(data.anchors)
    reviewed = data.replace(
        anchors=pd.concat([data.anchors, told[known]]), unmatched=list(told.index[~known])
    )
    warm, cold = (
        smile.fit(reviewed, start=real_fit, tolerance=0.01),
        smile.fit(reviewed, SmileModel(4, shrinkage=real_fit.settings["shrinkage"]), tolerance=0.01),
    )
    assert (warm.mapping().loc[told.index[~known], "probability_new"] > 0.999).all()
    assert (warm.mapping()["probability"] - cold.mapping()["probability"]).abs().mean() < 0.02
    for model, message in ((SmileModel(3), "rank"), (SmileModel.paper(), "paper's model")):
        with pytest.raises(smile.InputError, match=message):
            smile.fit(data, model, start=real_fit)
