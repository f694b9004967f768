import numpy as np
import pandas as pd
import pytest

from smile_pyro import InputError, simulate
from smile_pyro.evaluation.splits import split


@pytest.fixture(scope="module")
def data():
    data, truth = simulate(num_codes=600, num_clusters=150, width=6, anchored_share=1)
    category = np.where(pd.factorize(truth.clusters)[0] % 3, "drug", "lab")
    return data.replace(features=pd.DataFrame({"code": truth.clusters.index, "category": category}))


def keys(table):
    return {frozenset(pair) for pair in zip(table["code1"], table["code2"], strict=True)}


def test_clusters_stay_whole_and_each_category_meets_the_shares(data):
    training, validation, test, parts = split(data)
    assert parts.groupby(data.anchors).nunique().max() == 1
    shares = pd.crosstab(data.features["category"], parts, normalize="index")
    np.testing.assert_allclose(shares[["training", "validation", "test"]], [[0.7, 0.1, 0.2]] * 2, atol=0.04)
    assert training.codes.equals(data.codes)
    pieces = {"training": training.anchors}
    pieces |= {"validation": validation.clusters["cluster"], "test": test.clusters["cluster"]}
    for name, piece in pieces.items():
        assert piece.to_dict() == data.anchors[parts == name].to_dict()
    assert set(test.clusters["kind"]) == {"new"}
    assert parts.equals(split(data).parts) and not parts.equals(split(data, seed=1).parts)


def test_pairs_are_partitioned_without_a_leak(data):
    *pieces, parts = split(data)
    trained = set(parts.index[parts == "training"])
    for name in ("similar", "related"):
        training, validation, test = (keys(getattr(piece, name)) for piece in pieces)
        whole = keys(getattr(data, name))
        assert training == {pair for pair in whole if pair <= trained}
        assert validation | test == whole - training and not validation & test
        assert len(validation) / len(validation | test) == pytest.approx(0.25, abs=0.03)
    assert not keys(pieces[1].similar) & keys(pieces[2].related)


def test_common_parents_chain_and_codes_without_one_go_singly(data):
    codes = data.codes[:300]
    rows = [(code, f"p{i // 3}") for i, code in enumerate(codes)]
    rows += [(code, f"p{2 * i + 1}") for i, code in enumerate(codes[::6])]
    training, _, test, parts = split(data, pd.DataFrame(rows, columns=["child", "parent"]))
    assert parts[codes].groupby(np.arange(300) // 6).nunique().max() == 1
    assert parts.drop(codes).nunique() == 3
    known = test.clusters["kind"] == "known"
    assert known.any() and known.equals(test.clusters["cluster"].isin(training.anchors))


def test_candidates_stay_and_a_prior_cannot_name_a_withheld_cluster(data):
    anchors = data.anchors.iloc[1:]
    category = data.features["category"]
    loose = data.anchors.index[0]
    names = anchors[category[anchors.index] == category[loose]].unique()
    prior = pd.DataFrame({"code": loose, "cluster": names, "probability": 0.001})
    data = data.replace(anchors=anchors, prior=prior, candidates=data.similar[["code1", "code2"]].head(50))
    training = split(data).training
    assert set(training.prior["cluster"]) == set(names) & set(training.anchors) != set(names)
    assert keys(training.candidates) == keys(data.candidates)


def test_no_validation_part_takes_no_pairs(data):
    validation = split(data, shares=(0.8, 0, 0.2)).validation
    assert validation.clusters.empty and validation.similar.empty


def test_bad_requests(data):
    with pytest.raises(InputError, match="shares"):
        split(data, shares=(70, 10, 20))
    with pytest.raises(InputError, match="too few or too large"):
        split(data, pd.Series("root", data.codes))
    with pytest.raises(InputError, match="No child"):
        split(data, pd.Series({"x": "y"}))
    with pytest.raises(InputError, match="nothing to split"):
        split(data.replace(anchors=None, similar=None, related=None))
