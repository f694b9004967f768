"""A standard vocabulary: the concepts that local codes are mapped to."""

import os
import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from smile_pyro.data.vocabulary.selection import Filter, Selection
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import (
    MISSING,
    SPREADSHEET_ERROR,
    as_codes,
    as_text,
    note_reformatted,
    positions,
    unformatted,
)
from smile_pyro.formats.origin import Origin, count, examples, quote, warn
from smile_pyro.formats.readers import limits, load_table
from smile_pyro.formats.readers.headers import column_names, require_columns
from smile_pyro.formats.readers.streams import reading, split_name, unpack
from smile_pyro.formats.standards import athena, layouts, obo, owl, terms
from smile_pyro.formats.standards.columns import headers, is_text

__all__ = ["Vocabulary", "read_vocabulary"]

_OTHER_NAMES = {
    "concept": ("concept_id", "id", "concept_code", "code"),
    "name": ("concept_name", "label", "term", "description"),
}
_DETAILS = ("category", "vocabulary", "code")
_LONGEST_CHAIN = 5  # replacements that are followed to a current concept


def _no_rows(*columns: str) -> pd.DataFrame:
    return pd.DataFrame(columns=list(columns), dtype=str)


@dataclass(frozen=True, eq=False, repr=False)
class Vocabulary:
    """Concepts and their names. Each concept is an anchored cluster, named by its identifier.

    Attributes
    ----------
    concepts : DataFrame
        Indexed by ``concept``: the preferred ``name``, the ``category``, the ``vocabulary`` that the
        concept is from and its own ``code`` there, with "" for none.
    names : DataFrame
        ``concept, name``: a row per name, a concept's preferred name first.
    parents : DataFrame
        ``concept, parent``.
    retired : DataFrame
        ``concept, name, successor``: the obsolete and non-standard concepts that the file knew, with a row
        for each concept that takes their place. An unknown name or successor is "".
    concept_ids : Series
        By concept, its identifier in OMOP. Empty unless the file was Athena's or had a column ``concept_id``.
    """

    concepts: pd.DataFrame
    names: pd.DataFrame
    parents: pd.DataFrame
    retired: pd.DataFrame = field(default_factory=lambda: _no_rows("concept", "name", "successor"))
    concept_ids: pd.Series = field(default_factory=lambda: pd.Series(dtype=str))

    def __len__(self) -> int:
        return len(self.concepts)

    def __repr__(self) -> str:
        return f"<Vocabulary: {count(len(self), 'concept')} with {count(len(self.names), 'name')}>"

    def as_table(self) -> pd.DataFrame:
        """A row per name, with whatever else is known of its concept, as `read_vocabulary` reads it."""
        details = self.concepts[
            [name for name in _DETAILS if name in self.concepts and (self.concepts[name] != "").any()]
        ]
        if len(self.concept_ids):
            details = details.assign(concept_id=self.concept_ids.reindex(details.index, fill_value=""))
        return self.names.join(details, on="concept")


def read_vocabulary(
    path: str | os.PathLike[str] | pd.DataFrame,
    *,
    vocabularies: Filter = None,
    domains: Filter = None,
    classes: Filter = None,
) -> Vocabulary:
    """Read the concepts that `Dataset.from_names` maps codes to.

    Parameters
    ----------
    path
        One of:

        - a table with a row ``concept, name`` per name, a concept's preferred name first, and optionally
          ``category``, ``vocabulary``, ``code`` and ``class``. OMOP's names for these columns work too,
          and so do an export of Athena's search page and LOINC's ``Loinc.csv``;
        - the folder of an Athena download. Its standard, valid concepts are kept, with their synonyms and
          parents, and a concept's domain is its category;
        - an ``.obo`` file, or OWL as RDF/XML or Turtle. Terms that are not obsolete are kept, with their
          exact synonyms and parents.
    vocabularies, domains, classes
        Keep only the concepts of these, such as ``"LOINC"``, ``["Measurement"]`` and ``["Lab Test"]``.
        Naming a vocabulary or class of OMOP's classification concepts, such as MedDRA, makes those targets.

    Raises
    ------
    InputError
        For a malformed file, and a filter that names what no concept has.
    """
    notes: list[str] = []
    vocabulary = load_vocabulary(path, Selection(vocabularies, domains, classes), notes)
    warn(notes)
    return vocabulary


