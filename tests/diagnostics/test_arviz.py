"""The export to ArviZ. These tests run on ArviZ 0.23 and on 1.x."""

from dataclasses import replace

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from matplotlib import pyplot
from scipy import sparse, special, stats
from scipy.optimize import linear_sum_assignment

import smile_pyro as smile
from smile_pyro.diagnostics import alignment, subsets
from smile_pyro.diagnostics.arviz import from_draws
from smile_pyro.distributions.sparse import Pattern

GROUPS = ["posterior", "prior", "posterior_predictive", "log_likelihood", "observed_data", "constant_data"]
IS_OLD = az.__version__.startswith("0.")


@pytest.fixture(scope="module")
def exported(posterior_fit):
    return posterior_fit.to_arviz(120)


def group(container, name):
    return container[name] if IS_OLD else container[name].to_dataset()


def test_groups_have_named_coordinates(exported, posterior_fit):
    assert isinstance(exported, az.InferenceData if IS_OLD else xr.DataTree)
    posterior = group(exported, "posterior")
    assert posterior["embeddings"].dims == ("chain", "draw", "code", "dimension")
    assert list(posterior["code"].values) == list(posterior_fit.data.codes)
    assert list(posterior["cluster"].values) == list(posterior_fit.centers.index)
    assert list(posterior["source"].values) == list(posterior_fit.data.sources)
    assert posterior.attrs["left_out"] == "nothing" and "R-hat" in posterior.attrs["note"]
    constants, anchors = group(exported, "constant_data"), posterior_fit.data.anchors
    named = constants["cluster_name"].values[posterior["labels"].sel(code=list(anchors.index)).values]
    assert (named == anchors.to_numpy()).all()
    assert list(constants["in_source"].sum("code")) == list(posterior_fit.contributions["codes"])


def test_draws_follow_the_guide_and_the_prior(exported, posterior_fit):
    posterior, prior = group(exported, "posterior"), group(exported, "prior")
    scale = float(posterior_fit._estimate.scales["related_slope"])
    guide = stats.norm(posterior_fit.parameters["related_slope"], scale)
    assert stats.kstest(posterior["related_slope"][0], guide.cdf).pvalue > 0.001
    assert stats.kstest(prior["related_slope"][0], stats.norm(5, 5).cdf).pvalue > 0.001
    assert abs(prior["centers"].mean(("chain", "draw"))).max() < 0.2
    cosines = (posterior["embeddings"][0] * posterior_fit.embeddings.to_numpy()).sum("dimension")
    covered = np.degrees(np.arccos(cosines.clip(max=1))) <= posterior_fit.embedding_radii().to_numpy()
    assert float(covered.mean()) == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("name", ["similar", "related"])
def test_log_likelihood_and_predictions_belong_to_the_draws(exported, posterior_fit, name):
    posterior, observed = (
        group(exported, "posterior").isel(chain=0),
        group(exported, "observed_data")["pairs"],
    )
    chosen = (observed["likelihood"] == name).values
    observed = observed[chosen]
    rows = zip(observed["code1"].values, observed["code2"].values, observed.values, strict=True)
    assert set(rows) == set(getattr(posterior_fit.data, name).itertuples(index=False, name=None))
    vectors = posterior["embeddings"].values
    if name == "similar":
        vectors = np.take_along_axis(posterior["centers"].values, posterior["labels"].values[..., None], 1)
    first, second = (
        vectors[:, posterior_fit.data.codes.get_indexer(observed[end].values)] for end in ("code1", "code2")
    )
    deviation = posterior[f"{name}_deviation"].values
    intercept, slope = (posterior[f"{name}_{part}"].values[:, None] for part in ("intercept", "slope"))
    logits = intercept + (
        (slope[..., None] * first + first @ (deviation + deviation.swapaxes(1, 2)) / 2) * second
    ).sum(-1)
    if name == "similar":
        ends = (posterior["labels"].sel(code=observed[end].values).values for end in ("code1", "code2"))
        logits = logits + (next(ends) == next(ends)) * posterior["similar_same"].values[:, None]
    chance = special.expit(logits.astype(float))
    terms = group(exported, "log_likelihood")["pairs"].values[0][:, chosen]
    np.testing.assert_allclose(terms, stats.bernoulli.logpmf(observed.values, chance), atol=1e-4)
    replicas = group(exported, "posterior_predictive")["pairs"].values[0][:, chosen]
    assert np.abs(replicas.mean(0) - chance.mean(0)).max() < 0.2


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_arviz_summarises_compares_and_plots(exported, posterior_fit):
    summary = az.summary(exported, var_names=["concentration", "related_slope"])
    assert summary["r_hat"].astype(float).isna().all()
    loo, terms = az.loo(exported), group(exported, "log_likelihood")["pairs"].values[0]
    by_importance = -(special.logsumexp(-terms, axis=0) - np.log(len(terms))).sum()
    assert (loo.elpd_loo if IS_OLD else loo.elpd) == pytest.approx(by_importance, rel=0.05)

    estimate = posterior_fit._estimate
    shifted = {"related_intercept": estimate.values["related_intercept"] + 3}
    worse = smile.Result(replace(estimate, values=estimate.values | shifted), {}).to_arviz(50)
    assert list(az.compare({"worse": worse, "fitted": exported}).index) == ["fitted", "worse"]

    az.plot_forest(exported, var_names=["centers"], coords={"cluster": ["new:1"]})
    az.plot_ppc(exported, num_pp_samples=5) if IS_OLD else az.plot_ppc_pava(exported)
    assert len(pyplot.get_fignums()) >= 2
    pyplot.close("all")


