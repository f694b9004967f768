"""Files whose columns have types: Parquet, and R's through the rdata package."""

import io
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow.types import is_binary, is_floating, is_integer, is_nested

from smile_pyro.errors import import_extra
from smile_pyro.formats.codes import as_text
from smile_pyro.formats.origin import Origin, count, examples
from smile_pyro.formats.readers import limits
from smile_pyro.formats.readers.headers import CODE_COLUMNS, column_name, column_names, require_columns
from smile_pyro.formats.readers.layout import choose_columns, names_codes
from smile_pyro.formats.readers.numbers import list_items, list_length, ragged
from smile_pyro.formats.readers.splitting import SAMPLE_ROWS
from smile_pyro.formats.vectors import clean_vectors

_SAVE = "In R, run rownames(vectors) <- codes and saveRDS(vectors, path)."


def read_parquet_table(path: Path, required: Sequence[str], origin: Origin) -> pd.DataFrame:
    """Read a table with every cell as text."""
    table = _load(path, origin, embeddings=False)
    names = column_names(table.column_names, origin)
    if "code" in required and "code" not in names and "__index_level_0__" in names:
        names[names.index("__index_level_0__")] = "code"
    require_columns(names, required, origin)
    columns = {}
    for name, column in zip(names, table.columns, strict=True):
        if name in CODE_COLUMNS:
            columns[name] = as_text(column.to_pandas(integer_object_nulls=True), origin, name)
        elif is_nested(column.type) or is_binary(column.type):
            columns[name] = pd.Index(map(str, column.to_pylist()), dtype=str)
        else:
            columns[name] = column.cast(pa.large_string()).fill_null("").to_pandas()
    return pd.DataFrame(columns)


def read_parquet_embeddings(path: Path, origin: Origin) -> pd.DataFrame:
    """Read a column of codes with either a column per coordinate or one column of lists."""
    table = _load(path, origin, embeddings=True)
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])

    def unlike_codes(at: int) -> tuple[bool, ...]:
        """The codes are pandas' index, or a column named like codes, or the first text."""
        name, kind = table.schema.names[at], table.schema.types[at]
        text = not (_is_numeric(kind) or is_nested(kind))
        labels = name in index and (text or not name.startswith("__index_level_"))
        return not labels, not names_codes([name]), not text, name not in index

    first = min(range(table.num_columns), key=unlike_codes)
    return _split(table.select([first, *(at for at in range(table.num_columns) if at != first)]), origin)


def read_r(stream: io.BufferedReader, origin: Origin) -> pd.DataFrame:
    """Read a matrix whose row names are the codes, or a data frame: alone, or the only one of a workspace."""
    rdata = import_extra("rdata", "r")
    workspace = stream.peek().startswith(b"RD")
    if not (workspace or stream.peek().startswith((b"X\n", b"A\n", b"A\r", b"B\n"))):
        raise origin.error(f"it was not written by R. {_SAVE}")
    builders = dict(rdata.parser.DEFAULT_ALTREP_MAP)
    for name in (b"compact_intseq", b"compact_realseq"):
        builders[name] = partial(_sequence, builders[name], origin)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # about R classes that have no Python twin
        parsed = rdata.parser.parse_data(stream.read(), extension=".rds", altrep_constructor_dict=builders)
        value = rdata.conversion.convert(parsed, default_encoding="utf-8")
    objects = value if workspace and isinstance(value, dict) else {} if workspace else {"": value}
    tables = [str(name) for name, each in objects.items() if getattr(each, "ndim", 0) == 2]
    if len(tables) != 1:
        raise origin.error(f"it holds {count(len(tables), 'table')}, not one: [{examples(tables)}]. {_SAVE}")
    value = objects.pop(tables[0])
    if objects:
        origin.note(f"set aside {count(len(objects), 'other object')} ({examples(list(map(str, objects)))}).")
    limits.check_shape(len(value), value.shape[1] - 1, origin)
    if isinstance(value, pd.DataFrame):
        if not pd.api.types.is_integer_dtype(value.index):
            value = value.reset_index(names="row names", allow_duplicates=True)
        return _split(pa.table([pa.array(each) for _, each in value.items()], list(value)), origin)
    if not hasattr(value, "coords") or value.dims[0] not in value.coords:
        raise origin.error(f"its matrix has no row names. {_SAVE}")
    return clean_vectors(value[value.dims[0]].to_numpy().tolist(), np.ascontiguousarray(value), origin)


def _split(table: pa.Table, origin: Origin) -> pd.DataFrame:
    """Take the codes and the vectors from a table with typed columns."""
    names, kinds = table.column_names, table.schema.types
    if is_floating(kinds[0]) and "code" not in map(column_name, names):
        raise origin.error("no column holds codes as text. Save them as a column named code.")
    sample = [list(map(str, column.to_pylist())) for column in table.slice(0, SAMPLE_ROWS).columns]
    lists = [at for at, cells in enumerate(sample) if is_nested(kinds[at]) or any(map(list_length, cells))]
    if len(lists) > 1:
        raise origin.error(f"{len(lists)} columns hold lists. Keep the one with the vectors.")
    numeric = [at in lists if lists else _is_numeric(kind) for at, kind in enumerate(kinds)]
    code, values = choose_columns(names, sample, numeric, origin)
    codes = table.column(code).to_pandas(integer_object_nulls=True)
    if lists:
        return clean_vectors(codes, _stack_lists(table.column(lists[0]), codes, origin), origin)
    return clean_vectors(codes, np.column_stack([table.column(at).to_numpy() for at in values]), origin)


def _is_numeric(kind: pa.DataType) -> bool:
    return is_floating(kind) or is_integer(kind)


def _load(path: Path, origin: Origin, *, embeddings: bool) -> pa.Table:
    with path.open("rb") as stream, pq.ParquetFile(stream, page_checksum_verification=True) as file:
        about = file.metadata
        limits.check_shape(about.num_rows if embeddings else 0, about.num_columns - 1, origin)
        limits.check_rows(about.num_rows, origin)
        groups = [about.row_group(number) for number in range(about.num_row_groups)]
        # Runs of one value take almost no bytes even before compression, so values are counted too.
        values = sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
        size = sum(group.total_byte_size for group in groups)
        limits.check_unpacked(max(values, size), path.stat().st_size, origin)
        table = file.read(use_threads=False)
    table.validate(full=True)
    return table


def _stack_lists(column: pa.ChunkedArray, codes: pd.Series, origin: Origin) -> np.ndarray:
    cells = ("" if cell is None else cell for cell in column.to_numpy())
    rows = [np.array(list_items(cell), dtype=float) if isinstance(cell, str) else cell for cell in cells]
    first = next((values for values in rows if len(values)), np.empty(0))
    limits.check_shape(len(rows), len(first), origin)
    vectors = np.zeros((len(rows), len(first)), np.result_type(first, np.float32))
    for row, values in enumerate(rows):
        if len(values) not in (0, len(first)):
            raise origin.error(ragged(codes[row], len(values), len(first)), row=row)
        vectors[row, : len(values)] = values
    return vectors


def _sequence(build: Any, origin: Origin, state: Any) -> Any:
    """Expand a sequence such as 1:n, which R stores as its length alone."""
    limits.check_shape(int(state.value[0]), 0, origin)
    return build(state)
