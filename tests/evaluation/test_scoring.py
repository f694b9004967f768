from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from smile_pyro import Dataset, InputError, simulate
from smile_pyro.data.withholding import Answers, withhold
from smile_pyro.evaluation.scoring import score, score_embeddings, simple_methods

CODES = list("abcd")
PAIRS = pd.DataFrame({"code1": list("aab"), "code2": list("bcd"), "label": [1, 0, 0]})
TRUTH = pd.DataFrame({"cluster": list("AANN"), "kind": ["known", "known", "new", "new"]}, CODES)
ANSWERS = Answers(TRUTH, PAIRS, PAIRS)
MAPPING = pd.DataFrame({"cluster": list("ABAA"), "probability": [0.95, 0.5, 0.9, 0.0]}, CODES)


def result(mapping=MAPPING):
    return SimpleNamespace(
        clusters=pd.Series(list("xxyyx"), [*CODES, "anchor"])[::-1],
        mapping=lambda: mapping[::-1],
        similarity=lambda pairs: pairs["code2"].map({"b": 3, "c": 2, "d": 1}),
        relatedness=lambda pairs: pairs["code2"].map({"b": 2, "c": 3, "d": 1}),
    )


def test_every_score_by_hand():
    expected = {"ami": 1, "top1": 0.5, "ece": (0.85 + 0.5) / 4, "sure_share": 0.5, "sure_right": 0.5}
    assert score(result(), ANSWERS) == pytest.approx(expected | {"similar_auc": 1, "related_auc": 0.5})


def test_what_cannot_be_scored_is_left_out():
    assert set(score(result(), Answers(TRUTH[:0], PAIRS, PAIRS[:1]))) == {"similar_auc"}
    all_new = Answers(TRUTH[2:], PAIRS[:0], PAIRS[:0])
    assert set(score(result(MAPPING.assign(probability=0.1)), all_new)) == {"ami", "ece", "sure_share"}
    for unanchored in (MAPPING[:0], MAPPING.assign(cluster=None)):
        assert set(score(result(unanchored), all_new)) == {"ami"}


def test_a_fit_that_saw_an_answer_is_refused():
    with pytest.raises(InputError, match="'a' was an anchor"):
        score(result(MAPPING[1:]), ANSWERS)


@pytest.mark.parametrize("classify", [False, True])
def test_embeddings_are_mapped_within_their_category(classify):
    vectors = pd.DataFrame(
        [[1, 0.3], [1, 0.2], [0, 1], [0.1, 1], [1, -1], [-1, 0], [1, 0.25]], list("abcdxyz")
    )
    features = pd.DataFrame({"code": vectors.index, "category": ["dx", "dx", "lab", "lab", "dx", "dx", "px"]})
    anchors = pd.Series({"x": "A", "y": "B", "z": "C"})
    data = Dataset({"only": vectors}, features=features, anchors=anchors)
    scores = score_embeddings(vectors[::-1], data, ANSWERS, classify)
    assert [scores[key] for key in ("ami", "top1", "similar_auc")] == pytest.approx([1, 1, 1])
    assert ("ece" in scores) == classify
    with pytest.raises(InputError, match="'a' is an anchor"):
        score_embeddings(vectors, data.replace(anchors=pd.Series({"a": "A"})), ANSWERS)


def test_simple_methods_tell_signal_from_noise():
    data, _ = simulate(num_codes=200, num_clusters=10, width=10, source_concentration=500, anchored_share=1)
    junk = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 5)), data.codes)
    first = next(iter(data.sources))
    training, answers = withhold(data.replace(sources={**data.sources, "junk": junk}))
    table = simple_methods(training, answers)
    combined = ["SVD, rank 35", "concatenation", "concatenation + logistic"]
    assert list(table.index) == [f"{first} alone", "junk alone", *combined]
    assert table.loc["junk alone", "top1"] < 0.4 < 0.8 < table.loc[f"{first} alone", "top1"]
    np.testing.assert_allclose(*table.loc[combined[:2], ["ami", "top1", "related_auc"]].to_numpy(), atol=1e-4)
    assert table["ece"].notna().tolist() == [False] * 4 + [True]
    pairs_only = simple_methods(training, replace(answers, clusters=answers.clusters[:0]))
    assert list(pairs_only) == ["similar_auc", "related_auc", "seconds"]
