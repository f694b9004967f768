"""Match local code names to a vocabulary: candidates, and the evidence for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.errors import InputError
from smile_pyro.matching.names.association import Associations
from smile_pyro.matching.names.candidates import WIDTH, shortlists
from smile_pyro.matching.names.evidence import Study, gather, read_study, reviewed_nearby
from smile_pyro.matching.names.features import FEATURES, WITH_TEXT_MODEL
from smile_pyro.matching.names.index import NameIndex, largest
from smile_pyro.matching.names.meaning import Encode

MAX_HELD_OUT = 3_000
_NEARER, _MARGIN = 0.4, 0.05  # a share of a distance, and a distance; they set what a refit costs


@dataclass(frozen=True, eq=False)
class Matches:
    """Each code's candidate concepts, most similar first, and the evidence for them.

    Attributes
    ----------
    codes : Index
    candidates : int64 [codes, 24]
        Positions in ``vocabulary.concepts``, and 0 where not valid.
    valid : bool [codes, 24]
        Each code's first candidate is valid.
    features : dict of float32 [codes, 24]
        0 where not valid.
    surroundings : dict of float32 [codes]
    study : Study, optional
        What was read from the names. No review changes it, so a later call can use it again.
    """

    codes: pd.Index
    candidates: np.ndarray
    valid: np.ndarray
    features: dict[str, np.ndarray]
    surroundings: dict[str, np.ndarray]
    study: Study | None = None


class Earlier(NamedTuple):
    """The matches of the same names before a review, and the codes that were decided then."""

    matches: Matches
    anchored: pd.Index
    unmatched: pd.Index


def match_names(
    texts: pd.Series,
    vocabulary: Vocabulary,
    anchors: pd.Series,
    encode: Encode | None,
    *,
    categories: pd.Series | None = None,
    units: pd.Series | None = None,
    unmatched: Sequence[str] | pd.Index = (),
    queries: Sequence[str] | pd.Index | None = None,
    new: pd.Series | None = None,
    extra: pd.DataFrame | None = None,
    earlier: Earlier | None = None,
) -> Matches:
    """List candidate concepts for local codes, with the evidence for each.

    An anchored code's text is a further name of its concept. No code's own review is part of its evidence, so
    a reviewed code looks as it would have before its review, and its concept may be missing from its list.

    Parameters
    ----------
    texts : Series
        The name of every local code, by code.
    vocabulary : Vocabulary
    anchors : Series
        The known concept, by code.
    encode : function from a list of texts to unit rows, or None
        The text model. It is given texts, names and single words. Past 100,000 names, it is given only
        those of concepts that n-grams put near a local text.
    categories, units : Series, optional
        By code, new codes included. A code whose category the vocabulary also uses is matched to concepts
        of that category or of none.
    unmatched : sequence of str
        Codes that were reviewed and have no concept.
    queries : sequence of str, optional
        The codes to list. By default the codes of ``new`` if given. Otherwise every unanchored code and up
        to 3,000 anchored ones, with distinct texts first.
    new : Series, optional
        The names of further codes. Each is judged against ``texts`` and ``anchors`` alone.
    extra : DataFrame, optional
        ``code, concept``: candidates to list whatever their score, the first 24 of a code.
    earlier : Earlier, optional
        Its codes are the queries. Each keeps its candidates and the comparisons with their names, unless it
        is newly decided, or a newly anchored text is nearly its own, or far nearer than those names.
    """
    every = pd.concat([texts, new]).fillna("").astype(str)
    if every.index.has_duplicates:
        raise InputError(
            f"The code {every.index[every.index.duplicated()][0]!r} is named twice. Give it one name."
        )
    if earlier is not None:
        queries = earlier.matches.codes
    elif queries is None:
        queries = _default_queries(texts, anchors) if new is None else new.index
    if texts.empty or not len(queries):
        raise InputError("There are no codes to match. Give at least one code with its name.")
    concepts = vocabulary.concepts.index
    rows = _positions(every.index, queries, "queries", "a local code")
    anchored = _positions(texts.index, anchors.index, "anchors", "a local code")
    rejected = _positions(texts.index, unmatched, "unmatched", "a local code")
    own = np.full(len(every), -1)
    own[anchored] = _positions(concepts, anchors, "anchors", "a concept of the vocabulary")
    listed = [np.zeros(0, int)] * len(rows)
    if extra is not None:
        named = pd.Series(_positions(concepts, extra["concept"], "extra", "a concept of the vocabulary"))
        by_code = {code: part.unique()[:WIDTH] for code, part in named.groupby(extra["code"].to_numpy())}
        listed = [by_code.get(code, listed[0]) for code in every.index[rows]]

    study = None if earlier is None else earlier.matches.study
    local, further = every.iloc[: len(texts)].tolist(), every.iloc[len(texts) :].tolist()
    index = study.index if study else NameIndex(vocabulary, local, further, encode)
    kinds, kind_names = pd.factorize(_given(vocabulary.concepts["category"], concepts))
    codes = pd.DataFrame(
        {
            "text": np.concatenate([index.local, index.new]),
            "concept": own,
            "category": kind_names.get_indexer(_given(categories, every.index)),
            "unit": pd.factorize(_given(units, every.index))[0],
            "unit_name": _given(units, every.index).fillna("").astype(str),
        },
        index=every.index,
    )
    known, queried = codes.iloc[np.sort(anchored)], codes.iloc[rows]
    # Codes with the same text, anchor, category, unit and extra candidates share their evidence.
    keys = zip(queried.itertuples(index=False), map(tuple, listed), strict=True)
    alike = pd.factorize(pd.Series(list(keys)))[0]
    firsts = np.unique(alike, return_index=True)[1]
    asked, listed = queried.iloc[firsts], [listed[first] for first in firsts]
    asked_texts = asked["text"].to_numpy()
    if index.meaning is not None:
        index.meaning.prepare(np.concatenate([asked_texts, known["text"].to_numpy()]))
    study = study or read_study(index, vocabulary, encode, codes.iloc[: len(texts)])

    if earlier is None:
        places = np.arange(len(asked))
        candidates, valid = (np.zeros((len(asked), WIDTH), kind) for kind in (np.int64, bool))
        features = {name: np.zeros(valid.shape, np.float32) for name in feature_names(encode is not None)}
    else:
        candidates, valid = earlier.matches.candidates[firsts], earlier.matches.valid[firsts]
        features = {name: each[firsts] for name, each in earlier.matches.features.items()}
        added = known["text"].drop(earlier.anchored)
        # The weights learn from the decided codes, so what is stale in these would move every probability.
        decided = added.index.append(texts.index[rejected].difference(earlier.unmatched))
        places = np.union1d(alike[queried.index.isin(decided)], _touched(index, features, asked, added))
    if len(places):
        lists = shortlists(index, known, asked.iloc[places], kinds, [listed[place] for place in places])
        functions = FEATURES if encode is None else FEATURES | WITH_TEXT_MODEL
        for place, code in zip(places, gather(study, known, asked.iloc[places], lists), strict=True):
            size = len(code.found.concepts)
            valid[place], candidates[place] = np.arange(WIDTH) < size, 0
            candidates[place, :size] = code.found.concepts
            for name, function in functions.items():
                features[name][place, :size] = function(code)
        features["usual_wording"][places] = study.survey.wording(asked.iloc[places], candidates[places])
    features["association"] = Associations(index, known)(asked, candidates)
    claims = study.survey.claims
    features["claimed"] = (claims.worth * claims(asked_texts, candidates)).astype(np.float32)
    features["regular_wording"] = features["usual_wording"] * np.float32(5 * study.survey.regularity)
    features = {name: (each * valid)[alike] for name, each in features.items()}
    surroundings = {
        "typical_fit": np.full(len(rows), 5 * (study.survey.typical - 0.7)),
        "one_to_one": np.full(len(rows), study.one_to_one - 0.5),
        "unexplained": np.full(len(rows), study.unexplained - 0.5),
        "near_unmatched": reviewed_nearby(index, codes["text"].iloc[rejected], queried["text"]) ** 2,
        "length": np.log(np.diff(index.spelling.bags.indptr)[asked_texts[alike]]) - 1,
        "few_concepts": len(concepts) ** -0.5 * (1 - features["same_words"].max(1)),
    }
    surroundings = {name: values.astype(np.float32) for name, values in surroundings.items()}
    return Matches(queried.index, candidates[alike], valid[alike], features, surroundings, study)


def feature_names(text_model: bool) -> list[str]:
    """The keys of `Matches.features`."""
    of_study = ["association", "usual_wording", "regular_wording", "claimed"]
    return [*FEATURES, *(WITH_TEXT_MODEL if text_model else ()), *of_study]


def _touched(
    index: NameIndex, features: dict[str, np.ndarray], asked: pd.DataFrame, added: pd.Series
) -> np.ndarray:
    """The places of the codes that a newly anchored text is far nearer to than any text was, or repeats."""
    cosines = [features[name] for name in ("spelling", "meaning") if name in features]
    before, now = 1 - np.mean(cosines, 0).max(1), 1 - reviewed_nearby(index, added, asked["text"])
    return np.flatnonzero(now < _NEARER * before + _MARGIN)


def search_names(text: str, vocabulary: Vocabulary, encode: Encode | None, top: int = 10) -> pd.DataFrame:
    """The concepts nearest to a text, nearest first.

    Returns
    -------
    DataFrame
        Indexed by ``concept``: the preferred ``name``, the ``nearest`` of its names, and that name's
        ``similarity``, the mean of its cosines by n-grams and by the text model.
    """
    if top < 1:
        raise InputError(f"top must be at least 1, not {top}.")
    index = NameIndex(vocabulary, [], [text], encode)
    pool = index.concepts if encode is None else index.encoded_concepts(index.new, top)
    names, owner = index.names_of(pool)
    similarity = next(index.similarities(index.new, names))
    best = np.lexsort((-similarity, owner))[np.flatnonzero(np.diff(owner, prepend=-1))]
    best = best[largest(similarity[best], top)]
    found = vocabulary.concepts.iloc[pool[owner[best]]][["name"]]
    return found.assign(nearest=index.texts[names[best]], similarity=similarity[best])


def _default_queries(texts: pd.Series, anchors: pd.Series) -> pd.Index:
    # The choice looks at texts, never at concepts, so it does not bias a likelihood given the evidence.
    # All codes are shuffled, so that a further anchor displaces at most one.
    shuffled = texts.sample(frac=1, random_state=0)
    shuffled = shuffled[shuffled.index.isin(anchors.index)]
    held_out = shuffled.index[np.argsort(shuffled.duplicated().to_numpy(), kind="stable")[:MAX_HELD_OUT]]
    return texts.index[~texts.index.isin(anchors.index) | texts.index.isin(held_out)]


def _positions(
    index: pd.Index, labels: Sequence[str] | pd.Index | pd.Series, argument: str, what: str
) -> np.ndarray:
    wanted = pd.Index(labels, dtype=object)
    positions = index.get_indexer(wanted)
    if (positions < 0).any():
        raise InputError(f"{argument}: {wanted[positions < 0][0]!r} is not {what}. Correct it or remove it.")
    return positions


def _given(values: pd.Series | None, index: pd.Index) -> pd.Series:
    """The values in the order of an index, with NaN for those that are absent or blank."""
    values = pd.Series(dtype=object) if values is None else values.astype(object)
    return values[values != ""].reindex(index)
