"""Pure conversions between units."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.matching.names.units import read_unit
from smile_pyro.matching.names.words import normalize_name

_TEMPERATURES = {("fahrenheit", "celsius"): (5 / 9, -160 / 9), ("celsius", "fahrenheit"): (9 / 5, 32.0)}


@lru_cache(maxsize=10_000)
def conversion(unit: str, target: str) -> tuple[float, float]:
    """The factor and the shift that take a value in `unit` to `target`, or NaN if that needs any guess.

    A mass does not become moles, nor moles equivalents, as those depend on the substance.
    """
    if unit == target:
        return 1.0, 0.0
    one, other = (read_unit(normalize_name(text)) if text else None for text in (unit, target))
    if one is None or other is None or one.scale is None or other.scale is None:
        return np.nan, np.nan
    if (one.dimension, other.dimension) in _TEMPERATURES:
        return _TEMPERATURES[one.dimension, other.dimension]
    if one.dimension != other.dimension:
        return np.nan, np.nan
    return float(f"{one.scale / other.scale:.12g}"), 0.0


def conversions(units: Any, targets: Any) -> np.ndarray:
    """``[2, rows]``: the `conversion` of each unit to its target."""
    (one, given), (other, wanted) = pd.factorize(units), pd.factorize(targets)
    which, keys = pd.factorize(one * len(wanted) + other)
    found = [conversion(given[key // len(wanted)], wanted[key % len(wanted)]) for key in keys]
    return np.array(found).reshape(-1, 2)[which].T
