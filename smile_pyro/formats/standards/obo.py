"""An ontology in the OBO flat file format."""

import io
from pathlib import Path

import fastobo
import pandas as pd

from smile_pyro.formats.origin import Origin
from smile_pyro.formats.readers.streams import reading, unpack


def read_obo(path: Path, origin: Origin) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give a row per name, and the rows ``concept, parent`` of ``is_a``.

    A term's names are its ``name`` and its exact synonyms. Its prefix is its ``vocabulary``, an obsolete term
    has an ``invalid_reason``, and namespaces are categories if there are several.
    """
    rows, links = [], []
    with reading(path, origin) as file, unpack(file, origin) as stream:
        text = stream.read().removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n") + b"\n"
        try:
            for frame in fastobo.iter(io.BytesIO(text), threads=1):
                if isinstance(frame, fastobo.term.TermFrame):
                    rows += _names(frame)
                    links += [(str(frame.id), str(each.term)) for each in frame if each.raw_tag() == "is_a"]
        except SyntaxError as error:
            message = f"this is not OBO 1.4: {(error.text or '').strip()[:80]!r}. Correct the line."
            raise origin.error(message, line=error.lineno) from error
    columns = ["concept", "name", "category", "vocabulary", "code", "invalid_reason"]
    table = pd.DataFrame(rows, columns=columns, dtype=str)
    if table["category"][table["category"] != ""].nunique() < 2:
        table["category"] = ""
    return table, pd.DataFrame(links, columns=["concept", "parent"], dtype=str)


def _names(frame: "fastobo.term.TermFrame") -> list[tuple[str, ...]]:
    names: list[str] = []
    namespace = invalid = ""
    for clause in frame:
        if isinstance(clause, fastobo.term.NameClause):
            names.insert(0, clause.name)
        elif isinstance(clause, fastobo.term.SynonymClause) and clause.synonym.scope == "EXACT":
            names.append(clause.synonym.desc)
        elif isinstance(clause, fastobo.term.NamespaceClause):
            namespace = str(clause.namespace)
        elif isinstance(clause, fastobo.term.IsObsoleteClause) and clause.obsolete:
            invalid = "D"
    parts = (frame.id.prefix, frame.id.local) if isinstance(frame.id, fastobo.id.PrefixedIdent) else ("", "")
    return [(str(frame.id), name, namespace, *parts, invalid) for name in names or [""]]
