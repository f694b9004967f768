"""Past a width, a covariance holds each source's own block alone."""

import numpy as np
import pytest
import scipy.linalg
import torch

import smile_pyro as smile
from smile_pyro.inference.start import spectral
from smile_pyro.inference.start.moments import Moments
from smile_pyro.models.observations import observe


@pytest.fixture
def study(monkeypatch):
    monkeypatch.setattr("smile_pyro.models.observations._MOST_COLUMNS", 20)
    size = {"num_codes": 100, "num_clusters": 10, "rank": 3, "num_sources": 8, "width": [5, 7] * 4}
    drawn = {"coverage": 0.4, "pair_share": 0, "center_mean": 0, "loading_mean": 0, "withheld_share": 0.3}
    return smile.simulate(**size, **drawn, from_model=True, noise=0.3)


def test_the_leading_axes_are_scipys(study):
    data = observe(study.data, torch.zeros(0, dtype=torch.float64), normalize=True, center=True)
    noise = spectral.noise_covariance(data, spectral.within_covariance(data, data.prior.anchor), 0.5)
    assert noise.shape == (48, 7)
    table = np.zeros((100, 48))
    for name, source in data.sources.items():
        table[np.ix_(source.rows, data.spans[name])] = source.vectors / source.count**0.5
    expected = scipy.linalg.eigh(table.T @ table, data.block(noise, data.sources), eigvals_only=True)[::-1]
    found = Moments(data, 3).spectrum(noise)
    np.testing.assert_allclose(found.ratios[:3], expected[:3], rtol=1e-3)


def test_with_no_anchors_the_rank_and_the_space_share_one_spectrum(study):
    like = torch.zeros(0, dtype=torch.float64)
    data = observe(smile.Dataset(study.data.sources), like, normalize=True, center=True)
    noise = spectral.noise_covariance(data, spectral.within_covariance(data, data.prior.anchor), 1.0)
    moments = Moments(data)
    assert moments.spectrum(noise).ratios is moments.variances
    np.testing.assert_allclose(moments.spectrum(2 * noise).ratios, moments.variances / 2)


@pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")
@pytest.mark.parametrize("learned", [False, True])
def test_such_a_fit_maps_saves_and_assigns(study, reloaded, learned):
    data, truth = study
    result = reloaded(
        smile.fit(data, smile.SmileModel(3, 10, learn_loadings=learned), max_rounds=1, tolerance=0.01)
    )
    known = truth.clusters[result.mapping().index].loc[lambda each: each.isin(data.anchors)]
    for each in (result, result.assign(data.subset(known.index).sources)):
        assert (each.mapping()["cluster"][known.index] == known).mean() > 0.8
