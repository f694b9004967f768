"""Known mappings in another tool's format, as a dataset's anchors, rejections and unmatched codes."""

import os
from typing import Any
from urllib.parse import unquote

import pandas as pd

from smile_pyro.data.checks.reviews import IMPORT, differs
from smile_pyro.data.checks.tables import Loaded
from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.data.vocabulary.identifiers import may_be_own_codes, plain_vocabulary_name
from smile_pyro.formats.codes import positions
from smile_pyro.formats.origin import Origin, count, examples, quote
from smile_pyro.formats.standards.mappings import read_mappings

_OF_OMOP = ("omop", "athena")
_OF_IDENTIFIERS = (*_OF_OMOP, "concept", "cluster")  # prefixes that go before a concept's identifier
_CUT_DESCRIPTION = 250  # bytes; OMOP's column holds no more than 255


def read_known(
    given: Any, features: pd.DataFrame, vocabulary: Vocabulary | None, notes: list[str]
) -> tuple[Any, dict[str, pd.DataFrame]]:
    """Give the anchors of OMOP, Usagi or SSSOM mappings, and the rows that they add to other tables, by name.

    Anchors in any other form are handed back as they are.
    """
    origin = Origin(f"anchors ({given})" if isinstance(given, str | os.PathLike) else "anchors", notes)
    if (found := read_mappings(given, origin)) is None:
        return given, {}
    rows, origin, codes = found.rows, found.origin, features.index
    if found.identifiers == "curies":
        rows = _resolve_curies(rows, codes, vocabulary, origin)
    elif found.identifiers == "omop":
        single = rows["code"].str.replace("\\\\", "\\", regex=False)  # Usagi doubles them in its exports.
        rows = rows.assign(code=rows["code"].mask(~rows["code"].isin(codes) & single.isin(codes), single))
        if vocabulary is not None:
            rows = rows.assign(cluster=_omop_concepts(rows["cluster"], vocabulary, origin))
    _check_one_system(rows[rows["code"].isin(codes)], origin)
    rows = _still_described(rows, features["description"], origin)

    accepted = rows[rows["decision"] == "accept"].drop_duplicates(["code", "cluster"])
    if vocabulary is not None:  # A code's anchor is the first of its targets that is current.
        absent = positions(vocabulary.concepts.index, accepted["cluster"]) < 0
        accepted = accepted.iloc[absent.argsort(kind="stable")]
    several = accepted["code"].duplicated(keep=False)
    if len(names := accepted["code"][several].unique()):
        origin.note(
            f"there are several targets for {count(len(names), 'code')} ({examples(names)}). The first is "
            "the anchor, and the exports list every one that is current."
        )
    others = rows[~rows["code"].isin(accepted["code"]) & (rows["cluster"] == "")]
    recorded = [  # what the anchors and the unmatched codes cannot tell
        accepted[several | (accepted["reviewer"] != "")].assign(decision=IMPORT),
        others[(others["decision"] == "ignore") | (others["reviewer"] != "")],
    ]
    record = pd.concat(recorded)[["code", "decision", "cluster", "reviewer"]]
    additions = {
        "unmatched": others.loc[others["decision"] == "no match", ["code"]],
        "prior": rows.loc[rows["decision"] == "reject", ["code", "cluster"]].assign(probability=0.0),
        "decisions": record[record["code"].isin(codes)].assign(proposal="", probability=0.0),
    }
    anchors = accepted.drop_duplicates("code")[["code", "cluster"]].sort_index()
    return Loaded(anchors, origin), {name: table for name, table in additions.items() if len(table)}


def _check_one_system(rows: pd.DataFrame, origin: Origin) -> None:
    """Refuse a code that is mapped differently under two source vocabularies, as those are two codes."""
    by_code = rows.groupby("code")[["system", "cluster"]].nunique()
    if len(mixed := by_code.index[(by_code > 1).all(axis=1)]):
        systems = rows["system"][rows["code"] == mixed[0]].unique()
        raise origin.error(
            f"the code {quote(mixed[0])} has different mappings under {examples(systems)}. Keep the rows of "
            "the source vocabulary that your codes are from."
        )


def _still_described(rows: pd.DataFrame, descriptions: pd.Series, origin: Origin) -> pd.DataFrame:
    """Drop the exported rows of codes that have a new description since. Another tool's are only named."""
    current = descriptions.reindex(rows["code"], fill_value="").tolist()
    current = [
        now[: len(then)] if len(then.encode(errors="replace")) >= _CUT_DESCRIPTION else now
        for then, now in zip(rows["description"].tolist(), current, strict=True)
    ]
    changed = differs(rows["description"], current)
    if len(codes := rows["code"][changed & rows["exported"]].unique()):
        origin.note(
            f"sent {count(len(codes), 'code')} back to review, as the description has changed since the "
            f"export ({examples(codes, 20)})."
        )
    if len(codes := rows["code"][changed & ~rows["exported"]].unique()):
        origin.note(
            f"it gives another description for {count(len(codes), 'code')} ({examples(codes, 20)}). Their "
            "mappings were kept. If such a code has a new meaning, remove its row."
        )
    return rows[~(changed & rows["exported"])]


