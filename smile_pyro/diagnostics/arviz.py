"""Draws in ArviZ's container: an `InferenceData` before ArviZ 1, and an `xarray.DataTree` since."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import torch
import xarray as xr
from pyro import poutine
from torch import Tensor

from smile_pyro.diagnostics.alignment import Alignment, align
from smile_pyro.diagnostics.anchors import LeftOut
from smile_pyro.diagnostics.layout import Layout, text
from smile_pyro.diagnostics.rows import Rows
from smile_pyro.diagnostics.subsets import Selection, select
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import positions
from smile_pyro.formats.origin import warn
from smile_pyro.inference.handlers import Substitute, isolated
from smile_pyro.inference.mcmc.sampling import partition_summaries
from smile_pyro.matching.learning import laplace_draws
from smile_pyro.models.sites import Values, is_latent
from smile_pyro.results import draws as drawing
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.result import Result
from smile_pyro.results.tables import check_count, to_numpy

Fit = tuple[Estimate, Callable[[], Any] | None]  # with the guide, if it is the user's own
Arrays = dict[str, tuple[tuple[str, ...], np.ndarray]]

_PRIOR_DRAWS = 500
_POINT_NOTE = "Each chain is one point estimate, held as a single draw. It says nothing of uncertainty."
_CHAINS_NOTE = (
    "Markov chains. Each draw is rotated, and its unanchored clusters are renamed, to agree with the result. "
    "The scalars, occupied_clusters, coassigned_share and sample_stats.lp depend on neither."
)
_GUIDE_NOTE = (
    "Draws are independent samples from a fitted guide, and each chain is one fit. R-hat and ESS say nothing "
    "about convergence here. A large R-hat means that the fits disagree."
)


class _Chain(NamedTuple):
    estimate: Estimate
    values: Iterable[Values]
    alignment: Alignment | None = None


def from_results(result: Result, restarts: Any, count: int, seed: int, **subset: Any) -> Any:
    """See `Result.to_arviz`."""
    results: list[Any] = [result, *restarts] if isinstance(restarts, Iterable) else [None]
    fits = [(each._estimate, each._guide) for each in results if isinstance(each, Result)]
    if len(fits) < len(results):
        raise InputError("restarts must be a list of results of fit.")
    no_anchors = result.settings.get("assigned") or (subset["likelihoods"] is None and len(fits) > 1)
    if result._estimate.draws and len(fits) == 1:
        return from_chains(result._estimate, count, seed, with_anchors=not no_anchors, **subset)
    return from_fits(fits, count, seed, with_anchors=not no_anchors, **subset)


def from_draws(
    estimate: Estimate,
    draws: Mapping[str, Any],
    *,
    sample_stats: Mapping[str, Any] | None = None,
    attrs: Mapping[str, Any] | None = None,
    seed: int = 0,
    **subset: Any,
) -> Any:
    """Build the container from a sampler's draws.

    Parameters
    ----------
    estimate : Estimate
        Gives the model, the names, and the values of the sites that were not drawn.
    draws : dict of arrays, shape (chain, draw, ...)
        By site name, on the model's own scale and for all codes and clusters. Without ``labels``, the
        likeliest stand in.
    sample_stats : dict of arrays, shape (chain, draw)
    attrs : dict
        Text or numbers to record with the posterior.
    **subset
        ``codes``, ``clusters``, ``max_pairs`` and ``likelihoods``, as in `Result.to_arviz`.
    """
    like = estimate.values["embeddings"]
    tensors = {name: torch.as_tensor(each, device=like.device).detach() for name, each in draws.items()}
    tensors = {name: each.to(like) if each.is_floating_point() else each for name, each in tensors.items()}
    shapes = {tuple(each.shape[:2]) for each in tensors.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 2 or 0 in shape:
        raise InputError("draws must hold arrays that all begin with the same two axes, (chain, draw).")

    def chain(number: int) -> Iterator[Values]:
        for draw in range(shape[1]):
            yield estimate.values | {name: each[number, draw] for name, each in tensors.items()}

    selection = select(estimate, shape[0] * shape[1], **subset)
    chains = [_Chain(estimate, chain(number)) for number in range(shape[0])]
    with isolated(drawing.check_seed(seed)), torch.no_grad():
        groups = _groups(chains, shape[1], list(tensors), selection, shape[1])
    if "labels" in tensors:
        summaries = partition_summaries(tensors["labels"], len(estimate.prior))
        groups["posterior"] = groups["posterior"].assign(
            {name: (("chain", "draw"), to_numpy(each)) for name, each in summaries.items()}
        )
    if sample_stats:
        stats = {name: (("chain", "draw"), np.asarray(each)) for name, each in sample_stats.items()}
        groups["sample_stats"] = Layout(estimate, selection).dataset(stats)
    return _container(groups, selection, attrs or {})


def from_chains(estimate: Estimate, count: int, seed: int, **subset: Any) -> Any:
    """Build the container from at most `count` evenly spaced draws of each chain of an MCMC fit."""
    check_count("draws", count)
    step = -(-estimate.draws["labels"].shape[1] // count)
    draws = {name: each[:, ::step] for name, each in estimate.draws.items()}
    record = {name: to_numpy(each[:, ::step]) for name, each in estimate.statistics.items()}
    return from_draws(estimate, draws, sample_stats=record, attrs={"note": _CHAINS_NOTE}, seed=seed, **subset)


def from_fits(fits: Sequence[Fit], count: int, seed: int, **subset: Any) -> Any:
    """Build the container from `count` draws of each fit's guide. The first fit sets the frame."""
    check_count("draws", count)
    (reference, own_guide), seed = fits[0], drawing.check_seed(seed)
    for number, fit in enumerate(fits[1:]):
        _check_restart(fit, fits[0], number)
    is_point = not reference.has_spread and own_guide is None
    kept = 1 if is_point else count
    selection = select(reference, len(fits) * kept, **subset)
    rows = torch.cat([selection.rows, *map(drawing.ends_of, selection.pairs.values())]).unique()

    def values(estimate: Estimate, guide: Callable[[], Any] | None, count: int) -> Iterator[Values]:
        drawn = drawing.draw_values(estimate, count, rows) if guide is None else _run(estimate, guide, count)
        weights = (
            {} if is_point or estimate.matching is None else laplace_draws(estimate.matching.model, count)
        )
        for number, each in enumerate(drawn):
            yield each | estimate.matcher_values | {name: table[number] for name, table in weights.items()}

    with isolated(seed), torch.no_grad():
        one, other = values(*fits[0], 2)
        names = [
            name
            for name in _latent_names(reference)
            if name in ("embeddings", "centers")
            or (not one[name].dim() if is_point else not torch.equal(one[name], other[name]))
        ]
        chains = [
            _Chain(estimate, values(estimate, guide, kept), align(estimate, reference) if number else None)
            for number, (estimate, guide) in enumerate(fits)
        ]
        groups = _groups(chains, kept, names + ["labels"] * ("labels" in one), selection, count)
    return _container(groups, selection, {"note": _POINT_NOTE if is_point else _GUIDE_NOTE})


