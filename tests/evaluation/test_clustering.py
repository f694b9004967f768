import numpy as np
import pandas as pd
import pytest

from smile_pyro import InputError
from smile_pyro.evaluation.clustering import choose_num_clusters, cluster_centers, cluster_embeddings

# The categories lie on top of each other: only the labels keep them apart.
AXIS = np.repeat([*range(3), *range(13), 0], [8] * 16 + [1])
CATEGORY = pd.Series(["drug"] * 24 + ["lab"] * 104 + ["other"]).rename(str)
VECTORS = pd.DataFrame(np.eye(13)[AXIS] + np.random.default_rng(0).normal(0, 0.03, (129, 13)), CATEGORY.index)
COUNTS = {"drug": 3, "lab": 13, "other": 1}


@pytest.mark.parametrize("method", ["kmeans", "hierarchical"])
def test_planted_clusters_are_found_within_categories(method):
    clusters = cluster_embeddings(VECTORS, COUNTS, categories=CATEGORY, method=method)
    np.testing.assert_array_equal(pd.factorize(clusters)[0], np.arange(129) // 8)
    together = cluster_embeddings(VECTORS, 13, method=method)
    np.testing.assert_array_equal(pd.factorize(together)[0], AXIS)
    centers = cluster_centers(VECTORS, together)
    np.testing.assert_allclose(centers.loc[together], np.eye(13)[AXIS], atol=0.05)
    np.testing.assert_allclose(np.linalg.norm(centers, axis=1), 1)


def test_the_silhouette_finds_the_planted_numbers():
    assert choose_num_clusters(VECTORS, categories=CATEGORY).to_dict() == COUNTS
    assert choose_num_clusters(VECTORS, counts=[2, 12, 500]).to_dict() == {"": 12}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_clusters": 130}, "from 1 to 129"),
        ({"num_clusters": 3, "method": "ward"}, "hierarchical"),
        ({"num_clusters": 3, "categories": CATEGORY}, "each of the categories"),
        ({"num_clusters": {"drug": 3}, "categories": CATEGORY}, "'lab'"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(InputError, match=message):
        cluster_embeddings(VECTORS, **options)


def test_anchors_keep_the_silhouette_from_merging_known_clusters():
    # Two distant families of four tight clusters each.
    labels = np.arange(160) % 8
    places = np.column_stack([1000 * (labels // 4), labels % 4])
    embeddings = pd.DataFrame(places + np.random.default_rng(0).normal(0, 0.05, places.shape)).rename(str)
    anchors = pd.Series(labels, embeddings.index)[labels < 5]
    assert choose_num_clusters(embeddings).tolist() == [2]
    assert choose_num_clusters(embeddings, anchors=anchors).tolist() == [8]
    with pytest.raises(InputError, match="at least 5"):
        choose_num_clusters(embeddings, anchors=anchors, counts=[2, 3])
