"""The rank, and whether the factor model holds, where there are few codes."""

import numpy as np
import pandas as pd
import pytest
import torch

import smile_pyro as smile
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


@pytest.mark.parametrize("seed", [101, 102])
def test_axes_too_weak_for_one_source_do_not_rule_the_factor_model_out(seed):
    model = chosen(smile.simulate(num_codes=150, num_clusters=15, rank=6, seed=seed).data)
    assert model.learn_loadings and 4 <= model.rank <= 8
