"""Known mappings in another tool's format, as a dataset's anchors, rejections and unmatched codes."""

import os
from typing import Any
from urllib.parse import unquote

import pandas as pd

from smile_pyro.data.checks.tables import Loaded
from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.formats.codes import positions
from smile_pyro.formats.origin import Origin, examples, quote
from smile_pyro.formats.standards.mappings import read_mappings

_OF_IDENTIFIERS = ("omop", "athena", "concept", "cluster")  # prefixes that go before a concept's identifier
_SPELLINGS = {"snomedct": "snomed", "snomedct_us": "snomed", "sctid": "snomed", "rxcui": "rxnorm"}


def read_known(
    given: Any, codes: pd.Index, vocabulary: Vocabulary | None, notes: list[str]
) -> tuple[Any, dict[str, pd.DataFrame]]:
    """Give the anchors of OMOP, Usagi or SSSOM mappings, and the rows that they add to other tables, by name.

    Anchors in any other form are handed back as they are.
    """
    origin = Origin(f"anchors ({given})" if isinstance(given, str | os.PathLike) else "anchors", notes)
    if (found := read_mappings(given, origin)) is None:
        return given, {}
    rows, origin, curies = found
    if curies:
        forward, backward = (_codes(rows[end], codes).isin(codes).sum() for end in ("code", "cluster"))
        if backward > forward:  # The local codes are the objects. Exact and close matches have no direction.
            rows = rows.rename(columns={"code": "cluster", "cluster": "code"})
        rows = rows[rows["code"] != ""]
        rows = rows.assign(system=rows["code"].str.replace(r":.*", "", regex=True))
        rows = rows.assign(code=_codes(rows["code"], codes), cluster=_clusters(rows["cluster"], vocabulary))
    _check_one_system(rows[rows["code"].isin(codes)], origin)
    mapped = rows["cluster"] != ""
    anchors = rows.loc[rows["holds"] & mapped, ["code", "cluster"]].drop_duplicates()
    unmatched = rows.loc[rows["holds"] & ~mapped & ~rows["code"].isin(anchors["code"]), ["code"]]
    rejected = rows.loc[~rows["holds"] & mapped, ["code", "cluster"]].assign(probability=0.0)
    additions = {"unmatched": unmatched.drop_duplicates(), "prior": rejected.drop_duplicates()}
    return Loaded(anchors, origin), {name: table for name, table in additions.items() if len(table)}


def _check_one_system(rows: pd.DataFrame, origin: Origin) -> None:
    """Refuse a code that is mapped differently under two source vocabularies, as those are two codes."""
    by_code = rows.groupby("code")[["system", "cluster"]].nunique()
    if len(mixed := by_code.index[(by_code > 1).all(axis=1)]):
        systems = rows["system"][rows["code"] == mixed[0]].unique()
        raise origin.error(
            f"the code {quote(mixed[0])} has different mappings under {examples(systems)}. Keep the rows of "
            "the source vocabulary that your codes are from."
        )


def _codes(curies: pd.Series, codes: pd.Index) -> pd.Series:
    """The code that each identifier names, with its prefix or without it."""
    whole, local = _parts(curies)[::2]
    found = whole.mask(~whole.isin(codes) & local.isin(codes), local)
    return found.mask(curies.isin(codes), curies)


def _clusters(curies: pd.Series, vocabulary: Vocabulary | None) -> pd.Series:
    """The concept that each identifier names: outright, or as ``LOINC:2345-7`` or ``OMOP:3004501``."""
    whole, prefix, local = _parts(curies)
    if vocabulary is None:
        return whole.mask(prefix == "cluster", local)
    concepts, lower = vocabulary.concepts, prefix.str.lower().replace(_SPELLINGS)
    # A bare number may be one concept's code and another's identifier, so the prefix has to say which it is.
    bare = local.where(lower.isin(_OF_IDENTIFIERS) | local.isin(concepts.index[concepts["code"] == ""]))
    coded = concepts[concepts["code"].isin(local[local != ""])]
    systems = coded["vocabulary"].str.lower().replace(_SPELLINGS)
    by_code = dict(zip(systems + ":" + coded["code"], coded.index, strict=True))
    found = whole
    for guess in (bare, (lower + ":" + local).map(by_code), prefix + "_" + local, whole, curies):  # best last
        guess = guess.astype(object).fillna("").astype(str)
        found = found.mask(positions(concepts.index, guess) >= 0, guess)
    return found


def _parts(curies: pd.Series) -> tuple[pd.Series, pd.Series, pd.Series]:
    """Each identifier, its prefix and its local part, with percent-encoding undone."""
    parts = [(unquote(text), *map(unquote, text.partition(":")[::2])) for text in curies]
    table = pd.DataFrame(parts, curies.index, range(3), dtype=str)
    return table[0], table[1], table[2]
