"""Pictures draw the result's own numbers, and the predictive checks tell a good fit from a bad one."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import smile_pyro as smile
from smile_pyro.diagnostics import plots, predictive
from smile_pyro.evaluation.metrics import calibration_error


@pytest.fixture
def ax():
    return Figure().subplots()


def line(ax, label):
    return next(each for each in ax.lines if each.get_label().startswith(label))


@pytest.mark.parametrize("name", ["paper_fit", "posterior_fit", "assigned_fit"])
def test_every_picture_draws_on_the_axes_given(request, reloaded, name):
    result, figures = reloaded(request.getfixturevalue(name)), pyplot.get_fignums()
    components = ["sources", "mixture"] + ["similar", "related"] * (name != "assigned_fit")
    calls = [
        (plots.plot_history,),
        (plots.plot_map,),
        (plots.plot_sources,),
        (plots.plot_precision_coverage,),
    ]
    calls += [
        (plots.plot_reliability, result.clusters),
        *((plots.plot_predictive, each) for each in components),
    ]
    for plot, *arguments in calls:
        ax = Figure().subplots()
        assert plot(result, *arguments, ax=ax) is ax
        assert ax.has_data() and ax.get_title() and np.isfinite(ax.dataLim.bounds).all()
    assert pyplot.get_fignums() == figures


def test_a_figure_is_made_if_no_axes_are_given(paper_fit):
    ax = plots.plot_map(paper_fit, method="tsne")
    assert sum(len(each.get_offsets()) for each in ax.collections) == 70
    pyplot.close(ax.figure)


def test_history_shows_each_change_and_marks_a_rise_in_the_last_round(posterior_fit, ax):
    history = tuple({"stage": "map", "objective": each, "gain": 1.0} for each in (9.0, 4.0, 3.0, 3.5))
    plots.plot_history(smile.Result(replace(posterior_fit._estimate, history=history), {}), ax)
    np.testing.assert_allclose(line(ax, "whole round").get_ydata(), [np.nan, -5, -1, 0.5])
    np.testing.assert_allclose(line(ax, "a rise").get_xydata(), [[4, 0.5]])


def test_the_last_gain_of_a_converged_fit_lies_in_the_band_of_the_tolerance(real_fit, ax):
    plots.plot_history(real_fit, ax)
    band, last = ax.patches[0].get_bbox(), line(ax, "tested part").get_ydata()[-1]
    assert real_fit.converged and band.y0 < last < band.y1


def test_the_band_of_the_papers_estimator_is_in_nats_like_its_curves(paper_fit, ax):
    plots.plot_history(paper_fit, ax)
    nats = paper_fit.settings["tolerance"] * paper_fit.embeddings.size
    assert ax.patches[0].get_bbox().y1 == pytest.approx(nats)


def test_a_neighborhood_names_the_nearest_anchors(posterior_fit, ax):
    code, vectors = posterior_fit.mapping().index[0], posterior_fit.embeddings
    nearest = (vectors @ vectors.loc[code])[posterior_fit.data.anchors.index].nlargest(5)
    plots.plot_neighborhood(posterior_fit, code, ax, top=5)
    assert [each.get_text() for each in ax.get_yticklabels()] == nearest.index.tolist()


def test_a_large_map_shows_a_sample_and_says_so(paper_fit, ax, monkeypatch):
    monkeypatch.setitem(plots._MOST_POINTS, "pca", 20)
    assert plots.plot_map(paper_fit, ax).get_title().startswith("20 of 70 codes")
    assert sum(len(each.get_offsets()) for each in ax.collections) == 20


def test_sources_show_their_overlaps(paper_fit, ax):
    held = [set(table.index) for table in paper_fit.data.sources.values()]
    overlaps = plots.plot_sources(paper_fit, ax).images[0].get_array()
    assert overlaps.tolist() == [[len(one & other) for one in held] for other in held]


def test_reliability_and_precision_agree_with_the_mapping(posterior_fit, noisy_study, ax):
    mapping, truth = posterior_fit.mapping(), noisy_study.truth.clusters
    right = mapping["cluster"] == truth[mapping.index]
    title = plots.plot_reliability(posterior_fit, truth, ax).get_title()
    assert f"{calibration_error(mapping['probability'], right):.3f}" in title
    ax.clear()
    sure = mapping["probability"] >= 0.5
    point = line(plots.plot_precision_coverage(posterior_fit, truth, ax), "threshold 0.5").get_xydata()
    np.testing.assert_allclose(point, [[sure.mean(), right[sure].mean()]])


def test_names_are_never_parsed_as_mathematics(hostile_fit):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    plots.plot_sources(hostile_fit, left)
    plots.plot_map(hostile_fit, right)
    figure.draw_without_rendering()
    assert left.get_xticklabels()[0].get_text() == r"$\nope{$"
    assert {"$x^$", "_hidden"} <= {each.get_text() for each in right.get_legend().get_texts()}


def test_predictive_checks_expose_wrong_parameters(posterior_fit):
    estimate = posterior_fit._estimate

    def changed(name, change):
        return replace(estimate, values=estimate.values | {name: change(estimate.values[name])})

    assert abs(predictive.source_surprise(estimate)[0].mean()) < 0.5
    quiet = estimate.data.defaults._replace(noise_covariance=estimate.data.defaults.noise_covariance / 4)
    assert predictive.source_surprise(estimate.with_data(defaults=quiet))[0].mean() > 3

    observed, replicated = predictive.center_angles(estimate)
    assert observed.mean() == pytest.approx(replicated.mean(), rel=0.2)
    observed, replicated = predictive.center_angles(
        replace(changed("concentration", lambda _: _ / 50), method="map")
    )
    assert replicated.mean() > 2 * observed.mean()

    def inside(rates):
        return rates["observed"].between(rates["lower"], rates["upper"]).mean()

    assert inside(predictive.pair_rates(estimate, "related")) > 0.7
    assert (
        inside(predictive.pair_rates(changed("related_intercept", lambda value: value - 4), "related")) < 0.5
    )


def test_bad_requests_are_refused(paper_fit, hostile_fit, ax):
    for call, message in (
        (lambda: plots.plot_predictive(paper_fit, "pairs", ax), "component must be"),
        (lambda: plots.plot_predictive(hostile_fit, "related", ax), "not fitted to related pairs"),
        (lambda: plots.plot_map(paper_fit, ax, method="umap"), "method must be"),
        (lambda: plots.plot_map(paper_fit.embeddings, ax), "result must"),
        (lambda: plots.plot_history(paper_fit, ax.figure), "ax must be"),
        (lambda: plots.plot_reliability(paper_fit, None, ax), "truth is missing"),
    ):
        with pytest.raises(smile.InputError, match=message):
            call()
