"""Read embeddings and tables from files."""

import os
from pathlib import Path

import numpy as np
import pandas as pd


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a table with every cell as text."""
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def read_embeddings(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read one vector per code."""
    if Path(path).suffix == ".npz":
        with np.load(path) as arrays:
            return pd.DataFrame(arrays["vectors"], index=pd.Index(arrays["codes"].tolist(), name="code"))
    table = read_table(path)
    return table.set_index(table.columns[0]).rename_axis("code").astype(float)
