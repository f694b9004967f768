"""The features of a code's candidates, and of its surroundings."""

import numpy as np
import pandas as pd

from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.matching.names.alignment import Aligner
from smile_pyro.matching.names.candidates import Shortlist
from smile_pyro.matching.names.index import NameIndex, sample, spans
from smile_pyro.matching.names.meaning import Encode

_ALIGNED_NAMES = 4
_REGRESSED_NAMES = 10
_TYPICAL_CODES = 2_000
_HUB_SIZE = 5
_VOTE_TEMPERATURE = 0.1


def candidate_features(
    index: NameIndex,
    vocabulary: Vocabulary,
    encode: Encode | None,
    texts: np.ndarray,
    lists: list[Shortlist],
    typical: float,
    one_to_one: float,
) -> list[dict[str, np.ndarray]]:
    """For each text, the features ``[candidates]`` of its list. The last two arguments are `study_fit`'s."""
    aligner = Aligner(index, encode, index.rivals)
    aligner.prepare(np.concatenate([texts, *(found.texts[found.nearest(_ALIGNED_NAMES)] for found in lists)]))
    child, parent = (
        vocabulary.concepts.index.get_indexer(vocabulary.parents[end]) for end in ("concept", "parent")
    )
    order = np.argsort(child)
    parents, starts = parent[order], np.searchsorted(child[order], np.arange(len(index.concepts) + 1))
    rows = []
    for text, found, rivalry in zip(texts, lists, _rivalry(index, texts, lists), strict=True):
        features = _closeness(index, found) | _wording(aligner, text, found) | _anchoring(found)
        features["above_typical"] = 3 * (found.best(found.cosines).mean(0) - typical)
        # Another code's claim to a concept, or a name vaguer than the text, matters as far as codes have
        # concepts to themselves.
        rivalry["vaguer"] = 3 * (features["name_covered"] - features["text_covered"]).clip(0)
        features |= {name: one_to_one * values for name, values in rivalry.items()}
        rows.append(features | _hierarchy(parents, starts, found))
    return rows


def _closeness(index: NameIndex, found: Shortlist) -> dict[str, np.ndarray]:
    """How well each candidate's names and anchored texts fit the text, ``[candidates]``."""
    features = {}
    for space, cosine in zip(("spelling", "meaning"), found.best(found.cosines), strict=False):
        features[space] = cosine
        features[f"{space}_close"] = -np.log(1.02 - cosine.clip(max=1)) / 4
    similarity, named = found.cosines.mean(0), found.anchors == 0
    features["preferred"] = similarity[np.flatnonzero(np.diff(found.owner, prepend=-1))]
    features["vocabulary_only"] = found.best(np.where(named, similarity, -1))
    if index.meaning is not None:
        members = (found.owner == np.arange(len(found.concepts))[:, None]).astype(np.float32)
        lengths = np.linalg.norm(members @ index.meaning.select(found.texts), axis=1)
        features["centroid"] = members @ found.cosines[1] / lengths.clip(1e-6)
    features["regression"] = np.log(_regression(index, found).clip(0) + 0.05) / 3
    return features


def _wording(aligner: Aligner, text: int, found: Shortlist) -> dict[str, np.ndarray]:
    """The word-by-word comparison with each candidate's best name."""
    rows = found.nearest(_ALIGNED_NAMES)
    aligned = aligner.compare(text, found.texts[rows])
    fit = found.cosines[:, rows].mean(0) + aligned["text_covered"] + aligned["name_covered"]
    firsts = np.flatnonzero(np.diff(found.owner[rows], prepend=-1))
    chosen = np.lexsort((-fit, found.owner[rows]))[firsts]
    features = {name: values[chosen] for name, values in aligned.items()}
    return features | {"best_covered": np.maximum.reduceat(aligned["text_covered"], firsts)}


def _anchoring(found: Shortlist) -> dict[str, np.ndarray]:
    """How many other codes are anchored to each candidate, and how like the text they are."""
    similarity = found.cosines.mean(0)
    count = np.bincount(found.owner, found.anchors)
    near = np.exp((similarity - similarity.max()) / _VOTE_TEMPERATURE)
    duplicates = np.bincount(found.owner, found.anchors * (found.cosines[0] > 0.9999))
    return {
        "anchored": count > 0,
        "anchors": np.log1p(count) / 4,
        "votes": np.log1p(np.bincount(found.owner, found.anchors * near)) / 4,
        "duplicates": duplicates / (duplicates.sum() + 0.5),
        "anchors_differ": (count > 0) * (1 - found.best(np.where(found.anchors > 0, similarity, 0)).clip(0)),
    }