def as_vocabulary(given: Any, parents: Any, notes: list[str]) -> Vocabulary:
    """Take a vocabulary, or build one from a table or a path. `parents` adds to the parents that it has."""
    vocabulary = given if isinstance(given, Vocabulary) else load_vocabulary(given, Selection(), notes)
    if parents is None:
        return vocabulary
    table, origin = _table(parents, "parents", ["concept", "parent"], notes)
    links = pd.DataFrame({name: as_text(table[name], origin, name) for name in ("concept", "parent")})
    links = links[links["parent"].str.strip() != ""]  # a root
    kept = _links(links, vocabulary.concepts.index)
    if len(kept) < len(links.drop_duplicates()):
        row = links.drop_duplicates().drop(kept.index)
        origin.note(
            f"set aside {count(len(row), 'row')} that join no two concepts of the vocabulary, such as "
            f"{examples(list(row.iloc[0]))}."
        )
    return replace(
        vocabulary, parents=pd.concat([vocabulary.parents, kept]).drop_duplicates(ignore_index=True)
    )


def load_vocabulary(given: Any, selection: Selection, notes: list[str]) -> Vocabulary:
    """Do the work of `read_vocabulary`, leaving `notes` in place of warnings."""
    if isinstance(given, str | os.PathLike):
        path, origin = Path(given).expanduser(), Origin(f"vocabulary ({given})", notes)
        if tables := athena.find_tables(path, origin):
            batches = athena.concepts(tables, origin, wants_cpt4=selection.allows("CPT4"))
            rows, others = selection.keep(batches, origin)
            rows = rows.assign(concept_id=rows["concept"])
            names = pd.concat([rows, athena.synonyms(tables, rows["concept"], origin)], ignore_index=True)
            return _build(names, others, origin, *athena.links(tables, rows["concept"], origin))
        if (suffix := split_name(path)[1]) in (".obo", *owl.SUFFIXES):
            rows, *links = terms.as_tables((obo.read_obo if suffix == ".obo" else owl.read_owl)(path, origin))
            return _build(*selection.keep([rows], origin), origin, *links)
        if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if {"CONCEPT.csv", "VOCABULARY.csv"} <= set(archive.namelist()):
                    raise origin.error("this is a packed Athena download. Unzip it, and give the folder.")
    rows, origin = _concept_rows(given, selection, notes)
    links = [_no_rows("concept", "parent"), _no_rows("concept", "successor")]
    return _build(*selection.keep([rows], origin), origin, *links)


def _concept_rows(given: Any, selection: Selection, notes: list[str]) -> tuple[pd.DataFrame, Origin]:
    """Read a table of concepts as text, with a row per name and this package's names for its columns."""
    missing = None
    if not selection.wanted and isinstance(given, str | os.PathLike):
        _check_length(given, Origin(f"vocabulary ({given})"))
    try:
        table, origin = _table(given, "vocabulary", ["concept", "name"], notes)
    except InputError as error:
        (table, origin), missing = _table(given, "vocabulary", [], notes), error
    table = layouts.as_concept_table(table)
    numbers = table.get("concept_id")
    for name, others in _OTHER_NAMES.items():
        if (found := next((each for each in (name, *others) if each in table), None)) is None:
            raise missing or origin.error(f"there is no column {name!r}. Add it.")
        table = table.rename(columns={found: name})
    is_keyed_by_omop = numbers is not None and "concept_id" not in table
    table = table.rename(columns={old: new for old, new in athena.COLUMNS.items() if new not in table})
    if len(unused := table.columns.difference([*athena.COLUMNS.values(), "concept_id"], sort=False)):
        origin.note(f"{count(len(unused), 'column')} went unused ({examples(unused, 8)}).")
    if not table.index.is_unique and origin.lines is not None:  # A row gave several names.
        origin = origin.with_lines(origin.lines[table.index])
    rows = pd.DataFrame({"concept": as_codes(table["concept"], origin, "concept")})
    for column in table.columns.intersection([*athena.COLUMNS.values(), "concept_id"]).drop("concept"):
        values = table[column].astype(object).where(table[column].notna(), "")
        rows[column] = as_text(values, origin, column).str.strip()
    if is_keyed_by_omop:
        rows["concept"] = rows["concept_id"] = unformatted(rows["concept"], origin)
    elif "concept_id" in rows:
        rows["concept_id"] = unformatted(rows["concept_id"], origin)
    return rows, origin