def _latent_names(estimate: Estimate) -> list[str]:
    """The latent sites of both models, but for the labels."""
    names = [name for name, site in estimate.trace().items() if is_latent(site) and name != "labels"]
    return list(dict.fromkeys([*names, *estimate.matcher_values]))


def _run(estimate: Estimate, guide: Callable[[], Any], count: int) -> Iterator[Values]:
    for _ in range(count):
        with poutine.block():
            nodes: Any = poutine.trace(guide).get_trace().nodes
        stated = [name for name in (*estimate.values, "labels") if name in nodes]
        yield estimate.values | {name: nodes[name]["value"] for name in stated}


def _check_restart(fit: Fit, reference: Fit, number: int) -> None:
    def traits(estimate: Estimate, guide: Callable[[], Any] | None) -> dict[str, Any]:
        prior, vectors = estimate.prior, estimate.values["embeddings"]
        return {
            "codes": list(estimate.data.dataset.codes),
            "anchored clusters": list(prior.names[: prior.num_anchored]),
            "rank": vectors.shape[1],
            "number of clusters": len(prior),
            "kind of guide": (not estimate.has_spread, guide is None),
            "dtype or device": (vectors.dtype, vectors.device),
            "sites": {name: value.shape for name, value in estimate.values.items()},
        }

    ours, theirs = traits(*fit), traits(*reference)
    if differing := [name for name in ours if ours[name] != theirs[name]]:
        raise InputError(
            f"restarts[{number}] differs from this result in its {differing[0]}. Make a restart with "
            "fit(result.data, result.specification, seed=...) and the same guide."
        )


