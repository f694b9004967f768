"""The mapping as the SOURCE_TO_CONCEPT_MAP table of the OMOP Common Data Model 5.4."""

import csv
import os
import re
from collections.abc import Mapping

import pandas as pd

from smile_pyro.data.dataset import Table
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import as_codes, as_text, explain_unknown
from smile_pyro.formats.files import atomic_write
from smile_pyro.formats.origin import Origin, count, examples, quote, warn
from smile_pyro.formats.readers import load_table
from smile_pyro.formats.readers.headers import column_names, require_columns
from smile_pyro.results.result import Result
from smile_pyro.review.proposals import FORMULA_STARTS, as_label, check_result, decided

__all__ = ["write_omop"]

_CODE_LENGTH, _VOCABULARY_LENGTH, _DESCRIPTION_LENGTH = 50, 20, 255
_CONCEPT_COLUMNS = ["cluster", "concept_id", "vocabulary_id"]


def write_omop(
    result: Result,
    path: str | os.PathLike[str],
    concepts: Table,
    *,
    source_vocabulary: str | Mapping[str, str],
    min_probability: float = 0.9,
    overwrite: bool = False,
) -> None:
    """Write every code with the concept of its anchored cluster, as a CSV to load into a database.

    Parameters
    ----------
    concepts
        A table or file of ``cluster, concept_id, vocabulary_id``. A cluster with several concepts gives each
        of its codes a row for each.
    source_vocabulary
        The ``source_vocabulary_id`` of the codes, or a dict of them by category.
    min_probability
        A code whose proposal is less likely gets the concept 0. The table has no column for a probability, so
        the default is strict.
    overwrite
        Whether to replace an existing file.

    Warns
    -----
    InputWarning
        About clusters with no concept or with several, descriptions that were cut, and codes that a
        spreadsheet would run.
    """
    check_result(result, "write_omop")
    origin = Origin(str(path))
    targets, given = _read_concepts(concepts, origin.notes)
    vocabularies = _source_vocabularies(source_vocabulary, result.data.features["category"])
    table = decided(result, min_probability).assign(source_vocabulary_id=vocabularies).reset_index()
    if len(long := table["code"][table["code"].str.len() > _CODE_LENGTH].array):
        raise origin.error(
            f"OMOP allows a code {_CODE_LENGTH} characters, which is too few for {count(len(long), 'code')} "
            f"({examples(long)}). Shorten them in the study."
        )
    if len(risky := table["code"][table["code"].str.lstrip().str.startswith(FORMULA_STARTS)].array):
        origin.note(
            f"a spreadsheet would run codes such as {quote(risky[0])} as formulas. They are written exactly, "
            "so load the file straight into the database."
        )
    table["description"] = [as_label(text) for text in table["description"]]
    if cut := (table["description"].str.len() > _DESCRIPTION_LENGTH).sum():
        origin.note(f"cut {count(cut, 'description')} to OMOP's {_DESCRIPTION_LENGTH} characters.")
    _note_gaps(table["cluster"], targets["cluster"], given)

    table = table.merge(targets, how="left", on="cluster")
    rows = {
        "source_code": table["code"],
        "source_concept_id": 0,
        "source_vocabulary_id": table["source_vocabulary_id"],
        "source_code_description": table["description"].str[:_DESCRIPTION_LENGTH],
        "target_concept_id": table["concept_id"].fillna(0).astype(int),
        "target_vocabulary_id": table["vocabulary_id"].fillna("None"),  # the vocabulary of the concept 0
        "valid_start_date": "1970-01-01",
        "valid_end_date": "2099-12-31",
        "invalid_reason": "",
    }
    with (
        atomic_write(path, overwrite=overwrite) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
    ):
        # Only what needs quotes has them, as a database reads a quoted blank as text and not as NULL.
        csv.writer(file).writerows([list(rows), *pd.DataFrame(rows).itertuples(index=False)])
    warn(origin.notes)


def _read_concepts(concepts: Table, notes: list[str]) -> tuple[pd.DataFrame, Origin]:
    if isinstance(concepts, pd.DataFrame):
        origin = Origin("concepts", notes)
        table = concepts.reset_index(drop="cluster" in concepts or concepts.index.name != "cluster")
        table.columns = column_names(table.columns, origin)
        require_columns(list(table), _CONCEPT_COLUMNS, origin)
    elif isinstance(concepts, str | os.PathLike):
        table, origin = load_table(concepts, _CONCEPT_COLUMNS, Origin(f"concepts ({concepts})", notes))
    else:
        raise InputError(f"concepts must be a DataFrame or a file of {', '.join(_CONCEPT_COLUMNS)}.")
    numbers = [str(value).strip() for value in table["concept_id"]]
    vocabularies = as_text(table["vocabulary_id"], origin, "vocabulary_id").str.strip()
    for row, (number, vocabulary) in enumerate(zip(numbers, vocabularies, strict=True)):
        if not re.fullmatch(r"[0-9]{1,10}(\.0)?", number) or float(number) >= 2**31:
            raise origin.error(
                f"the concept_id is {quote(number)}. Give a whole number from 0 to {2**31 - 1}.", row=row
            )
        _check_vocabulary(vocabulary, f"{origin.name}, {origin.place(row)}: the vocabulary_id")
    clean = {
        "cluster": as_codes(table["cluster"], origin, "cluster"),
        "concept_id": [int(float(number)) for number in numbers],
        "vocabulary_id": vocabularies,
    }
    return pd.DataFrame(clean).drop_duplicates(), origin


def _source_vocabularies(given: str | Mapping[str, str], categories: pd.Series) -> pd.Series:
    names = categories.unique()
    by_category = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name in names:
        place = f"source_vocabulary[{name!r}]" if isinstance(given, Mapping) else "source_vocabulary"
        _check_vocabulary(by_category.get(name), place)
    return categories.map(dict(by_category))


def _check_vocabulary(value: object, place: str) -> None:
    if not isinstance(value, str) or not value[:1].isalnum() or len(value) > _VOCABULARY_LENGTH:
        raise InputError(
            f"{place} is {quote(value)}. Give a name of up to {_VOCABULARY_LENGTH} characters that starts "
            "with a letter or a digit."
        )


def _note_gaps(clusters: pd.Series, listed: pd.Series, origin: Origin) -> None:
    """Note the clusters in use that have no concept, or several."""
    lacking = clusters[(clusters != "") & ~clusters.isin(listed)]
    if len(names := pd.Index(lacking.unique())):
        origin.note(
            f"there is no concept for {count(len(names), 'cluster')} ({examples(names)}), which leaves "
            f"{count(len(lacking), 'code')} at the concept 0."
            + explain_unknown(names, pd.Index(listed.unique()))
        )
    if len(several := listed[listed.duplicated() & listed.isin(clusters)].unique()):
        origin.note(
            f"there are several concepts for {count(len(several), 'cluster')} ({examples(several)}). "
            "Each code there has a row for each."
        )
