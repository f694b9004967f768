"""Mapping names to a vocabulary, from the first day through a review, on real names."""

import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro.data.hpo import hpo_names
from smile_pyro.evaluation.mapping import nearest_name, score_mapping


@pytest.fixture(scope="module")
def study():
    codes, vocabulary, answers = hpo_names()
    kept = vocabulary["concept"].isin(answers["concept"][:260])
    return smile.Dataset.from_names(codes[:200], vocabulary[kept], text_model=None), answers[:200]


@pytest.fixture(scope="module")
def first(study):
    return smile.fit(study[0], progress=False)


def test_the_first_day_beats_the_nearest_name_and_says_what_it_rests_on(study, first):
    ours, plain = (score_mapping(each, study[1]) for each in (first.mapping(), nearest_name(study[0])))
    assert ours["top1"] >= plain["top1"] > 0.6 and ours["ece"] < 0.2
    assert list(first.mapping().index) == list(study[0].codes) and "prior" in repr(first)


def test_a_review_teaches_the_share_of_codes_with_no_match(study, first):
    data, answers = study
    told = answers[:90].set_index("code")["concept"].rename("cluster")
    unmatched = list(told.index[told == ""])
    result = smile.fit(data.replace(anchors=told[told != ""], unmatched=unmatched), start=first)
    mapping = result.mapping().drop(unmatched)
    truth = answers.set_index("code")["concept"][mapping.index]
    assert mapping["probability_new"].mean() == pytest.approx((truth == "").mean(), abs=0.12)
    assert score_mapping(mapping, answers)["ece"] < 0.12


def test_a_saved_result_assigns_and_finds_a_concept_by_its_name(study, first, reloaded):
    result, concepts = reloaded(first), study[0].vocabulary.concepts["name"][-3:]
    assigned = result.assign(pd.Series(concepts.to_numpy(), ["a", "b", "c"]))
    assert assigned.mapping()["cluster"].tolist() == concepts.index.tolist()
    assert assigned.mapping()["probability"].min() > 0.8
    assert result.search(concepts.iloc[0], top=2).index[0] == concepts.index[0]


def test_concepts_that_are_anchored_to_their_own_names_get_sane_probabilities(study):
    data, answers = study
    concepts = data.vocabulary.concepts["name"]
    names = smile.embed_text(pd.concat([data.features["description"], concepts]))
    result = smile.fit(smile.Dataset({"names": names}, anchors=pd.Series(concepts.index, concepts.index)))
    scores = score_mapping(result.mapping(), answers)
    assert scores["top1"] > 0.6 and scores["ece"] < 0.25 and result.mapping()["probability_new"].mean() < 0.6


def test_scores_by_hand():
    mapping = pd.DataFrame({"cluster": list("xyzx"), "probability": [0.95, 0.6, 0.2, 0.92]}, list("abcd"))
    answers = pd.DataFrame({"code": list("aabcd"), "concept": ["w", "x", "x", "z", ""]})
    expected = {
        "top1": 2 / 3,
        "f1": 1 / 3,
        "ece": (0.87 + 0.6 + 0.8) / 4,
        "sure_share": 0.5,
        "sure_right": 0.5,
    }
    assert score_mapping(mapping, answers) == pytest.approx(expected)


def test_a_review_of_the_surest_codes_does_not_make_the_rest_look_new(study, first):
    (data, answers), surest = study, first.mapping()["probability"].nlargest(60).index
    truth = answers.set_index("code")["concept"].rename("cluster")
    result = smile.fit(data.replace(anchors=truth[surest][lambda told: told != ""]), progress=False)
    before, after = (each.mapping().drop(surest, errors="ignore") for each in (first, result))
    assert after["probability_new"].mean() < before["probability_new"].mean() + 0.1
    assert score_mapping(after, answers)["ece"] < 0.15 and result.converged
