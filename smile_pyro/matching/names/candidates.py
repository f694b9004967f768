"""Each code's list of candidate concepts, and the names by which they came onto it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from smile_pyro.matching.names.index import NameIndex, largest
from smile_pyro.matching.names.spelling import spans

WIDTH = 24
_PER_SEARCH = 32


@dataclass(frozen=True)
class Shortlist:
    """One code's candidates, with a row per name or anchored text of theirs, grouped by candidate.

    Attributes
    ----------
    concepts : [candidates]
    texts, owner : [rows]
        The text, and its candidate's place in ``concepts``. A candidate's preferred name is first.
    anchors : [rows]
        How many other codes with this text are anchored to the candidate; 0 for a vocabulary's name.
    cosines : [spaces, rows]
    """

    concepts: np.ndarray
    texts: np.ndarray
    owner: np.ndarray
    anchors: np.ndarray
    cosines: np.ndarray

    @cached_property
    def firsts(self) -> np.ndarray:
        """Each candidate's first row."""
        return self.owner.searchsorted(np.arange(len(self.concepts)))

    @cached_property
    def similarity(self) -> np.ndarray:
        """Each row's mean cosine over the spaces."""
        return self.cosines.mean(0)

    def best(self, values: np.ndarray) -> np.ndarray:
        """Each candidate's largest value over its rows."""
        return np.maximum.reduceat(values, self.firsts, axis=-1)

    def nearest(self, top: int) -> np.ndarray:
        """The rows of each candidate's ``top`` nearest texts, nearest first."""
        order = np.lexsort((-self.similarity, self.owner))
        return order[np.arange(len(order)) - self.firsts[self.owner] < top]

    def keep(self, places: np.ndarray) -> "Shortlist":
        """The list of some candidates, in the order given."""
        rows, owner = spans(np.searchsorted(self.owner, np.arange(len(self.concepts) + 1)), places)
        return Shortlist(
            self.concepts[places], self.texts[rows], owner, self.anchors[rows], self.cosines[:, rows]
        )


def shortlists(
    index: NameIndex,
    known: pd.DataFrame,
    asked: pd.DataFrame,
    categories: np.ndarray,
    extra: list[np.ndarray],
) -> list[Shortlist]:
    """List each asked code's `WIDTH` best concepts, by the mean over the spaces of their best cosine.

    They are chosen among the nearest concepts in each space, and those of the nearest anchored texts. Half
    the places go by the vocabulary's names alone, since a hospital's texts share a style that would let
    anchored concepts crowd out the rest.

    Parameters
    ----------
    known, asked : DataFrame
        ``text`` and ``concept``, which is -1 without an anchor. ``asked`` also has ``category``.
    categories : [concepts]
        A code and a concept match only if their categories are equal, or either is -1.
    extra : list of integer arrays
        For each asked code, concepts to list whatever their score.
    """
    texts, own, category = (asked[column].to_numpy() for column in ("text", "concept", "category"))
    groups = known.groupby(["concept", "text"]).size()
    group_concept, group_text = (groups.index.get_level_values(level).to_numpy(int) for level in (0, 1))
    group_starts, sizes = np.searchsorted(group_concept, np.arange(len(categories) + 1)), groups.to_numpy()

    def others(code: int, rows: np.ndarray) -> np.ndarray:
        return sizes[rows] - ((group_text[rows] == texts[code]) & (group_concept[rows] == own[code]))

    def allowed(code: int, scores: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        return (
            scores
            if category[code] < 0
            else np.where((kinds == category[code]) | (kinds < 0), scores, -np.inf)
        )

    found = [[concepts] for concepts in extra]
    for space in index.spaces:
        pool = index.concepts if space is index.spelling else index.pool
        kinds = categories[pool]
        for code, scores in enumerate(index.scan(space, texts, pool)):
            found[code].append(pool[largest(allowed(code, scores, kinds), _PER_SEARCH)])
    if len(groups):
        anchored, firsts = np.unique(group_concept, return_index=True)
        for code, scores in enumerate(index.similarities(texts, group_text)):
            scores = np.maximum.reduceat(
                np.where(others(code, np.arange(len(sizes))) > 0, scores, -np.inf), firsts
            )
            found[code].append(anchored[largest(allowed(code, scores, categories[anchored]), WIDTH)])
    pools = [np.unique(np.concatenate(parts)) for parts in found]
    if index.meaning is not None:
        index.meaning.prepare(index.names_of(np.unique(np.concatenate(pools)))[0])

    lists = []
    for code, concepts in enumerate(pools):
        names, owner = index.names_of(concepts)
        rows, group_owner = spans(group_starts, concepts)
        counts = others(code, rows)
        owner = np.concatenate([owner, group_owner[counts > 0]])
        order = np.argsort(owner, kind="stable")
        names, anchors = (
            np.concatenate([names, group_text[rows[counts > 0]]])[order],
            np.concatenate([0 * names, counts[counts > 0]])[order],
        )
        cosines = np.array([space.toward(texts[code], names) for space in index.spaces], np.float32)
        wide = Shortlist(concepts, names, owner[order], anchors, cosines)
        scores = wide.best(cosines).mean(0).round(5)
        by_name = wide.best(np.where(anchors == 0, cosines, -1)).mean(0).round(5)
        priority = scores + 6 * np.isin(concepts, extra[code])
        priority[largest(by_name, WIDTH // 2)] += 3
        kept = largest(priority, WIDTH)
        lists.append(wide.keep(kept[np.argsort(-scores[kept], kind="stable")]))
    return lists
