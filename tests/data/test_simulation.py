import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orthogonal_procrustes
from scipy.special import ive
from sklearn.linear_model import LogisticRegression

from smile_pyro import InputError, simulate


@pytest.fixture(scope="module")
def paper():
    return simulate()


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def products(left, right, pairs):
    return (left.loc[pairs.code1].to_numpy() * right.loc[pairs.code2].to_numpy()).sum(1)


def test_vocabularies_are_the_papers():
    data, _ = simulate(num_sources=4, width=[8, 9, 10, 11], pair_share=0)
    spans = [(1, 1000), (1, 500), (301, 800), (501, 1000)]
    for source, (first, last), width in zip(data.sources.values(), spans, range(8, 12), strict=True):
        assert list(source.index) == list(data.codes[first - 1 : last])
        assert source.shape[1] == width
    assert data.similar.empty and data.related.empty


def test_mean_cosines_are_those_of_the_von_mises_fisher(paper):
    data, truth = paper
    cosine = (truth.embeddings.to_numpy() * truth.centers.loc[truth.clusters].to_numpy()).sum(1)
    assert cosine.mean() == pytest.approx(ive(3, 150) / ive(2, 150), abs=1e-3)
    rows = data.sources["source1"].to_numpy()
    np.testing.assert_allclose(np.linalg.norm(rows, axis=1), 1, atol=1e-5)
    direction = unit(truth.embeddings.to_numpy() @ truth.loadings["source1"].T)
    assert (rows * direction).sum(1).mean() == pytest.approx(ive(100, 60) / ive(99, 60), abs=6e-3)


@pytest.mark.parametrize(
    ("share", "positive", "negative"),
    [(0.01, 0.00375, 0.00625), (0.04, 0.015, 0.025), (0.06, 0.025, 0.035), (0.08, 0.035, 0.045)],
)
def test_pair_shares(share, positive, negative):
    data, _ = simulate(num_codes=200, width=10, pair_share=share)
    for pairs in (data.similar, data.related):
        assert (pairs.label == 1).sum() == pytest.approx(positive * 19900, abs=1)
        assert (pairs.label == 0).sum() == pytest.approx(negative * 19900, abs=1)


def test_negatives_are_the_closest_in_the_first_source():
    # These coefficients make a pair positive exactly when it lies within a cluster.
    data, truth = simulate(num_codes=100, num_clusters=5, similar_intercept=-999_900, similar_slope=1e6)
    source, labels = data.sources["source1"], truth.clusters.to_numpy()
    apart = np.triu(labels[:, None] != labels)
    found = np.sort(products(source, source, data.similar.query("label == 0")))
    np.testing.assert_allclose(
        found, np.sort((source @ source.T).to_numpy()[apart])[-len(found) :], atol=1e-6
    )


def test_svd_of_the_imputed_sources_is_moderately_accurate(paper):
    data, truth = paper
    full, *partial = data.sources.values()
    blocks = [full.to_numpy()]
    for source in partial:
        imputed = full @ orthogonal_procrustes(full.loc[source.index], source)[0]
        blocks.append(source.reindex(full.index).fillna(imputed).to_numpy())
    left, values, _ = np.linalg.svd(np.hstack(blocks), full_matrices=False)
    found, gram = unit(left[:, :6] * values[:6]), (truth.embeddings @ truth.embeddings.T).to_numpy()
    assert 0.55 < 1 / (1 + np.linalg.norm(found @ found.T - gram) / np.linalg.norm(gram)) < 0.68


def test_anchors_are_true_and_the_prior_tells_nothing_more(paper):
    data, truth = paper
    assert data.anchors.nunique() == 35
    assert data.anchors.to_dict() == truth.clusters[truth.clusters.isin(data.anchors)].to_dict()
    prior = data.prior.pivot(index="code", columns="cluster", values="probability")
    assert set(prior.index) == set(data.codes) - set(data.anchors.index)
    assert prior.shape[1] == 15 and not set(prior.columns) & set(truth.clusters)
    np.testing.assert_allclose(prior, 1 / 15)


def test_withheld_codes_leave_each_cluster_an_anchor():
    data, truth = simulate(width=6, pair_share=0, withheld_share=1)
    assert len(data.anchors) == data.anchors.nunique() == 35 and data.prior.empty
    data, truth = simulate(width=6, pair_share=0, withheld_share=0.25)
    assert len(data.anchors) / truth.clusters.isin(data.anchors).sum() == pytest.approx(0.76, abs=0.05)
    assert simulate(width=6, pair_share=0, uniform_prior=False).data.prior.empty


def test_regressions_recover_a_draw_from_the_model():
    matrix = np.array([[3.0, 1, 0], [1, -2, 0], [0, 0, 1]])
    data, truth = simulate(
        from_model=True,
        rank=3,
        width=20,
        noise=0.1,
        coverage=0.4,
        similar_intercept=-1,
        related_matrix=matrix,
    )
    source = data.sources["source2"]
    assert source.shape == (400, 20)
    residual = source.to_numpy() - truth.embeddings.loc[source.index].to_numpy() @ truth.loadings["source2"].T
    assert residual.std() == pytest.approx(truth.noise, rel=0.03)
    centers = truth.centers.loc[truth.clusters].set_axis(data.codes)
    for pairs, cosine, expected in (
        (data.similar, products(centers, centers, data.similar), [-1, 5]),
        (data.related, products(truth.embeddings @ matrix, truth.embeddings, data.related), [-0.125, 1]),
    ):
        fit = LogisticRegression(C=1e6).fit(cosine[:, None], pairs.label)
        np.testing.assert_allclose([fit.intercept_[0], fit.coef_[0, 0]], expected, atol=0.15)


def test_every_pair_can_be_drawn_once():
    data, _ = simulate(from_model=True, num_codes=30, num_clusters=3, pair_share=1)
    assert len({frozenset(pair) for pair in zip(data.similar.code1, data.similar.code2, strict=True)}) == 435


def test_a_large_draw_needs_no_array_of_all_pairs():
    data, _ = simulate(
        from_model=True, num_codes=100_000, width=6, num_similar=500, num_related=700, uniform_prior=False
    )
    assert (len(data), len(data.similar), len(data.related)) == (100_000, 500, 700)
    assert data.sources["source1"].to_numpy().dtype == np.float32


def test_seeds():
    first, again, other = (simulate(num_codes=60, num_clusters=4, seed=seed).data for seed in (1, 1, 2))
    fewer_pairs = simulate(num_codes=60, num_clusters=4, seed=1, pair_share=0.01).data
    pd.testing.assert_frame_equal(first.related, again.related)
    pd.testing.assert_frame_equal(first.sources["source3"], fewer_pairs.sources["source3"])
    assert not first.sources["source1"].equals(other.sources["source1"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 1}, "rank"),
        ({"width": 3}, "width"),
        ({"width": [10, 10]}, "2 entries"),
        ({"num_sources": 5}, "coverage"),
        ({"concentration": 0}, "concentration"),
        ({"anchored_share": 70}, "anchored_share"),
        ({"related_matrix": np.triu(np.ones((6, 6)))}, "symmetric"),
        ({"num_codes": 100_000}, "from_model"),
        ({"num_codes": 100_000, "from_model": True}, "num_similar"),
        ({"num_codes": 50, "pair_share": 1}, "Lower pair_share"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        simulate(**options)