def _groups(
    chains: Sequence[_Chain], count: int, names: Collection[str], selection: Selection, prior_count: int
) -> dict[str, xr.Dataset]:
    reference = chains[0].estimate
    layout, observers = Layout(reference, selection), [_Observer(each.estimate, selection) for each in chains]
    arrays: dict[str, Arrays] = defaultdict(dict)
    for number, chain in enumerate(chains):
        for draw, values in enumerate(chain.values):
            at = (number, draw), (len(chains), count)
            for name in names:
                _record(arrays["posterior"], name, *layout.cut(name, values[name], chain.alignment), *at)
            for name, (terms, replica) in observers[number](values).items():
                _record(arrays["log_likelihood"], name, (name[:-1],), to_numpy(terms), *at)
                _record(arrays["posterior_predictive"], name, (name[:-1],), to_numpy(replica), *at)
    observer = observers[0]
    for name in selection.pairs.keys() - observer.labels.keys():
        _leave_out(
            selection, f"the {name} pairs, as their component observes no site with one label per pair"
        )
    if observer.rows is not None and not observer.rows.are_observed:
        _leave_out(selection, "the rows, as the sources component observes no site named source/NAME")
    arrays |= _prior(reference, names, layout, observer, min(prior_count, _PRIOR_DRAWS))
    arrays["observed_data"] = observer.observed()

    groups = {"constant_data": _constants(reference, names, layout)}
    for group, variables in arrays.items():
        if variables and group in ("posterior", "prior"):
            groups[group] = layout.dataset(variables)
        elif variables:
            groups[group] = layout.dataset(variables).assign_coords(observer.coordinates())
    groups["posterior"].coords["source"] = layout.coordinates["source"]
    labels = [each for name, each in groups.items() if name != "log_likelihood" and "pairs" in each]
    if all(each["pairs"].isin([0, 1]).all() for each in labels):
        for each in labels:
            each["pairs"] = each["pairs"].astype(np.int8)
    return groups


class _Observer:
    """The selected observations. Both pair likelihoods share the one variable ``pairs``."""

    def __init__(self, estimate: Estimate, selection: Selection) -> None:
        self.estimate, self.selection = drawing.with_pairs(estimate, selection.pairs), selection
        self.left_out = LeftOut(estimate, selection.anchors) if len(selection.anchors) else None
        self.rows = Rows(estimate, selection.rows) if selection.sources else None
        self.labels: Values = {}  # of the pairs whose component turns out to observe one each

    def __call__(self, values: Values) -> dict[str, tuple[Tensor, Tensor]]:
        """By variable, the log-likelihood and a replica at one draw."""
        found, pairs = {}, self.selection.pairs
        if self.left_out is not None:
            found["anchors"] = self.left_out(values)
        if self.rows is not None and self.rows.are_observed:
            found["rows"] = self.rows(values)
        sites = drawing.sites_at(self.estimate, values, *pairs) if pairs else {}
        if own := {name: site for name in pairs if (site := drawing.pair_site(sites, name, pairs[name]))}:
            self.labels = {name: site["value"] for name, site in own.items()}
            terms = torch.cat([site["fn"].log_prob(site["value"]) for site in own.values()])
            found["pairs"] = terms, torch.cat([site["fn"].sample() for site in own.values()])
        return found

    def observed(self) -> Arrays:
        arrays: Arrays = {}
        if self.labels:
            arrays["pairs"] = ("pair",), to_numpy(torch.cat(list(self.labels.values())))
        if self.left_out is not None:
            arrays["anchors"] = ("anchor",), to_numpy(self.left_out.labels)
        if self.rows is not None and self.rows.are_observed:
            arrays["rows"] = ("row",), to_numpy(self.rows.observed)
        return arrays

    def coordinates(self) -> dict[str, Any]:
        codes, tables = self.estimate.data.dataset.codes, [self.selection.pairs[n] for n in self.labels]
        found: dict[str, Any] = (
            {"anchor": text(codes[to_numpy(self.selection.anchors)])} if self.left_out else {}
        )
        if self.rows is not None and self.rows.are_observed:
            found["row"] = text(codes[to_numpy(self.selection.rows)])
        if tables:
            found["likelihood"] = "pair", text(np.repeat([*self.labels], [*map(len, tables)]).tolist())
            found["code1"] = "pair", text(codes[to_numpy(torch.cat([each.first for each in tables]))])
            found["code2"] = "pair", text(codes[to_numpy(torch.cat([each.second for each in tables]))])
        return found


