"""A `neighbors` component: a code whose description has the words of a cluster's name is likelier in it."""

from functools import partial

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
from sklearn.feature_extraction.text import TfidfVectorizer
from torch import Tensor

import smile_pyro as smile
from smile_pyro.models import Neighborhood, Observations


def overlap(data: Observations, codes: Tensor, clusters: Tensor) -> Tensor:
    """The share of each candidate's name that the code's description has. Rare words count for more."""
    words = TfidfVectorizer(binary=True, norm="l1")
    names = words.fit_transform(data.prior.names[: data.prior.num_anchored])
    said = words.transform(data.dataset.features["description"]) > 0
    rows = codes[:, None].expand_as(clusters).flatten().tolist()
    return data.tensor(said[rows].multiply(names[clusters.flatten().tolist()]).sum(1)).view(clusters.shape)


def shared_words(data: Observations, neighborhood: Neighborhood) -> tuple[Tensor, Tensor]:
    which, whether = smile.Neighbors()(data, neighborhood)
    codes, clusters = neighborhood.codes, neighborhood.clusters
    shared = (
        data.memo.get(("words", len(codes)), partial(overlap, data), codes, clusters) * neighborhood.valid
    )
    for_which = pyro.sample("words_which", dist.Normal(data.tensor(0.0), 5.0))
    for_whether = pyro.sample("words_whether", dist.Normal(data.tensor(0.0), 5.0))
    return which + for_which * shared, whether + for_whether * shared.amax(1)


model = smile.SmileModel(neighbors=shared_words)

if __name__ == "__main__":
    size = {"num_codes": 200, "num_clusters": 8, "rank": 3, "width": 12, "center_mean": 0, "pair_share": 0}
    data, truth = smile.simulate(**size, anchored_share=1, from_model=True, noise=0.7)
    # A description names the code's own cluster at odds of 1, and each other at odds of 1 / 20.
    own = pd.get_dummies(truth.clusters)
    named = np.random.default_rng(0).random(own.shape) < np.where(own, 1 / 2, 1 / 21)
    descriptions = pd.Series([" ".join(own.columns[row]) for row in named], own.index, name="description")
    data = data.replace(features=descriptions)
    result = smile.fit(data, model.replace(rank=3, num_clusters=8))
    print(f"A shared name adds {result.parameters['words_which']:.1f} to the log-odds; drawn with 3.0")
