"""Draw a study from the generative model: run the program with nothing observed, and collect its sites."""

import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError, InputWarning
from smile_pyro.inference.handlers import Substitute
from smile_pyro.models import Observations, SmileModel
from smile_pyro.models.model import PAIRS
from smile_pyro.models.program import generate
from smile_pyro.models.sites import Site, check_shape, component_of, is_likelihood, stated_sites
from smile_pyro.models.sources import source_sites
from smile_pyro.results.draws import pair_site
from smile_pyro.results.tables import to_numpy


def draw(model: SmileModel, data: Observations, given: Mapping[str, Tensor]) -> dict[str, Site]:
    """Run the model once, with some sites `given` and all the others drawn. Returns the sites by name."""
    with torch.no_grad(), poutine.block(), poutine.trace() as tracer, Substitute(given), _Redraw(given, data):
        generate(model, data)
    return stated_sites(tracer.trace)


class _Redraw(Messenger):
    """Draw each observation afresh, and keep the one that it replaces as ``replaced`` in its site's infer."""

    def __init__(self, given: Mapping[str, Tensor], data: Observations) -> None:
        self.given, self.data = given, data

    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"] and is_likelihood(msg):
            check_shape(msg)
            observed, missing = msg["value"], msg["value"].dim() - len(msg["fn"].shape())
            msg["value"] = msg["fn"].sample(observed.shape[: max(missing, 0)])
            msg["infer"] = {**msg["infer"], "replaced": observed}

    def _pyro_param(self, msg: Any) -> None:  # at its start, and not in Pyro's store
        if msg["name"] not in self.given:
            start = msg["args"][1] if len(msg["args"]) > 1 else msg["kwargs"].get("init_tensor")
            msg["value"] = self.data.tensor(start() if callable(start) else start)


def as_dataset(data: Observations, sites: Mapping[str, Site]) -> Dataset:
    """The dataset of `data`, with the drawn source rows, pair labels and features in place of its own."""
    tables: dict[str, Any] = {name: drawn_pairs(data, sites, name) for name in PAIRS}
    features = data.dataset.features.copy()
    for name in features.select_dtypes("number"):
        for site in sites.values():
            if (observed := site["infer"].get("replaced")) is not None and _is_copy(
                observed, data.feature(name)
            ):
                features[name] = pd.Series(to_numpy(site["value"].double()), features.index).where(
                    features[name].notna()
                )
    if not features.equals(data.dataset.features):
        tables["features"] = features.reset_index()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return data.dataset.replace(sources=drawn_sources(data, sites), **tables)


def _is_copy(observed: Tensor, feature: Tensor) -> bool:
    """Whether a site observes a feature, perhaps in another dtype or with its blanks filled in."""
    return observed.shape == feature.shape and bool(((observed == feature) | feature.isnan()).all())


def drawn_sources(data: Observations, sites: Mapping[str, Site]) -> dict[str, pd.DataFrame]:
    """The tables of the sites ``source/NAME``, or ``source/NAME+NAME`` for several sources side by side."""
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in data.sources}
    for site, names, source in source_sites(data, sites):
        codes, widths = (
            data.dataset.codes[to_numpy(source.rows)],
            [data.sources[each].width for each in names],
        )
        for name, rows in zip(names, site["value"].split(widths, -1), strict=True):
            parts[name].append(pd.DataFrame(rows.cpu().numpy(), codes, copy=False))
    if missing := [name for name in parts if not parts[name]]:
        raise InputError(f"To be simulated, the sources component must observe the site source/{missing[0]}.")
    return {name: each[0] if len(each) == 1 else pd.concat(each) for name, each in parts.items()}


def drawn_pairs(data: Observations, sites: Mapping[str, Site], name: str) -> pd.DataFrame | None:
    """The table of the ``"similar"`` or the ``"related"`` pairs, or None if the model has left them out."""
    pairs, codes = getattr(data, name), data.dataset.codes
    if not any(component_of(site) == name for site in sites.values()):
        return None
    if (site := pair_site(sites, name, pairs)) is None:
        raise InputError(f"To be simulated, the {name} component must observe one label for each pair.")
    table = pd.DataFrame({"code1": codes[to_numpy(pairs.first)], "code2": codes[to_numpy(pairs.second)]})
    table["label"] = to_numpy(site["value"]).astype(int)
    named = "relation" in getattr(data.dataset, name)
    return table.assign(relation=pairs.relations[to_numpy(pairs.relation)]) if named else table
