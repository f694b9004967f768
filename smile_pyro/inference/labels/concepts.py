"""A vocabulary's concepts as anchored clusters. Only those that are near some local code enter the model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions.sparse import blocks
from smile_pyro.inference.labels.directions import gaussian_directions
from smile_pyro.matching.names.matches import Matches, match_names
from smile_pyro.models import Observations
from smile_pyro.models.joint.bound import Values
from smile_pyro.models.joint.evidence import MATCHED, OPEN, UNMATCHED, Cases
from smile_pyro.models.prior import ClusterPrior
from smile_pyro.models.sources import NOISE_COVARIANCE

_NEW = "\x1f"  # marks a new code, which may have the name of a fitted one
_MOST_NAMES = 4  # of a concept, that place its centre; the neighbours' features read them all


def match(fitted: Dataset, new: Dataset | None = None) -> Matches:
    """The candidate concepts of a study's codes, or of `new` codes that are judged against the study."""
    assert fitted.vocabulary is not None and fitted.encoder is not None
    asked = fitted if new is None else new
    features = (
        fitted.features if new is None else pd.concat([fitted.features, new.features.rename(_NEW.__add__)])
    )
    codes = features.index[-len(asked) :]
    texts = features["description"].mask(features["description"] == "", features.index.str.removeprefix(_NEW))
    named = asked.prior[
        asked.prior["cluster"].isin(fitted.vocabulary.concepts.index) & (asked.prior["probability"] > 0)
    ]
    named = named.sort_values("probability", ascending=False, kind="stable")
    matches = match_names(
        texts.iloc[: len(fitted)],
        fitted.vocabulary,
        fitted.anchors,
        fitted.encoder.encode if fitted.encoder.text_model else None,
        categories=features["category"],
        units=features.get("unit"),
        unmatched=fitted.unmatched["code"].tolist(),
        new=None if new is None else texts.iloc[len(fitted) :],
        extra=pd.DataFrame(
            {"code": codes[asked.codes.get_indexer(named["code"])], "concept": named["cluster"].to_numpy()}
        ),
    )
    return matches if new is None else replace(matches, codes=new.codes)


def listed_concepts(matches: Matches, data: Dataset, category: Tensor) -> pd.Series:
    """The concepts on some code's list or in its prior, each with the category of the first such code."""
    assert data.vocabulary is not None
    rows = data.codes.get_indexer(matches.codes)[matches.valid.nonzero()[0]]
    concepts, first = np.unique(matches.candidates[matches.valid], return_index=True)
    given = data.prior[
        data.prior["cluster"].isin(data.vocabulary.concepts.index) & (data.prior["probability"] > 0)
    ]
    rows = np.concatenate([rows[first], data.codes.get_indexer(given["code"])])
    listed = pd.Series(
        category.cpu().numpy()[rows],
        data.vocabulary.concepts.index[concepts].append(pd.Index(given["cluster"])),
    )
    return listed[~listed.index.duplicated()]


def as_cases(matches: Matches, data: Observations, prior: ClusterPrior) -> Cases:
    """The matches as tensors, in the numbering of `prior`."""
    assert data.dataset.vocabulary is not None
    codes, valid = (
        prior.anchor.new_tensor(data.dataset.codes.get_indexer(matches.codes)),
        prior.anchor.new_tensor(matches.valid).bool(),
    )
    clusters = prior.names.get_indexer(data.dataset.vocabulary.concepts.index[matches.candidates.ravel()])
    kind = torch.where(prior.anchor[codes] >= 0, MATCHED, OPEN)
    kind = kind if prior.unmatched is None else kind.masked_fill(prior.unmatched[codes], UNMATCHED)
    features, around = (
        {name: data.tensor(each) for name, each in part.items()}
        for part in (matches.features, matches.surroundings)
    )
    cases = Cases(
        codes,
        kind,
        codes.new_tensor(clusters).view_as(valid) * valid,
        valid,
        features,
        around,
        data.tensor(valid) * 0,
    )
    return Cases.join([cases])


def name_sums(concepts: pd.Index, data: Observations, values: Values) -> Tensor:
    """For each concept, the sum of the directions of its first few names in the shared space."""
    vocabulary, encoder = data.dataset.vocabulary, data.dataset.encoder
    assert vocabulary is not None and encoder is not None
    names = (
        vocabulary.names[vocabulary.names["concept"].isin(concepts)]
        .groupby("concept", sort=False)
        .head(_MOST_NAMES)
    )
    owner = data.prior.anchor.new_tensor(concepts.get_indexer(names["concept"]))
    sums = data.tensor(0.0).repeat(len(concepts), data.rank)
    sources = [name for name in encoder.sources if f"loadings/{name}" in values and name in data.sources]
    if not sources:
        return sums
    loadings = torch.cat([values[f"loadings/{name}"] for name in sources])
    noise = values.get(NOISE_COVARIANCE)
    weights = (
        loadings * data.rank if noise is None else torch.linalg.solve(data.block(noise, sources), loadings)
    )
    for block in blocks(len(names), len(loadings)):
        embedded = {
            name: data.tensor(each) for name, each in encoder.embed(names["name"].iloc[block]).items()
        }
        rows = torch.cat([embedded[name] - data.sources[name].mean for name in sources], 1)
        numbers = torch.arange(len(rows), device=owner.device)
        sums.index_add_(
            0, owner[block], gaussian_directions([(numbers, rows @ weights, loadings.T @ weights)], len(rows))
        )
    return sums
