import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_extraction.text import TfidfVectorizer

from smile_pyro import Dataset, InputError, InputWarning, read_study, write_study
from smile_pyro.data.names.encoder import Encoder
from smile_pyro.data.packing import pack_dataset, unpack_dataset

NAMES = {"01": "Serum sodium", "1": "Glucose (fasting)", "NA": "=aspirin 81 mg"}
CONCEPTS = pd.DataFrame(
    {
        "concept": ["007", "007", "7", "8"],
        "name": ["Sodium", "Natrium", '-"Glucose", fasting', "Aspirin"],
        "category": ["lab", "", "lab", "drug"],
        "code": ["2951-2", "", "", "1191"],
    }
)
WARD = pd.DataFrame(np.eye(2), pd.Index(["01", "extra"], name="code"))


def build(features=NAMES, vocabulary=CONCEPTS, **options):
    return Dataset.from_names(features, vocabulary, **{"text_model": None} | options)


def categorised(*categories):
    return pd.DataFrame({"code": list(NAMES), "description": list(NAMES.values()), "category": categories})


def test_codes_are_local_and_any_text_lands_in_their_space():
    data = build()
    assert list(data.codes) == list(NAMES) and list(data.sources) == list(data.encoder.sources) == ["ngrams"]
    texts = [*NAMES.values(), *CONCEPTS["name"]]
    exact = TfidfVectorizer(analyzer="char_wb", ngram_range=(2, 4), sublinear_tf=True).fit_transform(texts)
    vectors = data.encoder.embed(texts)["ngrams"]
    np.testing.assert_allclose(vectors @ vectors.T, (exact @ exact.T).toarray(), atol=3 / 512**0.5)
    later = data.with_codes({"new": "Serum sodium", "other": "Zolpidem"})
    np.testing.assert_array_equal(later.sources["ngrams"].loc["new"], data.sources["ngrams"].loc["01"])
    assert vectors.dtype == np.float32 and later.vocabulary is data.vocabulary


def test_an_encoder_survives_pickle_and_json():
    encoder = build().encoder
    assert pickle.loads(pickle.dumps(encoder)) == encoder
    assert Encoder.from_description(json.loads(json.dumps(encoder.describe()))) == encoder


def test_no_code_without_a_name_is_lost():
    with pytest.warns(InputWarning) as caught:
        data = build(NAMES | {"01": "", "sodium": None}, sources={"ward": WARD})
    assert list(data.codes) == ["01", "1", "NA", "sodium", "extra"]
    assert list(data.sources["ngrams"].index) == ["1", "NA", "sodium"]
    assert "('01', 'extra')" in str(caught[0].message) and "('sodium')" in str(caught[1].message)


def test_a_new_release_sends_retired_concepts_back_to_review():
    prior = pd.DataFrame({"code": ["NA"], "cluster": ["7"], "probability": [0.0]})
    data = build(anchors=pd.Series({"01": "007", "1": "7"}), prior=prior)
    with pytest.warns(InputWarning) as caught:
        later = data.replace(vocabulary=CONCEPTS[CONCEPTS["concept"] != "7"])
    assert "1 code back to review" in str(caught[0].message) and "1 -> 7" in str(caught[0].message)
    assert later.anchors.to_dict() == {"01": "007"} and later.prior.empty and len(data.anchors) == 2


def test_replace_and_subset_keep_the_vocabulary_and_follow_the_names():
    data = build()
    renamed = data.replace(features=pd.Series(NAMES | {"1": "Serum sodium"}))
    np.testing.assert_array_equal(renamed.sources["ngrams"].loc["1"], data.sources["ngrams"].loc["01"])
    for other in (renamed, data.subset(["1"])):
        assert other.vocabulary is data.vocabulary and other.encoder is data.encoder


def test_categories_bind_only_when_both_sides_have_them():
    anchors = pd.Series({"01": "8", "NA": "8"})
    assert len(build(categorised("x", "y", "z"), CONCEPTS[["concept", "name"]], anchors=anchors).anchors) == 2
    assert len(build(anchors=anchors).anchors) == 2
    with pytest.raises(InputError, match=r"'01' \(lab\) is mapped to '8' \(drug\)"):
        build(categorised("lab", "lab", "drug"), anchors=anchors)
    with pytest.raises(InputError, match=r"no concept has the category 'Labs'.*'lab', 'drug'"):
        build(categorised("Labs", "lab", "drug"))


@pytest.mark.filterwarnings("ignore::smile_pyro.InputWarning")
@pytest.mark.parametrize("vocabulary", [CONCEPTS, None])
def test_a_folder_and_an_archive_give_the_study_back(tmp_path, vocabulary):
    parents = None if vocabulary is None else pd.DataFrame({"concept": ["7", "7"], "parent": ["007", "gone"]})
    data = build(NAMES, vocabulary, parents=parents, sources={"ward": WARD}, anchors=pd.Series({"01": "007"}))
    data = data.subset(["01", "NA", "extra"])
    write_study(data, tmp_path)
    for other in (read_study(tmp_path), unpack_dataset(pack_dataset(data))):
        assert other.encoder == data.encoder and other.anchors.equals(data.anchors)
        assert list(other.sources) == ["ngrams", "ward"] and other.features.equals(data.features)
        for name, table in data.sources.items():
            np.testing.assert_array_equal(other.sources[name], table)
        for name in () if vocabulary is None else ("concepts", "names", "parents"):
            pd.testing.assert_frame_equal(getattr(other.vocabulary, name), getattr(data.vocabulary, name))
    assert vocabulary is None or "1 row that join" in data.notes[0]


def test_descriptions_are_embedded_only_where_a_folder_has_no_sources(tmp_path):
    (tmp_path / "features.csv").write_text("code,description\n01,fever\nextra,cough\n")
    assert list(read_study(tmp_path, text_model=None).sources) == ["ngrams"]
    write_study(Dataset({"ward": WARD}, features=tmp_path / "features.csv"), tmp_path, overwrite=True)
    assert list(read_study(tmp_path).sources) == ["ward"]
    with pytest.warns(InputWarning, match="text model was not used"):
        read_study(tmp_path, text_model="some/model")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": {"a": ""}}, "holds no names"),
        ({"sources": {"ngrams": WARD}}, "Rename yours"),
        ({"vocabulary": ["a"]}, "of type list"),
        ({"anchor": None}, "no table 'anchor'"),
        ({"text_model": 3}, "a folder or None"),
        ({"vocabulary": None, "parents": CONCEPTS}, "Give the vocabulary too"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        build(**options)
