"""Candidates and their evidence, against brute force and against the same study posed another way."""

import zlib
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import Ridge
from sklearn.preprocessing import normalize

from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.errors import InputError
from smile_pyro.matching.names import index as index_module
from smile_pyro.matching.names import matches as matches_module
from smile_pyro.matching.names.association import Associations
from smile_pyro.matching.names.index import NameIndex
from smile_pyro.matching.names.matches import Earlier, match_names, search_names
from smile_pyro.matching.names.spelling import Spelling
from smile_pyro.matching.names.tokens import split_words

WORDS = "sodium glucose urine blood serum count cell ratio total free acid protein panel fluid iron level"
NONE = pd.Series(dtype=str)


def encode(texts):
    """A stand-in for a text model: the sum of a random vector per word, and an offset."""
    rows = [
        1 + sum(np.random.default_rng(zlib.crc32(word.encode())).normal(size=16) for word in text.split())
        for text in texts
    ]
    return normalize([row * np.ones(16) for row in rows]).astype(np.float32)


def vocabulary_of(rows, categories="", parents=()):
    names = pd.DataFrame(rows, columns=["concept", "name"])
    concepts = (
        names.drop_duplicates("concept").set_index("concept").assign(category=categories, vocabulary="")
    )
    return Vocabulary(concepts, names, pd.DataFrame(list(parents), columns=["concept", "parent"]))


def phrases(count, seed):
    rng = np.random.default_rng(seed)
    return [" ".join(rng.choice(WORDS.split(), rng.integers(2, 5), replace=False)) for _ in range(count)]


VOCABULARY = vocabulary_of([(f"c{row % 60}", name) for row, name in enumerate(phrases(130, 0))])
TEXTS = pd.Series(phrases(18, 1) + phrases(2, 1), index=[f"x{row}" for row in range(20)])
ANCHORS = pd.Series({"x0": "c1", "x1": "c2", "x2": "c2", "x3": "c40", "x18": "c1", "x19": "c7"})


def assert_same(left, left_code, right, right_code):
    i, j = left.codes.get_loc(left_code), right.codes.get_loc(right_code)
    assert left.candidates[i].tolist() == right.candidates[j].tolist()
    for name, values in (left.features | left.surroundings).items():
        assert values[i] == pytest.approx((right.features | right.surroundings)[name][j], abs=1e-4), name


def feature(text, names, name):
    """A feature of each of some one-name concepts, in the order given."""
    found = match_names(pd.Series({"x": text}), vocabulary_of(list(enumerate(names))), NONE, None)
    return found.features[name][0][np.argsort(found.candidates[0][found.valid[0]])].tolist()


def test_words_ignore_case_accents_and_repeats():
    assert split_words("BasoCount %, Sérum serum IgG") == ["baso", "count", "%", "serum", "igg"]


def test_spelling_is_the_cosine_of_weighted_ngrams():
    texts = phrases(30, 2)
    grams = CountVectorizer(analyzer="char_wb", ngram_range=(2, 4)).fit_transform(texts).toarray()
    share = ((grams[:20] > 0).sum(0) + 1) / 21 + ((grams[20:] > 0).sum(0) - 1).clip(0) / 110
    rows = normalize(grams * (1 - np.log(share / 2)))
    spelling, every = Spelling(texts, np.arange(20), np.arange(20, 30)), np.arange(30)
    assert spelling.cosines(every, spelling.select(every)) == pytest.approx(rows @ rows.T, abs=1e-5)