@pytest.mark.parametrize("name", ["posterior_fit", "paper_fit", "assigned_fit", "hostile_fit"])
def test_export_survives_saving_and_netcdf(request, reloaded, tmp_path, name):
    result = request.getfixturevalue(name)
    ours = result.to_arviz(3)
    reloaded(result).to_arviz(3).to_netcdf(str(tmp_path / "draws.nc"))
    theirs = az.from_netcdf(str(tmp_path / "draws.nc"))
    has_pairs = name in ("posterior_fit", "paper_fit")
    for each in GROUPS if has_pairs else ["posterior", "prior", "constant_data"]:
        xr.testing.assert_identical(group(ours, each), group(theirs, each))


def test_a_point_estimate_is_one_draw(paper_fit, hostile_fit):
    exported = paper_fit.to_arviz(2)
    np.testing.assert_array_equal(
        exported.posterior["embeddings"], paper_fit.embeddings.to_numpy()[None, None]
    )
    terms = exported.log_likelihood["pairs"]
    for name in ("similar", "related"):
        assert -float(terms.where(terms["likelihood"] == name).mean()) == pytest.approx(
            paper_fit.losses[name], rel=1e-4
        )
    summary = az.summary(exported, var_names=["similar_slope"], kind="stats")
    assert float(summary["mean"].iloc[0]) == pytest.approx(paper_fit.parameters["similar_slope"], rel=0.05)
    noise = hostile_fit.to_arviz(2).posterior["noise"]
    assert noise.sel(source="<b>a/b</b>").item() == hostile_fit.parameters["noise"]["<b>a/b</b>"]


def test_a_large_fit_is_cut_down_and_says_so(posterior_fit, monkeypatch):
    monkeypatch.setattr(subsets, "MOST_NUMBERS", 2 * 4 * 5)
    monkeypatch.setattr(subsets, "MOST_PAIRS", 130)
    with pytest.warns(
        smile.InputWarning, match="65 of 70 codes, . of 8 clusters, 20 of 150 related"
    ) as caught:
        exported = posterior_fit.to_arviz(2)
    assert caught[0].filename == __file__
    assert exported.posterior["embeddings"].shape == (1, 2, 5, 4)
    assert set(exported.posterior["cluster"].values) == set(
        posterior_fit.clusters[exported.posterior["code"].values]
    )
    assert "65 of 70 codes" in exported.posterior.attrs["left_out"]


@pytest.mark.filterwarnings("error::smile_pyro.errors.InputWarning")
def test_a_subset_is_taken_by_name(posterior_fit):
    codes = list(posterior_fit.data.codes[[9, 2]])
    exported = posterior_fit.to_arviz(30, codes=codes, clusters=["new:2"], max_pairs=7, likelihoods="related")
    means = exported.posterior["embeddings"].mean(("chain", "draw"))
    assert list(means["code"].values) == codes
    assert (means * posterior_fit.embeddings.loc[codes].to_numpy()).sum("dimension").min() > 0.8
    assert list(exported.observed_data["likelihood"].values) == ["related"] * 7
    assert "120 of 120 similar pairs" in exported.posterior.attrs["left_out"]