def _resolve_curies(
    rows: pd.DataFrame, codes: pd.Index, vocabulary: Vocabulary | None, origin: Origin
) -> pd.DataFrame:
    """Put the local code first in each row, as exact and close matches have no direction, and find both."""

    def recognized(code: pd.Series, target: pd.Series) -> pd.Series:
        known = _codes(code, codes).isin(codes).astype(int)
        if vocabulary is None:
            return known
        return known * (1 + (positions(vocabulary.concepts.index, _clusters(target, vocabulary)) >= 0))

    lead = recognized(rows["cluster"], rows["code"]) - recognized(rows["code"], rows["cluster"])
    backward = ((lead > 0) | ((lead == 0) & (lead.sum() > 0))) & (rows["cluster"] != "")
    code = rows["code"].mask(backward, rows["cluster"])
    target = rows["cluster"].mask(backward, rows["code"])
    return rows.assign(
        code=_codes(code, codes),
        cluster=_clusters(target, vocabulary, origin),
        system=code.str.replace(r":.*", "", regex=True),
        description=rows["description"].mask(backward, ""),
    )


def _codes(curies: pd.Series, codes: pd.Index) -> pd.Series:
    """The code that each identifier names, with its prefix or without it."""
    whole, local = _parts(curies)[::2]
    found = whole.mask(~whole.isin(codes) & local.isin(codes), local)
    return found.mask(curies.isin(codes), curies)


def _clusters(curies: pd.Series, vocabulary: Vocabulary | None, origin: Origin | None = None) -> pd.Series:
    """The concept that each identifier names: outright, or as ``LOINC:2345-7`` or ``OMOP:3004501``.

    One number may be a code in two vocabularies, and a third concept's identifier. The prefix says which.
    With `origin`, a prefix is also taken on trust if nothing can confirm it and it has no rival.
    """
    whole, prefix, local = _parts(curies)
    if vocabulary is None:
        return whole.mask(prefix == "cluster", local)
    concepts, system = vocabulary.concepts, prefix.map(plain_vocabulary_name).astype(str)
    own_codes = concepts["code"].mask(concepts["code"] == "", concepts.index.to_series())
    named = concepts.assign(code=own_codes)[positions(pd.Index(local.unique()), own_codes) >= 0]
    keys = zip(map(plain_vocabulary_name, named["vocabulary"]), named["code"], strict=True)
    by_code = dict(zip(keys, named.index, strict=True))
    trusted, is_omop = system.isin(_OF_IDENTIFIERS), system.isin(_OF_OMOP)
    unconfirmed = ~trusted & local.isin(named.index[(named["vocabulary"] == "")].intersection(named["code"]))
    if origin is not None and unconfirmed.any() and system[~trusted & (local != "")].nunique() == 1:
        origin.note(
            "the vocabulary does not say where its concepts are from, so they were taken to be those of the "
            f"targets' prefix ({quote(prefix[unconfirmed].iloc[0])}). If they are not, remove those rows."
        )
        trusted |= unconfirmed
    guesses = [  # the best last
        local.where(trusted & ~(is_omop & local.isin(vocabulary.concept_ids.index))),
        _by_concept_id(local.where(is_omop, ""), vocabulary),
        pd.Series([by_code.get(key) for key in zip(system, local, strict=True)], curies.index, dtype=object),
        prefix + "_" + local,
        whole,
        curies,
    ]
    found = whole
    for known in (pd.Index(vocabulary.retired["concept"].unique(), dtype=str), concepts.index):
        for guess in guesses:
            guess = guess.astype(object).fillna("").astype(str)
            found = found.mask(positions(known, guess) >= 0, guess)
    return found


def _omop_concepts(numbers: pd.Series, vocabulary: Vocabulary, origin: Origin) -> pd.Series:
    """The concept of each of OMOP's identifiers, and never one that only has the same number as its key."""
    found = positions(vocabulary.concepts.index, numbers)
    if len(vocabulary.concept_ids):
        return _by_concept_id(numbers, vocabulary).fillna(numbers.mask(found >= 0, "OMOP:" + numbers))
    if (found >= 0).any() and may_be_own_codes(vocabulary.concepts):
        origin.note(
            "its targets are OMOP's concept_ids, but the vocabulary may be keyed by its own codes, so the "
            f"two may agree by chance ({examples(numbers[found >= 0].unique())}). Add a column concept_id."
        )
    return numbers


def _by_concept_id(numbers: pd.Series, vocabulary: Vocabulary) -> pd.Series:
    """The concept that has each of OMOP's identifiers, where the vocabulary gives them; or else NaN."""
    ids = vocabulary.concept_ids
    ids = ids[positions(pd.Index(numbers.unique(), dtype=str), ids) >= 0]
    return numbers.map(dict(zip(ids, ids.index, strict=True))).astype(object)


def _parts(curies: pd.Series) -> tuple[pd.Series, pd.Series, pd.Series]:
    """Each identifier, its prefix and its local part, with percent-encoding undone."""
    parts = [(unquote(text), *map(unquote, text.partition(":")[::2])) for text in curies]
    table = pd.DataFrame(parts, curies.index, range(3), dtype=str)
    return table[0], table[1], table[2]
