"""Closed forms and shortcuts, against plain draws from the posterior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import stats

import smile_pyro as smile
from smile_pyro.distributions import VonMisesFisher
from smile_pyro.inference.guides import vectors_given
from smile_pyro.inference.handlers import isolated
from smile_pyro.results import uncertainty
from smile_pyro.results.draws import draw_values

DRAWS = 600


@pytest.fixture(scope="module")
def drawn(posterior_fit):
    with isolated(1):
        draws = list(draw_values(posterior_fit._estimate, DRAWS, torch.arange(len(posterior_fit.data))))
    return {name: np.stack([each[name] for each in draws]) for name in draws[0]}


def all_pairs(codes):
    return pd.MultiIndex.from_product([codes, codes], names=["code1", "code2"]).to_frame(index=False)


def degrees(draws, table):
    return np.degrees(np.arccos((draws * table.to_numpy()).sum(-1).clip(-1, 1)))


def test_coassignment_is_the_share_of_draws_with_one_label(posterior_fit, drawn):
    labels, codes = drawn["labels"], posterior_fit.data.codes
    shares = (labels[:, :, None] == labels[:, None, :]).mean(0).ravel()
    assert ((shares > 0.2) & (shares < 0.8)).sum() > 20
    np.testing.assert_allclose(posterior_fit.coassignment(all_pairs(codes)), shares, atol=0.08)


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_radii_cover_draws_at_their_level(posterior_fit, drawn, level):
    error = np.sqrt(level * (1 - level) / DRAWS)
    for draws, table, radii in (
        (drawn["embeddings"], posterior_fit.embeddings, posterior_fit.embedding_radii(level)),
        (drawn["centers"], posterior_fit.centers, posterior_fit.center_radii(level)),
    ):
        assert radii.index.equals(table.index)
        covered = (degrees(draws, table) <= radii.to_numpy()).mean(0)
        assert np.abs(covered - level).max() < 4 * error
        assert abs(covered.mean() - level) < 4 * error / np.sqrt(len(covered))


def test_radius_of_a_code_torn_between_far_clusters_spans_both(posterior_fit):
    estimate = posterior_fit._estimate
    vague = replace(
        estimate,
        evidence=0 * estimate.evidence,
        label_logits=torch.zeros_like(estimate.label_logits),
    )
    result, row = smile.Result(vague, {}), int((estimate.prior.anchor < 0).nonzero()[0])
    with isolated(0):
        labels = torch.randint(8, (20_000,))
        draws = vectors_given(vague, labels, torch.full_like(labels, row)).sample().numpy()
    angles = degrees(draws, result.embeddings.iloc[row])
    assert (angles <= result.embedding_radii(0.7).iloc[row]).mean() == pytest.approx(0.7, abs=0.015)


@pytest.mark.parametrize("rank", [2, 3, 256])
def test_table_of_angles_matches_the_exact_quantiles(rank):
    _, log_angles, tangent = uncertainty._rule(rank)
    knots = torch.tensor([0, 40, 150, 400])
    exact = VonMisesFisher(torch.eye(rank).double()[0], (0.05 * knots.double()).expm1()).angular_radius(0.9)
    np.testing.assert_allclose(log_angles[knots].exp().quantile(0.9, dim=1), exact, rtol=0.003)
    assert float(tangent.square().mean()) == pytest.approx(1 / (rank - 1), rel=0.01)


def test_intervals_cover_scores_computed_from_draws(posterior_fit, drawn):
    codes = posterior_fit.data.codes
    pairs = pd.DataFrame({"code1": codes[40:10:-1], "code2": codes[40:]}, range(100, 130))
    first, second = (drawn["embeddings"][:, codes.get_indexer(pairs[end])] for end in pairs)

    def matrix(name):
        deviation = drawn[f"{name}_deviation"]
        return drawn[f"{name}_slope"][:, None, None] * np.eye(4) + (deviation + deviation.swapaxes(1, 2)) / 2

    def inner(left, metric, right):
        return np.einsum("dpi,dij,dpj->dp", left, metric, right)

    metric = matrix("similar")
    usable = np.linalg.eigvalsh(metric).min(1) > 0  # otherwise it is no metric, and the score mends it
    assert usable.mean() > 0.95
    drawn, first, second = {name: each[usable] for name, each in drawn.items()}, first[usable], second[usable]
    metric = metric[usable]
    lengths = np.sqrt(inner(first, metric, first) * inner(second, metric, second))
    log_odds = drawn["related_intercept"][:, None] + inner(first, matrix("related"), second)
    for scores, table in (
        (inner(first, metric, second) / lengths, posterior_fit.similarity_interval(pairs, 0.8, draws=DRAWS)),
        (log_odds, posterior_fit.relatedness_interval(pairs, 0.8, draws=DRAWS)),
    ):
        assert table.index.equals(pairs.index)
        below = [(scores <= table[column].to_numpy()).mean() for column in ("lower", "median", "upper")]
        np.testing.assert_allclose(below, [0.1, 0.5, 0.9], atol=0.03)


def test_a_component_of_the_users_gets_the_same_intervals(posterior_fit):
    estimate, pairs = posterior_fit._estimate, posterior_fit.data.related[:20]
    built_in = posterior_fit.specification.related
    specification = posterior_fit.specification.replace(related=lambda data, latent: built_in(data, latent))
    wrapped = smile.Result(replace(estimate, specification=specification), {})
    tables = [each.relatedness_interval(pairs, draws=10) for each in (wrapped, posterior_fit)]
    np.testing.assert_allclose(*tables, atol=1e-4)


def test_interval_of_an_assigned_result_includes_the_coefficients_spread(assigned_fit):
    estimate = assigned_fit._estimate
    scales = {"related_intercept": torch.tensor(50.0), "centers": estimate.scales["centers"]}
    result = smile.Result(replace(estimate, scales=scales), {})
    table = result.relatedness_interval(all_pairs(result.data.codes[:2]), draws=200)
    np.testing.assert_allclose(table["upper"] - table["lower"], 100 * stats.norm.ppf(0.95), rtol=0.2)


@pytest.mark.parametrize("name", ["posterior_fit", "assigned_fit"])
def test_answers_survive_saving_and_leave_no_trace(request, reloaded, name):
    result = request.getfixturevalue(name)
    pairs = all_pairs(result.data.codes[:4])

    def answers(each):
        return [
            each.entropy(),
            each.coassignment(pairs),
            each.embedding_radii(),
            each.center_radii(),
            each.similarity_interval(pairs, draws=5),
            each.relatedness_interval(pairs, draws=5),
            each.review_queue(),
        ]

    state, params = torch.get_rng_state(), set(pyro.get_param_store())
    for ours, theirs in zip(answers(result), answers(reloaded(result)), strict=True):
        assert ours.equals(theirs) and ours.notna().all(axis=None)
    assert torch.equal(state, torch.get_rng_state()) and params == set(pyro.get_param_store())
    assert not result.similarity_interval(pairs, draws=5, seed=1).equals(answers(result)[4])


def test_no_pairs_give_empty_answers(posterior_fit):
    pairs = all_pairs(posterior_fit.data.codes[:0])
    assert posterior_fit.coassignment(pairs).empty
    assert posterior_fit.similarity_interval(pairs, draws=2).shape == (0, 3)


def test_point_estimates_and_bad_arguments_are_refused(paper_fit, posterior_fit):
    pairs = paper_fit.data.related
    for query in (
        lambda result, level: result.embedding_radii(level),
        lambda result, level: result.center_radii(level),
        lambda result, level: result.similarity_interval(pairs, level),
        lambda result, level: result.relatedness_interval(pairs, level),
    ):
        with pytest.raises(smile.InputError, match='guide="meanfield"'):
            query(paper_fit, 0.9)
        with pytest.raises(smile.InputError, match="level"):
            query(posterior_fit, 90)
    for argument in ("draws", "seed"):
        with pytest.raises(smile.InputError, match=argument):
            posterior_fit.similarity_interval(pairs, **{argument: -1})
