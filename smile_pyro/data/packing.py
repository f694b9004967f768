"""A dataset as the plain values and arrays that an archive holds."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.data.checks.tables import Verbatim
from smile_pyro.data.contents import ROW_TABLES
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.names.encoder import Encoder
from smile_pyro.data.share import Share
from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.errors import InputWarning
from smile_pyro.formats.origin import redact

Packed = dict[str, Any]


def pack_dataset(data: Dataset) -> Packed:
    """Every table of a dataset. A column of text becomes its distinct values and their positions."""

    def column(values: pd.Series) -> Any:
        if pd.api.types.is_numeric_dtype(values):
            return values.to_numpy()
        positions, distinct = pd.factorize(values)
        return {"positions": positions.astype(np.int32), "distinct": list(distinct)}

    tables = {name: getattr(data, name) for name in ROW_TABLES}
    tables |= {"features": data.features.reset_index(), "anchors": data.anchors.reset_index()}
    return {
        "sources": [
            {
                "name": name,
                "rows": data.codes.get_indexer(table.index),
                "columns": [each if isinstance(each, int) else str(each) for each in table.columns],
                "vectors": table.to_numpy(),
            }
            for name, table in data.sources.items()
        ],
        "tables": {
            name: {key: column(table[key]) for key in table} for name, table in tables.items() if len(table)
        },
        "notes": [redact(note) for note in data.notes],
        "share": isinstance(data, Share),
        **_pack_names(data),
    }


def unpack_dataset(packed: Packed) -> Dataset:
    """The inverse of `pack_dataset`."""

    def column(values: Any) -> Any:
        return (
            pd.Index(values["distinct"], dtype=str)[values["positions"]]
            if isinstance(values, dict)
            else values
        )

    tables: dict[str, Any] = {
        name: Verbatim(pd.DataFrame({key: column(each) for key, each in table.items()}))
        for name, table in packed["tables"].items()
    }
    codes = pd.Index(tables["features"].table["code"])
    sources = {
        each["name"]: pd.DataFrame(each["vectors"], codes[each["rows"]], each["columns"], copy=False)
        for each in packed["sources"]
    }
    tables |= _unpack_names(packed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        data = Share(sources, {"all": codes}, **tables) if packed.get("share") else Dataset(sources, **tables)
    data.notes = list(packed["notes"])
    return data


def _pack_names(data: Dataset) -> Packed:
    """The encoder and the vocabulary, whose tables may have millions of rows and so are compressed."""
    packed: Packed = {} if data.encoder is None else {"encoder": data.encoder.describe()}
    if data.vocabulary is not None:
        tables = {
            name: getattr(data.vocabulary, name) for name in ("concepts", "names", "parents", "retired")
        }
        tables["concept_ids"] = data.vocabulary.concept_ids.to_frame("concept_id")
        packed["vocabulary"] = {
            name: np.frombuffer(table.to_parquet(compression="zstd"), np.uint8)
            for name, table in tables.items()
        }
    return packed


def _unpack_names(packed: Packed) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    if "encoder" in packed:
        parts["encoder"] = Encoder.from_description(packed["encoder"])
    if "vocabulary" in packed:
        tables = {name: pd.read_parquet(io.BytesIO(raw)) for name, raw in packed["vocabulary"].items()}
        if "concept_ids" in tables:
            tables["concept_ids"] = tables["concept_ids"]["concept_id"]
        parts["vocabulary"] = Vocabulary(**tables)
    return parts
