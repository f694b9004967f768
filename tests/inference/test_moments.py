"""The spectrum in fewer columns and components, against SciPy's on the whole matrices."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import torch

import smile_pyro as smile
from smile_pyro.inference.start import moments, spectral
from smile_pyro.inference.start.folds import Folds
from smile_pyro.models.observations import observe


def observed(num_codes, width):
    study = smile.simulate(num_codes=num_codes, num_clusters=8, rank=3, width=width, pair_share=0)
    return observe(study.data, torch.zeros(0, dtype=torch.float64), normalize=True, center=True)


def drawn_with_a_quiet_signal(quiet):
    """Three of 40 columns tell the clusters apart, and vary less than the others, which fall off steadily."""
    rng, clusters, codes = np.random.default_rng(0), np.arange(600) % 60, [f"c{n}" for n in range(600)]
    rows = rng.normal(size=(600, 40)) * 0.85 ** np.arange(40)
    rows[:, :3] = quiet * (rng.normal(size=(60, 3))[clusters] + 0.2 * rng.normal(size=(600, 3)))
    data = smile.Dataset({"text": pd.DataFrame(rows, codes)}, anchors=pd.Series(clusters.astype(str), codes))
    return observe(data, torch.zeros(0, dtype=torch.float64), normalize=False, center=True)


def assert_is_scipys(spectrum, total, rank, tolerance):
    ratios, weights = scipy.linalg.eigh(total, spectrum.noise)
    axes, found = spectrum.noise.numpy() @ weights[:, -rank:], spectrum.axes[:, :rank].numpy()
    np.testing.assert_allclose(spectrum.ratios[:rank], ratios[::-1][:rank], rtol=tolerance)
    assert np.linalg.norm(found @ found.T - axes @ axes.T) < tolerance * np.linalg.norm(axes @ axes.T)


@pytest.mark.parametrize(("num_codes", "width", "columns"), [(200, 10, 30), (60, 80, 120), (60, 25, 75)])
def test_with_few_codes_or_few_columns_nothing_is_lost(num_codes, width, columns):
    folds = Folds(data := observed(num_codes, width))
    assert sum(each.width for each in folds.moments.narrow.sources.values()) == columns
    noise = spectral.noise_covariance(data, spectral.within_covariance(data, data.prior.anchor), 0.3)
    for spectrum in folds.moments.spectrum(noise), folds.spectrum(1, 0.3):
        assert_is_scipys(spectrum, spectral.total_covariance(data), 12, 1e-8)


@pytest.mark.parametrize(("quiet", "shrinkage"), [(1, 0.6), (0.3, 0.1), (0.03, 0.001)])
def test_the_components_that_a_fold_leaves_out_hold_no_signal(monkeypatch, quiet, shrinkage):
    monkeypatch.setattr(moments, "MOST_AXES", 3)
    data = drawn_with_a_quiet_signal(quiet)
    spectrum, total = Folds(data).spectrum(0, shrinkage), spectral.total_covariance(data)
    assert len(spectrum.ratios) < 40
    assert_is_scipys(spectrum, total, 3, 0.02)
    exact = scipy.linalg.eigh(total, spectrum.noise, eigvals_only=True)[::-1]
    lost = exact - np.pad(spectrum.ratios, (0, 40 - len(spectrum.ratios)))
    assert lost.min() > -1e-9 and lost.max() < 1


@pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")
def test_the_papers_model_fits_wide_sources_whose_scales_lie_far_apart():
    study = smile.simulate(num_codes=40, num_clusters=4, num_sources=2, width=100, pair_share=0)
    first, second = study.data.sources.values()
    data = study.data.replace(sources={"small": first, "large": 1e4 * second})
    result = smile.fit(data, smile.SmileModel.paper(4, 4, normalize=False), max_rounds=1, tolerance=0.1)
    np.testing.assert_allclose(np.linalg.norm(result.embeddings, axis=1), 1, atol=1e-4)


@pytest.mark.parametrize("rank", [2, 100])
def test_the_projection_is_numpys_whether_rows_or_axes_are_fewer(rank):
    data = observed(60, 40)
    noise = spectral.noise_covariance(data, spectral.within_covariance(data, data.prior.anchor), 0.3)
    loadings = np.random.default_rng(0).normal(size=(120, rank))
    for code, found in enumerate(spectral.project(data, torch.as_tensor(loadings), noise)):
        held = {name: each for name, each in data.sources.items() if code in each.rows}
        row = np.concatenate([each.vectors[each.rows == code][0] for each in held.values()])
        columns = np.concatenate([data.spans[name] for name in held])
        expected = np.linalg.solve(noise.numpy()[np.ix_(columns, columns)], row) @ loadings[columns]
        np.testing.assert_allclose(found, expected, rtol=1e-6)