def test_candidates_and_rivals_match_a_full_comparison():
    found = match_names(TEXTS, VOCABULARY, NONE, None)
    index = NameIndex(VOCABULARY, TEXTS.tolist(), [], None)
    number = pd.Index(index.texts).get_indexer
    cosines = index.spelling.cosines(number(TEXTS), index.spelling.select(number(VOCABULARY.names["name"])))
    best = pd.DataFrame(cosines.T).groupby(VOCABULARY.names["concept"], sort=False).max().to_numpy().T
    fit = best.max(1).round(4)
    surest = best.argmax(1)[fit >= np.quantile(fit, 0.75)]
    exclusive = (len(set(surest)) / len(surest)) ** 4
    assert found.features["above_typical"][:, 0] == pytest.approx(3 * (fit - fit.mean()), abs=1e-3)
    for row, listed in enumerate(found.candidates):
        assert best[row, listed] == pytest.approx(np.sort(best[row])[::-1][:24], abs=1e-4)
        assert found.features["spelling"][row] == pytest.approx(best[row, listed], abs=1e-5)
        others = np.sort(best[~TEXTS.duplicated() & (TEXTS.iloc[row] != TEXTS)][:, listed], axis=0)
        assert found.features["hubness"][row] == pytest.approx(exclusive * others[-5:].mean(0), abs=1e-5)
        assert found.features["rival"][row] == pytest.approx(
            exclusive * (others[-1] - best[row, listed]).clip(0), abs=1e-5
        )


def test_meaning_is_the_best_centred_cosine_to_a_name_or_anchored_text():
    found = match_names(TEXTS, VOCABULARY, ANCHORS, encode, queries=["x5"])
    distinct = encode(VOCABULARY.names["name"].unique())
    names = [*VOCABULARY.names["name"], *TEXTS[ANCHORS.index], TEXTS["x5"]]
    vectors = normalize(encode(names) - distinct.sum(0) / (len(distinct) + 1))
    best = pd.Series(vectors[:-1] @ vectors[-1]).groupby(np.r_[VOCABULARY.names["concept"], ANCHORS]).max()
    listed = VOCABULARY.concepts.index[found.candidates[0]]
    assert found.features["meaning"][0] == pytest.approx(best[listed].to_numpy(), abs=1e-5)


@pytest.mark.parametrize("model", [None, encode])
def test_a_reviewed_code_looks_as_it_did_before_its_review(model):
    unmatched = pd.Index(["x8", "x9"])
    found = match_names(TEXTS, VOCABULARY, ANCHORS, model, unmatched=unmatched)
    for code in ["x0", "x1", "x3", "x18", "x19", "x8"]:  # x18 and x19 repeat the texts of x0 and x1
        anchors, rest = ANCHORS.drop(code, errors="ignore"), unmatched.drop(code, errors="ignore")
        before = match_names(TEXTS, VOCABULARY, anchors, model, unmatched=rest, queries=[code])
        assert_same(found, code, before, code)
    assert found.features["spelling"][0, 0] == pytest.approx(1) and found.candidates[0, 0] == 1
    assert found.features["duplicates"][0, 0] > 0 and not found.features["duplicates"][3].any()


@pytest.mark.parametrize("model", [None, encode])
def test_after_a_review_the_decided_codes_and_their_like_have_fresh_evidence(model):
    before = ANCHORS[["x2"]]
    first = match_names(TEXTS, VOCABULARY, before, model, unmatched=["x8"])
    review = {"anchors": ANCHORS[:4], "encode": model, "unmatched": ["x8", "x9"]}
    found = match_names(TEXTS, VOCABULARY, **review, earlier=Earlier(first, before.index, pd.Index(["x8"])))
    fresh = match_names(TEXTS, VOCABULARY, **review)
    for code in ["x0", "x1", "x3", "x9", "x18", "x19"]:  # x18 and x19 repeat the texts of x0 and x1
        assert_same(found, code, fresh, code)
    assert (found.features["text_worst"] == first.features["text_worst"]).all(1).sum() >= 10


def test_codes_of_one_text_are_each_judged_as_they_would_be_alone():
    texts = pd.concat([TEXTS, pd.Series(TEXTS["x5"], ["plain", "unit", "extra", "unmatched"])])
    options = {
        "units": pd.Series({"unit": "mg/dL", "x2": "mg/dL"}),
        "extra": pd.DataFrame({"code": "extra", "concept": VOCABULARY.concepts.index[:24]}),
        "unmatched": ["unmatched"],
    }
    together = match_names(texts, VOCABULARY, ANCHORS, None, **options)
    for code in texts.index[-4:]:
        alone = match_names(texts, VOCABULARY, ANCHORS, None, queries=[code], **options)
        assert_same(together, code, alone, code)


