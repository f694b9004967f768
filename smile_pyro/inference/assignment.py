"""Place new codes in a fitted space. The fit stays frozen, and each code is judged alone.

Everything runs for a fixed number of steps, so that a code's answer does not depend on its batch.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions import Membership
from smile_pyro.distributions.bessel import mean_resultant
from smile_pyro.distributions.search import nearest
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.errors import InputError
from smile_pyro.formats.origin import examples, warn
from smile_pyro.inference.density import Density, message, unit
from smile_pyro.inference.estimate import Estimate, Spread
from smile_pyro.inference.labels import strangers
from smile_pyro.inference.labels.directions import gaussian_directions, source_directions
from smile_pyro.inference.mixture_updates import CERTAIN, condition
from smile_pyro.inference.rounds import with_plain_terms
from smile_pyro.inference.start.clusters.seeding import cluster_centers
from smile_pyro.models import Mixture, Sources
from smile_pyro.models.joint.bound import BoundModel
from smile_pyro.models.observations import observe
from smile_pyro.models.prior import SHORTLIST, ClusterPrior, categories, excluded_entries

_STEPS, _DIFFUSE, _START_PRECISION = 2, 1e-6, 1e3
_OF_CLUSTERS = ("centers", "concentration_ratio", "which_weights", "whether_weights")  # their shapes change


def assign(fitted: Estimate, dataset: Dataset) -> Estimate:
    """Estimate the vectors and the labels of the codes of `dataset`."""
    _check(fitted, dataset)
    estimate = _bind(fitted, dataset)
    directions = _directions(estimate)
    if fitted.frozen is not None:
        placed = _place(fitted, _by_neighbors(fitted, estimate, directions), directions)
    else:
        prior = _given_prior(fitted, estimate, directions)
        stray = torch.zeros_like(prior.anchor, dtype=torch.bool)
        placed = _place(fitted, _with_size_prior(fitted, estimate, prior, directions, stray, 1.0), directions)
        stray = placed.prior.pattern.argmax(placed.membership.probabilities) >= len(prior)
        if stray.sum() > 1:  # they may be of several concepts
            assert placed.spread is not None
            spreads = torch.stack(
                [placed.values["concentration"], placed.spread.evidence.norm(dim=1).median()]
            )
            usual = float(mean_resultant(spreads, directions.shape[1]).prod()) ** 2
            placed = _place(
                fitted, _with_size_prior(fitted, estimate, prior, directions, stray, usual), directions
            )
    return replace(placed, spread=None) if fitted.spread is None else placed


def _place(fitted: Estimate, estimate: Estimate, directions: Tensor) -> Estimate:
    """Give the codes their label probabilities and vectors, once their priors are set."""
    centers, power = estimate.values["centers"], estimate.model.weight("mixture")
    certainty = torch.full_like(centers[:, 0], CERTAIN)
    if fitted.spread is not None:
        certainty[:] = estimate.values["concentration"]
        certainty[estimate.prior.names.get_indexer(fitted.prior.names)] = fitted.spread.center_concentration
    mixture, vectors, judged = estimate.mixture(), directions, estimate.label_logits is not None
    density = Density(estimate.model, estimate.values, ["sources"])
    for _ in range(1 if judged else _STEPS):  # the neighbours' labels do not need the vector
        evidence = message(density, "embeddings", vectors, coupled=False)
        conditional = condition(mixture, evidence, certainty, power or 1.0)
        if not judged:
            prior = mixture.prior.probabilities.clamp(min=1e-30).log()
            tempered = prior + fitted.values.get("power/sources", 1.0) * (conditional.logits - prior)
            estimate = with_plain_terms(estimate, tempered)
        vectors = unit(
            conditional.mean_vectors(estimate.membership, evidence, centers) if power else evidence
        )
    spread = Spread(evidence, certainty, *(({}, {}) if fitted.spread is None else fitted.spread[2:4]))
    values = estimate.values | {"embeddings": vectors, "cluster_concentration": mixture.concentration}
    return replace(estimate, values=values, spread=spread, directions=directions)


def _directions(estimate: Estimate) -> Tensor:
    """Where the new codes' sources point. The search starts at their regression on the loadings, if any."""
    data, values, sources = estimate.model.data, estimate.values, estimate.model.specification.sources
    parts = []
    for name, source in data.sources.items():
        loadings = values.get(f"loadings/{name}")
        if loadings is not None and loadings.shape == (source.width, data.rank):
            weighted = loadings * (_START_PRECISION * data.rank / loadings.square().sum())
            parts.append((source.rows, source.vectors @ weighted, loadings.T @ weighted))
    start = gaussian_directions(parts, data.num_codes) if parts else values["embeddings"]
    try:
        model = estimate.without_clusters().model
        return source_directions(model, values | {"embeddings": start})
    except (RuntimeError, KeyError) as error:
        if type(sources) is Sources:
            raise
        raise InputError(
            f"The sources component does not run on new codes ({error!r}). For assign it must loop over "
            "data.sources, and have no site with a value per code."
        ) from error