def _regression(index: NameIndex, found: Shortlist) -> np.ndarray:
    """Kernel ridge regression from the candidates' nearest texts to their concepts, at the code's text.

    Unlike a cosine, it discounts what the candidates share, and weighs what tells them apart.
    """
    rows = found.nearest(_REGRESSED_NAMES)
    among = np.mean([space.gram(found.texts[rows]) for space in index.spaces], axis=0, dtype=float)
    toward = found.cosines[:, rows].mean(0)
    noise = np.diag(0.1 / np.sqrt(found.anchors[rows].clip(1)))
    weights = np.linalg.solve((among + among**2) / 2 + noise, (toward + toward**2) / 2)
    return np.bincount(found.owner[rows], weights)


def study_fit(index: NameIndex) -> tuple[float, float]:
    """The local codes' mean similarity to their nearest concept, and how nearly they map one to one.

    The second is the number of distinct nearest concepts per code, among the half of codes that fit best.
    Anchors play no part.
    """
    texts, counts = np.unique(sample(index.local, _TYPICAL_CODES), return_counts=True)
    scans = [index.scan(space, texts, index.pool) for space in index.spaces]
    rows = (np.mean(cosines, 0) for cosines in zip(*scans, strict=True))
    fit, nearest = np.repeat([(row.max(), row.argmax()) for row in rows], counts, axis=0).T
    surest = nearest[fit.round(4) >= np.median(fit.round(4))]
    return float(fit.mean()), len(np.unique(surest)) / len(surest)


def _rivalry(index: NameIndex, texts: np.ndarray, lists: list[Shortlist]) -> list[dict[str, np.ndarray]]:
    """How well the other local texts fit each candidate's own names. Anchors play no part."""
    concepts = np.unique(np.concatenate([found.concepts for found in lists]))
    scores = np.zeros((_HUB_SIZE + 1, len(concepts)), np.float32)
    holders = np.full(scores.shape, -1)
    columns = np.arange(len(concepts))
    floor, lowest = scores[0].copy(), np.zeros(len(concepts), int)
    scans = [index.scan(space, index.rivals, concepts) for space in index.spaces]
    for rival, *cosines in zip(index.rivals, *scans, strict=True):
        similarity = np.mean(cosines, 0)
        better = columns[similarity > floor]
        scores[lowest[better], better], holders[lowest[better], better] = similarity[better], rival
        lowest[better], floor[better] = scores[:, better].argmin(0), scores[:, better].min(0)
    features = []
    for text, found in zip(texts, lists, strict=True):
        places = np.searchsorted(concepts, found.concepts)
        others = np.sort(np.where(holders[:, places] == text, 0, scores[:, places]), axis=0)[1:]
        own = found.best(np.where(found.anchors == 0, found.cosines, -1)).mean(0)
        lead = (others[-1] - own).clip(0)
        rivalry = {"hubness": others.mean(0), "rival": lead, "rival_ahead": np.tanh(lead / 0.05)}
        features.append(rivalry)
    return features


def _hierarchy(parents: np.ndarray, starts: np.ndarray, found: Shortlist) -> dict[str, np.ndarray]:
    """Whether a candidate is the parent, or a child, of other candidates that fit well."""
    rows, child = spans(starts, found.concepts)
    edge, parent = np.nonzero(parents[rows, None] == found.concepts)
    score = found.best(found.cosines).mean(0)
    near = np.exp((score - score.max()) / _VOTE_TEMPERATURE)
    size = len(found.concepts)
    return {
        "broader": np.tanh(np.bincount(parent, near[child[edge]], size)),
        "narrower": np.tanh(np.bincount(child[edge], near[parent], size)),
    }


def reviewed_nearby(index: NameIndex, reviewed: pd.Series, asked: pd.Series) -> np.ndarray:
    """Each asked code's similarity to the nearest other reviewed code, or 0. Both give texts by code."""
    if reviewed.empty:
        return np.zeros(len(asked), np.float32)
    texts, counts = np.unique(reviewed.to_numpy(), return_counts=True)
    rows = zip(
        asked.to_numpy(),
        asked.index.isin(reviewed.index),
        index.similarities(asked.to_numpy(), texts),
        strict=True,
    )
    return np.array([scores[counts > own * (texts == text)].max(initial=0) for text, own, scores in rows])