def test_a_new_code_does_not_depend_on_other_new_codes():
    new = pd.Series({"n0": "zinc level blood", "n1": "zinc level", "n2": TEXTS["x6"], "n3": "zinc zonk"})
    together = match_names(TEXTS, VOCABULARY, ANCHORS, encode, new=new)
    assert together.codes.equals(new.index)
    assert_same(together, "n1", match_names(TEXTS, VOCABULARY, ANCHORS, encode, new=new[["n1"]]), "n1")
    assert_same(together, "n2", match_names(TEXTS, VOCABULARY, ANCHORS, encode), "x6")


def test_associations_are_a_ridge_regression_without_the_code():
    index = NameIndex(VOCABULARY, TEXTS.tolist(), [], None)
    codes = pd.DataFrame({"text": index.local[:12], "unit": np.arange(12) % 3 - 1, "concept": np.arange(12)})
    candidates = np.tile(np.arange(5), (12, 1))
    scores = Associations(index, codes[:10])(codes, candidates)
    bags = index.spelling.bags.toarray()
    wording, preferred = normalize(bags * index.spelling.rarity), index.names[index.starts[:-1]]
    units = codes["unit"].to_numpy()[:, None] == [0, 1]
    inputs = np.c_[normalize(bags[codes["text"]]), 0.3**0.5 * units, np.full(12, 0.1**0.5)]
    changes = wording[preferred[:12]] - wording[codes["text"]]
    for row in (0, 4, 11):
        rest = np.setdiff1d(np.arange(10), row)
        predicted = Ridge(1.0, fit_intercept=False).fit(inputs[rest], changes[rest]).predict(inputs[[row]])
        assert scores[row] == pytest.approx(wording[preferred[:5]] @ predicted[0], abs=1e-5)


def test_abbreviations_and_numbers():
    assert feature("wbc", ["white blood cells", "red cells"], "name_covered") == pytest.approx([0.8, 0])
    assert feature("white blood cells", ["WBC", "RBC"], "text_covered") == pytest.approx([0.8, 0])
    assert feature("hgb", ["hemoglobin", "hematocrit"], "text_covered") == pytest.approx([0.8, 0])
    names = ["factor 8", "factor IX", "factor"]
    assert feature("factor VIII", names, "same_number") == [1, 0, 0]
    assert feature("factor VIII", names, "number_conflict") == [0, 1, 0]
    assert feature("factor VIII", names, "missing_number") == [0, 0, 1]
    assert feature("factor", names, "extra_number") == [1, 1, 0]


def test_parents_and_children_on_one_list_are_marked():
    vocabulary = vocabulary_of([("a", "left lung"), ("b", "lung"), ("c", "liver")], parents=[("a", "b")])
    found = match_names(pd.Series({"x": "left lung"}), vocabulary, NONE, None)
    assert found.candidates[0, :3].tolist() == [0, 1, 2]
    assert np.flatnonzero(found.features["broader"]).tolist() == [1]
    assert np.flatnonzero(found.features["narrower"]).tolist() == [0]


def test_anchored_texts_do_not_crowd_out_the_nearest_name():
    vocabulary = vocabulary_of([*((row, f"test {row}") for row in range(30)), (30, "zinc in plasma")])
    texts = pd.Series([f"{row}, other body fluid, bench" for row in [*range(30), "zinc"]])
    found = match_names(texts, vocabulary, pd.Series(range(30)), encode, queries=[30])
    assert found.candidates[0, -1] == 30


def test_categories_limit_the_list_and_extra_candidates_join_it():
    vocabulary = vocabulary_of(VOCABULARY.names, ["lab"] * 5 + [""] * 2 + ["drug"] * 53)
    worst = search_names(TEXTS["x1"], vocabulary, None, top=60).index[-1]
    extra = pd.DataFrame({"code": ["x1"], "concept": [worst]})
    categories = pd.Series({"x0": "lab", "x1": "a local word"})
    found = match_names(TEXTS, vocabulary, ANCHORS[:4], None, categories=categories, extra=extra)
    assert sorted(found.candidates[0][found.valid[0]]) == list(range(7))
    assert not any(values[0, 7:].any() for values in found.features.values())
    assert found.valid[1].all() and vocabulary.concepts.index[found.candidates[1, -1]] == worst


