"""The mapping as SSSOM, the Simple Standard for Sharing Ontological Mappings."""

import json
import os
import re
import uuid
from collections.abc import Mapping
from urllib.parse import quote

import pandas as pd

from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.errors import InputError
from smile_pyro.formats.files import atomic_write
from smile_pyro.formats.readers.headers import ESCAPE
from smile_pyro.formats.standards.sssom import NO_TERM
from smile_pyro.results.result import Result
from smile_pyro.review.audit.links import reviewed_links
from smile_pyro.review.guarantee import CONFIDENCE
from smile_pyro.review.links.outcomes import link_outcomes
from smile_pyro.review.outcomes import ACCEPTED, outcomes
from smile_pyro.review.proposals import FORMULA_STARTS, check_result, one_line
from smile_pyro.review.settled import IMPORTED, NO_MATCH, REVIEWED

__all__ = ["write_sssom"]

_OWN = {kind: f"https://example.org/{kind}/" for kind in ("code", "cluster", "vocabulary")}
_JUSTIFICATIONS = {
    IMPORTED: "semapv:UnspecifiedMatching",
    **dict.fromkeys((REVIEWED, NO_MATCH), "semapv:ManualMappingCuration"),
}
_STANDARD = {
    "semapv": "https://w3id.org/semapv/vocab/",
    "skos": "http://www.w3.org/2004/02/skos/core#",
    "sssom": "https://w3id.org/sssom/",
}
_ORCID = "https://orcid.org/"
_PREDICATES = tuple(f"skos:{kind}Match" for kind in ("close", "exact", "broad", "narrow", "related"))
_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:[!-~]+")


