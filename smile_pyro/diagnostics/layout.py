"""The sites of a model as labelled arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from smile_pyro.diagnostics.alignment import Alignment
from smile_pyro.diagnostics.subsets import Selection
from smile_pyro.models.prior import categories
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.tables import to_numpy

_LATENT = ("dimension", "other_dimension")
_AXES = {
    "embeddings": ("code", "dimension"),
    "labels": ("code",),
    "centers": ("cluster", "dimension"),
    "sizes": ("cluster",),
    "concentration_ratio": ("cluster",),
    "new_share": ("category",),
    **{f"{name}_{part}": _LATENT for name in ("similar", "related") for part in ("matrix", "deviation")},
}


class Layout:
    """Names the axes of a fit's sites, and cuts their values down to a selection."""

    def __init__(self, estimate: Estimate, selection: Selection) -> None:
        data, prior, self.selection = estimate.data, estimate.prior, selection
        self.sizes = {"code": data.num_codes, "cluster": len(prior)} | dict.fromkeys(_LATENT, data.rank)
        self.sizes["category"] = len(categories(data.dataset))
        self.coordinates: dict[str, np.ndarray] = {
            "code": text(data.dataset.codes[to_numpy(selection.rows)]),
            "cluster": text(prior.names[to_numpy(selection.clusters)]),
            "category": text(categories(data.dataset)),
            "source": text(list(data.sources)),
        }

    def axes(self, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        """The names of a site's axes. Those of a site that is not built in are numbered."""
        numbered = tuple(f"{_legal(name)}_dim_{number}" for number in range(len(shape)))
        known = (*numbered[:1], "dimension") if name.startswith("loadings/") else _AXES.get(name, ())
        fits = len(known) == len(shape) and all(
            self.sizes.get(axis, size) == size for axis, size in zip(known, shape, strict=True)
        )
        return known if fits else numbered

    def cut(
        self, name: str, value: Tensor, alignment: Alignment | None = None
    ) -> tuple[tuple[str, ...], np.ndarray]:
        """One value's axes, and its selected part in the reference's frame."""
        axes, value = self.axes(name, value.shape), value.detach()
        for number, axis in enumerate(axes):
            if axis == "code":
                value = value.index_select(number, self.selection.rows)
            elif axis == "cluster":
                kept = self.selection.clusters
                value = value.index_select(number, kept if alignment is None else alignment.order[kept])
            elif axis in _LATENT and alignment is not None:
                value = torch.tensordot(value, alignment.rotation, ([number], [0])).movedim(-1, number)
        if name == "labels" and alignment is not None:
            value = alignment.order.argsort()[value]
        return axes, to_numpy(value)

    def dataset(self, variables: Mapping[str, tuple[tuple[str, ...], np.ndarray]]) -> xr.Dataset:
        """Label some arrays. Scalar sites ``group/source`` become one variable along ``source``."""
        remaining, arrays = dict(variables), {}
        for group in dict.fromkeys(name.partition("/")[0] for name in variables if "/" in name):
            members = [f"{group}/{source}" for source in self.coordinates["source"]]
            if group not in variables and all(
                name in variables and set(variables[name][0]) <= {"chain", "draw"} for name in members
            ):
                stacked = np.stack([remaining.pop(name)[1] for name in members], -1)
                arrays[group] = (*variables[members[0]][0], "source"), stacked
        dataset = xr.Dataset(arrays | {_legal(name): each for name, each in remaining.items()})
        coordinates = {
            axis: self.coordinates.get(str(axis), np.arange(size)) for axis, size in dataset.sizes.items()
        }
        return dataset.assign_coords(coordinates)


def text(names: Any) -> np.ndarray:
    """Names in the form that netCDF stores as text."""
    return np.array(list(names), dtype=object)


def _legal(name: str) -> str:
    """A site's name as a variable's: netCDF takes a slash for a path. Distinct sources stay distinct."""
    escaped = (
        each if each.isprintable() and each not in "/% " else f"%{ord(each):02X}"
        for each in name.replace("/", "_", 1)
    )
    return "".join(escaped)
