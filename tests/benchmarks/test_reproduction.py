"""The quick mode of the scripts that share code: those that reproduce the paper, and the index's."""

import importlib
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ortho_group

import smile_pyro as smile
from smile_pyro.distributions.search import CAN_INDEX
from smile_pyro.evaluation.splits import split

pytestmark = pytest.mark.slow


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module


def test_simulations_score_nine_methods_by_three_metrics(script, tmp_path):
    scores = script("simulations").main(["--quick", "--out", str(tmp_path)])
    assert scores["method"].nunique() == 9
    assert scores[["embeddings", "centers", "ami"]].stack().between(0.1, 1).all()
    # Every setting holds the base study, which is computed once.
    assert scores["setting"].nunique() == 2 and len(list((tmp_path / "tasks").iterdir())) == 6
    assert "| 4: pairs = 6% |" in (tmp_path / "tables.md").read_text() and (tmp_path / "figure.png").exists()


def test_baselines_see_the_same_study_without_its_pairs():
    paired, bare = (smile.simulate(num_codes=60, width=6, pair_share=share).data for share in (0.06, 0))
    assert all(paired.sources[name].equals(source) for name, source in bare.sources.items())
    assert paired.anchors.equals(bare.anchors)


def test_error_falls_with_overlap_at_about_the_stated_rate(script, tmp_path):
    theorems = script("theorems")
    scores = theorems.main(["--quick", "--out", str(tmp_path)])
    assert -1.3 < theorems.slope(scores["level"], scores["embeddings"]) < -0.7


def test_the_theorems_errors_ignore_a_rotation_and_the_names_of_clusters(script):
    data, truth = smile.simulate(num_codes=60, num_clusters=4, width=6, pair_share=0)
    turn, clusters = ortho_group.rvs(6, random_state=0), truth.clusters.str.upper()
    clusters.iloc[0] = clusters[clusters != clusters.iloc[0]].iloc[0]
    centers = (truth.centers @ turn).rename(str.upper)[::-1]
    result = SimpleNamespace(
        data=data, embeddings=truth.embeddings @ turn, centers=centers, clusters=clusters
    )
    expected = {"embeddings": 0, "centers": 0, "labels": 1 / 60}
    assert script("theorems").errors(result, truth) == pytest.approx(expected)


def test_good_candidates_help_a_fit_and_most_of_the_gain_survives_wrong_ones(script, tmp_path):
    scores = script("candidates").main(["--quick", "--out", str(tmp_path)])
    none, right, noisy = scores["ami"]
    assert right > none + 0.2
    assert noisy - none > (right - none) / 2


@pytest.mark.parametrize("alike", [False, True])
def test_the_stated_share_of_candidates_is_wrong(script, alike):
    data, truth = smile.simulate(num_codes=100, num_clusters=10, width=6, pair_share=0)
    pairs = script("candidates").propose(data, truth.clusters, 0.3, alike, 0)
    first, second = (truth.clusters[pairs[end]].to_numpy() for end in pairs)
    assert np.mean(first != second) == pytest.approx(0.3, abs=0.01) and not pairs.duplicated().any()


@pytest.fixture(scope="module")
def study():
    size = {"num_codes": 150, "num_clusters": 15, "rank": 4, "width": 6, "num_sources": 2}
    return smile.simulate(**size, anchored_share=1, center_mean=0, from_model=True, noise=0.2).data


def test_real_data_tables_of_a_study_folder(script, study, tmp_path):
    smile.write_study(study, tmp_path / "study")
    scores = script("real_data").main([str(tmp_path / "study"), "--quick", "--out", str(tmp_path)])
    areas, amis = (scores[scores["table"] == name] for name in ("random", "ami"))
    assert set(areas["row"]) == {"similar, training", "similar, test", "related, training", "related, test"}
    assert areas["method"].nunique() == 6 and areas["value"].between(0.55, 1).all()
    assert len(amis) == 9 and amis["value"].between(0.2, 1).all()


def test_random_negatives_are_unlisted_and_in_one_part_only(script, study):
    parts = split(study)
    tables = script("real_data").evaluation_pairs(study, parts, 0)
    drawn = pd.concat(
        tables["random", "related", part].query("label == 0").assign(part=part)
        for part in ("training", "validation", "test")
    )
    ends = [
        frozenset(pair) for table in (drawn, study.related) for pair in table[["code1", "code2"]].to_numpy()
    ]
    assert len(set(ends)) == len(ends)
    inside = drawn["code1"].isin(parts.training.anchors.index) & drawn["code2"].isin(
        parts.training.anchors.index
    )
    assert (inside == (drawn["part"] == "training")).all()


@pytest.mark.skipif(not CAN_INDEX, reason="the search is always exact here")
def test_the_index_is_compared_with_exact_search(script, monkeypatch):
    neighbors = script("neighbors")
    monkeypatch.setattr(neighbors.scale, "draw", partial(neighbors.scale.draw, width=32))
    monkeypatch.setattr(
        smile, "fit", partial(smile.fit, model=smile.SmileModel(32, calibration=True), tolerance=1)
    )
    exact, indexed = (row for _, row in neighbors.main(["200"]).iterrows())
    assert np.isnan(exact["recall at 1"]) and 0.9 < indexed["recall at 1"] <= 1
    assert indexed["top1"] == pytest.approx(exact["top1"], abs=0.1)
