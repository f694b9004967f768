"""A study as a folder."""

import os
from pathlib import Path

import numpy as np

from smile_pyro.data.dataset import COLUMNS, Dataset
from smile_pyro.files import atomic_write


def read_study(folder: str | os.PathLike[str]) -> Dataset:
    """Read a study folder."""
    folder = Path(folder)
    tables = {name: folder / f"{name}.csv" for name in COLUMNS if (folder / f"{name}.csv").exists()}
    return Dataset({path.stem: path for path in sorted((folder / "sources").iterdir())}, **tables)


def write_study(data: Dataset, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a study folder."""
    folder = Path(folder)
    for name, table in data.sources.items():
        with atomic_write(folder / "sources" / f"{name}.npz", overwrite=overwrite) as path:
            np.savez(path, codes=table.index.to_numpy(dtype=str), vectors=table.to_numpy())
    for name in COLUMNS:
        if len(table := getattr(data, name)):
            with atomic_write(folder / f"{name}.csv", overwrite=overwrite) as path:
                table.to_csv(path, index=name in ("features", "anchors"))