def _check_length(path: str | os.PathLike[str], origin: Origin) -> None:
    """Refuse a text with too many names by its lines, unless its columns may set some aside."""
    if not is_text(path) or any(
        {"standard_concept", "invalid_reason"} & set(each) for each in headers(path, origin)
    ):
        return
    with reading(path, origin) as file, unpack(file, origin) as stream:
        lines = sum(block.count(b"\n") for block in iter(lambda: stream.read(2**20), b""))
    limits.check_names(lines - 1, origin)


def _table(given: Any, argument: str, required: list[str], notes: list[str]) -> tuple[pd.DataFrame, Origin]:
    if isinstance(given, str | os.PathLike):
        return load_table(given, required, Origin(f"{argument} ({given})", notes))
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"{argument} is of type {type(given).__name__}. Give a DataFrame, or a path.")
    origin = Origin(argument, notes)
    table = given.reset_index(drop=given.index.name is None or given.index.name in given)
    table = table.set_axis(column_names(table.columns, origin), axis=1)
    require_columns(list(table), required, origin)
    return table, origin


def _build(
    table: pd.DataFrame, others: pd.DataFrame, origin: Origin, parents: pd.DataFrame, successors: pd.DataFrame
) -> Vocabulary:
    """Check a table of text with a row per name. `others` names the concepts that were left out."""
    rows = pd.DataFrame({"concept": table["concept"]}, dtype=str)
    for column in ("name", *_DETAILS, "concept_id"):
        rows[column] = table[column].fillna("").astype(str).str.strip() if column in table else ""
    names = rows.loc[rows["name"] != "", ["concept", "name"]].drop_duplicates(ignore_index=True)
    limits.check_names(len(names), origin)
    if names.empty:
        raise origin.error("it holds no names. Give a row for each name of each concept.")
    concepts = names.drop_duplicates("concept").set_index("concept")
    found = positions(concepts.index, rows["concept"])
    if len(nameless := rows["concept"][found < 0].unique()):
        origin.note(f"set aside {count(len(nameless), 'concept')} with no name ({examples(nameless)}).")
    spelled = concepts.index.str.strip().str.lower()
    if len(odd := concepts.index[spelled.isin(MISSING) | spelled.str.match(SPREADSHEET_ERROR)]):
        origin.note(
            f"kept {count(len(odd), 'concept')} spelled like a missing value or a spreadsheet's error "
            f"({examples(odd)}). If no concept is meant, remove the rows."
        )
    note_reformatted(concepts.index, "identifier", origin)
    for column in (*_DETAILS, "concept_id"):
        given = rows.loc[rows[column] != "", ["concept", column]].drop_duplicates()
        if len(clash := given.index[given["concept"].duplicated()]):
            concept = given["concept"][clash[0]]
            values = given[column][given["concept"] == concept].array
            raise origin.error(
                f"the concept {quote(concept)} has more than one {column} ({examples(values)}). Keep one.",
                row=clash[0],
            )
        concepts[column] = given.set_index("concept")[column].reindex(concepts.index, fill_value="")
    numbers = concepts.pop("concept_id")
    parents = _links(parents, concepts.index).reset_index(drop=True)
    retired = _retired(others, successors, concepts.index)
    return Vocabulary(concepts, names, parents, retired, numbers[numbers != ""])


def _retired(names: pd.DataFrame, successors: pd.DataFrame, concepts: pd.Index) -> pd.DataFrame:
    """Join the names and the current successors of what is not among `concepts`."""
    successors = successors[positions(concepts, successors["concept"]) < 0]
    for _ in range(_LONGEST_CHAIN):  # A successor may have been replaced in its turn.
        passed = successors[positions(concepts, successors["successor"]) < 0]
        if passed.empty:
            break
        onward = passed.merge(successors, left_on="successor", right_on="concept", suffixes=("", "_next"))
        onward = onward[["concept", "successor_next"]].set_axis(["concept", "successor"], axis=1)
        successors = pd.concat([successors.drop(passed.index), onward]).drop_duplicates(ignore_index=True)
    successors = successors[positions(concepts, successors["successor"]) >= 0]
    return names.merge(successors, how="outer", on="concept").fillna("").astype(str).drop_duplicates()


def _links(links: pd.DataFrame, concepts: pd.Index) -> pd.DataFrame:
    """The distinct rows of ``concept, parent`` that join two of `concepts`."""
    child, parent = positions(concepts, links["concept"]), positions(concepts, links["parent"])
    return links[(child >= 0) & (parent >= 0) & (child != parent)].drop_duplicates()
