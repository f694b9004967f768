"""The script that fits the prior for matching names, and the table that it wrote."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from smile_pyro.matching.names.prior import name_prior

pytestmark = pytest.mark.slow


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("name_prior")


def write_study(folder, seed):
    """Thirty concepts, and fourteen codes that misspell one. Two of them have no match."""
    rng = np.random.default_rng(seed)
    names = [" ".join(map("".join, rng.choice(list("abcdefghiklmnoprstu"), (2, 6)))) for _ in range(32)]
    concepts = [f"c{row}" for row in range(30)] + ["", ""]
    table = pd.DataFrame({"concept": concepts, "name": names}).rename_axis("code")
    (folder / "answers").mkdir(parents=True)
    table[:30].to_csv(folder / "vocabulary.csv", index=False)
    table["name"][18:].str[:-1].rename("description").to_csv(folder / "features.csv")
    table["concept"][18:].to_csv(folder / "answers/mapping.csv")
    return folder


def test_a_prior_from_other_studies_maps_misspellings(script, tmp_path):
    scores = script.main([str(write_study(tmp_path / str(seed), seed)) for seed in range(3)])
    assert (scores.loc["whole", ["top1", "f1"]] > 0.9).all(axis=None)


@pytest.mark.parametrize("text_model", [False, True])
def test_the_packaged_prior_weighs_every_feature_by_the_stated_formula(script, tmp_path, text_model):
    def encode(texts):
        counts = np.array([[text.count(letter) for letter in "abcdefghiklmnoprstu"] for text in texts])
        return counts / np.linalg.norm(counts, axis=1, keepdims=True)

    task = script.pose(script.name_studies.read(write_study(tmp_path, 0)), encode if text_model else None)
    prior, found = name_prior(text_model), task.matches
    assert prior.index.equals(script.weights_of(task))
    mean = prior["mean"]
    p = softmax(sum(mean["which", name] * values for name, values in found.features.items()), axis=1)
    odds = mean["intercept", "intercept"] + mean["certainty", "certainty"] * (p**2).sum(1)
    odds += sum(mean["whether", name] * (p * values).sum(1) for name, values in found.features.items())
    odds += sum(mean["surroundings", name] * values for name, values in found.surroundings.items())
    which, whether = script.predict(task, mean.to_numpy())
    assert which == pytest.approx(p, abs=1e-4)
    assert whether == pytest.approx(odds, abs=1e-4)
    assert task.right[np.arange(12), p[:12].argmax(1)].all()
    assert expit(odds[:12]).min() > 0.5 > expit(odds[12:]).max()
