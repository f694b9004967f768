"""R's .rds files, through the rdata package."""

import io
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.errors import import_extra
from smile_pyro.formats.origin import Origin
from smile_pyro.formats.readers import limits
from smile_pyro.formats.readers.layout import choose_columns
from smile_pyro.formats.vectors import clean_vectors, split_frame

_FORMATS = (b"X\n", b"A\n", b"A\r", b"B\n")


def read_rds(stream: io.BufferedReader, origin: Origin) -> pd.DataFrame:
    """Read a matrix whose row names are the codes, or a data frame, from an unpacked stream."""
    rdata = import_extra("rdata", "r")
    if not stream.peek().startswith(_FORMATS):
        raise origin.error("it was not written by saveRDS. In R, load it and run saveRDS(vectors, path).")
    builders = dict(rdata.parser.DEFAULT_ALTREP_MAP)
    for name in (b"compact_intseq", b"compact_realseq"):
        builders[name] = partial(_sequence, builders[name], origin)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # about R classes that have no Python twin
        parsed = rdata.parser.parse_data(stream.read(), extension=".rds", altrep_constructor_dict=builders)
        value = rdata.conversion.convert(parsed, default_encoding="utf-8")
    if isinstance(value, pd.DataFrame):
        limits.check_shape(len(value), value.shape[1] - 1, origin)
        codes, vectors = _split(value, origin)
    elif getattr(value, "ndim", 0) == 2 and hasattr(value, "coords") and value.dims[0] in value.coords:
        limits.check_shape(value.shape[0], value.shape[1], origin)
        codes, vectors = value.coords[value.dims[0]].to_numpy().tolist(), value.to_numpy()
    else:
        raise origin.error(
            "it holds no matrix with row names. In R, run rownames(vectors) <- codes before saveRDS."
        )
    return clean_vectors(codes, np.ascontiguousarray(vectors), origin)


def _sequence(build: Any, origin: Origin, state: Any) -> Any:
    """Expand a sequence such as 1:n, which R stores as its length alone."""
    limits.check_shape(int(state.value[0]), 0, origin)
    return build(state)


def _split(table: pd.DataFrame, origin: Origin) -> tuple[Any, np.ndarray]:
    numbered = pd.api.types.is_integer_dtype(table.index)
    if not numbered:
        table = table.reset_index(names="row names", allow_duplicates=True)
    names = [str(name) for name in table.columns]
    numeric = [pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]
    code, values = choose_columns(names, numeric, origin)
    return split_frame(table.iloc[:, values].set_axis(pd.Index(table.iloc[:, code], name="code")), origin)
