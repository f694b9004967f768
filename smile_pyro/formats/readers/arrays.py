"""NumPy's .npy and .npz files, read without pickle."""

import math
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.lib import format as npy

from smile_pyro.formats.origin import Origin, examples
from smile_pyro.formats.readers import limits
from smile_pyro.formats.readers.streams import open_zip
from smile_pyro.formats.vectors import clean_vectors


def read_npy(path: Path, origin: Origin, *, mmap: bool) -> np.ndarray:
    """Read one array, or map it read-only."""
    with path.open("rb") as file:
        _check_header(file, size := path.stat().st_size, origin)
    limits.check_unpacked(0 if mmap else size, size, origin)
    return np.load(path, mmap_mode="r" if mmap else None, allow_pickle=False)


def read_npz(path: Path, origin: Origin) -> pd.DataFrame:
    """Read the arrays ``codes`` and ``vectors`` or, under other names, the only list and the only matrix."""
    with open_zip(path, origin) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}

        def dimensions(name: str) -> int:
            with archive.open(members[name]) as file:
                return _check_header(file, members[name].file_size, origin)

        def load(name: str, wanted: int) -> np.ndarray:
            names = [name] if name in members else [other for other in members if dimensions(other) == wanted]
            if len(names) != 1 or dimensions(names[0]) != wanted:
                raise origin.error(
                    f"it holds the arrays {examples(list(members), 6)}. Save a list of codes and a matrix: "
                    "numpy.savez(path, codes=codes, vectors=vectors)."
                )
            with archive.open(members[names[0]]) as file:
                return npy.read_array(file, allow_pickle=False)

        return clean_vectors(array_codes(load("codes", 1), origin), load("vectors", 2), origin)


def array_codes(codes: np.ndarray, origin: Origin) -> Any:
    """Turn an array of codes into a list. Bytes are read as UTF-8."""
    if codes.ndim != 1:
        raise origin.error(f"the codes have the shape {codes.shape}. Give a flat list.")
    return [code.decode() for code in codes.tolist()] if codes.dtype.kind == "S" else codes.tolist()


def _check_header(file: IO[bytes], size: int, origin: Origin) -> int:
    """Check an array's header against the limits and its `size` in bytes, and return its dimensions."""
    old = npy.read_magic(file) == (1, 0)
    shape, _, kind = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if kind.hasobject:
        raise origin.error(
            "it holds pickled Python objects, which are never loaded because they can run code. Save the "
            "codes as numpy.array(codes, dtype=str) and the vectors as floats."
        )
    rows, width, *_ = (*shape, 1, 1)
    limits.check_shape(rows, width, origin)
    if math.prod(shape) * kind.itemsize != size - file.tell():
        raise origin.error(
            f"the header promises an array of shape {shape}, which does not fit the {size - file.tell():,} "
            "bytes that follow. Copy the file again."
        )
    return len(shape)
