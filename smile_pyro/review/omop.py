"""The mapping as the SOURCE_TO_CONCEPT_MAP table of the OMOP Common Data Model 5.4."""

import csv
import os
import re
from collections.abc import Mapping

import pandas as pd

from smile_pyro.data.dataset import Table
from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.data.vocabulary.identifiers import may_be_own_codes
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import as_codes, as_text, explain_unknown
from smile_pyro.formats.files import atomic_write, check_writable
from smile_pyro.formats.origin import Origin, count, examples, quote, warn
from smile_pyro.formats.readers import load_table
from smile_pyro.formats.readers.headers import column_names, require_columns
from smile_pyro.formats.standards.mappings import UNDECIDED_DATE
from smile_pyro.formats.writers import details_path, write_table
from smile_pyro.results.result import Result
from smile_pyro.review.guarantee import CONFIDENCE
from smile_pyro.review.outcomes import outcomes
from smile_pyro.review.proposals import FORMULA_STARTS, check_result, cluster_labels, one_line
from smile_pyro.review.settled import IMPORTED, NO_MATCH, REVIEWED

__all__ = ["write_omop"]

_CODE_LENGTH, _VOCABULARY_LENGTH, _DESCRIPTION_LENGTH = 50, 20, 255
_CONCEPT_COLUMNS = ["cluster", "concept_id", "vocabulary_id"]
_EXACT = "They are written exactly, so load the file straight into the database."


def write_omop(
    result: Result,
    path: str | os.PathLike[str],
    concepts: Table | None = None,
    *,
    source_vocabulary: str | Mapping[str, str],
    target_vocabulary: str | None = None,
    min_probability: float | None = None,
    precision: float | None = None,
    confidence: float = CONFIDENCE,
    overwrite: bool = False,
) -> None:
    """Write every code with its concept, as a CSV to load into a database: a row for each target.

    OMOP's table has no column for a concept's name, or for whether a person decided. A second file,
    ``NAME.details.csv`` beside ``NAME.csv``, has the same rows with those and the probability. In the
    table itself, a row that no person decided has the ``valid_start_date`` 1911-11-11 in place of 1970-01-01,
    so that it is never read back as a known mapping.

    Parameters
    ----------
    concepts
        A table or file of ``cluster, concept_id, vocabulary_id``. A cluster with several concepts gives each
        of its codes a row for each. Not needed if the vocabulary is Athena's, or has a column ``concept_id``.
    source_vocabulary
        The ``source_vocabulary_id`` of the codes, or a dict of them by category.
    target_vocabulary
        The ``target_vocabulary_id`` of the concepts for which the study's vocabulary gives none.
    min_probability
        A code whose proposal is less likely gets the concept 0. The table has no column for a probability, so
        the default is a strict 0.9.
    precision, confidence
        In place of `min_probability`: write the proposals that `guarantee` accepts.
    overwrite
        Whether to replace existing files.

    Warns
    -----
    InputWarning
        About clusters with no concept or with several, descriptions that were cut, text that a
        spreadsheet would run, and identifiers that are not known to be OMOP's.
    """
    check_result(result, "write_omop")
    for each in (path, details := details_path(path)):
        check_writable(each, overwrite=overwrite)
    data, origin = result.data, Origin(str(path))
    vocabularies = _source_vocabularies(source_vocabulary, data.features["category"])
    _check_codes(data.codes, origin)
    table, _ = outcomes(result, min_probability, precision, confidence, default=0.9)
    if concepts is None:
        targets = _own_concepts(data.vocabulary, table["cluster"], target_vocabulary, origin)
    else:
        targets, given = _read_concepts(concepts, origin.notes)
        _note_gaps(table["cluster"], targets["cluster"], given)
    whole = [one_line(text) for text in table["description"]]
    table["description"] = [_cut(text) for text in whole]
    if cut := table["code"][table["description"] != pd.Series(whole)].nunique():
        origin.note(f"cut {count(cut, 'description')} to OMOP's {_DESCRIPTION_LENGTH} bytes of UTF-8.")
    if len(risky := table["description"][table["description"].str.startswith(FORMULA_STARTS)]):
        origin.note(
            f"a spreadsheet would run descriptions such as {quote(risky.iloc[0])} as formulas. {_EXACT}"
        )

    table = table.merge(targets, how="left", on="cluster")
    table = table.assign(concept_id=table["concept_id"].fillna(0).astype(int))
    table = table.drop_duplicates(["code", "concept_id"], ignore_index=True)
    is_mapped = table["status"].isin([REVIEWED, IMPORTED]) & (table["concept_id"] != 0)
    is_decided = is_mapped | (table["status"] == NO_MATCH)
    rows = pd.DataFrame(
        {
            "source_code": table["code"],
            "source_concept_id": 0,
            "source_vocabulary_id": vocabularies[table["code"]].to_numpy(),
            "source_code_description": table["description"],
            "target_concept_id": table["concept_id"],
            "target_vocabulary_id": table["vocabulary_id"].fillna("None"),  # the vocabulary of the concept 0
            "valid_start_date": is_decided.map({True: "1970-01-01", False: UNDECIDED_DATE}),
            "valid_end_date": "2099-12-31",
            "invalid_reason": "",
        }
    )
    explained = rows.iloc[:, [0, 2, 3, 4, 5]].assign(
        target_name=table["cluster"] if data.vocabulary is None else cluster_labels(data, table["cluster"]),
        status=table["status"],
        probability=table["probability"].round(6),
    )
    with atomic_write(path, overwrite=overwrite) as temporary:
        with temporary.open("w", encoding="utf-8", newline="") as file:
            # Only what needs quotes has them, as a database reads a quoted blank as text and not as NULL.
            csv.writer(file).writerows([list(rows), *rows.itertuples(index=False)])
        write_table(explained, details, overwrite=overwrite)
    warn(origin.notes)


