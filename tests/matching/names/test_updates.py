"""Taking a few decisions into an earlier fit of a vocabulary."""

import itertools

import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro.matching import updates

ORGANS, LESIONS = "ankle elbow hip knee lung wrist".split(), "abscess burn cyst injury pain ulcer".split()
NAMES = [f"{lesion} of {organ}" for lesion, organ in itertools.product(LESIONS, ORGANS)]
VOCABULARY = pd.DataFrame({"concept": [*NAMES, "fever"], "name": [*NAMES, "pyrexia"]})
TEXTS = pd.Series([" ".join(name.split()[::-2]) for name in NAMES[:12]], NAMES[:12])
TEXTS = pd.concat([TEXTS, pd.Series({"a": "knee joint is hot", "b": "Knee joint is HOT", "c": "lung test"})])


def fit(data, **options):
    return smile.fit(data, tolerance=0.5, progress=False, **options)


@pytest.fixture(scope="module")
def first():
    return fit(smile.Dataset.from_names(TEXTS, VOCABULARY, text_model=None))


@pytest.fixture(scope="module")
def reviewed(first):
    return first.data.replace(anchors=pd.Series({"a": "fever", NAMES[0]: NAMES[0]}), unmatched=["c"])


def test_decisions_reach_the_codes_that_are_worded_alike_and_leave_the_space(first, reviewed, reloaded):
    result, fresh = fit(reviewed, start=first), fit(reviewed).mapping()
    assert "fever" not in first.centers.index and result.mapping()["cluster"]["b"] == "fever"
    assert result.history.equals(first.history) and result.centers.loc[NAMES[0]].equals(
        first.centers.loc[NAMES[0]]
    )
    assert result.mapping()["cluster"].equals(fresh["cluster"])
    assert result.mapping()["probability"].to_numpy() == pytest.approx(fresh["probability"], abs=0.05)
    from_file = reloaded(fit(reviewed, start=reloaded(first)))
    pd.testing.assert_frame_equal(from_file.mapping(), result.mapping(), atol=1e-3)


def test_a_record_of_matches_alone_grows_to_the_fresh_fit(first):
    fewer, more = (first.data.replace(anchors=pd.Series(NAMES[:count], NAMES[:count])) for count in (4, 5))
    result, fresh = fit(more, start=fit(fewer)).mapping(), fit(more).mapping()
    assert result["cluster"].equals(fresh["cluster"])
    assert result["probability"].to_numpy() == pytest.approx(fresh["probability"], abs=0.05)


def test_a_code_keeps_a_cluster_when_its_nearest_ones_are_rejected(first, monkeypatch):
    monkeypatch.setattr(updates, "_NEAREST", 1)
    cosines = first.centers @ first.embeddings.loc[NAMES[1]]
    rejected = cosines[list(first.anchored_clusters)].nlargest(6).index
    prior = pd.DataFrame({"code": NAMES[1], "cluster": rejected, "probability": 0.0})
    result = fit(first.data.replace(prior=prior), start=first)
    assert result.history.equals(first.history) and result.clusters[NAMES[1]] not in rejected


def test_another_model_is_fitted_again(first, reviewed):
    result = fit(reviewed, model=smile.SmileModel(mixture=smile.Mixture("per_cluster")), start=first)
    assert not result.history.equals(first.history) and result.mapping()["cluster"]["b"] == "fever"


def test_only_further_decisions_are_a_small_review(first, reviewed, monkeypatch):
    renamed = smile.Dataset.from_names(TEXTS, VOCABULARY.replace("pyrexia", "hot"), text_model=None)
    changed = reviewed.replace(anchors=pd.Series({"a": NAMES[1], NAMES[0]: NAMES[0]}))
    assert updates.is_small_review(first.data, reviewed, 0)
    assert not updates.is_small_review(first.data, renamed, 0)
    assert not any(updates.is_small_review(reviewed, other, 3) for other in (first.data, changed))
    monkeypatch.setattr(updates, "_MOST_DECISIONS", 2)
    assert not updates.is_small_review(first.data, reviewed, 0)
