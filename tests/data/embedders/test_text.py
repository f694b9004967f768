import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_extraction.text import TfidfVectorizer

from smile_pyro import InputError, InputWarning, embed_text

TEXTS = {
    "250.10": "Type 2 diabetes with ketoacidosis",
    "250.1": "Diabetic ketoacidosis",
    "008": "Intestinal infection",
    "NA": "Sodium",
    "x": "高血圧",
}


@pytest.mark.parametrize("width", [100, 4096])
def test_cosines_approximate_those_of_full_tfidf(width):
    vectors = embed_text(TEXTS, width=width)
    full = TfidfVectorizer(analyzer="char_wb", ngram_range=(2, 4), sublinear_tf=True)
    exact = full.fit_transform(TEXTS.values()).toarray()
    assert list(vectors.index) == list(TEXTS) and vectors.shape[1] == width
    np.testing.assert_allclose(vectors @ vectors.T, exact @ exact.T, atol=3 * width**-0.5)
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1, atol=1e-5)


def test_a_reference_fixes_the_space_whatever_the_batch():
    new = {"a": "Zolpidem", "b": "zolpidem tartrate", "c": TEXTS["008"]}
    batch = embed_text(new, reference=TEXTS)
    np.testing.assert_allclose(batch.loc["c"], embed_text(TEXTS).loc["008"], atol=1e-6)
    np.testing.assert_allclose(
        batch.loc["a"], embed_text({"a": new["a"]}, reference=TEXTS).loc["a"], atol=1e-6
    )
    assert batch.loc["a"] @ batch.loc["b"] > 0.6  # from n-grams that the reference lacks


def test_case_and_accents_are_ignored():
    vectors = embed_text({"a": "Ménière", "b": "MENIERE"}, width=3)
    np.testing.assert_array_equal(vectors.loc["a"], vectors.loc["b"])


def test_every_form_of_input_agrees(tmp_path):
    table = pd.DataFrame(TEXTS.items(), columns=["code", "description"])
    table.to_csv(tmp_path / "features.csv", index=False)
    for given in (table, table.set_index("code"), pd.Series(TEXTS), tmp_path / "features.csv"):
        pd.testing.assert_frame_equal(embed_text(given), embed_text(TEXTS))


def test_codes_without_text_are_left_out_with_a_warning():
    with pytest.warns(InputWarning, match="2 codes.*'b'"):
        assert list(embed_text({"a": "Fever", "b": " ", "c": None}).index) == ["a"]


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (["Fever"], {}, "names no codes"),
        ({"a": ""}, {}, "no text"),
        ({250.1: "Diabetes"}, {}, "dtype=str"),
        (pd.Series(["Fever", "Cough"], index=["a", "a"]), {}, "'a' more than once"),
        (pd.DataFrame({"description": ["Fever"]}), {}, "code and description"),
        (TEXTS, {"width": 0}, "width"),
        (TEXTS, {"width": 8, "model": "any"}, "not both"),
    ],
)
def test_bad_input(given, options, message):
    with pytest.raises(InputError, match=message):
        embed_text(given, **options)


def test_a_model_is_loaded_by_name_and_its_rows_normalised(monkeypatch):
    def load(name):
        if name != "lengths":
            raise OSError("not found")
        return SimpleNamespace(encode=lambda texts: np.array([[len(text), 4.0] for text in texts]))

    monkeypatch.setitem(sys.modules, "sentence_transformers", SimpleNamespace(SentenceTransformer=load))
    np.testing.assert_allclose(embed_text({"a": "flu"}, model="lengths").loc["a"], [0.6, 0.8])
    with pytest.raises(InputError, match="Cannot load the model 'other'"):
        embed_text(TEXTS, model="other")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    with pytest.raises(InputError, match=r"\[text\]"):
        embed_text(TEXTS, model="any")