def test_a_large_vocabulary_is_encoded_only_near_the_codes(monkeypatch):
    monkeypatch.setattr(index_module, "ENCODED_NAMES", 40)
    monkeypatch.setattr(index_module, "_CENTER_SAMPLE", 5)
    vocabulary, seen = vocabulary_of(list(enumerate(dict.fromkeys(phrases(400, 3))))), Counter()
    texts = pd.Series({"x": vocabulary.names["name"].iloc[300]})
    found = match_names(texts, vocabulary, NONE, lambda some: seen.update(some) or encode(some))
    assert found.candidates[0, 0] == 300
    assert 40 <= sum(" " in text for text in seen) <= 45 and max(seen.values()) == 1


def test_held_out_anchors_are_sampled_with_distinct_texts_first(monkeypatch):
    monkeypatch.setattr(matches_module, "MAX_HELD_OUT", 4)
    codes = match_names(TEXTS, VOCABULARY, ANCHORS, None).codes
    assert len(codes) == 18 and TEXTS[codes.intersection(ANCHORS.index)].nunique() == 4


def test_a_further_anchor_displaces_at_most_one_of_a_sample(monkeypatch):
    monkeypatch.setattr(matches_module, "MAX_HELD_OUT", 6)
    index, anchors = NameIndex(VOCABULARY, TEXTS.tolist(), [], None), pd.Series("c1", TEXTS.index[::-1])
    codes, samples = pd.DataFrame({"text": index.local}, TEXTS.index), []
    for count in range(6, 21):
        known = anchors[:count]
        held_out = known.index.intersection(match_names(TEXTS, VOCABULARY, known, None).codes)
        samples.append((set(held_out), set(index.examples(codes.loc[known.index], 6).index)))
    for added, before, after in zip(anchors.index[6:], samples, samples[1:], strict=False):
        assert all(len(new) == 6 and new - old <= {added} for old, new in zip(before, after, strict=True))
    assert all(first != last for first, last in zip(samples[0], samples[-1], strict=True))


@pytest.mark.parametrize("model", [None, encode])
def test_search_finds_a_concept_by_any_name(model):
    vocabulary = vocabulary_of(
        [("a", "renal failure"), ("b", "fever"), ("a", "kidney failure"), ("c", "kid")]
    )
    found = search_names("kidney failure", vocabulary, model, top=2)
    assert len(found) == 2 and found.index[0] == "a"
    assert found.iloc[0].tolist() == ["renal failure", "kidney failure", pytest.approx(1, abs=1e-5)]


@pytest.mark.parametrize("model", [None, encode])
def test_blank_and_foreign_texts_have_finite_evidence(model):
    texts = pd.Series({"a": "", "b": None, "c": "--", "d": "血糖"})
    found = match_names(texts, vocabulary_of([("k", "fever"), ("g", "血糖 值")]), NONE, model)
    assert all(np.isfinite(values).all() for values in (found.features | found.surroundings).values())
    assert found.valid.sum(1).tolist() == [2] * 4 and found.features["spelling"][3].max() > 0.5


def test_bad_input_is_named(monkeypatch):
    with pytest.raises(InputError, match="anchors: 'gone' is not a concept"):
        match_names(TEXTS, VOCABULARY, pd.Series({"x0": "gone"}), None)
    with pytest.raises(InputError, match="'x0' is named twice"):
        match_names(TEXTS, VOCABULARY, NONE, None, new=TEXTS[:1])
    with pytest.raises(InputError, match="no codes to match"):
        match_names(TEXTS, VOCABULARY, NONE, None, new=TEXTS[:0])
    monkeypatch.setattr(index_module, "MAX_NAMES", 100)
    with pytest.raises(InputError, match="130 names, and at most 100"):
        match_names(TEXTS, VOCABULARY, NONE, None)
