"""Continue an earlier fit whose study or model has changed a little.

Its space, its found clusters and its held-out anchors are kept, and the rounds go on from its values.
"""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions import Membership, shards
from smile_pyro.inference.density import unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.labels.design import PAIRS
from smile_pyro.inference.labels.neighborhood import Reference, with_source_features
from smile_pyro.inference.start.clusters.counts import check_counts
from smile_pyro.inference.start.clusters.seeding import DOUBTFUL, cluster_centers
from smile_pyro.inference.start.earlier import inherit
from smile_pyro.inference.start.estimate import supervised
from smile_pyro.inference.start.outcomes import unanchored_cases, with_outcomes
from smile_pyro.inference.start.routes import DISCRIMINANT, route_of
from smile_pyro.inference.start.settings import choose_components
from smile_pyro.inference.start.statements import check_statements
from smile_pyro.models import Pairs, SmileModel
from smile_pyro.models.joint.bound import BoundModel
from smile_pyro.models.joint.evidence import UNMATCHED, Cases
from smile_pyro.models.prior import ClusterPrior, categories
from smile_pyro.models.sources import NOISE_COVARIANCE, OF_SOURCES

# Of the decided codes since the last full fit. Held-out anchors keep the neighbours that they had then, and
# past this the open codes have so many more that probabilities come out too high.
_GROWTH = 0.05
_OF_THE_SPACE = ("sources", "shrinkage", "learn_loadings", "normalize", "center")


def decided(data: Dataset) -> int:
    """The number of codes that are anchored, or known to have no match."""
    return len(data.anchors) + len(data.unmatched)


def can_continue(earlier: Estimate, data: Dataset, model: SmileModel, like: Tensor, at_full_fit: int) -> bool:
    """Whether the space and the clusters of `earlier` serve `model` and `data` too."""
    model, before, old = _resolved(model, earlier), earlier.model.specification, earlier.model.data.dataset
    evidence, vectors = earlier.model.evidence, earlier.values["embeddings"]
    if model.composite or evidence is None or not evidence.design.sampled or shards.size() > 1:
        return False
    same_model = (
        all(getattr(model, name) == getattr(before, name) for name in _OF_THE_SPACE)
        and model.weights.get("sources") == before.weights.get("sources")
        and not any(name.startswith(OF_SOURCES) for name in (*model.priors, *before.priors))
        and bool(model.neighbors) == bool(before.neighbors)
        and (model.learn_loadings or "concentration" in earlier.held)  # it records the space's signal
        and (vectors.dtype, vectors.device) == (like.dtype, like.device)
    )
    reviewed = decided(data) != decided(old)
    same_clusters = all(
        getattr(model, name) is None or (getattr(model, name) == getattr(before, name) and not reviewed)
        for name in ("num_clusters", "new_clusters")
    )
    return (
        same_model
        and same_clusters
        and data.vocabulary is None
        and old.vocabulary is None
        and decided(data) <= (1 + _GROWTH) * at_full_fit
        and data.features["category"].equals(old.features["category"])
        and data.anchors.reindex(old.anchors.index).equals(old.anchors)
        and _soft_prior(data).equals(_soft_prior(old))
        and data.candidates.equals(old.candidates)
        and list(data.sources) == list(old.sources)
        and all(table.equals(old.sources[name]) for name, table in data.sources.items())
    )


def _soft_prior(data: Dataset) -> pd.DataFrame:
    """The prior without the rejections, which only take a cluster off a list."""
    return data.prior[data.prior["probability"] > 0].reset_index(drop=True)


def continued(
    earlier: Estimate, dataset: Dataset, asked: SmileModel, seed: int, tolerance: float
) -> Estimate:
    """The first estimate of a fit that `can_continue`."""
    model, old, tables = _resolved(asked, earlier), earlier.model.data, supervised(dataset, seed)
    route, like = route_of(model), earlier.values["embeddings"][:0]
    changed = [name for name in PAIRS if not getattr(dataset, name).equals(getattr(old.dataset, name))]
    pairs = {name: Pairs.from_table(getattr(tables, name), dataset.codes, like) for name in changed}
    data = replace(old, dataset=dataset, prior=ClusterPrior.from_dataset(tables, like), **pairs)  # type: ignore[arg-type]

    # Pair likelihoods are fitted, and lists are cut, where a full fit would do so.
    vectors = earlier.directions if route is DISCRIMINANT else earlier.values["embeddings"]
    assert vectors is not None
    prior, centers = _with_found(data.prior, earlier, vectors)
    added = torch.bincount(prior.cluster_category[len(data.prior) :], minlength=prior.num_categories)
    counts = dict(zip(categories(dataset), added.tolist(), strict=True))
    model = replace(model, num_clusters=len(prior), new_clusters=counts)
    check_counts(model, data)
    space = {name: each for name, each in earlier.values.items() if name.startswith(OF_SOURCES)}
    estimate = Estimate(
        BoundModel(model, replace(data, prior=prior.shortlisted(vectors, centers))),
        earlier.values | {"embeddings": vectors, "centers": centers},
        frozenset({NOISE_COVARIANCE, *space} if route is DISCRIMINANT else {NOISE_COVARIANCE}),
        directions=earlier.directions,
        roots={name: each for name, each in earlier.roots.items() if each.dim()},
    )
    kept = {*estimate.without_clusters().sites(["sources"]), "centers", "concentration"}
    values = {name: each for name, each in estimate.values.items() if name in kept}
    estimate = replace(estimate, values=values, suggested=_suggested(earlier, prior))
    changed += [name for name in PAIRS if _differs(model, earlier.model.specification, name)]
    estimate = route.hold(route.pairs(estimate.completed("mixture"), seed, tolerance, changed).completed())

    signal = float(earlier.values["concentration"]) / 2 if route is DISCRIMINANT else None
    estimate = _at_earlier_values(with_outcomes(estimate, _cases(estimate, earlier), signal), earlier)
    check_statements(asked, estimate)
    return replace(estimate, suggested={})


