"""What is known of one code and its candidates. The features are computed from it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.matching.names.alignment import Aligner, Alignment
from smile_pyro.matching.names.association import MAX_EXAMPLES
from smile_pyro.matching.names.candidates import Shortlist
from smile_pyro.matching.names.conflicts import KINDS, Comparison, Finding, compare_with_concept
from smile_pyro.matching.names.index import NameIndex, sample
from smile_pyro.matching.names.meaning import Encode
from smile_pyro.matching.names.spelling import spans
from smile_pyro.matching.names.study import Rivals, Survey, closest_names, survey
from smile_pyro.matching.names.tokens import split_words
from smile_pyro.matching.names.usage import Usage

_ALIGNED_NAMES = 4
_SURVEYED_PAIRS = 500
_TEMPERATURE = 0.1
# A few codes say little of a study. Its three measures then tend to values that make a near twin unlikely.
_ENOUGH_CODES, _CAUTIOUS = 100, (0.8, 0.45, 0.7)


@dataclass(frozen=True)
class Study:
    """What all codes' evidence shares.

    Attributes
    ----------
    one_to_one : float
        See `Survey`.
    unexplained : float
        How unusual, on average, are the words that a text has and its best concept lacks, among the words
        that the vocabulary uses. It is high when many codes' concepts are absent.
    verbatim : float
        How nearly, on average, a text and its best concept have the same words, from 0 to 1.
    parents, starts : integer arrays
        The concepts' parents, sorted by child, and where each concept's start.
    """

    index: NameIndex
    survey: Survey
    aligner: Aligner
    usage: Usage
    rivals: Rivals
    one_to_one: float
    unexplained: float
    verbatim: float
    parents: np.ndarray
    starts: np.ndarray


@dataclass(frozen=True)
class Evidence:
    """One code against its candidates. Each property is computed once, and is by candidate unless it says."""

    study: Study
    text: int
    unit: str
    found: Shortlist
    rivals: np.ndarray

    @cached_property
    def cosines(self) -> np.ndarray:
        """The best cosine to a name or anchored text, ``[spaces, candidates]``."""
        return self.found.best(self.found.cosines)

    @cached_property
    def similarity(self) -> np.ndarray:
        """Its mean over the spaces."""
        return self.cosines.mean(0)

    @cached_property
    def nearness(self) -> np.ndarray:
        """1 for the most similar candidate, and falling quickly for the others."""
        return np.exp((self.similarity - self.similarity.max()) / _TEMPERATURE)

    @cached_property
    def anchors(self) -> np.ndarray:
        """How many other codes are anchored to the candidate."""
        return np.bincount(self.found.owner, self.found.anchors)

    @cached_property
    def lead(self) -> np.ndarray:
        """How much better another local text fits the candidate's own names."""
        own = self.found.best(np.where(self.found.anchors == 0, self.found.cosines, -1)).mean(0)
        return (self.rivals[-1] - own).clip(0)

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The places of each child and parent that are both candidates."""
        rows, child = spans(self.study.starts, self.found.concepts)
        edge, parent = np.nonzero(self.study.parents[rows, None] == self.found.concepts)
        return child[edge], parent

    @cached_property
    def _aligned(self) -> tuple[Alignment, np.ndarray, np.ndarray, np.ndarray]:
        found, rarity = self.found, self.study.index.spelling.rarity
        rows = found.nearest(_ALIGNED_NAMES)
        words = self.study.aligner.align(self.text, found.texts[rows])
        own, theirs = rarity[words.own], rarity[words.theirs]
        text_covered = own @ words.most(words.related) / own.sum()
        name_covered = words.total(theirs * words.related.max(0)) / words.total(theirs)
        firsts = found.owner[rows].searchsorted(np.arange(len(found.concepts)))
        fit = found.similarity[rows] + text_covered + name_covered
        chosen = np.lexsort((-fit, found.owner[rows]))[firsts]
        best = np.maximum.reduceat(text_covered, firsts)
        return words.keep(chosen), text_covered[chosen], name_covered[chosen], best

    @property
    def words(self) -> Alignment:
        """The alignment with each candidate's best name or anchored text."""
        return self._aligned[0]

    @property
    def text_covered(self) -> np.ndarray:
        """The share of the text's words, by rarity, that have a related word in that name."""
        return self._aligned[1]

    @property
    def name_covered(self) -> np.ndarray:
        """The share of that name's words that have a related word in the text."""
        return self._aligned[2]

    @property
    def best_covered(self) -> np.ndarray:
        """The largest share of the text's words that any of the candidate's nearest names covers."""
        return self._aligned[3]

    @property
    def name(self) -> str:
        """The code's own name."""
        return self.study.index.texts[self.text]

    @cached_property
    def nearest_names(self) -> np.ndarray:
        """The nearest of the vocabulary's names for the candidate."""
        found = self.found
        rows = np.lexsort((-found.similarity, found.anchors > 0, found.owner))[found.firsts]
        return self.study.index.texts[found.texts[rows]]

    @cached_property
    def details(self) -> list[Comparison]:
        """The comparison of quantities, sides and the like with the candidate's own names."""
        name, preferred = self.name, self.study.index.texts[self.found.texts[self.found.firsts]]
        pairs = zip(self.nearest_names, preferred, strict=True)
        return [compare_with_concept(name, self.unit, *pair) for pair in pairs]

    @cached_property
    def findings(self) -> np.ndarray:
        """Whether each part of that comparison has a finding of each kind, ``[parts, kinds, candidates]``."""
        table = np.zeros((len(Comparison._fields), len(KINDS), len(self.details)), bool)
        for place, details in enumerate(self.details):
            for part, findings in enumerate(details):
                for finding in findings:
                    table[part, KINDS.index(finding.kind), place] = True
        return table

    @cached_property
    def unshared(self) -> tuple[np.ndarray, np.ndarray]:
        """How surely the other side lacks each word: ``[own, candidates]`` and ``[theirs]``.

        The words of details that agree, such as "1%" and "10 mg/mL", count as shared.
        """
        words, spelled = self.words, self.study.index.spelling.words
        own, theirs = 1 - words.most(words.same), 1 - words.same.max(0)
        for place, details in enumerate(self.details):
            if details.agreements:
                agreed, cells = _words_of(details.agreements), words.owner == place
                own[:, place] *= [spelled[word] not in agreed for word in words.own]
                theirs[cells] *= [spelled[word] not in agreed for word in words.theirs[cells]]
        return own, theirs

    @cached_property
    def text_surprise(self) -> np.ndarray:
        """How unusual in a match it is that the name lacks each word of the text, ``[own, candidates]``."""
        return self.unshared[0] * self.study.usage.surprise(self.text, 0, self.words.own)[:, None]

    @cached_property
    def name_surprise(self) -> np.ndarray:
        """How unusual it is in a match that the text lacks each of the names' words, ``[theirs]``."""
        return self.unshared[1] * self.study.usage.surprise(self.text, 1, self.words.theirs)


