"""Predictive checks pass on the model's own draws and fail on others; anchors count as observations."""

import arviz as az
import numpy as np
import pytest
from matplotlib.figure import Figure

import smile_pyro as smile

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning", "ignore::UserWarning")


def test_the_checks_pass_on_a_draw_from_the_model(posterior_fit):
    table = smile.predictive_checks(posterior_fit)
    assert set(table.index.unique("check")) == {
        "cosines",
        "directions",
        "sizes",
        "similar_by_cosine",
        "related_by_cosine",
    }
    assert table["fails"].mean() < 0.15
    assert smile.plots.plot_predictive(posterior_fit, "sizes", Figure().subplots()).has_data()


def test_they_catch_isotropic_noise_where_the_noise_is_not(lumpy, real_fit):
    paper = smile.fit(lumpy[0].replace(similar=None, related=None), smile.SmileModel.paper(2), max_rounds=2)
    isotropic, correlated = (smile.predictive_checks(each).loc["directions"] for each in (paper, real_fit))
    assert isotropic["fails"].any() and not correlated["fails"].any()


def test_arviz_ranks_variants_by_the_anchors_labels(real_fit):
    blind = smile.SmileModel(neighbors=False, weights={"sources": 0.02, "similar": 0, "related": 0})
    fits = {
        name: smile.fit(real_fit.data, model, guide="meanfield", start=real_fit, max_rounds=1, tolerance=0.01)
        for name, model in {"blind": blind, "default": None}.items()
    }
    drawn = {name: each.to_arviz(40, likelihoods=["anchors"]) for name, each in fits.items()}
    assert list(az.compare(drawn).index) == ["default", "blind"]
    default = drawn["default"]
    right = default.posterior_predictive["anchors"] == default.observed_data["anchors"]
    assert float(right.mean()) == pytest.approx(
        float(np.exp(default.log_likelihood["anchors"]).mean()), abs=0.05
    )
    assert (default.prior_predictive["anchors"] == default.observed_data["anchors"]).mean() < right.mean()
