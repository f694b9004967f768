"""The terms of an ontology, whether it came as OBO or as OWL."""

from dataclasses import dataclass, field

import pandas as pd


@dataclass
class Term:
    """One term. Its preferred name is first, and `merged` lists the identifiers that it has absorbed."""

    identifier: str
    prefix: str = ""
    code: str = ""
    namespace: str = ""
    obsolete: bool = False
    names: list[str] = field(default_factory=list)
    parents: list[str] = field(default_factory=list)
    successors: list[str] = field(default_factory=list)
    merged: list[str] = field(default_factory=list)


def as_tables(terms: list[Term]) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Give a row per name, the rows ``concept, parent`` and the rows ``concept, successor``.

    A term's prefix is its ``vocabulary``. Namespaces are categories if the current terms have several.
    """
    several = len({term.namespace for term in terms if not term.obsolete} - {""}) > 1
    names = [
        (term.identifier, name, term.namespace * several, term.prefix, term.code, "D" * term.obsolete)
        for term in terms
        for name in term.names or [""]
    ]
    parents = [(term.identifier, parent) for term in terms for parent in term.parents]
    successors = [(term.identifier, successor) for term in terms for successor in term.successors]
    successors += [(earlier, term.identifier) for term in terms for earlier in term.merged]
    columns = ["concept", "name", "category", "vocabulary", "code", "invalid_reason"]
    return (
        pd.DataFrame(names, columns=columns, dtype=str),
        pd.DataFrame(parents, columns=["concept", "parent"], dtype=str),
        pd.DataFrame(successors, columns=["concept", "successor"], dtype=str),
    )
