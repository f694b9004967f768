"""Turn the tables that users give into aligned ones."""

from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.data.readers import read_table
from smile_pyro.errors import InputError


def pair_positions(codes: pd.Index, pairs: Any, argument: str) -> tuple[np.ndarray, np.ndarray]:
    """Find the positions in `codes` of both ends of each row of a ``code1, code2`` table or file."""
    table = pairs if isinstance(pairs, pd.DataFrame) else read_table(pairs)
    first, second = codes.get_indexer(table["code1"]), codes.get_indexer(table["code2"])
    if (first < 0).any() or (second < 0).any():
        raise InputError(f"{argument} names unknown codes.")
    return first, second
