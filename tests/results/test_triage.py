"""Thresholds, the review queue and the printed summary, against loops over the public tables."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smile_pyro as smile
from smile_pyro.results.triage import precision_curve


def test_entropy_is_that_of_the_membership(posterior_fit):
    expected = posterior_fit.membership(None).groupby("code")["probability"].agg(stats.entropy)
    np.testing.assert_allclose(posterior_fit.entropy()[expected.index], expected, atol=1e-9)
    assert (posterior_fit.entropy()[posterior_fit.data.anchors.index] == 0).all()


@pytest.mark.parametrize("precision", [0.3, 0.6, 0.8, 0.95, 1])
@pytest.mark.parametrize("measured", [False, True])
def test_threshold_is_the_lowest_that_reaches_the_precision(posterior_fit, noisy_study, precision, measured):
    mapping, truth = posterior_fit.mapping(), noisy_study.truth.clusters
    chance = mapping["probability"]
    right = mapping["cluster"] == truth[mapping.index] if measured else chance
    expected = min((each for each in chance if right[chance >= each].mean() >= precision), default=math.inf)
    assert posterior_fit.threshold_for_precision(precision, truth if measured else None) == expected


def test_tied_probabilities_are_accepted_together():
    curve = precision_curve(pd.DataFrame({"probability": [0.5, 1.0, 1.0], "right": [True, True, False]}))
    assert list(curve.index) == [1.0, 0.5]
    np.testing.assert_allclose(curve, [[2 / 3, 1, 1 / 2], [1, 5 / 6, 2 / 3]])


def test_truth_comes_in_several_forms(posterior_fit, noisy_study, tmp_path):
    truth = noisy_study.truth.clusters
    truth.to_csv(tmp_path / "truth.csv")
    forms = [truth, truth.reset_index(), tmp_path / "truth.csv", noisy_study.truth]
    assert len({posterior_fit.threshold_for_precision(0.6, each) for each in forms}) == 1
    with pytest.warns(smile.InputWarning, match="every mapping counts as wrong"):
        assert posterior_fit.threshold_for_precision(0.6, "other " + truth) == math.inf
    with pytest.raises(smile.InputError, match="no unanchored code"):
        posterior_fit.threshold_for_precision(0.6, posterior_fit.data.anchors)
    with pytest.raises(smile.InputError, match=r"^truth is of type list"):
        posterior_fit.threshold_for_precision(0.6, list(truth))


def test_queue_holds_what_is_not_accepted_with_the_most_doubtful_first(posterior_fit):
    mapping, queue = posterior_fit.mapping(), posterior_fit.review_queue(0.8)
    assert set(queue.index) == set(mapping.index[mapping["probability"] < 0.8]) != set(mapping.index)
    assert queue[["probability", "probability_new"]].max(axis=1).is_monotonic_increasing
    assert queue["entropy"].equals(posterior_fit.entropy()[queue.index])
    assert posterior_fit.review_queue(0.8, top=3).equals(queue[:3])
    assert posterior_fit.review_queue(0).empty
    assert len(posterior_fit.review_queue(math.inf)) == len(mapping)


@pytest.mark.parametrize("value", [95, -0.1, math.nan, "0.9"])
def test_bad_probabilities_are_refused(posterior_fit, value):
    with pytest.raises(smile.InputError, match="threshold"):
        posterior_fit.review_queue(value)
    with pytest.raises(smile.InputError, match="precision"):
        posterior_fit.threshold_for_precision(value)


def test_uncalibrated_point_estimates_say_that_they_are_overconfident(paper_fit, posterior_fit):
    for query in (paper_fit.review_queue, paper_fit.threshold_for_precision):
        with pytest.warns(smile.InputWarning, match="overconfident") as caught:
            query(0.9)
        assert caught[0].filename == __file__
    assert "overconfident" in repr(paper_fit) and "overconfident" in paper_fit._repr_html_()
    assert "overconfident" not in repr(posterior_fit)


@pytest.mark.parametrize("converged", [False, True])
def test_summary_says_when_a_fit_has_not_converged(posterior_fit, converged):
    result = smile.Result(replace(posterior_fit._estimate, converged=converged), {"guide": "meanfield"})
    for text in (repr(result), result._repr_html_()):
        assert ("has not converged" in text) != converged
        assert f"{(result.mapping()['probability'] >= 0.9).sum()} in an anchored cluster" in text


def test_summary_keeps_names_as_text(hostile_fit, assigned_fit):
    assert "<b>a/b" not in hostile_fit._repr_html_() and "&lt;b&gt;a/b" in hostile_fit._repr_html_()
    assert "\x1b" not in repr(hostile_fit)
    assert "assigned" in repr(assigned_fit)
