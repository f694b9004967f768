import numpy as np
import pandas as pd
import pytest
from scipy.linalg import sqrtm
from scipy.spatial.distance import cdist

from smile_pyro import InputError
from smile_pyro.evaluation import metrics


def vectors(width, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(6, width)), list("abcdef"))


def test_relative_accuracy_is_the_papers_formula_matched_by_code():
    estimate, truth = vectors(4), vectors(3, seed=1)
    error = np.linalg.norm(estimate @ estimate.T - truth @ truth.T) / np.linalg.norm(truth @ truth.T)
    assert metrics.relative_accuracy(estimate[::-1], truth) == pytest.approx(1 / (1 + error))
    rotation = np.linalg.qr(vectors(3).to_numpy()[:3])[0]
    assert metrics.relative_accuracy(truth @ rotation, truth) == pytest.approx(1)


def test_centres_are_paired_by_their_codes_and_a_missing_one_costs():
    true_centers = pd.DataFrame([[1, 0], [0.6, 0.8], [0, 1]], list("ABC"))
    truth = pd.Series(list("AABBCC"), list("abcdef"))
    centers = true_centers.rename({"A": "z", "B": "x", "C": "y"}).sort_index()
    found = pd.Series(list("zzxxxy"), truth.index)
    assert metrics.center_accuracy(centers, found, true_centers, truth) == pytest.approx(1)
    merged = metrics.center_accuracy(centers.drop("y"), found.replace("y", "z"), true_centers, truth)
    assert merged == pytest.approx(1 / (1 + np.sqrt((1 + 2 * 0.64) / (3 + 2 * 0.36 + 2 * 0.64))))


def test_ami_overall_and_by_category():
    truth = pd.Series(list("AABBCCDD"), list("abcdefgh"))
    found = pd.Series(list("1122" + "3434"), truth.index)[::-1]
    category = pd.Series(list("xxxxyyyy"), truth.index)
    assert metrics.ami(truth.str.lower()[::-1], truth) == pytest.approx(1)
    assert metrics.ami_by_category(found, truth, category).to_dict() == pytest.approx({"x": 1, "y": -0.5})


def test_cosine_plain_weighted_and_indefinite():
    table = vectors(3)
    pairs = pd.DataFrame({"code1": np.repeat(table.index, 6), "code2": np.tile(table.index, 6)})
    matrix = (table.T @ table).to_numpy()
    cases = [(None, table), (matrix, table @ sqrtm(matrix)), (np.diag([4, 1, -9]), table * [2, 1, 0])]
    for given, moved in cases:
        scores = metrics.cosine(table, pairs, related_matrix=given)
        np.testing.assert_allclose(scores, 1 - cdist(moved, moved, "cosine").ravel(), atol=1e-9)


def test_half_precision_embeddings_are_scored_in_single_precision():
    half, pairs = vectors(50).astype(np.float16), pd.DataFrame({"code1": list("abc"), "code2": list("def")})
    np.testing.assert_allclose(
        metrics.cosine(half, pairs), metrics.cosine(half.astype(float), pairs), atol=1e-6
    )


def test_auc_and_calibration_by_hand():
    assert metrics.auc([0.9, 0.5, 0.5, 0.1], [1, 1, 0, 0]) == 3.5 / 4
    assert metrics.calibration_error([1.0, 0.9, 0.25, 0.25], [1, 0, 1, 0]) == pytest.approx((0.9 + 0.5) / 4)


def test_rank_agreement_per_disease():
    angles = np.arange(5) / 2
    table = pd.DataFrame(np.c_[np.cos(angles), np.sin(angles)], list("abcde"))
    relevance = pd.DataFrame({"code1": list("aaaeeebb"), "code2": list("bcdbcdcd")})
    agreement = metrics.rank_agreement(table, relevance.assign(relevance=[90, 2, 1, 2, 3, 1, 7, 7]))
    assert agreement.to_dict() == pytest.approx({"a": 1, "e": -0.5, "b": np.nan}, nan_ok=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.relative_accuracy(vectors(3)[1:], vectors(3)), "estimate has no value.*'a'"),
        (lambda: metrics.relative_accuracy(np.eye(6), vectors(3)), "indexed by code"),
        (lambda: metrics.relative_accuracy(vectors(3), np.eye(6)), "indexed by code"),
        (lambda: metrics.auc([1, 2], [1, 1]), "both 0 and 1"),
        (lambda: metrics.auc([1, np.nan], [1, 0]), "scores.*row 2"),
        (lambda: metrics.auc([1], [1, 0]), "one value per row"),
        (lambda: metrics.calibration_error([90], [1]), r"\[0, 1\]"),
        (lambda: metrics.rank_agreement(vectors(3), vectors(3)), "columns"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
