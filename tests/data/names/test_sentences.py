"""The text model and its cache, with a stand-in for the library whose vectors are known."""

import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from smile_pyro import Dataset, InputError, InputWarning, embed_text
from smile_pyro.data.names import sentences
from smile_pyro.data.names.cache import VectorCache
from smile_pyro.data.packing import pack_dataset, unpack_dataset


@pytest.fixture
def library(monkeypatch, tmp_path):
    state = SimpleNamespace(loads=[], texts=[], prompts={}, height=4.0)

    def encode(texts, prompt=""):
        if "interrupt here" in texts:
            raise KeyboardInterrupt
        state.texts += [text for text in texts if text != sentences._PROBE]
        return np.array([[len(prompt + text), state.height] for text in texts])

    def load(name, device=None):
        if name == "absent":
            raise OSError("no connection")
        state.loads.append((name, device))
        return SimpleNamespace(encode=encode, prompts=state.prompts)

    monkeypatch.setitem(sys.modules, "sentence_transformers", SimpleNamespace(SentenceTransformer=load))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setenv("SMILE_PYRO_CACHE", str(tmp_path / "cache"))
    yield state
    sentences._load.cache_clear()


def encode(texts, model="model"):
    """As a new process would."""
    sentences._load.cache_clear()
    return sentences.encode(texts, model, None, True)


def test_a_study_encodes_local_names_alone_and_each_once(library):
    concepts = pd.DataFrame({"concept": ["1"], "name": ["influenza"]})
    data = Dataset.from_names({"a": "flu", "b": "flu"}, concepts, device="cpu")
    assert library.texts == ["flu"] and library.loads == [(sentences.DEFAULT_MODEL, "cpu")]
    np.testing.assert_allclose(data.sources["text"], [[0.6, 0.8]] * 2)
    assert data.encoder.encode([]).shape == (0, 2)
    sentences._load.cache_clear()
    np.testing.assert_allclose(embed_text({"a": "flu"}, model=sentences.DEFAULT_MODEL), [[0.6, 0.8]])
    assert len(library.loads) == 1


def test_an_interrupted_run_resumes(library, monkeypatch):
    monkeypatch.setattr(sentences, "_BATCH", 2)
    with pytest.raises(KeyboardInterrupt):
        encode(["ccc", "interrupt here", "a", "bb"])
    np.testing.assert_allclose(encode(["ccc", "a", "bb"])[0], [0.6, 0.8])
    assert library.texts == ["a", "bb", "ccc"]


def test_vectors_of_two_versions_of_a_model_are_never_mixed(library):
    data = Dataset.from_names({"a": "flu"}, text_model="model")
    library.height = 0.0
    np.testing.assert_allclose(encode(["flu", "new"]), [[1, 0], [1, 0]])
    with pytest.raises(InputError, match="does not give the vectors"):
        data.with_codes({"b": "cold"})


def test_a_folder_is_cached_until_it_changes(library, tmp_path):
    (folder := tmp_path / "mine").mkdir()
    for weights, loads in (("a", 1), (None, 1), ("bb", 2)):
        if weights:
            (folder / "weights").write_text(weights)
        encode(["flu"], str(folder))
        assert len(library.loads) == loads


def test_a_folder_of_the_hubs_cache_is_saved_by_name(library, tmp_path):
    (folder := tmp_path / "models--org--name/snapshots/abc").mkdir(parents=True)
    assert Dataset.from_names({"a": "flu"}, text_model=folder).encoder.describe()["text_model"] == "org/name"


@pytest.mark.parametrize(
    ("model", "prompts", "prompt"),
    [("intfloat/e5-small-v2", {"query": ""}, "query: "), ("base5", {}, ""), ("x", {"query": "q: "}, "q: ")],
)
def test_prompts(library, model, prompts, prompt):
    library.prompts.update(prompts)
    length, height = encode(["flu"], model)[0]
    assert 4 * length / height == pytest.approx(len(prompt) + 3)


def test_failures_name_the_way_out(library):
    with pytest.raises(InputError, match=r"text_model=FOLDER.*text_model=None.*no connection"):
        encode(["flu"], "absent")
    with pytest.raises(InputError, match="device 'nonsense'"):
        embed_text({"a": "flu"}, model="model", device="nonsense")


def test_a_damaged_cache_is_reported_and_passed_over(library):
    encode(["flu"])
    VectorCache("model").path.write_bytes(b"not a database" * 20)
    with pytest.warns(InputWarning, match="SMILE_PYRO_CACHE") as caught:
        np.testing.assert_allclose(encode(["flu"]), [[0.6, 0.8]])
    assert len(caught) == 1


def test_several_writers_share_a_cache(library):
    def write(number):
        VectorCache("model").put([str(number), "both"], np.full((2, 3), number))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(16)))
    found = VectorCache("model").get([str(number) for number in range(17)])
    assert {text: vector[0] for text, vector in found.items()} == {str(n): n for n in range(16)}


def test_the_guard_asks_the_model_and_not_its_cache(library):
    data = Dataset.from_names({"a": "flu"}, text_model="model")
    library.height = 0.0
    with pytest.raises(InputError, match="does not give the vectors"):
        data.with_codes({"b": "cold"})


def test_a_study_keeps_its_revision_and_loads_it_without_the_network(library, tmp_path, monkeypatch):
    def download(revision):
        folder = tmp_path / "hub/models--org--name"
        for name in (f"snapshots/{revision}/config.json", f"snapshots/{revision}/modules.json", "refs/main"):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(revision)

    def load(name):
        if name == "org/name":
            library.loads.append("network")
            download(name := "1" * 40)
        return SimpleNamespace(encode=lambda texts: np.array([[4.0, int(name[-1])]] * len(texts)))

    monkeypatch.setattr(sys.modules["sentence_transformers"], "SentenceTransformer", load)
    data = unpack_dataset(pack_dataset(Dataset.from_names({"a": "flu"}, text_model="org/name")))
    download("3" * 40)
    np.testing.assert_allclose(encode(["flu"], "org/name"), [[0.8, 0.6]])
    np.testing.assert_allclose(data.with_codes({"b": "cold"}).sources["text"], data.sources["text"])
    assert library.loads == ["network"] and data.encoder.using(text_model="other").revision is None


def test_mean_pooling_and_cut_names_are_told(library, tmp_path, monkeypatch):
    model = SimpleNamespace(
        encode=lambda texts: np.ones((len(texts), 2)),
        tokenizer=lambda text, verbose: {"input_ids": text.split()},
        max_seq_length=3,
    )
    monkeypatch.setattr(sys.modules["sentence_transformers"], "SentenceTransformer", lambda name: model)
    (tmp_path / "bert").mkdir()
    (tmp_path / "bert/config.json").write_text("{}")
    with pytest.warns(InputWarning) as caught:
        encode(["one two three", "one two three four"], str(tmp_path / "bert"))
    cut, pooled = (str(each.message) for each in caught)
    assert "cuts 1 name ('one two three four')" in cut and "mean pooling" in pooled
