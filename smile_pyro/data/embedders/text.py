"""Embeddings of code descriptions."""

import os
import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import TypeAlias

import pandas as pd

from smile_pyro.data.names import sentences
from smile_pyro.data.names.ngrams import WIDTH, Ngrams
from smile_pyro.errors import InputError, InputWarning
from smile_pyro.formats.readers import read_table

__all__ = ["embed_text"]

Descriptions: TypeAlias = pd.Series | pd.DataFrame | Mapping[str, str] | str | os.PathLike[str]


def embed_text(
    descriptions: Descriptions,
    *,
    model: str | None = None,
    width: int | None = None,
    reference: Descriptions | None = None,
    device: str | None = None,
) -> pd.DataFrame:
    """Embed descriptions by their character n-grams, or with a sentence-transformers model.

    The default needs no download. It weights the 2- to 4-grams of each word by TF-IDF, ignoring case and
    accents, and adds up one fixed pseudo-random direction per n-gram. Cosines approximate those of the full
    TF-IDF vectors, rare n-grams included, with an error of about ``width ** -0.5``.

    Parameters
    ----------
    descriptions
        A Series or dict from code to text, or a table or file with columns ``code`` and ``description``.
        Codes with no text are left out with a warning.
    model
        The name or folder of a sentence-transformers model. Its vectors are cached on disk.
    width
        The width of the n-gram vectors, 512 by default.
    reference
        The descriptions from which n-gram weights are taken, by default ``descriptions``. To embed new codes
        in the space of an earlier call, pass that call's descriptions. A model needs no reference.
    device
        Where a model runs, such as ``"cuda"``; by default the best device there is.

    Returns
    -------
    DataFrame, codes x width
        Unit rows in float32, indexed by code.
    """
    if model is not None and width is not None:
        raise InputError("A model has a width of its own. Pass model or width, not both.")
    if width is not None and not (isinstance(width, Integral) and width >= 2):
        raise InputError(f"width must be an integer of at least 2, not {width!r}.")
    texts = _read_texts(descriptions, "descriptions")
    if model is not None:
        vectors = sentences.encode(texts.tolist(), sentences.model_name(model), device, progress=True)
    else:
        corpus = texts if reference is None else _read_texts(reference, "reference")
        vectors = Ngrams.from_corpus(corpus.tolist(), width or WIDTH).project(texts.tolist())
    return pd.DataFrame(vectors, index=texts.index, copy=False)


def _read_texts(given: Descriptions, argument: str) -> pd.Series:
    table = read_table(given) if isinstance(given, str | os.PathLike) else given
    if isinstance(table, pd.DataFrame):
        if "description" not in table or "code" not in [*table, table.index.name]:
            raise InputError(f"{argument} needs the columns code and description, but has {list(table)}.")
        table = (table.set_index("code") if "code" in table else table)["description"]
    if not isinstance(table, pd.Series | Mapping):
        raise InputError(
            f"{argument} is a {type(table).__name__}, which names no codes. Pass a dict from code to text."
        )
    texts = pd.Series(table, dtype=object)
    if texts.index.hasnans or texts.index.dtype.kind == "f":
        raise InputError(f"{argument} has missing or decimal codes. Read codes as text, with dtype=str.")
    texts = texts.set_axis(texts.index.astype(str).rename("code"))
    if texts.index.has_duplicates:
        code = texts.index[texts.index.duplicated()][0]
        raise InputError(f"{argument} lists the code {code!r} more than once. Keep one description per code.")
    texts = texts.where(texts.notna(), "").astype(str).str.strip()
    blank = texts.index[texts == ""]
    if len(blank) == len(texts):
        raise InputError(f"{argument} holds no text. Give at least one code a description.")
    if len(blank):
        message = f"{argument}: left out {len(blank):,} codes that have no text, such as {blank[0]!r}."
        warnings.warn(message, InputWarning, stacklevel=3)
    return texts.drop(blank)
