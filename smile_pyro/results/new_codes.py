"""Check the codes that `assign` is given, and express them in the terms of a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions import Membership
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.search import nearest
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.errors import InputError
from smile_pyro.formats.origin import examples, warn
from smile_pyro.inference.directions import gaussian_directions, source_directions
from smile_pyro.inference.posterior import as_joint
from smile_pyro.models.observations import CODES_PLATE, MissingFeature, observe
from smile_pyro.models.prior import ClusterPrior, categories, excluded_entries
from smile_pyro.results.estimate import Estimate

_START_PRECISION = 1e3


def observed(fitted: Estimate, dataset: Dataset) -> Estimate:
    """The fitted values with the new codes' rows, each code at the direction that its sources point in."""
    _check(fitted, dataset)
    old, model = fitted.data, fitted.specification
    tables = {
        name: _same_columns(dataset.sources[name], old.dataset.sources[name])
        for name in old.sources
        if name in dataset.sources
    }
    means = {name: source.mean for name, source in old.sources.items()}
    data = observe(
        dataset.replace(sources=tables), old.tensor([]), normalize=model.normalize, center=True, means=means
    )
    similar, related = (pairs.subset(pairs.first < 0) for pairs in (old.similar, old.related))
    data = replace(
        data,
        rank=old.rank,
        spans=old.spans,
        memo=old.memo,
        defaults=old.defaults,
        similar=similar,
        related=related,
    )

    values = dict(fitted.values)
    if fitted.method == "composite" and fitted.power("mixture"):
        values["cluster_concentration"] = as_joint(fitted, "map").values["concentration"]
    weights = {name: fitted.power(name) for name in ("sources", "mixture", *model.likelihoods)}
    new = replace(
        fitted,
        specification=model.replace(weights=weights, composite=False),
        data=data,
        draws={},
        statistics={},
        method="meanfield" if fitted.has_spread else "map",
        values=values,
        **dict.fromkeys(
            ("label_logits", "terms", "extra_variance", "label_draws", "variational", "matching")
        ),  # type: ignore[arg-type]
    )
    new = new.with_values({"embeddings": _regressed(new)})
    try:
        directions = source_directions(new)
    except (RuntimeError, KeyError, IndexError) as error:
        raise InputError(
            f"The sources component does not run on new codes ({error!r}). For assign it must loop over "
            "data.sources, and have no site with a value per code."
        ) from error
    new = replace(new.with_values({"embeddings": directions}), directions=directions)
    likelihoods = {name: each for name, each in model.likelihoods.items() if _runs_on(fitted, new, name)}
    weights = {name: each for name, each in weights.items() if name in ("sources", "mixture", *likelihoods)}
    return replace(new, specification=new.specification.replace(likelihoods=likelihoods, weights=weights))


def _regressed(new: Estimate) -> Tensor:
    """A first guess of the directions: the rows' regression on the loadings, if there are any."""
    data, parts = new.data, []
    for name, source in data.sources.items():
        loadings = new.values.get(f"loadings/{name}")
        if loadings is not None and loadings.shape == (source.width, data.rank):
            weighted = loadings * (_START_PRECISION * data.rank / loadings.square().sum())
            parts.append((source.rows, source.vectors @ weighted, loadings.T @ weighted))
    return (
        gaussian_directions(parts, data.num_codes)
        if parts
        else unit(data.tensor(1.0).repeat(data.num_codes, data.rank))
    )


@torch.no_grad()
def _runs_on(fitted: Estimate, new: Estimate, name: str) -> bool:
    """Whether a likelihood of the user's is one of single codes, and the new codes have its data."""
    sites = fitted.trace(components=[name]).values()
    if not any(frame.name == CODES_PLATE for site in sites for frame in site.get("cond_indep_stack", ())):
        return False
    try:
        new.trace(components=[name])
    except MissingFeature as error:
        warn([f"new_data: the likelihood {name!r} is left out. {error}"])
        return False
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(
            f"The likelihood {name!r} does not run on new codes ({error}). It must read its data with "
            "data.feature, and have no latent site with a value per code."
        ) from error
    return True


def _check(fitted: Estimate, dataset: Dataset) -> None:
    sources = fitted.data.sources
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


def _same_columns(table: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """Put a table's columns in the fitted order, if they have the fitted names."""
    new, old = table.columns.astype(str), fitted.columns.astype(str)
    reordered = new.is_unique and set(new) == set(old) and not new.equals(old)
    return table.iloc[:, new.get_indexer(old)] if reordered else table


def renumbered_prior(estimate: Estimate, old: ClusterPrior, centers: Tensor, study: Dataset) -> ClusterPrior:
    """The new codes' anchors, priors and categories, in the numbering of the fit's `old` prior."""
    new, dataset, directions = estimate.prior, estimate.data.dataset, estimate.values["embeddings"]
    known, given = categories(study), dataset.features["category"]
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
        likeliest = nearest(directions, centers, 1, *anywhere)[1][:, 0]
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