def _cut(text: str) -> str:
    """Some databases count a varchar in bytes. No character is cut in two."""
    return text.encode(errors="replace")[:_DESCRIPTION_LENGTH].decode(errors="ignore")


def _check_codes(codes: pd.Index, origin: Origin) -> None:
    if len(long := codes[codes.str.len() > _CODE_LENGTH]):
        raise origin.error(
            f"OMOP allows a code {_CODE_LENGTH} characters, which is too few for {count(len(long), 'code')} "
            f"({examples(long)}). Shorten them in the study."
        )
    if wide := [code for code in codes if len(code.encode(errors="replace")) > _CODE_LENGTH]:
        origin.note(
            f"a database that counts OMOP's {_CODE_LENGTH} characters as bytes cannot hold "
            f"{count(len(wide), 'code')} ({examples(wide)})."
        )
    if len(risky := codes[codes.str.lstrip().str.startswith(FORMULA_STARTS)]):
        origin.note(f"a spreadsheet would run codes such as {quote(risky[0])} as formulas. {_EXACT}")


def _own_concepts(
    vocabulary: Vocabulary | None, clusters: pd.Series, fallback: str | None, origin: Origin
) -> pd.DataFrame:
    """The table that `concepts` would be, for the study's own concepts that are in use."""
    advice = f"Give concepts (--concepts), a table of {', '.join(_CONCEPT_COLUMNS)}."
    if vocabulary is None:
        raise InputError(f"This study has no vocabulary, so its clusters have no OMOP concepts. {advice}")
    used = vocabulary.concepts.loc[clusters[clusters != ""].unique()]
    is_trusted = len(vocabulary.concept_ids) > 0
    numbers = vocabulary.concept_ids.reindex(used.index, fill_value="") if is_trusted else used.index
    if odd := [name for name, number in zip(used.index, numbers, strict=True) if not _is_concept_id(number)]:
        raise InputError(f"The concepts {examples(odd)} have no OMOP concept_ids. {advice}")
    if fallback is not None:
        _check_vocabulary(fallback, "target_vocabulary")
    elif len(unplaced := used.index[used["vocabulary"] == ""]):
        raise InputError(
            f"The vocabulary does not say where {count(len(unplaced), 'concept')} came from "
            f"({examples(unplaced)}), and OMOP needs a target_vocabulary_id. Give target_vocabulary "
            "(--target-vocabulary), such as LOINC."
        )
    systems = used["vocabulary"].replace("", fallback or "")
    for name in systems.unique():
        _check_vocabulary(name, "A concept's vocabulary")
    if len(used) and not is_trusted:
        _doubt_identifiers(used.assign(vocabulary=systems), advice, origin)
    ids = [int(float(number)) for number in numbers]
    return pd.DataFrame({"cluster": used.index, "concept_id": ids, "vocabulary_id": systems.array})


def _doubt_identifiers(used: pd.DataFrame, advice: str, origin: Origin) -> None:
    """Refuse whole numbers that may be their vocabulary's own codes, and note any others."""
    fix = "If they are OMOP's, name the vocabulary's column concept_id."
    if may_be_own_codes(used):
        raise InputError(
            f"The concepts {examples(used.index)} may be the codes of {used['vocabulary'].iloc[0]}, which "
            f"are not OMOP concept_ids. {advice} {fix}"
        )
    origin.note(
        "nothing shows that the vocabulary's identifiers are OMOP concept_ids, as they were written "
        f"({examples(used.index)}). Check them before you load the file. {fix}"
    )


def _is_concept_id(text: str) -> bool:
    return re.fullmatch(r"[0-9]{1,10}(\.0)?", text) is not None and float(text) < 2**31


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
        if not _is_concept_id(number):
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
