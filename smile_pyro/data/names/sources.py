"""The local codes' names as sources."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.data.checks.tables import Loaded, clean_table
from smile_pyro.data.names.encoder import Encoder
from smile_pyro.data.names.sentences import encode, same_vector
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import note_reformatted
from smile_pyro.formats.origin import Origin, count, examples
from smile_pyro.formats.standards.layouts import read_code_list


def read_names(features: Any, notes: list[str]) -> pd.DataFrame:
    """Check a table, file, Series or dict of names, and give the features of every code in it."""
    if isinstance(features, Mapping):
        features = pd.Series(features, dtype=object)
    name = f"features ({features})" if isinstance(features, str | os.PathLike) else "features"
    if listed := read_code_list(features, Origin(name, notes)):
        features = Loaded(*listed)
    table = clean_table("features", features, None, notes)
    note_reformatted(table.index, "code", Origin(name, notes))
    if (table["description"] == "").all():
        raise InputError("features holds no names. Give the columns code and description, a row per code.")
    return table


def stand_ins(features: pd.DataFrame, encoder: Encoder, own: Any) -> dict[str, Any]:
    """The sources of a study, with the encoder's still empty, so that checks come before the slow part."""
    own = {} if own is None else own
    if not isinstance(own, Mapping):
        raise InputError('sources must be a dict from name to table, such as {"office": "office.csv"}.')
    if taken := [name for name in own if name in encoder.sources]:
        raise InputError(
            f"sources: {taken[0]!r} is the name of a source that is made from the names. Rename yours."
        )
    ones = pd.DataFrame(np.ones((len(features), 1), np.float32), features.index)
    return {**dict.fromkeys(encoder.sources, ones), **own}


def embed_names(
    names: pd.Series, encoder: Encoder, sources: Mapping[str, pd.DataFrame], notes: list[str]
) -> dict[str, pd.DataFrame]:
    """Give `sources` with the encoder's filled in from `names`, which has every code.

    A code with no name rests on the other sources. If none holds it, the code itself is taken as its name.
    """
    own = {name: table for name, table in sources.items() if name not in encoder.sources}
    origin, blank = Origin("features", notes), names.index[names == ""]
    held = np.zeros(len(blank), dtype=bool)
    for table in own.values():
        held |= blank.isin(table.index)
    if held.any():
        origin.note(
            f"there is no name for {count(held.sum(), 'code')} ({examples(blank[held])}). Such a code is "
            "placed by its embeddings alone."
        )
    if not held.all():
        origin.note(
            f"there is no name for {count((~held).sum(), 'code')} ({examples(blank[~held])}), so the code "
            "itself is taken as the name. Fill in their descriptions, or review their mappings."
        )
    texts = names.mask(names == "", names.index.to_series()).drop(blank[held])
    vectors = encoder.embed(texts)
    return {name: pd.DataFrame(rows, texts.index, copy=False) for name, rows in vectors.items()} | own


def check_same_model(encoder: Encoder, names: pd.Series, sources: Mapping[str, pd.DataFrame]) -> None:
    """Refuse a text model that no longer gives the vectors that the study holds."""
    if encoder.text_model is None or "text" not in sources:
        return
    code = sources["text"].index[0]
    model = (encoder.text_model, encoder.device, encoder.progress, encoder.revision)
    vectors = encode([names[code] or code], *model, verify=True)  # The cache alone would always agree.
    if not same_vector(vectors[0], sources["text"].loc[code].to_numpy()):
        raise InputError(
            f"The text model {encoder.text_model!r} does not give the vectors that the study was built with. "
            "Use that model, or map all the codes again."
        )
