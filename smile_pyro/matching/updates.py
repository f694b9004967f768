"""Take a few decisions on a vocabulary's mappings into an earlier fit, without fitting it all again.

Decisions move the matcher's weights, and the evidence of the codes that are worded like a decided one. They
hardly move the space.
"""

from dataclasses import fields, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions.conjugate import unit
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.start.concepts import named_centers
from smile_pyro.inference.start.earlier import decided, inherit
from smile_pyro.inference.start.settings import with_matcher
from smile_pyro.matching.matched import Matching
from smile_pyro.matching.matcher import Matcher
from smile_pyro.matching.names.matches import Earlier, Matches, feature_names
from smile_pyro.models import Mixture, SmileModel
from smile_pyro.models.prior import ClusterPrior

_MOST_DECISIONS = 150  # since the last full fit
_NEAREST = 8  # clusters that a code's list needs until the matcher replaces it with its candidates


def is_small_review(old: Dataset, data: Dataset, at_full_fit: int) -> bool:
    """Whether two studies with a vocabulary differ only by a few further decisions, or by rejections."""
    if old.vocabulary is None or data.vocabulary is None or data.encoder != old.encoder:
        return False
    pairs = [
        (getattr(old, name), getattr(data, name)) for name in ("features", "candidates", "similar", "related")
    ]
    pairs += [
        (getattr(old.vocabulary, name), getattr(data.vocabulary, name))
        for name in ("concepts", "names", "parents")
    ]
    pairs += [(table, data.sources.get(name)) for name, table in old.sources.items()]
    soft = [each.prior[each.prior["probability"] > 0].reset_index(drop=True) for each in (old, data)]
    return (
        decided(old) <= decided(data) <= at_full_fit + _MOST_DECISIONS
        and data.anchors.reindex(old.anchors.index).equals(old.anchors)
        and list(old.sources) == list(data.sources)
        and all(before is now or before.equals(now) for before, now in (*pairs, soft))
    )


def earlier_matches(matching: Matching | None) -> Earlier | None:
    """The matches that a fitted matcher judged. None if an older release computed them."""
    if matching is None:
        return None
    cases, data = matching.model.cases, matching.model.data
    dataset = data.dataset
    assert dataset.vocabulary is not None and dataset.encoder is not None
    names = feature_names(dataset.encoder.text_model is not None)
    if not cases.features.keys() >= set(names):
        return None
    codes = dataset.codes[cases.codes.cpu().numpy()]
    order, valid = codes.argsort(), cases.valid.cpu().numpy()
    candidates = dataset.vocabulary.concepts.index.get_indexer(data.prior.names)[cases.clusters.cpu().numpy()]
    features = {name: cases.features[name].cpu().numpy()[order].astype(np.float32) for name in names}
    matches = Matches(codes[order], (candidates * valid)[order], valid[order], features, {}, matching.study)
    return Earlier(matches, dataset.anchors.index, pd.Index(dataset.unmatched["code"]))


def with_decisions(
    earlier: Posterior, model: SmileModel, dataset: Dataset, tables: Dataset, concepts: pd.Series
) -> Posterior | None:
    """The earlier posterior with the new anchors, and a centre for each concept that has joined a list.

    None if the generative model is another, or is one whose sites would move with the anchors.

    Parameters
    ----------
    dataset, tables : Dataset
        As it was given, and with the supervision that it implies.
    concepts : Series
        The category of each concept that is on some list now.
    """
    before, old = earlier.specification, earlier.prior
    is_fixed = model.num_clusters is not None
    model = with_matcher(inherit(model, earlier), earlier.data, Matcher(), Matcher())
    counts = {"num_clusters": before.num_clusters, "new_clusters": before.new_clusters}
    if any(getattr(model, name) not in (None, count) for name, count in counts.items()):
        return None
    model = model.filled_in(earlier.data.defaults).replace(**counts)
    plain = model.mixture == Mixture() and not (model.learn_loadings or model.likelihoods or model.priors)
    if not (
        plain and earlier.converged and model.matcher and model.replace(matcher=before.matcher) == before
    ):
        return None

    known = pd.Series(old.cluster_category[: old.num_anchored].cpu().numpy(), old.names[: old.num_anchored])
    like = earlier.values["centers"][:0]
    prior = ClusterPrior.from_dataset(
        tables, like, pd.concat([known, concepts.drop(known.index, errors="ignore")])
    )
    found = old.cluster_category[old.anchor.new_tensor(prior.names.get_indexer(old.names)) < 0]
    prior = prior.with_new_clusters(found)
    if prior.needed.any() or (is_fixed and model.num_clusters != len(prior)):
        return None
    place = old.anchor.new_tensor(old.names.get_indexer(prior.names))
    named = named_centers(earlier, prior.names[(place < 0).cpu().numpy()])

    def carried(per_cluster: Tensor, added: Tensor, rows: Tensor = place) -> Tensor:
        return per_cluster[rows].index_put((rows < 0,), added)

    assert old.concepts is not None and earlier.directions is not None
    centers, points = carried(earlier.values["centers"], unit(named)), earlier.directions
    prior = replace(prior, concepts=carried(old.concepts, named, place[: prior.num_anchored]))
    top = _NEAREST + int(prior.excluded[0].bincount(minlength=1).max())  # the nearest may be ruled out
    posterior = replace(
        Posterior(**{each.name: getattr(earlier, each.name) for each in fields(Posterior)}),
        specification=model.replace(num_clusters=len(prior), new_clusters=before.new_clusters),
        data=replace(earlier.data, dataset=dataset, prior=prior.shortlisted(points, centers, top)),
        values=earlier.values | {"centers": centers, "embeddings": points},
        scales=earlier.scales
        | {"centers": carried(earlier.scales["centers"], named.norm(dim=1).clamp(min=1).rsqrt())},
        terms=None,
    )
    with torch.no_grad():
        return replace(posterior, label_logits=posterior.mixture().labels_given(points).logits)
