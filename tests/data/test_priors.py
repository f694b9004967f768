import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_mutual_info_score

from smile_pyro import Dataset, InputError, InputWarning, simulate
from smile_pyro.data.priors import spectral_prior


def study(pairs, anchors=None, **tables):
    codes = list("abcdefghijklmnop")
    source = pd.DataFrame(np.random.default_rng(0).normal(size=(len(codes), 4)), index=codes)
    candidates = pd.DataFrame([tuple(pair) for pair in pairs], columns=["code1", "code2"])
    anchors = pd.Series(anchors) if anchors else None
    return Dataset({"only": source}, anchors=anchors, candidates=candidates, **tables)


def likeliest(prior):
    return prior.drop_duplicates("code").set_index("code")["cluster"]


def test_chains_reach_anchors_and_loose_groups_get_unused_names():
    prior = spectral_prior(study(["ab", "bc", "de", "ef", "gh"], {"a": "new:1"}))
    best = likeliest(prior)
    assert list(best.index) == list("bcdefgh")
    assert best["b"] == best["c"] == "new:1"
    assert best["d"] == best["e"] == best["f"] != best["g"] == best["h"]
    assert {best["d"], best["g"]} == {"new:2", "new:3"}
    np.testing.assert_allclose(prior.groupby("code")["probability"].sum(), 0.7)


def test_one_stray_link_does_not_capture_a_tight_group():
    prior = spectral_prior(study([*itertools.combinations("bcdef", 2), "ab"], {"a": "A"}))
    assert set(likeliest(prior)) == {"new:1"}
    assert prior.loc[prior["cluster"] == "A", "code"].tolist() == ["b"]


def test_the_remainder_follows_the_candidates_that_can_be_checked():
    data = study(["ab", "ac", "bc", "ad"], {"a": "A", "b": "A", "c": "C"})
    assert spectral_prior(data)["probability"].tolist() == pytest.approx([(1 + 7) / (3 + 10)])
    assert spectral_prior(data, precision=0.9)["probability"].tolist() == pytest.approx([0.9])
    with pytest.raises(InputError, match="precision"):
        spectral_prior(data, precision=1)


def test_a_given_prior_is_left_alone_and_guides_its_neighbours():
    given = pd.DataFrame({"code": ["a", "c"], "cluster": ["A", "new:1"], "probability": [0.8, 0.2]})
    best = likeliest(spectral_prior(study(["ab", "cd"], prior=given)))
    assert best.to_dict() == {"b": "A", "d": "new:2"}


def test_candidates_across_categories_are_set_aside():
    features = pd.DataFrame({"code": list("abcdefghijklmnop"), "category": ["drug"] * 2 + ["lab"] * 14})
    with pytest.warns(InputWarning, match="categories"):
        prior = spectral_prior(study(["ab", "ac", "bd"], {"a": "A"}, features=features))
    assert prior["code"].tolist() == ["b"]


def test_rows_are_few_and_absent_when_there_is_nothing_to_say():
    anchors = {code: code.upper() for code in "bcdefghijklmnop"}
    assert len(spectral_prior(study([("a", code) for code in anchors], anchors))) == 10
    for pairs in (["bc"], []):
        empty = spectral_prior(study(pairs, anchors))
        assert empty.empty and list(empty) == ["code", "cluster", "probability"]


@pytest.mark.parametrize(("wrong", "least"), [(0.0, 0.95), (0.3, 0.85)])
def test_recovers_simulated_clusters_from_noisy_candidates(wrong, least):
    data, truth = simulate(num_clusters=100, width=6, pair_share=0, withheld_share=0.25)
    rng = np.random.default_rng(0)
    mates = [
        data.codes.to_series()
        .groupby(truth.clusters)
        .transform(lambda codes: rng.permutation(codes.tolist()))
        for _ in range(3)
    ]
    pairs = pd.concat(mates).rename("code2").rename_axis("code1").reset_index()
    spoiled = rng.random(len(pairs)) < wrong
    pairs.loc[spoiled, "code2"] = rng.choice(data.codes, spoiled.sum())
    pairs = pd.DataFrame(np.sort(pairs.to_numpy(dtype=object)), columns=pairs.columns).drop_duplicates()
    data = data.replace(candidates=pairs[pairs["code1"] != pairs["code2"]])

    prior = spectral_prior(data)
    best = likeliest(prior)
    actual = truth.clusters[best.index]
    known = actual.isin(data.anchors)
    assert adjusted_mutual_info_score(actual, best) > least
    assert (best == actual)[known].mean() > least
    assert best[~known].str.startswith("new:").mean() > least
    pd.testing.assert_frame_equal(prior, spectral_prior(data))