def _check(fitted: Estimate, dataset: Dataset) -> None:
    sources = fitted.model.data.sources
    for name, table in dataset.sources.items():
        if name not in sources:
            raise InputError(
                f"new_data has the source {name!r}, but the fit had {examples(list(sources), 8)}. Rename it, "
                "leave it out, or fit again with it."
            )
        if table.shape[1] != sources[name].width:
            raise InputError(
                f"new_data: source {name!r} has width {table.shape[1]}, but had {sources[name].width} in the "
                "fit. Embed the new codes in the same way as the fitted ones."
            )
    if unused := [name for name in ("candidates", "similar", "related") if len(getattr(dataset, name))]:
        warn([f"new_data: assign judges each code alone, and does not use {' or '.join(unused)} pairs."])


def _bind(fitted: Estimate, dataset: Dataset) -> Estimate:
    """The fitted values on the new codes' rows, with a plain mixture that has the fitted concentration."""
    model, old = fitted.model, fitted.model.data
    values = dict(fitted.values)
    like, means = values["centers"][:0], {name: source.mean for name, source in old.sources.items()}
    ordered = {
        name: _same_columns(dataset.sources[name], old.dataset.sources[name])
        for name in old.sources
        if name in dataset.sources
    }
    data = observe(
        dataset.replace(sources=ordered),
        like,
        normalize=model.specification.normalize,
        center=True,
        means=means,
    )
    similar, related = (pairs.subset(pairs.first < 0) for pairs in (old.similar, old.related))
    data = replace(data, rank=old.rank, spans=old.spans, memo=old.memo, similar=similar, related=related)

    joint, concentration = replace(model, labeled=True), values["cluster_concentration"]
    weights = {name: joint.weight(name) * bool(model.weight(name)) for name in ("sources", "mixture")}
    if model.composite and weights["mixture"]:
        concentration = data.tensor(model.weighted_concentration)
    mixture = Mixture("per_cluster", sizes="even")
    values |= {
        "concentration": concentration.mean(),
        "concentration_ratio": (concentration / concentration.mean()).expand(len(fitted.prior)),
        "embeddings": unit(like.new_ones(len(dataset), old.rank)),
    }
    priors = {name: each for name, each in model.specification.priors.items() if name not in _OF_CLUSTERS}
    specification = replace(
        model.specification, mixture=mixture, weights=weights, priors=priors, composite=False
    )
    bound = BoundModel(specification, data, values, model.labeled)
    return Estimate(bound, values, history=fitted.history, converged=fitted.converged)


