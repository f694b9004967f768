"""A vocabulary's names and a hospital's texts, numbered and searchable."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.errors import InputError
from smile_pyro.matching.names.meaning import Encode, Meaning
from smile_pyro.matching.names.spelling import Spelling, spans

MAX_NAMES = 5_000_000
ENCODED_NAMES = 100_000
MAX_RIVALS = 5_000
_CENTER_SAMPLE = 2_000
_POOL_DEPTH = 200
_BLOCK = 64
_BLOCK_CELLS = 16_000_000


def sample(values: np.ndarray, size: int) -> np.ndarray:
    """At most ``size`` of the values, the same on every call."""
    return values[np.sort(np.random.default_rng(0).permutation(len(values))[:size])]


def largest(scores: np.ndarray, top: int) -> np.ndarray:
    """The places of a vector's ``top`` finite scores, best first. A tie goes to the earlier."""
    floor = np.partition(scores, -top)[-top] if len(scores) > top else -np.inf
    places = np.flatnonzero(scores >= floor if np.isfinite(floor) else scores > floor)
    return places[np.argsort(-scores[places], kind="stable")[:top]]


class NameIndex:
    """Every distinct text of a study under one numbering, with its spelling and its meaning.

    Parameters
    ----------
    vocabulary : Vocabulary
    local, new : sequence of str
        The fitted codes' texts, and further texts, which have no effect on any other text's scores.
    encode : function from texts to unit rows, or None

    Attributes
    ----------
    texts : object array
    names, local, new : integer arrays
        The numbers of the names, sorted by concept, and of the texts given.
    starts : [concepts + 1]
        Where each concept's names start. The first is its preferred name.
    rivals : integer array
        The distinct local texts, or a sample of `MAX_RIVALS`, sorted.
    """

    def __init__(
        self, vocabulary: Vocabulary, local: list[str], new: list[str], encode: Encode | None
    ) -> None:
        if len(vocabulary.names) > MAX_NAMES:
            raise InputError(
                f"The vocabulary has {len(vocabulary.names):,} names, and at most {MAX_NAMES:,} can be "
                "searched. Keep only the vocabularies, domains or classes that the codes can map to."
            )
        concept = vocabulary.concepts.index.get_indexer(vocabulary.names["concept"])
        self.concepts = np.arange(len(vocabulary.concepts))
        if not len(concept) or not np.array_equal(np.unique(concept), self.concepts):
            raise InputError("The vocabulary needs a name for each concept, and a concept for each name.")
        order = np.argsort(concept, kind="stable")
        self.starts = np.searchsorted(concept[order], np.arange(len(self.concepts) + 1))
        every = [*vocabulary.names["name"].to_numpy(object)[order], *local, *new]
        numbers, self.texts = pd.factorize(np.array(every, object))
        self.names, self.local, self.new = np.split(numbers, [len(order), len(order) + len(local)])
        distinct = np.unique(self.local)
        self.rivals = sample(distinct, MAX_RIVALS)
        self.spelling = Spelling(self.texts, np.unique(self.names), distinct)
        self.meaning: Meaning | None = None
        if encode is not None:
            self.meaning = Meaning(self.texts, encode, sample(self.names, _CENTER_SAMPLE))
            self.meaning.prepare(np.concatenate([self.rivals, self.new]))

    @property
    def spaces(self) -> list[Any]:
        """The spelling, and the meaning if there is a text model."""
        return [self.spelling] if self.meaning is None else [self.spelling, self.meaning]

    def names_of(self, concepts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The concepts' names, and for each name its concept's place in ``concepts``."""
        rows, owner = spans(self.starts, concepts)
        return self.names[rows], owner

    def examples(self, codes: pd.DataFrame, size: int) -> pd.DataFrame:
        """At most ``size`` rows, drawn by a lot that goes with the ``text``: a further row displaces one."""
        lots = np.random.default_rng(0).random(len(self.texts))[codes["text"].to_numpy(int)]
        return codes.iloc[np.sort(np.argsort(lots, kind="stable")[:size])]

    def scan(self, space: Any, texts: np.ndarray, concepts: np.ndarray) -> Iterator[np.ndarray]:
        """For each text, its best cosine to the names of each concept."""
        names, owner = self.names_of(concepts)
        among, firsts = space.select(names), np.flatnonzero(np.diff(owner, prepend=-1))
        size = int(np.clip(_BLOCK_CELLS // max(len(names), len(self.spelling.words)), 1, _BLOCK))
        counts = np.diff(firsts, append=len(names))
        deeper = [np.flatnonzero(counts > depth) for depth in range(1, counts.max(initial=0))]
        for start in range(0, len(texts), size):
            cosines = space.cosines(texts[start : start + size], among).T
            best = cosines[firsts] if deeper else cosines
            for depth, rows in enumerate(deeper, 1):  # several times faster than reduceat
                best[rows] = np.maximum(best[rows], cosines[firsts[rows] + depth])
            yield from np.ascontiguousarray(best.T)

    @cached_property
    def pool(self) -> np.ndarray:
        """The concepts that every space searches."""
        return self.concepts if self.meaning is None else self.encoded_concepts(self.rivals)

    def encoded_concepts(self, texts: np.ndarray, depth: int = 0) -> np.ndarray:
        """The concepts that are worth encoding for some texts.

        These are all concepts if they have at most `ENCODED_NAMES` names. Otherwise they are each text's
        nearest concept by n-grams, then each one's second nearest, and so on to that many names, or to
        200 concepts a text (``depth``, if that is more).
        """
        if len(self.names) <= ENCODED_NAMES:
            return self.concepts
        lists = [
            largest(row, max(depth, _POOL_DEPTH)) for row in self.scan(self.spelling, texts, self.concepts)
        ]
        ranked = pd.unique(np.stack(lists).T.ravel())
        total = np.cumsum(np.diff(self.starts)[ranked])
        return np.sort(ranked[: max(np.searchsorted(total, ENCODED_NAMES, side="right"), 1)])

    def similarities(self, texts: np.ndarray, others: np.ndarray) -> Iterator[np.ndarray]:
        """For each text, its mean cosine over the spaces to each of the others."""
        among = [(space, space.select(others)) for space in self.spaces]
        for start in range(0, len(texts), _BLOCK):
            yield from np.mean(
                [space.cosines(texts[start : start + _BLOCK], rows) for space, rows in among], axis=0
            )
