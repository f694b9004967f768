"""The spectrum in fewer columns and components, against SciPy's on the whole matrices."""

import numpy as np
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


def test_the_leading_components_hold_nearly_all_of_the_leading_axes(monkeypatch):
    monkeypatch.setattr(moments, "MOST_AXES", 3)
    data = observed(600, 20)
    noise = spectral.noise_covariance(data, spectral.within_covariance(data, data.prior.anchor), 0.3)
    spectrum = moments.Moments(data).spectrum(noise)
    assert len(spectrum.ratios) == 9
    assert_is_scipys(spectrum, spectral.total_covariance(data), 3, 0.05)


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
