"""A refit after a small change continues the earlier fit, and answers as a full fit would."""

import numpy as np
import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro import SmileModel

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")
BRIEF = {"max_rounds": 1, "tolerance": 1.0, "progress": False}
MARK = "decided_at_full_fit"


def reviewed(data, told):
    known = told.isin(data.anchors)
    anchors = pd.concat([data.anchors, told[known]])
    return data.replace(anchors=anchors, unmatched=[*data.unmatched["code"], *told.index[~known]])


@pytest.fixture(scope="module")
def told(lumpy, real_fit):
    """The truth about two doubtful codes that have a match, and two that have none."""
    truth = lumpy[1].clusters[real_fit.mapping().sort_values("probability").index]
    return truth.groupby(truth.isin(real_fit.anchored_clusters)).head(2)


@pytest.fixture(scope="module")
def warm(real_fit, told):
    return smile.fit(reviewed(real_fit.data, told), start=real_fit, progress=False)


def test_a_small_review_keeps_the_space_and_scores_as_a_full_fit(lumpy, real_fit, told, warm):
    assert warm.converged and warm.settings[MARK] == len(real_fit.data.anchors)
    for name, loadings in real_fit.parameters["loadings"].items():
        np.testing.assert_array_equal(warm.parameters["loadings"][name], loadings)
    known = told.isin(real_fit.anchored_clusters)
    assert warm.clusters[told.index[known]].tolist() == told[known].tolist()
    assert (warm.mapping().loc[told.index[~known], "probability_new"] > 0.999).all()
    settled = SmileModel(4, shrinkage=real_fit.settings["shrinkage"])  # which a start keeps
    ours, cold = warm.mapping(), smile.fit(warm.data, settled, progress=False).mapping()
    errors = [
        ((each["cluster"] == lumpy[1].clusters[each.index]) - each["probability"]) ** 2
        for each in (ours, cold)
    ]
    assert errors[0].mean() < errors[1].mean() + 0.02  # Brier scores
    assert (ours["probability"] - cold["probability"]).abs().mean() < 0.1


def test_a_refit_of_the_same_study_stays_where_it_was(real_fit):
    again = smile.fit(real_fit.data, start=real_fit, progress=False)
    assert (again.mapping()["probability"] - real_fit.mapping()["probability"]).abs().mean() < 0.01


def test_a_rejected_proposal_is_ruled_out_without_a_full_fit(real_fit):
    surest = real_fit.mapping().nlargest(1, "probability")["cluster"]
    data = real_fit.data.replace(prior=surest.reset_index().assign(probability=0.0))
    result = smile.fit(data, start=real_fit, **BRIEF)
    listed = result.membership(top=None).set_index("code").loc[surest.index]
    assert MARK in result.settings and surest.iloc[0] not in listed["cluster"].tolist()
    assert listed["probability"].sum() == pytest.approx(1)


def test_small_reviews_add_up_to_a_full_fit_even_through_a_saved_file(lumpy, warm, reloaded):
    more = lumpy[1].clusters[warm.mapping().index.difference(warm.data.unmatched["code"])[:3]]
    start = reloaded(warm)
    assert smile.fit(warm.data, start=start, **BRIEF).settings[MARK] == warm.settings[MARK]
    assert MARK not in smile.fit(reviewed(warm.data, more), start=start, **BRIEF).settings


def test_a_corrected_anchor_or_another_table_takes_a_full_fit(real_fit):
    data = real_fit.data
    anchors = data.anchors.copy()
    anchors.iloc[0] = anchors[anchors != anchors.iloc[0]].iloc[0]
    for change in (
        {"anchors": anchors},
        {"sources": data.sources | {"source2": data.sources["source2"] + 1}},
    ):
        assert MARK not in smile.fit(data.replace(**change), start=real_fit, **BRIEF).settings
