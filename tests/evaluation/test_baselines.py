import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orth, subspace_angles
from sklearn.preprocessing import normalize

from smile_pyro import Dataset, InputError, simulate
from smile_pyro.evaluation.baselines import ajive, impute, slide, svd
from smile_pyro.evaluation.metrics import relative_accuracy
from smile_pyro.evaluation.structure import decompose


def dataset(*tables):
    return Dataset({f"s{i}": pd.DataFrame(table).rename(str) for i, table in enumerate(tables)})


def noise(*shapes):
    rng = np.random.default_rng(0)
    return [rng.normal(0.3, 1, shape) for shape in shapes]


def assert_same_space(found, expected):
    expected = normalize(expected)
    np.testing.assert_allclose(found @ found.T, expected @ expected.T, atol=1e-5)


@pytest.mark.parametrize("rows", [8, 40])
def test_svd_matches_numpy(rows):
    tables = noise((rows, 5), (rows, 7))
    left, values, _ = np.linalg.svd(np.hstack([normalize(table) for table in tables]))
    assert_same_space(svd(dataset(*tables), 3), left[:, :3] * values[:3])


def test_ajive_gives_the_leading_axes_of_the_summed_projections():
    tables = noise((40, 5), (40, 7), (40, 9))
    bases = [np.linalg.svd(view - view.mean(0))[0][:, :3] for view in map(normalize, tables)]
    assert_same_space(ajive(dataset(*tables), 3), np.linalg.eigh(sum(b @ b.T for b in bases))[1][:, -3:])


def test_slide_recovers_shared_partly_shared_and_individual_components():
    rng = np.random.default_rng(0)
    pattern = np.array([[1, 1, 0], [1, 1, 0], [1, 0, 1]], dtype=bool)
    scores = rng.normal(size=(150, 3)) * [3, 2, 2]
    views = [
        (scores * row) @ orth(rng.normal(size=(30, 3))).T + rng.normal(0, 0.2, (150, 30)) for row in pattern
    ]
    found = decompose(views, 5, seed=0)
    used = found.pattern.any(axis=0)
    assert sorted(found.pattern.T[used].tolist()) == sorted(pattern.T.tolist())
    np.testing.assert_allclose(found.scores.T @ found.scores, np.diag(used), atol=1e-8)
    assert subspace_angles(found.scores[:, used], scores - scores.mean(0)).max() < 0.15
    assert not found.loadings[~found.pattern.repeat(30, axis=0)].any()


@pytest.mark.parametrize("windows", [[(0, 60), (20, 40)], [(0, 30), (40, 60), (20, 50)]])
def test_imputation_restores_rotated_copies_with_or_without_a_complete_source(windows):
    latent, *frames = noise((60, 3), (5, 3), (8, 3), (4, 3))
    whole = [pd.DataFrame(normalize(latent) @ orth(frame).T) for frame in frames]
    data = dataset(*(table.iloc[slice(*window)] for table, window in zip(whole, windows, strict=False)))
    for found, expected in zip(impute(data, 3).values(), whole, strict=False):
        np.testing.assert_allclose(found, expected.rename(str).loc[data.codes], atol=1e-5)


def test_an_unpredictable_source_is_imputed_near_zero():
    first, second = noise((400, 3), (300, 20))
    assert np.linalg.norm(impute(dataset(first, second - 0.3), 3)["s1"][300:], axis=1).max() < 0.2


@pytest.mark.parametrize(("method", "expected"), [(svd, 0.61), (ajive, 0.52), (slide, 0.52)])
def test_accuracy_on_the_papers_simulation(method, expected):
    data, truth = simulate(pair_share=0)
    embeddings = method(data, 6)
    assert embeddings.index.equals(data.codes) and embeddings.shape == (1000, 6)
    np.testing.assert_allclose(np.linalg.norm(embeddings, axis=1), 1)
    assert relative_accuracy(embeddings, truth.embeddings) == pytest.approx(expected, abs=0.035)


@pytest.mark.parametrize("method", [svd, ajive, slide])
def test_a_rank_above_one_sources_width_works_and_one_above_all_is_refused(method):
    data = dataset(*noise((30, 3), (20, 4)))
    np.testing.assert_allclose(np.linalg.norm(method(data, 7), axis=1), 1)
    for rank in (0, 8, 2.5):
        with pytest.raises(InputError, match="from 1 to 7"):
            method(data, rank)


def test_sources_that_share_no_code_cannot_be_imputed():
    first, second = map(pd.DataFrame, noise((20, 3), (20, 3)))
    with pytest.raises(InputError, match="No chain"):
        svd(dataset(first[:10], second[10:]), 2)