def write_sssom(
    result: Result,
    path: str | os.PathLike[str],
    *,
    min_probability: float | None = None,
    precision: float | None = None,
    confidence: float = CONFIDENCE,
    prefixes: Mapping[str, str] | None = None,
    predicate: str = "skos:closeMatch",
    mapping_set_id: str | None = None,
    license: str = "https://w3id.org/sssom/license/unspecified",
    overwrite: bool = False,
) -> None:
    """Write the codes' concepts or anchored clusters as SSSOM TSV, with a row for each target.

    A row's ``comment`` is the code's status, and what a person decided has the justification
    ``semapv:ManualMappingCuration``. Only proposals have a ``confidence``. Identifiers are percent-encoded,
    so ``urllib.parse.unquote`` gives back the exact code.

    ``sssom:NoTermFound`` says that a code cannot be mapped, so only a person's "no match" gets it. A code
    that is ignored, or open with no likely proposal, has no row. The sheets' reviewers are written as
    ``reviewer_id`` if they are ORCIDs or have one of the `prefixes`, and otherwise as ``reviewer_label``.

    Parameters
    ----------
    min_probability
        A code whose proposal is less likely is left out. 0.5 by default.
    precision, confidence
        In place of `min_probability`: write the proposals that `guarantee` accepts, and its statement.
    prefixes
        URIs by prefix. A code or cluster name that starts with one of them, such as ``HP:0001250``, keeps it.
        Any other gets ``code:`` or ``cluster:``, whose URIs are placeholders unless they are given here.
    predicate
        One of the five SKOS mapping relations. ``skos:broadMatch`` suits clusters that are broader groups.
    mapping_set_id, license
        URIs. By default the identifier is derived from the content.
    overwrite
        Whether to replace an existing file.
    """
    check_result(result, "write_sssom")
    if predicate not in _PREDICATES:
        raise InputError(f"predicate must be one of {', '.join(_PREDICATES)}; it is {predicate!r}.")
    curie_map = _curie_map({} if prefixes is None else prefixes)
    for name, uri in (("license", license), ("mapping_set_id", mapping_set_id or license)):
        _check_uri(name, uri)
    declared = curie_map.keys() - _OWN.keys() - _STANDARD.keys()

    def identifier(name: str, kind: str) -> str:
        prefix, _, local = name.partition(":")
        prefix, local = (prefix, local) if prefix in declared and local else (kind, name)
        return f"{prefix}:{quote(local, safe='')}"

    if links := reviewed_links(result):
        table, promise = link_outcomes(links, min_probability, precision, confidence)
    else:
        table, promise = outcomes(result, min_probability, precision, confidence, default=0.5)
    listed = (table["cluster"] != "") | (table["status"] == NO_MATCH)
    table, unlisted = table[listed], table["status"][~listed].value_counts()
    reviewers = _reviewers(result.data.decisions, table["code"], {*declared, "orcid"})
    if "reviewer_id" in reviewers:
        curie_map = dict(sorted(({"orcid": _ORCID} | curie_map).items()))
    names, sources = _describe_targets(result.data.vocabulary, table["cluster"])
    rows = {
        "subject_id": [identifier(code, "code") for code in table["code"]],
        "subject_label": [_as_label(text) for text in table["description"]],
        "predicate_id": predicate,
        "object_id": [identifier(name, "cluster") if name else NO_TERM for name in table["cluster"]],
        "object_label": [_as_label(name) for name in table.get("group_name", names)],
        "mapping_justification": table["status"].map(_JUSTIFICATIONS).fillna("semapv:CompositeMatching"),
        **reviewers,
        "confidence": table["probability"],
        "object_source": [f"vocabulary:{quote(name, safe='')}" for name in sources],
        "comment": table["status"],
    }
    body = pd.DataFrame(rows).to_csv(sep="\t", index=False, lineterminator="\n", float_format="%.6f")
    metadata = {
        "mapping_set_id": mapping_set_id or uuid.uuid5(uuid.NAMESPACE_URL, f"{curie_map}{body}").urn,
        "license": license,
        "mapping_tool": "smile_pyro",
    }
    comments = [f"{promise} Their rows have the comment {ACCEPTED}."] if promise else []
    comments += [f"Codes with no row, as they are {status}: {number}." for status, number in unlisted.items()]
    if comments:
        metadata["comment"] = " ".join(comments)
    # A JSON string is also a YAML string, and keeps a prefix such as NO from becoming a boolean.
    header = ["curie_map:", *(f"  {json.dumps(key)}: {json.dumps(uri)}" for key, uri in curie_map.items())]
    header += [f"{key}: {json.dumps(value)}" for key, value in metadata.items()]
    with atomic_write(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(("".join(f"#{line}\n" for line in header) + body).encode())


def _reviewers(decisions: pd.DataFrame, codes: pd.Series, prefixes: set[str]) -> dict[str, list[str]]:
    """The columns ``reviewer_id`` and ``reviewer_label`` for these codes, if they have any entry."""
    named = decisions[(decisions["reviewer"] != "") & ~decisions["decision"].isin(["reject", "ignore"])]
    found: dict[str, dict[str, dict[str, None]]] = {"reviewer_id": {}, "reviewer_label": {}}
    for code, names in zip(named["code"], named["reviewer"], strict=True):
        for name in map(one_line, names.split("|")):
            name = re.sub(r"(?i)^(https?://orcid\.org/|orcid:)?(?=(\d{4}-){3}\d{3}[\dX]$)", "orcid:", name)
            is_id = name.partition(":")[0] in prefixes and _URI.fullmatch(name)
            found["reviewer_id" if is_id else "reviewer_label"].setdefault(code, {})[name] = None
    return {
        column: [_as_label("|".join(by_code.get(code, ()))) for code in codes]
        for column, by_code in found.items()
        if by_code
    }


def _describe_targets(vocabulary: Vocabulary | None, clusters: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Each target's name and its vocabulary. With no target, that is where none was found."""
    if vocabulary is None:
        return clusters, pd.Series("clusters", clusters.index)
    concepts = vocabulary.concepts.reindex(clusters, fill_value="")
    every = vocabulary.concepts["vocabulary"].unique()
    return concepts["name"], concepts["vocabulary"].replace(
        "", every[0] if len(every) == 1 and every[0] else "all"
    )


def _as_label(text: str) -> str:
    """Put text on one line, and keep a spreadsheet from running it."""
    text = one_line(text)
    return ESCAPE + text if text.startswith(FORMULA_STARTS) else text


def _curie_map(prefixes: Mapping[str, str]) -> dict[str, str]:
    if not isinstance(prefixes, Mapping):
        raise InputError(f"prefixes must be a dict of URIs by prefix; it is {prefixes!r}.")
    for prefix, uri in prefixes.items():
        if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.-]*", prefix):
            raise InputError(f"prefixes: {prefix!r} is no prefix. Give a word with no colon, such as 'HP'.")
        if _STANDARD.get(prefix, uri) != uri:
            raise InputError(f"prefixes: SSSOM fixes the URI of {prefix!r}. Leave it out.")
        _check_uri(f"prefixes[{prefix!r}]", uri)
    curie_map = dict(sorted((_OWN | _STANDARD | dict(prefixes)).items()))
    if len(set(curie_map.values())) < len(curie_map):
        raise InputError("prefixes: two prefixes have one URI. Give each its own.")
    return curie_map


def _check_uri(argument: str, uri: object) -> None:
    if not isinstance(uri, str) or not _URI.fullmatch(uri):
        raise InputError(f"{argument} must be a URI such as https://example.org/x; it is {uri!r}.")
