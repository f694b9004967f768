"""Parquet files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from smile_pyro.formats.codes import as_text
from smile_pyro.formats.origin import Origin, count, quote
from smile_pyro.formats.readers import limits
from smile_pyro.formats.readers.headers import CODE_COLUMNS, column_name, column_names, require_columns
from smile_pyro.formats.readers.layout import choose_columns, names_codes
from smile_pyro.formats.vectors import clean_vectors

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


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
        elif pa.types.is_nested(column.type) or pa.types.is_binary(column.type):
            columns[name] = pd.Index(map(str, column.to_pylist()), dtype=str)
        else:
            columns[name] = column.cast(pa.large_string()).fill_null("").to_pandas()
    return pd.DataFrame(columns)


def read_parquet_embeddings(path: Path, origin: Origin) -> pd.DataFrame:
    """Read a column of codes with either a column per coordinate or one column of lists."""
    table = _load(path, origin, embeddings=True)
    names = table.column_names
    lists = [number for number, kind in enumerate(table.schema.types) if isinstance(kind, _LISTS)]
    numeric = [pa.types.is_floating(kind) or pa.types.is_integer(kind) for kind in table.schema.types]
    if len(lists) == 1:
        numeric = [number in lists for number in range(len(names))]
    elif lists:
        raise origin.error(f"{len(lists)} columns hold lists. Keep the one with the vectors.")
    # pandas stores its index last. The codes are that index, a column named like codes, or the first text.
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    stored = [number for number, name in enumerate(names) if name in index]
    text = [
        number for number in stored + list(range(len(names))) if not numeric[number] and number not in lists
    ]
    named = [number for number, name in enumerate(names) if names_codes([name]) and number not in lists]
    labelled = [number for number in stored if not names[number].startswith("__index_level_")]
    first = [*labelled, *(number for number in stored if number in text), *named, *text, *stored, 0][0]
    order = [
        first,
        *(n for n, name in enumerate(names) if n != first and not name.startswith("__index_level_")),
    ]
    if not (text or stored or "code" in map(column_name, names)) and pa.types.is_floating(
        table.schema.types[0]
    ):
        raise origin.error("no column holds codes as text. Save them as a column named code.")
    code, values = choose_columns([names[n] for n in order], [numeric[n] for n in order], origin)
    codes = table.column(order[code]).to_pandas(integer_object_nulls=True)
    if lists:
        return clean_vectors(codes, _stack_lists(table.column(lists[0]), codes, origin), origin)
    return clean_vectors(codes, np.column_stack([table.column(order[n]).to_numpy() for n in values]), origin)


def _load(path: Path, origin: Origin, *, embeddings: bool) -> pa.Table:
    with path.open("rb") as stream, pq.ParquetFile(stream, page_checksum_verification=True) as file:
        about = file.metadata
        limits.check_shape(about.num_rows if embeddings else 0, about.num_columns - 1, origin)
        limits.check_rows(about.num_rows, origin)
        groups = [about.row_group(number) for number in range(about.num_row_groups)]
        # Runs of one value take almost no bytes even before compression, so values are counted too.
        values = sum(
            group.column(number).num_values for group in groups for number in range(group.num_columns)
        )
        limits.check_unpacked(
            max(values, sum(group.total_byte_size for group in groups)), path.stat().st_size, origin
        )
        table = file.read(use_threads=False)
    table.validate(full=True)
    return table


def _stack_lists(column: pa.ChunkedArray, codes: pd.Series, origin: Origin) -> np.ndarray:
    lengths = pc.list_value_length(column).fill_null(0).to_numpy()
    present = lengths > 0
    width = int(lengths[present.argmax()]) if len(lengths) else 0
    limits.check_shape(len(lengths), width, origin)
    if len(ragged := np.flatnonzero(present & (lengths != width))):
        row = ragged[0]
        raise origin.error(
            f"the code {quote(codes[row])} has {count(lengths[row], 'value')} where {width:,} are expected. "
            "Give every row the same number.",
            row=row,
        )
    values = pc.list_flatten(column).to_numpy().reshape(present.sum(), width)
    vectors = np.zeros((len(lengths), width), dtype=values.dtype)
    vectors[present] = values
    return vectors