def _record(
    arrays: Arrays,
    name: str,
    axes: tuple[str, ...],
    value: np.ndarray,
    place: tuple[int, int],
    size: tuple[int, int],
) -> None:
    if name not in arrays:
        arrays[name] = ("chain", "draw", *axes), np.empty(size + value.shape, value.dtype)
    arrays[name][1][place] = value


def _leave_out(selection: Selection, what: str) -> None:
    selection.left_out.append(what)
    warn([f"to_arviz left out {what}."], stacklevel=7)


def _prior(
    estimate: Estimate, names: Collection[str], layout: Layout, observer: _Observer, count: int
) -> dict[str, Arrays]:
    """Draw the posterior's sites from the model, and then the observations. The vectors are not kept."""
    few = {name: drawing.some_pairs(getattr(estimate.data, name), 1) for name in drawing.PAIR_COMPONENTS}
    free = [name for name in names if name not in ("embeddings", "labels")]
    given = {name: value for name, value in estimate.values.items() if name not in free}
    unknown = replace(drawing.with_pairs(estimate, few), values=given)
    matcher = {name: each for name, each in estimate.matcher_values.items() if name not in free}
    rows = layout.selection.rows if layout.selection.sources else estimate.likeliest[:0]
    ends = torch.cat([rows, *map(drawing.ends_of, layout.selection.pairs.values())]).unique()
    arrays: dict[str, Arrays] = defaultdict(dict)
    for draw in range(count):
        try:
            sites = unknown.trace()
            sites |= {} if estimate.matching is None else estimate.matching.model.trace(Substitute(matcher))
        except NotImplementedError:
            _leave_out(layout.selection, "the prior, as one of its distributions cannot be drawn from")
            return {}
        at, values = ((0, draw), (1, count)), {name: sites[name]["value"] for name in free if name in sites}
        for name in values:
            if sites[name]["type"] == "sample":
                _record(arrays["prior"], name, *layout.cut(name, values[name]), *at)
        if len(ends):  # labels from the mixture's prior, and for the observed codes, vectors to go with them
            mixture = estimate.mixture(values)
            values["labels"] = mixture.labels.sample()
            vectors = mixture.given(values["labels"][ends]).sample()
            values["embeddings"] = given["embeddings"].index_copy(0, ends, vectors)
        for name, (_, replica) in observer(estimate.values | values).items():
            _record(arrays["prior_predictive"], name, (name[:-1],), to_numpy(replica), *at)
    return arrays


def _constants(estimate: Estimate, drawn: Collection[str], layout: Layout) -> xr.Dataset:
    """The fitted values of held sites and of arrays, the sources of each code, and the labels' names."""
    dataset, rows = estimate.data.dataset, to_numpy(layout.selection.rows)
    values = estimate.values | estimate.matcher_values
    with torch.no_grad():
        names = _latent_names(estimate)
    arrays = {
        name: layout.cut(name, values[name])
        for name in names
        if name not in drawn or (values[name].dim() and name not in ("embeddings", "centers"))
    }
    held = [
        positions(dataset.sources[name].index, dataset.codes[rows]) >= 0
        for name in layout.coordinates["source"]
    ]
    arrays["in_source"] = ("code", "source"), np.stack(held, 1).astype(np.int8)
    arrays["cluster_name"] = ("label",), text(estimate.prior.names)
    return layout.dataset(arrays)


def _container(groups: dict[str, xr.Dataset], selection: Selection, attrs: Mapping[str, Any]) -> Any:
    left_out = "; ".join(selection.left_out) or "nothing"
    for group in groups.values():
        group.attrs |= {"inference_library": "smile_pyro", "left_out": left_out, **attrs}
    tree = xr.DataTree.from_dict(groups)
    return az.from_datatree(tree) if az.__version__.startswith("0.") else tree
