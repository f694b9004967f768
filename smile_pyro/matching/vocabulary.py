"""A vocabulary's concepts as anchored clusters. Only those that are near some local code enter the model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from smile_pyro.data.dataset import Dataset
from smile_pyro.matching.cases import MATCHED, OPEN, UNMATCHED, Cases
from smile_pyro.matching.names.matches import Earlier, Matches, match_names
from smile_pyro.models import Observations
from smile_pyro.models.prior import ClusterPrior, categories

_NEW = "\x1f"  # marks a new code, which may have the name of a fitted one


def match(fitted: Dataset, new: Dataset | None = None, earlier: Earlier | None = None) -> Matches:
    """The candidate concepts of a study's codes, or of `new` codes that are judged against the study."""
    assert fitted.vocabulary is not None and fitted.encoder is not None
    asked, features = fitted if new is None else new, fitted.features.sort_index()
    if new is not None:
        features = pd.concat([features, new.features.rename(_NEW.__add__)])
    texts = features["description"].mask(features["description"] == "", features.index.str.removeprefix(_NEW))
    named = _named_concepts(asked, fitted).sort_values(["probability", "cluster"], ascending=False)
    matches = match_names(
        texts.iloc[: len(fitted)],
        fitted.vocabulary,
        fitted.anchors.sort_index(),
        fitted.encoder.encode if fitted.encoder.text_model else None,
        categories=features["category"],
        units=features.get("unit"),
        unmatched=sorted(fitted.unmatched["code"]),
        new=None if new is None else texts.iloc[len(fitted) :],
        extra=pd.DataFrame(
            {"code": ("" if new is None else _NEW) + named["code"], "concept": named["cluster"]}
        ),
        earlier=earlier,
    )
    return matches if new is None else replace(matches, codes=new.codes)


def _named_concepts(asked: Dataset, fitted: Dataset) -> pd.DataFrame:
    """The rows of the prior table that give a concept some probability."""
    assert fitted.vocabulary is not None
    is_concept = fitted.vocabulary.concepts.index.get_indexer(asked.prior["cluster"]) >= 0
    return asked.prior[is_concept & (asked.prior["probability"] > 0)]


def listed_concepts(matches: Matches, data: Dataset) -> pd.Series:
    """The concepts on some code's list or in its prior, each with the first such code's category."""
    assert data.vocabulary is not None
    concepts, first = np.unique(matches.candidates[matches.valid], return_index=True)
    codes = matches.codes[matches.valid.nonzero()[0][first]]
    given = _named_concepts(data, data)
    category = categories(data).get_indexer(data.features["category"][codes.append(pd.Index(given["code"]))])
    listed = pd.Series(category, data.vocabulary.concepts.index[concepts].append(pd.Index(given["cluster"])))
    return listed[~listed.index.duplicated()]


def as_cases(matches: Matches, data: Observations, prior: ClusterPrior) -> Cases:
    """The matches as tensors, in the numbering of `prior`."""
    assert data.dataset.vocabulary is not None
    codes = prior.anchor.new_tensor(data.dataset.codes.get_indexer(matches.codes))
    valid = prior.anchor.new_tensor(matches.valid).bool()
    clusters = prior.names.get_indexer(data.dataset.vocabulary.concepts.index)[matches.candidates]
    kind = torch.where(prior.anchor[codes] >= 0, MATCHED, OPEN)
    kind = kind if prior.unmatched is None else kind.masked_fill(prior.unmatched[codes], UNMATCHED)
    features = {name: data.tensor(each) for name, each in matches.features.items()}
    around = {name: data.tensor(each) for name, each in matches.surroundings.items()}
    return Cases.join([Cases(codes, kind, codes.new_tensor(clusters) * valid, valid, features, around)])