def disguised(result):
    """The same fit in another frame, with its new clusters in another order."""
    estimate, prior = result._estimate, result._estimate.prior
    turn = torch.tensor(stats.ortho_group.rvs(4, random_state=0)).float()
    order = torch.arange(8)
    order[prior.num_anchored :] = order[prior.num_anchored :].roll(1)
    values = {name: value @ turn for name, value in estimate.values.items() if name.startswith("loadings")}
    values |= {
        f"{name}_deviation": turn.T @ estimate.values[f"{name}_deviation"] @ turn
        for name in ("similar", "related")
    }
    values |= {
        "embeddings": estimate.values["embeddings"] @ turn,
        "centers": estimate.values["centers"][order] @ turn,
    }
    scales = estimate.scales | {"centers": estimate.scales["centers"][order]}
    _, entry = Pattern.merge(prior.pattern.rows, order[prior.pattern.columns], prior.pattern.shape)
    changed = replace(
        estimate,
        values=estimate.values | values,
        evidence=estimate.evidence @ turn,
        scales=scales,
        label_logits=estimate.label_logits[entry],
    )
    return smile.Result(changed, {})


def test_restarts_are_aligned_and_disagreement_shows(posterior_fit):
    other = disguised(posterior_fit)
    assert (other.clusters != posterior_fit.clusters).any()
    exported = posterior_fit.to_arviz(80, restarts=[other])
    means = group(exported, "posterior")[["embeddings", "centers"]].mean("draw")
    assert abs(means.diff("chain")).to_dataarray().max() < 0.25
    sure = posterior_fit.entropy().to_numpy() < 0.3
    labels = stats.mode(exported.posterior["labels"].values, axis=1).mode[:, sure]
    assert (labels[0] == labels[1]).all() and labels.max() >= len(posterior_fit.anchored_clusters)
    assert az.rhat(exported, var_names=["centers"])["centers"].max() < 1.1

    estimate = other._estimate
    shifted = smile.Result(
        replace(estimate, values=estimate.values | {"related_slope": torch.tensor(50.0)}), {}
    )
    exported = posterior_fit.to_arviz(10, restarts=[shifted])
    assert az.rhat(exported, var_names=["related_slope"])["related_slope"] > 1.5


@pytest.mark.parametrize("seed", range(5))
def test_sparse_matching_is_the_best_permutation(seed):
    overlap = sparse.random_array((12, 12), density=0.15, format="csr", random_state=seed).toarray()
    partners = alignment._best_partners(sparse.csr_array(overlap))
    assert sorted(partners) == list(range(12))
    best = overlap[linear_sum_assignment(overlap, maximize=True)].sum()
    assert overlap[range(12), partners].sum() == pytest.approx(best)


def test_a_samplers_draws_are_kept_as_they_are(paper_fit):
    slopes = np.linspace(0, 5, 6).reshape(2, 3)
    exported = from_draws(
        paper_fit._estimate, {"related_slope": slopes}, sample_stats={"diverging": slopes > 4}
    )
    np.testing.assert_allclose(exported.posterior["related_slope"], slopes)
    assert int(exported.sample_stats["diverging"].sum()) == 1
    terms = exported.log_likelihood["pairs"]
    assert (
        (terms.max(("chain", "draw")) > terms.min(("chain", "draw"))) == (terms["likelihood"] == "related")
    ).all()
    with pytest.raises(smile.InputError, match="chain, draw"):
        from_draws(paper_fit._estimate, {"related_slope": slopes, "similar_slope": slopes.T})


def test_a_guide_of_the_users_gives_the_draws(paper_fit):
    def guide():
        pyro.sample("related_slope", dist.Uniform(20.0, 21.0))

    slopes = smile.Result(paper_fit._estimate, {}, guide=guide).to_arviz(5).posterior["related_slope"]
    assert len(np.unique(slopes)) == 5 and slopes.min() >= 20


def test_a_prior_that_cannot_be_drawn_from_is_left_out(paper_fit):
    estimate = paper_fit._estimate
    flat = {"related_slope": dist.ImproperUniform(dist.constraints.real, (), ())}
    model = paper_fit.specification.replace(priors=flat)
    with pytest.warns(smile.InputWarning, match="left out the prior"):
        exported = smile.Result(replace(estimate, specification=model), {}).to_arviz()
    assert not hasattr(exported, "prior")


def test_bad_requests_are_refused(posterior_fit, paper_fit):
    for arguments, message in (
        ({"draws": 0}, "draws must be"),
        ({"draws": 10**12, "codes": posterior_fit.data.codes}, "GB is free"),
        ({"codes": "code01"}, "list of one or more"),
        ({"codes": ["nope"]}, "'nope', which the result lacks"),
        ({"clusters": []}, "list of one or more"),
        ({"likelihoods": ["mixture"]}, "likelihoods must be"),
        ({"restarts": paper_fit}, "list of results"),
        ({"restarts": [paper_fit]}, r"restarts\[0\] differs"),
    ):
        with pytest.raises(smile.InputError, match=message):
            posterior_fit.to_arviz(**arguments)
