"""An ontology in the OBO flat file format."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

import fastobo

from smile_pyro.formats.origin import Origin
from smile_pyro.formats.readers.streams import decode_lines, reading, unpack
from smile_pyro.formats.standards.terms import Term

_USED = ("id", "name", "namespace", "default-namespace", "is_a", "is_obsolete", "replaced_by", "alt_id")
_CLAUSE = re.compile(r"\s*([\w-]+)\s*:\s*(.*?)\s*", re.DOTALL)
_SYNONYM = re.compile(r'("(?:[^"\\]|\\.)*")\s*(EXACT\b)?')


def read_obo(path: Path, origin: Origin) -> list[Term]:
    """Read the terms. A term's names are its ``name`` and its exact synonyms."""
    with reading(path, origin) as file, unpack(file, origin) as stream:
        text = "".join(f"{_used_part(line)}\n" for _, line in decode_lines(stream, origin, None))
        try:
            frames = fastobo.iter(io.BytesIO(text.encode()), threads=1)
            default = next((clause.raw_value() for clause in frames.header()), "")
            return list(_terms(frames, default))
        except SyntaxError as error:
            message = f"this is not OBO 1.4: {(error.text or '').strip()[:80]!r}. Correct the line."
            raise origin.error(message, line=error.lineno) from error


def _used_part(line: str) -> str:
    """Blank whatever is not read, as many ontologies break the strict grammar in references and dates."""
    if not (clause := _CLAUSE.fullmatch(line)):
        return line.strip()
    tag, value = clause.groups()
    if tag in ("synonym", "exact_synonym"):
        if not (synonym := _SYNONYM.match(value)):
            return line.strip()
        return f"synonym: {synonym[1]} EXACT []" if synonym[2] or tag != "synonym" else ""
    return f"{tag}: {value}" if tag in _USED and value else ""


def _terms(frames: Iterator[object], namespace: str) -> Iterator[Term]:
    for frame in frames:
        if not isinstance(frame, fastobo.term.TermFrame):
            continue
        term = Term(str(frame.id), namespace=namespace)
        if isinstance(frame.id, fastobo.id.PrefixedIdent):
            term.prefix, term.code = frame.id.prefix, frame.id.local
        links = {"is_a": term.parents, "replaced_by": term.successors, "alt_id": term.merged}
        for clause in frame:
            if isinstance(clause, fastobo.term.NameClause):
                term.names.insert(0, clause.name)
            elif isinstance(clause, fastobo.term.SynonymClause):
                term.names.append(clause.synonym.desc)
            elif isinstance(clause, fastobo.term.NamespaceClause):
                term.namespace = str(clause.namespace)
            elif isinstance(clause, fastobo.term.IsObsoleteClause):
                term.obsolete = clause.obsolete
            else:
                links[clause.raw_tag()].append(clause.raw_value())
        yield term
