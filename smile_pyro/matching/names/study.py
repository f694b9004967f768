"""What the names alone show about a whole study. Anchors play no part."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smile_pyro.matching.names.association import Associations
from smile_pyro.matching.names.candidates import Shortlist
from smile_pyro.matching.names.claims import Claims
from smile_pyro.matching.names.conflicts import compare_names
from smile_pyro.matching.names.index import NameIndex, largest, sample

_TYPICAL_CODES = 3_000
_CHOICES = 6
_CONFLICT_PENALTY = 0.3
_WORDING_WEIGHT = 0.7
_HUB_SIZE = 5


@dataclass(frozen=True)
class Survey:
    """How a sample of the local codes fit their nearest concepts.

    Attributes
    ----------
    typical : float
        Their mean similarity.
    one_to_one, exclusive : float
        The number of distinct nearest concepts per code, among the half of codes that fit best, and among the
        quarter. Codes that have no match lower the first, and seldom the second.
    best : DataFrame
        ``text``, ``unit`` and ``concept``: each text's best concept.
    likely : DataFrame
        The pairs in which each is the other's best. Most are right.
    wording : Associations
        Learned from those, and from the pairs in which a text took the best concept that was left. More of
        these are wrong, but only they can show that "joint" here is "synovial" there.
    regularity : float
        How well the other such pairs predict the wording of each. It is near 0 unless the hospital and
        the vocabulary both name things by a pattern.
    claims : Claims
    """

    typical: float
    one_to_one: float
    exclusive: float
    best: pd.DataFrame
    likely: pd.DataFrame
    wording: Associations
    regularity: float
    claims: Claims


def survey(index: NameIndex, codes: pd.DataFrame) -> Survey:
    """Pair up to 3,000 local codes, given by ``text``, ``unit`` and ``unit_name``, with concepts.

    Pairs are ranked by similarity, less a penalty if details conflict. They are then ranked again, with the
    wording that the other pairs predict.
    """
    codes = codes.iloc[sample(np.arange(len(codes)), _TYPICAL_CODES)]
    texts, back = np.unique(codes["text"], return_inverse=True)
    scans = [index.scan(space, texts, index.pool) for space in index.spaces]
    rows = (np.mean(cosines, axis=0) for cosines in zip(*scans, strict=True))
    places, similarity = zip(*((best := largest(row, _CHOICES), row[best]) for row in rows), strict=True)
    concepts, fit = index.pool[np.array(places)][back], np.array(similarity)[back].round(4)
    surest = (concepts[fit[:, 0] >= least, 0] for least in np.quantile(fit[:, 0], [0.5, 0.75]))
    one_to_one, exclusive = (len(np.unique(some)) / len(some) for some in surest)
    typical = float(fit[:, 0].mean())

    distinct = ~codes.duplicated(["text", "unit"]).to_numpy()
    codes, concepts, fit = codes[distinct], concepts[distinct], fit[distinct]
    preferred = index.texts[index.names[index.starts[concepts]]]
    named = zip(index.texts[codes["text"]], codes["unit_name"], preferred, strict=True)
    conflict = np.array(
        [[bool(compare_names(text, name, unit).conflicts) for name in names] for text, unit, names in named]
    )
    fit = fit - _CONFLICT_PENALTY * conflict

    def pairs(scores: np.ndarray, choices: int) -> pd.DataFrame:
        rows, columns = _assign(concepts, scores, choices)
        kept = ~conflict[rows, columns]
        return codes.iloc[rows[kept]][["text", "unit"]].assign(concept=concepts[rows, columns][kept])

    fit = fit + _WORDING_WEIGHT * Associations(index, pairs(fit, _CHOICES))(codes, concepts)
    best = codes[["text", "unit"]].assign(concept=concepts[np.arange(len(fit)), fit.argmax(1)])
    assigned = pairs(fit, _CHOICES)
    wording = Associations(index, assigned)
    predicted = wording(assigned, assigned[["concept"]].to_numpy())
    regularity = max(float(predicted.sum()) / max(len(assigned), 1), 0.0)
    claims = Claims(codes["text"].to_numpy(), concepts, fit, (len(index.texts), len(index.concepts)))
    return Survey(typical, one_to_one, exclusive, best, pairs(fit, 1), wording, regularity, claims)


def _assign(concepts: np.ndarray, scores: np.ndarray, choices: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of a greedy one-to-one assignment, in which each row has its few best choices."""
    columns = np.argsort(-scores, axis=1, kind="stable")[:, :choices]
    order = np.argsort(-np.take_along_axis(scores, columns, 1), axis=None, kind="stable")
    chosen: dict[int, int] = {}
    taken = set()
    for row, column in zip(
        (order // columns.shape[1]).tolist(), columns.ravel()[order].tolist(), strict=True
    ):
        if row not in chosen and concepts[row, column] not in taken:
            chosen[row] = column
            taken.add(concepts[row, column])
    return np.array(list(chosen), int), np.array(list(chosen.values()), int)


class Rivals:
    """The local texts that fit each concept best. They are searched for once, when first needed."""

    def __init__(self, index: NameIndex) -> None:
        self._index, self._places = index, np.full(len(index.concepts), -1)
        self._scores, self._holders = (np.zeros((_HUB_SIZE + 1, 0), kind) for kind in (np.float32, int))

    def __call__(self, texts: np.ndarray, lists: list[Shortlist]) -> Iterator[np.ndarray]:
        """For each text, how well five other texts fit each candidate: ``[5, candidates]``, best last."""
        concepts = np.concatenate([found.concepts for found in lists])
        if len(missing := np.unique(concepts[self._places[concepts] < 0])):
            self._search(missing)
        for text, found in zip(texts, lists, strict=True):
            places = self._places[found.concepts]
            yield np.sort(np.where(self._holders[:, places] == text, 0, self._scores[:, places]), axis=0)[1:]

    def _search(self, concepts: np.ndarray) -> None:
        index, columns = self._index, np.arange(len(concepts))
        scores = np.zeros((_HUB_SIZE + 1, len(concepts)), np.float32)
        holders = np.full(scores.shape, -1)
        floor, lowest = scores[0].copy(), np.zeros(len(concepts), int)
        scans = [index.scan(space, index.rivals, concepts) for space in index.spaces]
        for rival, *cosines in zip(index.rivals, *scans, strict=True):
            similarity = np.mean(cosines, axis=0)
            better = columns[similarity > floor]
            scores[lowest[better], better], holders[lowest[better], better] = similarity[better], rival
            lowest[better], floor[better] = scores[:, better].argmin(0), scores[:, better].min(0)
        self._scores, self._holders = np.hstack([self._scores, scores]), np.hstack([self._holders, holders])
        self._places[concepts] = self._scores.shape[1] - len(concepts) + columns


def closest_names(index: NameIndex, pairs: pd.DataFrame) -> pd.DataFrame:
    """For pairs of ``text`` and ``concept``, the text and the concept's ``name`` with most of its words."""
    names, owner = index.names_of(pairs["concept"].to_numpy(int))
    texts, bags = pairs["text"].to_numpy(int), index.spelling.bags
    shared = np.asarray(bags[texts[owner]].multiply(bags[names]).sum(1)).ravel()
    order = np.lexsort((np.diff(bags.indptr)[names] - 2 * shared, owner))
    return pd.DataFrame({"text": texts, "name": names[order[owner.searchsorted(np.arange(len(texts)))]]})
