"""The held-out anchors' losses, against brute force."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.functional import normalize

import smile_pyro as smile
from smile_pyro.inference.start import folds, spectral
from smile_pyro.models.observations import observe


@pytest.mark.parametrize("stride", [1, 3])
def test_an_anchor_is_mapped_against_every_few_clusters_and_those_of_its_fold(monkeypatch, stride):
    study = smile.simulate(num_codes=300, num_clusters=60, rank=4, num_sources=1, width=9, pair_share=0)
    data = observe(study.data, torch.zeros(0, dtype=torch.float64), normalize=True, center=True)
    anchor, (source,) = data.prior.anchor, data.sources.values()
    monkeypatch.setattr(spectral, "_ENOUGH_ANCHORS", int((anchor >= 0).sum()) // stride)
    monkeypatch.setattr(folds, "_best_loss", lambda margins: margins)
    dealt = folds.Folds(data)
    held, spectrum = dealt.single[0], dealt.spectrum(0, 0.6)
    points = normalize(source.vectors @ torch.linalg.solve(spectrum.noise, spectrum.axes[:, :3]))
    clusters = {*range(0, data.prior.num_anchored, stride), *anchor[held].tolist()}
    for code, margins in zip(held, dealt.losses(0.6, [3], 1)[0], strict=True):
        others = torch.arange(300) != code
        cosines = {
            k: points[code] @ normalize(points[others & (anchor == k)].sum(0), dim=0) for k in clusters
        }
        own = cosines.pop(int(anchor[code]))
        torch.testing.assert_close(margins, torch.stack(list(cosines.values())).topk(16).values - own)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_rank_that_would_fit_the_noise_of_a_small_study_is_not_chosen(seed):
    study = smile.simulate(num_codes=60, num_clusters=6, rank=6, seed=seed)
    settings = smile.fit(study.data, tolerance=0.1).settings
    assert settings["learn_loadings"] and settings["rank"] in (5, 6)


def test_a_given_rank_that_leaves_no_noise_is_refused():
    study = smile.simulate(num_codes=40, num_clusters=4, seed=2)
    with pytest.raises(smile.InputError, match=r"At rank 30, .* source2, source3 exactly"):
        smile.fit(study.data, smile.SmileModel(30, learn_loadings=True))


def test_repeated_rows_do_not_hide_that_a_rank_leaves_no_noise():
    rows = np.random.default_rng(0).normal(size=(3, 100))[[0, 1, 0, 1, 2]]
    anchors = pd.Series({"a": "x", "b": "y", "c": "x"})
    data = smile.Dataset({"text": pd.DataFrame(rows, list("abcde"))}, anchors=anchors)
    with pytest.raises(smile.InputError, match=r"At rank 4, .* text exactly"):
        smile.fit(data, smile.SmileModel(4, learn_loadings=True))