def _same_columns(table: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """Put a table's columns in the fitted order, if they have the fitted names."""
    new, old = table.columns.astype(str), fitted.columns.astype(str)
    reordered = new.is_unique and set(new) == set(old) and not new.equals(old)
    return table.iloc[:, new.get_indexer(old)] if reordered else table


def _given_prior(fitted: Estimate, estimate: Estimate, directions: Tensor) -> ClusterPrior:
    """The new codes' anchors, priors and categories, in the fit's numbering."""
    old, new, dataset = fitted.prior, estimate.prior, estimate.model.data.dataset
    known, given = categories(fitted.model.data.dataset), dataset.features["category"]
    numbers = known.get_indexer(given) if list(known) != [""] else np.zeros(len(given), int)
    if len(unknown := given[(numbers < 0) & (given != "")]):
        raise InputError(
            f"new_data: the code {unknown.index[0]!r} has the category {unknown.iloc[0]!r}, but the fit had "
            f"{examples(list(known), 8)}. Use one of those, or fit again with these codes."
        )
    renumbered = old.anchor.new_tensor(old.names.get_indexer(new.names))
    if (renumbered < 0).any():
        raise InputError(
            f"new_data names the cluster {new.names[int(renumbered.argmin())]!r}, which the fit lacks. "
            "Leave those rows out, or fit again with them."
        )
    rows, columns = new.given.pattern.rows, renumbered[new.given.pattern.columns]
    category = old.anchor.new_tensor(numbers)
    if (category < 0).any():
        anywhere = torch.zeros_like(new.anchor), torch.zeros_like(old.cluster_category)
        likeliest = nearest(directions, estimate.values["centers"], 1, *anywhere)[1][:, 0]
        category = torch.where(
            category < 0, old.cluster_category[likeliest.index_copy(0, rows, columns)], category
        )
    pattern, entry = Pattern.merge(rows, columns, (len(dataset), len(old)))
    given_prior = Membership(pattern, new.given.probabilities[entry.argsort()])
    excluded = excluded_entries(dataset, old.names).to(rows)
    anchor = torch.cat([renumbered, renumbered.new_full((1,), -1)])[new.anchor]
    return replace(
        old,
        given=given_prior,
        remainder=new.remainder,
        anchor=anchor,
        category=category,
        shortlist=None,
        excluded=excluded,
        unmatched=new.unmatched,
    )


def _with_size_prior(
    fitted: Estimate, estimate: Estimate, prior: ClusterPrior, directions: Tensor, stray: Tensor, usual: float
) -> Estimate:
    """Spread each code's remainder over its nearest clusters by their fitted sizes, and a fresh one.

    A fresh cluster has next to no concentration, so it stands for any concept that the fit has not seen. Its
    share is Good and Turing's: that of the clusters of one code, and one more.
    """
    pattern, probabilities = fitted.membership
    sizes, category, values = pattern.column_sum(probabilities), prior.cluster_category, estimate.values
    unseen = torch.bincount(category, ((sizes - 1).abs() < 0.5).to(sizes)).to(sizes) + 1
    total = torch.bincount(category, sizes + 1).to(sizes) + unseen
    listed = prior.shortlisted(directions, values["centers"], 2 * SHORTLIST)((sizes + 1) / total[category])

    first_fresh, wanted = len(prior), torch.ones_like(stray)
    prior, centers = _open_clusters(prior, values["centers"], directions, wanted, stray, usual)
    rows = prior.remainder.nonzero()[:, 0]
    groups = prior.category[rows], prior.cluster_category[first_fresh:]
    fresh = first_fresh + nearest(directions[rows], centers[first_fresh:], 1, *groups)[1][:, 0]
    ends = torch.cat([listed.pattern.rows, rows]), torch.cat([listed.pattern.columns, fresh])
    pattern, entry = Pattern.merge(*ends, prior.given.pattern.shape)
    chances = torch.cat([listed.probabilities, prior.remainder[rows] * (unseen / total)[groups[0]]])
    prior = replace(prior, given=Membership(pattern, chances[entry.argsort()]), remainder=prior.remainder * 0)
    return _with_clusters(estimate, prior, centers, _DIFFUSE)


def _by_neighbors(fitted: Estimate, estimate: Estimate, directions: Tensor) -> Estimate:
    """Judge the codes against the fit's anchors or concepts, and open clusters for those that fit none."""
    judge = strangers.Judge(fitted, estimate.model.data.dataset)
    fitted = judge.fitted
    ratios = (fitted.values["cluster_concentration"] / estimate.values["concentration"]).expand(
        len(fitted.prior)
    )
    estimate = replace(
        estimate,
        values=estimate.values | {"centers": fitted.values["centers"], "concentration_ratio": ratios},
    )
    prior, centers = _given_prior(fitted, estimate, directions), estimate.values["centers"]
    cases, first = judge.cases(estimate.model.data, prior, directions), prior.num_anchored
    closest = nearest(directions, centers[first:], 1, prior.category, prior.cluster_category[first:])[0][:, 0]

    def judged(stray: Tensor) -> Estimate:
        opened = _open_clusters(
            prior, centers, directions, stray | closest.isinf(), stray, judge.usual_cosine
        )
        return judge(_with_clusters(estimate, *opened, 1.0), cases, directions)

    placed = judged(torch.zeros_like(closest, dtype=torch.bool))
    pattern, probabilities = placed.membership
    stray = (pattern.row_sum(probabilities * (pattern.columns < first)) < 0.5) & (
        closest < judge.usual_cosine
    )
    return judged(stray) if stray.any() else placed


def _open_clusters(
    prior: ClusterPrior, centers: Tensor, directions: Tensor, wanted: Tensor, stray: Tensor, usual: float
) -> tuple[ClusterPrior, Tensor]:
    """Add to the category of each `wanted` code a clustering of its `stray` codes, or else one cluster.

    `usual` is the mean cosine between synonyms. Half of them lie further apart, so a group reaches beyond it.
    """
    added, added_category = [centers], [prior.category[:0]]
    for category in prior.category[wanted].unique():
        members = prior.category == category
        if len(points := directions[members & stray]):
            added.append(cluster_centers(points, _count_groups(points, max(usual, 0) ** 1.5)))
        else:
            added.append(unit(directions[members].sum(0, keepdim=True)))
        added_category.append(category.expand(len(added[-1])))
    return prior.with_new_clusters(torch.cat(added_category)), torch.cat(added)


def _with_clusters(estimate: Estimate, prior: ClusterPrior, centers: Tensor, ratio: float) -> Estimate:
    """Take on more clusters, at `ratio` times the mean concentration."""
    ratios = estimate.values["concentration_ratio"]
    ratios = torch.cat([ratios, ratios.new_full((len(centers) - len(ratios),), ratio)])
    values = estimate.values | {"centers": centers, "concentration_ratio": ratios}
    return replace(estimate, values=values).with_prior(prior)


def _count_groups(points: Tensor, cosine: float) -> int:
    """Estimate how many groups there are: each point counts for one over the number within `cosine` of it."""
    group = torch.zeros_like(points[:, 0], dtype=torch.long)
    close = (nearest(points, points, SHORTLIST, group, group)[0] >= cosine).sum(1).clamp(min=1)
    return max(1, round(float((1 / close).sum())))
