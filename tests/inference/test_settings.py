"""The settings that a default fit chooses where codes are few, or clusters crowded."""

import numpy as np
import pandas as pd
import pytest
import torch

import smile_pyro as smile
from smile_pyro.evaluation.metrics import ami
from smile_pyro.inference.start.folds import Folds
from smile_pyro.inference.start.settings import choose_settings
from smile_pyro.models.observations import observe


def chosen(data):
    folds = Folds(observe(data, torch.zeros(0), normalize=True, center=True))
    return choose_settings(smile.SmileModel(), folds, smile.Matcher())


@pytest.mark.parametrize("repeated", [0, 10])
def test_fewer_rows_than_columns_do_not_make_the_rank_the_number_of_rows(repeated):
    """As in real embeddings, the variance falls steadily from one direction to the next."""
    rng, clusters = np.random.default_rng(0), np.arange(30) % 10
    rows = (rng.normal(size=(10, 400))[clusters] + rng.normal(size=(30, 400))) / np.arange(1, 401)
    rows = rows @ rng.normal(size=(400, 400))
    rows[30 - repeated :] = rows[20 - repeated : 20]
    codes = [f"code{number}" for number in range(30)]
    anchors = pd.Series(clusters.astype(str), codes)[:15]
    model = chosen(smile.Dataset({"text": pd.DataFrame(rows, codes)}, anchors=anchors))
    assert model.rank <= 30 / 3 and not model.learn_loadings


@pytest.mark.parametrize("seed", [101, 102, 107])
def test_axes_too_weak_for_one_source_do_not_rule_the_factor_model_out(seed):
    model = chosen(smile.simulate(num_codes=150, num_clusters=15, rank=6, seed=seed).data)
    assert model.learn_loadings and 4 <= model.rank <= 8


def test_a_mean_that_alone_stands_above_one_sources_noise_does_not_set_the_rank():
    data = smile.simulate(num_codes=100, num_clusters=10, rank=6, pair_share=0).data
    assert chosen(smile.Dataset(data.sources)).rank in (5, 6, 7)


@pytest.mark.parametrize("rows", [3, 5])
def test_a_source_with_fewer_rows_than_the_rank_does_not_stop_a_default_fit(rows):
    size = {"num_codes": 300, "num_clusters": 10, "concentration": 400}
    data, truth = smile.simulate(**size, from_model=True, noise=1, pair_share=0, anchored_share=0)
    sources = dict(data.sources) | {"source3": data.sources["source3"].head(rows)}
    result = smile.fit(smile.Dataset(sources), smile.SmileModel(num_clusters=10))
    assert "noise/source3" in result.settings["held"] and ami(result.clusters, truth.clusters) > 0.9


def test_new_concepts_in_a_crowded_space_are_not_mapped_to_known_ones_with_confidence():
    data, truth = smile.simulate(num_codes=300, num_clusters=20, withheld_share=0.3)
    result = smile.fit(data)
    sure = result.mapping().query("probability >= 0.9")
    assert len(result.centers) >= 20 and len(sure) >= 10
    assert (sure["cluster"] == truth.clusters[sure.index]).mean() >= 0.9


@pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")
@pytest.mark.parametrize("guide", ["map", "meanfield"])
def test_the_noise_of_such_a_source_does_not_vanish(guide, reloaded):
    size = {"num_codes": 300, "num_clusters": 15, "anchored_share": 0, "uniform_prior": False}
    sources = dict(smile.simulate(**size, from_model=True, noise=1).data.sources)
    data = smile.Dataset(sources | {"source3": sources["source3"].head(5)})
    values = reloaded(smile.fit(data, guide=guide, max_rounds=2))._estimate.values
    assert values["noise/source3"] >= values["noise/source1"] > 0
