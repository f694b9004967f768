"""The labels' terms against quadrature, and the moves and the count of clusters against a known truth."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import gammaln, i0
from scipy.stats import vonmises

import smile_pyro as smile
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.evaluation.metrics import ami
from smile_pyro.inference import label_terms
from smile_pyro.inference.collapsed import Centers
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.moves import regroup
from smile_pyro.models.sites import log_density
from smile_pyro.results import occupancy


@pytest.mark.parametrize(("certainty", "error"), [(1e6, 1e-3), (60.0, 0.15)])
def test_the_sources_term_is_a_bayes_factor_with_vector_and_centre_integrated_out(certainty, error):
    grid, means, kappa = np.linspace(-np.pi, np.pi, 1500, endpoint=False), np.array([0.9, 0.3, -0.4]), 8.0
    evidence = np.array([[3.0, 4.0]])
    likelihood = np.exp(np.cos(grid) * evidence[0, 0] + np.sin(grid) * evidence[0, 1])
    spread = np.linspace(-6, 6, 201) / certainty**0.5
    weights = vonmises.pdf(spread, certainty) / vonmises.pdf(spread, certainty).sum()
    vectors = [weights @ vonmises.pdf(grid, kappa, mean + spread[:, None]) for mean in means]
    expected = np.log(2 * np.pi * np.array(vectors) @ likelihood / likelihood.sum())

    zeros, natural = torch.zeros(3, dtype=torch.long), certainty * np.c_[np.cos(means), np.sin(means)]
    tried = Pattern(zeros, torch.arange(3), (1, 3))
    found = Centers(torch.tensor(natural), torch.tensor(kappa)).log_bayes_factors(
        tried, torch.tensor(evidence)
    )
    np.testing.assert_allclose(found, expected, atol=error)


@pytest.fixture(scope="module")
def clear():
    size = {"num_codes": 120, "num_clusters": 8, "rank": 4, "width": 12, "center_mean": 0, "pair_share": 0}
    known = {"anchored_share": 0.5, "withheld_share": 0.3}
    data, truth = smile.simulate(**size, **known, concentration=300, from_model=True, noise=0.2, seed=1)
    return smile.fit(data, smile.SmileModel(4, 8, normalize=False), tolerance=0.01, progress=False), truth


def test_a_cluster_that_was_absorbed_is_split_off_and_one_that_was_cut_is_merged(clear):
    result, truth = clear
    estimate, pattern = result._estimate, result._estimate.prior.pattern
    labels = pattern.argmax(estimate.label_logits)
    assert ami(result.clusters, truth.clusters) > 0.97
    wrong = labels.masked_fill(labels == 7, 0)
    wrong[(labels == 6).nonzero()[::2, 0]] = 7
    stuck = replace(estimate, label_logits=-40.0 * (pattern.columns != wrong[pattern.rows]))
    with isolated(0):
        messages = Messages(estimate)
        found = regroup(stuck, messages.evidence, messages.center_prior).likeliest
    assert torch.equal(found[:, None] == found, labels[:, None] == labels)


def test_the_number_of_occupied_clusters_is_not_capped_by_the_fit(clear):
    result, _ = clear
    assert result.occupied_clusters(draws=60).idxmax() == 8
    chances = smile.fit(
        result.data, smile.SmileModel(4, 7, normalize=False), tolerance=0.01
    ).occupied_clusters(draws=100)
    assert chances.sum() == pytest.approx(1) and chances.get(7, 0) < 0.5
    with pytest.raises(smile.InputError, match="draws"):
        result.occupied_clusters(draws=0)


def test_the_partition_is_sampled_as_enumeration_has_it(clear):
    """Three codes on the circle, whose five partitions can be summed over K."""
    said = 4 * np.array([[1.0, 0.0], [0.8, 0.6], [-0.2, 1.0]])
    partition = occupancy._Partition(clear[0]._estimate, 0)
    grid = np.linspace(0, 20, 4000)
    vars(partition).update(codes=np.arange(3), labels=np.zeros(3, int), power=1.0, grid=grid)
    vars(partition).update(said=said, squares=(said**2).sum(1), table=grid - np.log(i0(grid)))
    rng = np.random.default_rng(0)
    drawn = np.bincount([partition.sweep(np.ones(3, bool), rng) for _ in range(4000)], minlength=4) / 4000

    exact = np.zeros(4)
    for count in range(1, 8):
        for labels in map(np.array, itertools.product(range(count), repeat=3)):
            sizes = np.bincount(labels, minlength=count)
            prior = (gammaln(sizes + 2) - gammaln(2)).sum() + gammaln(2 * count) - gammaln(2 * count + 3)
            evidence = np.prod([i0(np.linalg.norm(said[labels == each].sum(0))) for each in set(labels)])
            exact[len(set(labels))] += np.exp(prior) * evidence / count
    np.testing.assert_allclose(drawn, exact / exact.sum(), atol=0.04)


@pytest.mark.slow
def test_rounds_settle_when_the_pairs_outweigh_the_sources():
    size = {"num_codes": 400, "num_clusters": 20, "rank": 6, "center_mean": 0, "width": 60}
    data = smile.simulate(**size, noise=4.5, withheld_share=0.3, from_model=True).data
    result = smile.fit(data, smile.SmileModel(6, 20), max_rounds=20, progress=False)
    assert result.converged and 150 / 3 < result.parameters["concentration"] < 300


def test_pairs_taken_in_many_blocks_give_the_terms_of_the_traced_density(noisy_study, monkeypatch):
    model = smile.SmileModel(4, 8)
    estimate = smile.fit(noisy_study.data, model, tolerance=0.1, dtype="float64", progress=False)._estimate
    pattern, labels = estimate.prior.pattern, estimate.likeliest
    monkeypatch.setattr(label_terms, "_TERMS_AT_ONCE", 20)
    with isolated(0):
        terms = label_terms.label_log_likelihoods(estimate, pattern)["similar"]
        tried = (labels.index_put((code,), k) for code, k in zip(pattern.rows, pattern.columns, strict=True))
        traces = (estimate.trace({"labels": each}, ["similar"]) for each in tried)
        traced = torch.stack([sum(map(log_density, each.values())) for each in traces])
    same_code = pattern.rows.diff() == 0
    assert terms.diff()[same_code].abs().max() > 0.1
    torch.testing.assert_close(terms.diff()[same_code], traced.diff()[same_code])
