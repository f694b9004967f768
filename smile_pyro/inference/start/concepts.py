"""Where a vocabulary's names put the centres of its concepts."""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from smile_pyro.distributions.factor import solve_by_factor
from smile_pyro.distributions.sparse import blocks
from smile_pyro.inference.directions import gaussian_directions
from smile_pyro.inference.posterior import Posterior

_MOST_NAMES = 4  # of a concept, that place its centre; the matcher's features read them all


def with_concepts(posterior: Posterior) -> Posterior:
    """In a study with a vocabulary, give each anchored cluster's centre a prior around its names."""
    if posterior.data.dataset.vocabulary is None:
        return posterior
    prior = posterior.prior
    return posterior.with_data(
        prior=replace(prior, concepts=named_centers(posterior, prior.names[: prior.num_anchored]))
    )


def named_centers(posterior: Posterior, concepts: pd.Index) -> Tensor:
    """The natural parameter that each concept's first few names give its centre; shape (concepts, rank)."""
    data, values = posterior.data, posterior.values
    vocabulary, encoder = data.dataset.vocabulary, data.dataset.encoder
    assert vocabulary is not None and encoder is not None and data.defaults.noise_covariance is not None
    names = (
        vocabulary.names[vocabulary.names["concept"].isin(concepts)]
        .groupby("concept", sort=False)
        .head(_MOST_NAMES)
    )
    owner = data.prior.anchor.new_tensor(concepts.get_indexer(names["concept"]))
    sums = data.tensor(0.0).repeat(len(concepts), data.rank)
    if not (
        sources := [name for name in encoder.sources if f"loadings/{name}" in values and name in data.sources]
    ):
        return sums
    loadings = torch.cat([values[f"loadings/{name}"] for name in sources])
    weights = solve_by_factor(data.noise_factor(data.defaults.noise_covariance, tuple(sources)), loadings)
    for block in blocks(len(names), len(loadings)):
        embedded = encoder.embed(names["name"].iloc[block])
        rows = torch.cat([data.tensor(embedded[name]) - data.sources[name].mean for name in sources], 1)
        numbers = torch.arange(len(rows), device=owner.device)
        directions = gaussian_directions([(numbers, rows @ weights, loadings.T @ weights)], len(rows))
        sums.index_add_(0, owner[block], directions)
    # A name counts as a member, whose scatter is that of a vector and of its noise together.
    return sums * (values["concentration"].mean() / 2 if "concentration" in values else data.rank)
