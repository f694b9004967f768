"""The sampler against known densities and draws from the model, and what a result makes of its draws."""

import itertools
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist
from scipy.stats import gamma

import smile_pyro as smile
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.mcmc.alignment import renamings
from smile_pyro.inference.mcmc.langevin import Langevin, Metropolis
from smile_pyro.inference.mcmc.sampling import disagreement
from smile_pyro.inference.mcmc.starts import restarted

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")


def run(log_density, size, sweeps):
    with isolated(0):
        particle = Langevin(log_density, torch.zeros(size), torch.ones(size), lambda: torch.randn(size))
        particle.tune([size], 8, torch.full((size,), 3.0))
        test, draws = Metropolis(1.0, 0.8, 1.0), []
        for number in range(sweeps):
            test.tuning = number < 100
            particle.move(4, test.size, test)
            draws.append(particle.point.position)
    return torch.stack(draws[100:]).numpy()


def test_trajectories_have_a_normals_covariance():
    covariance = torch.tensor([[1.0, 0.6], [0.6, 0.5]])
    precision = covariance.inverse()
    np.testing.assert_allclose(np.cov(run(lambda x: -x @ precision @ x / 2, 2, 1000).T), covariance, rtol=0.2)


def test_a_particle_that_was_tuned_on_a_flat_survives_a_wall():
    """The log of a gamma variable is all but flat below 0, and ever steeper above."""
    draws, levels = run(lambda x: (x / 2 - x.exp()).sum(), 1, 2000), [0.1, 0.5, 0.9]
    np.testing.assert_allclose(gamma.cdf(np.exp(np.quantile(draws, levels)), 0.5), levels, atol=0.04)


@pytest.fixture(scope="module")
def unanchored():
    size = {"num_codes": 60, "num_clusters": 4, "rank": 3, "width": 10, "num_sources": 1, "concentration": 60}
    unknown = {"anchored_share": 0, "pair_share": 0, "uniform_prior": False}
    data, truth = smile.simulate(**size, **unknown, center_mean=0, from_model=True, noise=0.3, seed=0)
    assert pdist(truth.centers, "cosine").min() > 0.3  # the posterior rightly joins clusters that overlap
    model = smile.SmileModel(3, learn_loadings=True, normalize=False)
    return smile.fit(data, model, guide="mcmc", max_rounds=40, progress=False), truth


def test_the_number_of_clusters_is_part_of_the_posterior(unanchored):
    result, truth = unanchored
    assert result.specification.mixture.sizes == "sparse" and result.settings["num_clusters"] > 6
    counts = result.occupied_clusters()
    assert len(counts) > 1 and 3 <= counts.index @ counts <= 7
    pairs = pd.DataFrame(itertools.combinations(result.data.codes, 2), columns=["code1", "code2"])
    same = pairs["code1"].map(truth.clusters) == pairs["code2"].map(truth.clusters)
    chance = result.coassignment(pairs)
    assert same[chance > 0.8].mean() > 0.9 and same[chance < 0.1].mean() < 0.03


def test_chains_reach_arviz_and_survive_saving(unanchored, reloaded):
    result = unanchored[0]
    assert "4 chains of 30 sweeps" in repr(result)
    exported = result.to_arviz()
    assert exported.sample_stats["lp"].shape == exported.posterior["occupied_clusters"].shape == (4, 30)
    assert az.rhat(exported, var_names=["noise"])["noise"].max() < 1.2
    assert (
        exported.log_likelihood["rows"].shape == (4, 30, 60) and exported.prior_predictive["rows"].std() > 0
    )
    assert float(exported.posterior["concentration"].median()) == pytest.approx(60, rel=0.4)
    again = reloaded(result)
    assert again.to_arviz().posterior.identical(exported.posterior)
    assert again.embedding_radii().equals(result.embedding_radii())


def test_the_summary_is_the_partition_of_least_transfer_distance(unanchored):
    """Whatever the draws call their clusters. Code 0 is moved in a third of them."""
    estimate, rng = unanchored[0]._estimate, np.random.default_rng(0)
    partition = np.arange(60) % 3
    draws = np.tile(partition, (9, 1))
    draws[::3, 0] = 1
    draws = torch.tensor(np.stack([rng.permutation(len(estimate.prior))[each] for each in draws]))
    found = renamings(draws, estimate).gather(1, draws)
    assert (found[:, 1:] == found[0, 1:]).all() and (found[:, 0] == found[:, 3]).sum() == 6


def test_clusters_that_a_uniform_prior_names_are_renamed_too():
    data = smile.simulate(
        num_codes=60, num_clusters=6, rank=3, width=6, anchored_share=0.5, pair_share=0
    ).data
    estimate = smile.fit(data, smile.SmileModel(3, 6), max_rounds=1, tolerance=1)._estimate
    draws = torch.stack([estimate.likeliest, torch.tensor([0, 1, 2, 4, 5, 3])[estimate.likeliest]])
    assert not draws[0].equal(draws[1]) and (renamings(draws, estimate).gather(1, draws) == draws[0]).all()


def test_chains_that_disagree_are_reported(unanchored):
    estimate = replace(unanchored[0]._estimate, draws={})
    labels = estimate.likeliest.int().expand(4, 30, -1).clone()
    assert disagreement(replace(estimate, label_draws=labels)) is None
    labels[0, :, :20] = (labels[0, :, :20] + 1) % len(estimate.prior)
    assert "20 of 60 codes" in disagreement(replace(estimate, label_draws=labels))


@pytest.mark.parametrize("guide", ["meanfield", "mcmc"])
@pytest.mark.slow
def test_the_posterior_covers_the_models_own_draws(guide):
    """Wide, weak sources, under which a sampler with a fixed prior on the loadings squeezes the space."""
    size = {"num_codes": 90, "num_clusters": 6, "rank": 3, "width": 40, "num_sources": 1, "center_mean": 0}
    known = {"num_similar": 0, "num_related": 800, "withheld_share": 0.3}
    data = smile.simulate(**size, **known, from_model=True, noise=1.2).data
    result = smile.fit(data, smile.SmileModel(3, 6), tolerance=0.05, progress=False)
    rounds = {"meanfield": 25, "mcmc": 5}[guide]
    table = smile.simulation_based_calibration(result, 4, guide=guide, max_rounds=rounds, progress=False)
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


def test_a_restart_frees_a_concept_that_an_anchored_cluster_has_absorbed():
    size = {"num_codes": 200, "num_clusters": 5, "rank": 6, "width": 20, "num_sources": 1, "noise": 0.1}
    data, truth = smile.simulate(
        **size, center_mean=0, anchored_share=0.8, withheld_share=0.2, pair_share=0, uniform_prior=False
    )
    fitted = smile.fit(data, smile.SmileModel(6, 5), max_rounds=1, tolerance=1, progress=False)._estimate
    is_new = torch.tensor(~truth.clusters[data.codes].isin(data.anchors).to_numpy())
    pattern = fitted.prior.pattern
    absorbed = fitted.likeliest.where(~is_new, 0)
    stuck = replace(fitted, label_logits=50.0 * (pattern.columns == absorbed[pattern.rows]))
    stuck = stuck.with_values({"centers": fitted.values["centers"][[4, 1, 2, 3, 0]]})  # which it sits on
    with isolated(0):
        centers = restarted(stuck, 1).values["centers"]
    nearest = (fitted.values["embeddings"] @ centers.T).argmax(1)
    assert (stuck.likeliest < 4).all() and (nearest == fitted.likeliest).all()