@lru_cache(maxsize=10_000)
def _words_of(agreements: tuple[Finding, ...]) -> set[str]:
    said = (each for each in agreements if each.kind in ("quantity", "unit", "comparator", "side"))
    return {word for each in said for text in (each.first, each.second) for word in split_words(text)}


def read_study(index: NameIndex, vocabulary: Vocabulary, encode: Encode | None, codes: pd.DataFrame) -> Study:
    """What the names of the fitted codes show. They have ``text``, ``unit`` and ``unit_name``."""
    found, aligner = survey(index, codes), Aligner(index, encode)
    likely = closest_names(index, found.likely)
    usage = Usage(index, aligner, likely)
    best = closest_names(index, found.best.iloc[sample(np.arange(len(found.best)), _SURVEYED_PAIRS)])
    surprises, likeness = [], []
    for text, name in zip(best["text"].tolist(), best["name"].tolist(), strict=True):
        words, shared = [index.spelling.words_of(each) for each in (text, name)], aligner.shared(text, name)
        own, theirs = ((1 - shared[side]) * usage.surprise(text, side, words[side]) for side in (0, 1))
        surprises.append((own * aligner.twins.known[words[0]]).max())
        likeness.append(np.exp(-(own.sum() + theirs.sum()) / 2))
    trust = min(1.0, len(codes) / _ENOUGH_CODES)
    measured = np.array([found.one_to_one, np.mean(surprises), np.mean(likeness)])
    one_to_one, unexplained, verbatim = (trust * measured + (1 - trust) * np.array(_CAUTIOUS)).tolist()
    child, parent = (
        vocabulary.concepts.index.get_indexer(vocabulary.parents[end]) for end in ("concept", "parent")
    )
    order = np.argsort(child)
    starts = np.searchsorted(child[order], np.arange(len(index.concepts) + 1))
    return Study(
        index, found, aligner, usage, Rivals(index), one_to_one, unexplained, verbatim, parent[order], starts
    )


def gather(
    study: Study, known: pd.DataFrame, asked: pd.DataFrame, lists: list[Shortlist]
) -> Iterator[Evidence]:
    """The evidence of codes with ``text`` and ``unit_name``, given anchors with ``text`` and ``concept``."""
    examples = study.index.examples(known.drop_duplicates(["text", "concept"]), MAX_EXAMPLES)
    study = replace(study, usage=study.usage.counting(closest_names(study.index, examples)))
    texts = asked["text"].to_numpy()
    aligned = (found.texts[found.nearest(_ALIGNED_NAMES)] for found in lists)
    study.aligner.prepare(np.concatenate([texts, *aligned]))
    for parts in zip(texts, asked["unit_name"], lists, study.rivals(texts, lists), strict=True):
        yield Evidence(study, *parts)


def reviewed_nearby(index: NameIndex, reviewed: pd.Series, asked: pd.Series) -> np.ndarray:
    """Each asked code's similarity to the nearest other reviewed code, or 0. Both give texts by code."""
    texts, counts = np.unique(reviewed.to_numpy(), return_counts=True)
    own, nearest = (
        asked.where(asked.index.isin(reviewed.index), -1).to_numpy(),
        np.zeros(len(asked), np.float32),
    )
    for text, count, scores in zip(texts, counts, index.similarities(texts, asked.to_numpy()), strict=True):
        np.maximum(nearest, scores, out=nearest, where=count > (own == text))
    return nearest
