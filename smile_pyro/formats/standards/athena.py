"""The OMOP vocabulary tables, as a download from Athena unzips. They run to gigabytes, so are streamed."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from smile_pyro.formats.origin import Origin, count
from smile_pyro.formats.readers import limits
from smile_pyro.formats.readers.headers import require_columns
from smile_pyro.formats.readers.streams import reading, split_name, unpack

# The columns of CONCEPT, by the names that a vocabulary's table gives them.
COLUMNS = {
    "concept_id": "concept",
    "concept_name": "name",
    "domain_id": "category",
    "vocabulary_id": "vocabulary",
    "concept_class_id": "class",
    "concept_code": "code",
    "standard_concept": "standard_concept",
    "invalid_reason": "invalid_reason",
}
NULLS = ("", "NULL", "\\N", "NA")  # how databases and R write an empty cell
_BLOCK = 2**24  # bytes


def find_tables(path: Path, origin: Origin) -> dict[str, Path]:
    """The files of a download by table, given its folder or its CONCEPT.csv; empty for any other file."""
    if not path.is_dir():
        if split_name(path) not in [("CONCEPT", ".csv"), ("concept", ".csv")]:
            return {}
        if not set(COLUMNS) <= set(_header(path, origin)[0]):
            return {}
    folder = path if path.is_dir() else path.parent
    names = {file: split_name(file) for file in sorted(folder.iterdir(), reverse=True) if file.is_file()}
    tables = {stem.upper(): file for file, (stem, suffix) in names.items() if suffix in (".csv", ".tsv")}
    if "CONCEPT" not in tables:
        raise origin.error("the folder has no CONCEPT.csv. Give an unzipped Athena download, or one file.")
    return tables if path.is_dir() else tables | {"CONCEPT": path}


def concepts(tables: dict[str, Path], origin: Origin, *, wants_cpt4: bool) -> Iterator[pd.DataFrame]:
    """Yield the rows of CONCEPT in batches, with the columns renamed."""
    unmerged = wants_cpt4 and "CONCEPT_CPT4" in tables
    for batch in _batches(tables["CONCEPT"], list(COLUMNS), [], origin):
        unmerged = unmerged and not (batch["vocabulary_id"] == "CPT4").any()
        yield batch.rename(columns=COLUMNS)
    if unmerged and (number := sum(map(len, _batches(tables["CONCEPT_CPT4"], ["concept_id"], [], origin)))):
        origin.note(
            f"left out {count(number, 'CPT4 concept')}, whose names are not in CONCEPT.csv yet. To add them, "
            "run the download's cpt.sh or cpt.bat."
        )


def synonyms(tables: dict[str, Path], wanted: pd.Series, origin: Origin) -> pd.DataFrame:
    """The rows ``concept, name`` of CONCEPT_SYNONYM, in every language, for the `wanted` concepts."""
    parts, ids = [pd.DataFrame(columns=["concept", "name"], dtype=str)], _ids(wanted, origin)
    if "CONCEPT_SYNONYM" not in tables:
        origin.note("there is no CONCEPT_SYNONYM.csv, so each concept has one name.")
        return parts[0]
    for batch in _batches(tables["CONCEPT_SYNONYM"], ["concept_synonym_name"], ["concept_id"], origin):
        kept = batch.loc[ids.get_indexer(batch["concept_id"]) >= 0, ["concept_id", "concept_synonym_name"]]
        parts.append(kept.set_axis(["concept", "name"], axis=1).astype(str))
        limits.check_names(sum(map(len, parts)), origin)
    return pd.concat(parts, ignore_index=True)


def links(tables: dict[str, Path], wanted: pd.Series, origin: Origin) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows ``concept, parent`` among the `wanted` concepts, and ``concept, successor`` into them."""
    ids = _ids(wanted, origin)
    parts = {name: [np.empty((0, 2), np.int64)] for name in ("parent", "successor")}
    for name, pairs in _links(tables, origin):
        first, second = (ids.get_indexer(column) >= 0 for column in pairs.T)
        parts[name].append(pairs[second & (first if name == "parent" else ~first)])
    parents, successors = (
        pd.DataFrame(np.concatenate(pairs), columns=["concept", name]).drop_duplicates().astype(str)
        for name, pairs in parts.items()
    )
    return parents, successors


def _links(tables: dict[str, Path], origin: Origin) -> Iterator[tuple[str, np.ndarray]]:
    """Yield pairs of a concept and its parent or successor: valid relationships, or else ancestors."""
    if path := tables.get("CONCEPT_RELATIONSHIP"):
        ends = ["concept_id_1", "concept_id_2"]
        for batch in _batches(path, ["relationship_id", "invalid_reason"], ends, origin):
            batch = batch[batch["invalid_reason"].isin(NULLS)]
            kind = batch["relationship_id"]
            yield "parent", batch.loc[kind == "Is a", ends].to_numpy()
            yield "parent", batch.loc[kind == "Subsumes", ends[::-1]].to_numpy()
            yield "successor", batch.loc[kind.isin(["Maps to", "Concept replaced by"]), ends].to_numpy()
    elif path := tables.get("CONCEPT_ANCESTOR"):
        ends = ["descendant_concept_id", "ancestor_concept_id"]
        for batch in _batches(path, [], [*ends, "min_levels_of_separation"], origin):
            yield "parent", batch.loc[batch["min_levels_of_separation"] == 1, ends].to_numpy()


def _ids(concepts: pd.Series, origin: Origin) -> pd.Index:
    try:
        return pd.Index(pa.array(concepts).cast(pa.int64()).to_numpy()).unique()
    except pa.ArrowInvalid as error:
        raise origin.error(f"a concept_id is not a whole number ({error}). Download it again.") from error


def _header(path: Path, origin: Origin) -> tuple[list[str], bool]:
    """The columns' names, and whether tabs part them."""
    with reading(path, origin) as file, unpack(file, origin) as stream:
        line = stream.readline(2**16).decode("utf-8-sig", "replace")
    return [name.strip().strip('"').lower() for name in re.split("[\t,]", line)], "\t" in line


def _batches(path: Path, texts: Sequence[str], ids: Sequence[str], origin: Origin) -> Iterator[pd.DataFrame]:
    """Athena's files have tabs and no quoting, so a quote is text. A database's export is ordinary CSV."""
    origin = replace(origin, name=f"{origin.name}, {path.name}")
    names, tabs = _header(path, origin)
    require_columns(names, [*ids, *texts], origin)
    types = dict.fromkeys(texts, pa.string()) | dict.fromkeys(ids, pa.int64())
    with reading(path, origin) as file, unpack(file, origin) as stream:
        stream.readline()
        if not stream.peek().strip():
            return
        for batch in csv.open_csv(
            stream,
            csv.ReadOptions(column_names=names, block_size=_BLOCK, use_threads=False),
            csv.ParseOptions(delimiter="\t", quote_char=False)
            if tabs
            else csv.ParseOptions(newlines_in_values=True),
            csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[]),
        ):
            yield batch.to_pandas()
