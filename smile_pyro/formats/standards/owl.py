"""An OWL ontology in RDF/XML or Turtle."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

from smile_pyro.formats.origin import Origin, count, examples
from smile_pyro.formats.readers.streams import reading, split_name, unpack
from smile_pyro.formats.standards.terms import Term

SUFFIXES = (".owl", ".rdf", ".ttl")
_OBO, _IN_OWL = "http://purl.obolibrary.org/obo/", "http://www.geneontology.org/formats/oboInOwl#"
_OTHER_SYNTAX = re.compile(rb"^\s*(Prefix\(|Ontology\(|Prefix:|Ontology:)|<Ontology\s[^>]*ontologyIRI", re.M)


def read_owl(path: Path, origin: Origin) -> list[Term]:
    """Read the named classes, with their labels, exact synonyms and named superclasses.

    No import is fetched, and nothing is inferred.
    """
    from rdflib import OWL, RDF, RDFS, SKOS, Graph, Literal, URIRef  # Slow to import, and seldom needed.

    with reading(path, origin) as file, unpack(file, origin) as stream:
        text = stream.read().removeprefix(b"\xef\xbb\xbf")
        if _OTHER_SYNTAX.search(text[: 2**16]):
            raise origin.error(
                "this OWL file is in neither RDF/XML nor Turtle. Convert it to one, or to OBO."
            )
        is_xml = split_name(file)[1] != ".ttl" and re.match(rb"\s*<(\?xml|!|rdf:RDF)", text)
        graph = Graph().parse(data=text, format="xml" if is_xml else "turtle", publicID="urn:ontology")
    if imports := sorted(map(str, graph.objects(None, OWL.imports))):
        origin.note(
            f"{count(len(imports), 'import')} went unread ({examples(imports)}). Merge them into the file if "
            "their classes are targets."
        )
    classes = sorted(each for each in set(graph.subjects(RDF.type, OWL.Class)) if isinstance(each, URIRef))
    classes = [each for each in classes if each != OWL.Thing]
    uses = Counter(map(_short, classes))

    def identifier(node: Any) -> str:
        return str(node) if isinstance(node, Literal) or uses[_short(node)] > 1 else _short(node)

    def texts(node: Any, *properties: str) -> list[str]:
        """The values of each property in turn, those in English or in no language first."""
        found = [
            ((value.language or "en")[:2] != "en", place, str(value))
            for place, name in enumerate(properties)
            for value in graph.objects(node, URIRef(name))
            if isinstance(value, Literal)
        ]
        return [text for *_, text in sorted(found)]

    def links(node: Any, name: str) -> list[str]:
        values = graph.objects(node, URIRef(name))
        return sorted(identifier(value) for value in values if isinstance(value, URIRef | Literal))

    terms = []
    for node in classes:
        term = Term(
            identifier(node),
            namespace=next(iter(texts(node, f"{_IN_OWL}hasOBONamespace")), ""),
            obsolete=not {"true", "1"}.isdisjoint(map(str.lower, texts(node, OWL.deprecated))),
            names=texts(node, SKOS.prefLabel, RDFS.label)
            + texts(node, f"{_IN_OWL}hasExactSynonym", SKOS.altLabel),
            parents=links(node, RDFS.subClassOf),
            successors=links(node, f"{_OBO}IAO_0100001"),  # "term replaced by"
            merged=links(node, f"{_IN_OWL}hasAlternativeId"),
        )
        if parts := re.fullmatch(r"(\w+):(\w+)", term.identifier):
            term.prefix, term.code = parts.groups()
        terms.append(term)
    return terms


def _short(iri: str) -> str:
    """The identifier that an OBO file would give, such as ``HP:0001250``; or else the IRI's last part."""
    if parts := re.fullmatch(re.escape(_OBO) + r"([A-Za-z]\w*?)_(\w+)", iri):
        return ":".join(parts.groups())
    return re.split("[#/]", str(iri))[-1] or str(iri)