def _resolved(model: SmileModel, earlier: Estimate) -> SmileModel:
    model = inherit(model, earlier)
    return choose_components(model, earlier.model.data, bool(model.learn_loadings))


def _differs(model: SmileModel, before: SmileModel, name: str) -> bool:
    priors = any(site.startswith(name) for site in (*model.priors, *before.priors))
    weights = model.weights.get(name) != before.weights.get(name)
    return priors or weights or getattr(model, name) != getattr(before, name)


def _numbers(prior: ClusterPrior, other: ClusterPrior) -> Tensor:
    """Each cluster's number in the `other` prior, or -1."""
    return prior.anchor.new_tensor(other.names.get_indexer(prior.names))


def _suggested(earlier: Estimate, prior: ClusterPrior) -> dict[str, Tensor]:
    """The earlier values, less those of each cluster if the clusters are others now."""
    same = prior.names.equals(earlier.prior.names)
    return {
        name: each for name, each in earlier.values.items() if same or each.shape[:1] != (len(earlier.prior),)
    }


def _with_found(prior: ClusterPrior, earlier: Estimate, vectors: Tensor) -> tuple[ClusterPrior, Tensor]:
    """Add the earlier found clusters, and give every cluster a centre.

    A found cluster goes if a review has anchored most of its codes. Codes that looked anchored, and turned
    out to have no match, get clusters of their own.
    """
    old, (pattern, probabilities) = earlier.prior, earlier.membership
    anchored = pattern.column_sum(probabilities * (prior.anchor >= 0)[pattern.rows])
    kept = (_numbers(old, prior) < 0) & (2 * anchored <= pattern.column_sum(probabilities))
    novelty = pattern.row_sum(probabilities * (pattern.columns >= old.num_anchored))
    surprising = novelty < (-1 if prior.unmatched is None else DOUBTFUL * prior.unmatched)
    per_code = min(1.0, (len(old) - old.num_anchored) / max(int((novelty > DOUBTFUL).sum()), 1))
    centers = [unit(prior.given.total(vectors)), earlier.values["centers"][kept]]
    groups = [old.cluster_category[kept]]
    for category in prior.category[prior.remainder > 0].unique():
        rows = (surprising & (prior.category == category)).nonzero()[:, 0]
        if (
            not len(rows)
            and category not in groups[0]
            and category in old.cluster_category[old.num_anchored :]
        ):
            rows = (novelty + prior.remainder).masked_fill(prior.category != category, -1).argmax()[None]
        if len(rows):
            centers.append(cluster_centers(vectors[rows], max(1, round(per_code * len(rows))), uneven=True))
            groups.append(category.expand(len(centers[-1])))
    names = old.names[kept.cpu().numpy()]
    return prior.with_new_clusters(torch.cat(groups), names, retired=old.names), torch.cat(centers)


def _cases(estimate: Estimate, earlier: Estimate) -> Cases:
    """The earlier held-out anchors, and the unanchored codes as they stand now."""
    cases, data = earlier.evidence.cases, estimate.model.data
    cases = replace(cases, clusters=_numbers(earlier.prior, estimate.prior).clamp(min=0)[cases.clusters])
    old = earlier.model.data.dataset
    if not estimate.model.specification.neighbors or (
        len(data.dataset.anchors) == len(old.anchors) and data.dataset.unmatched.equals(old.unmatched)
    ):
        return cases
    assert estimate.directions is not None
    asked = unanchored_cases(Reference(estimate.directions, estimate.prior))
    return Cases.join([cases[cases.kind < UNMATCHED], with_source_features(asked, data, data)])


def _at_earlier_values(estimate: Estimate, earlier: Estimate) -> Estimate:
    """Take over the vectors, the centres and the labels. A code whose label was overruled starts afresh."""
    numbers, (pattern, fresh) = _numbers(estimate.prior, earlier.prior), estimate.evidence.posterior.labels
    old_pattern, old = earlier.membership
    entry = old_pattern.find(pattern.rows, numbers[pattern.columns].clamp(min=0))
    kept = old[entry] * ((entry >= 0) & (numbers[pattern.columns] >= 0))
    total = pattern.row_sum(kept)[pattern.rows]
    labels = Membership(pattern, torch.where(total > DOUBTFUL, kept / total, fresh))
    centers = earlier.values["centers"][numbers].where(numbers[:, None] >= 0, estimate.values["centers"])
    values = estimate.values | {"embeddings": earlier.values["embeddings"], "centers": centers}
    posterior = estimate.evidence.with_labels(labels.probabilities).posterior
    return replace(estimate, values=values).with_evidence(posterior=posterior)
