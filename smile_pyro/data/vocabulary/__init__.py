"""A standard vocabulary: the concepts that local codes are mapped to."""

import os
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from smile_pyro.data.vocabulary.selection import Filter, Selection
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import MISSING, SPREADSHEET_ERROR, as_codes, as_text, positions
from smile_pyro.formats.origin import Origin, count, examples, quote, warn
from smile_pyro.formats.readers import load_table
from smile_pyro.formats.readers.headers import column_names, require_columns
from smile_pyro.formats.readers.streams import split_name
from smile_pyro.formats.standards import athena, obo

__all__ = ["Vocabulary", "read_vocabulary"]

_OTHER_NAMES = {
    "concept": ("concept_id", "id", "concept_code", "code"),
    "name": ("concept_name", "label", "term", "description"),
}
_DETAILS = ("category", "vocabulary", "code")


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
    """

    concepts: pd.DataFrame
    names: pd.DataFrame
    parents: pd.DataFrame

    def __len__(self) -> int:
        return len(self.concepts)

    def __repr__(self) -> str:
        return f"<Vocabulary: {count(len(self), 'concept')} with {count(len(self.names), 'name')}>"

    def as_table(self) -> pd.DataFrame:
        """A row per name, with whatever else is known of its concept, as `read_vocabulary` reads it."""
        details = self.concepts[
            [name for name in _DETAILS if name in self.concepts and (self.concepts[name] != "").any()]
        ]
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
          ``category``, ``vocabulary``, ``code`` and ``class``. OMOP's names for these columns work too;
        - the folder of an Athena download. Its standard, valid concepts are kept, with their synonyms and
          parents, and a concept's domain is its category;
        - an ``.obo`` file. Terms that are not obsolete are kept, with their exact synonyms and ``is_a``.
    vocabularies, domains, classes
        Keep only the concepts of these, such as ``"LOINC"``, ``["Measurement"]`` and ``["Lab Test"]``.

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
            rows = selection.keep(athena.concepts(tables, origin), origin)
            names = pd.concat([rows, athena.synonyms(tables, rows["concept"], origin)], ignore_index=True)
            return _build(names, origin, athena.parents(tables, rows["concept"], origin))
        if split_name(path)[1] == ".obo":
            rows, links = obo.read_obo(path, origin)
            return _build(selection.keep([rows], origin), origin, links)
        if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if {"CONCEPT.csv", "VOCABULARY.csv"} <= set(archive.namelist()):
                    raise origin.error("this is a packed Athena download. Unzip it, and give the folder.")
    try:
        table, origin = _table(given, "vocabulary", ["concept", "name"], notes)
    except InputError as error:
        table, origin = _table(given, "vocabulary", [], notes)
        for name, others in _OTHER_NAMES.items():
            if (found := next((each for each in (name, *others) if each in table), None)) is None:
                raise error from None
            table = table.rename(columns={found: name})
    table = table.rename(columns={old: new for old, new in athena.COLUMNS.items() if new not in table})
    if len(unused := table.columns.difference(list(athena.COLUMNS.values()), sort=False)):
        origin.note(f"{count(len(unused), 'column')} went unused ({examples(unused, 8)}).")
    rows = pd.DataFrame({"concept": as_codes(table["concept"], origin, "concept")})
    for column in table.columns.intersection(list(athena.COLUMNS.values())).drop("concept"):
        values = table[column].astype(object).where(table[column].notna(), "")
        rows[column] = as_text(values, origin, column).str.strip()
    return _build(
        selection.keep([rows], origin), origin, pd.DataFrame(columns=["concept", "parent"], dtype=str)
    )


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


def _build(table: pd.DataFrame, origin: Origin, links: pd.DataFrame) -> Vocabulary:
    """Check a table of text with a row per name. Of `links`, those between its concepts are kept."""
    rows = pd.DataFrame({"concept": table["concept"]}, dtype=str)
    for column in ("name", *_DETAILS):
        rows[column] = table[column].fillna("").astype(str).str.strip() if column in table else ""
    names = rows.loc[rows["name"] != "", ["concept", "name"]].drop_duplicates(ignore_index=True)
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
    for column in _DETAILS:
        given = rows.loc[rows[column] != "", ["concept", column]].drop_duplicates()
        if len(clash := given.index[given["concept"].duplicated()]):
            concept = given["concept"][clash[0]]
            values = given[column][given["concept"] == concept].array
            raise origin.error(
                f"the concept {quote(concept)} has more than one {column} ({examples(values)}). Keep one.",
                row=clash[0],
            )
        concepts[column] = given.set_index("concept")[column].reindex(concepts.index, fill_value="")
    return Vocabulary(concepts, names, _links(links, concepts.index).reset_index(drop=True))


def _links(links: pd.DataFrame, concepts: pd.Index) -> pd.DataFrame:
    """The distinct rows of ``concept, parent`` that join two of `concepts`."""
    child, parent = positions(concepts, links["concept"]), positions(concepts, links["parent"])
    return links[(child >= 0) & (parent >= 0) & (child != parent)].drop_duplicates()
