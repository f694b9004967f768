"""The features of a code's candidates. Each is a function from the code's `Evidence` to ``[candidates]``."""

from collections.abc import Callable
from functools import partial

import numpy as np

from smile_pyro.matching.names.conflicts import KINDS, Comparison
from smile_pyro.matching.names.details import read_details
from smile_pyro.matching.names.evidence import Evidence
from smile_pyro.matching.names.spelling import spans

Feature = Callable[[Evidence], np.ndarray]
_REGRESSED_NAMES = 10
_VOTE_TEMPERATURE = 0.1


def _close(cosine: np.ndarray) -> np.ndarray:
    return -np.log(1.02 - cosine.clip(max=1)) / 4


def _centroid(code: Evidence) -> np.ndarray:
    """The cosine to the mean direction of the candidate's names and anchored texts."""
    found, meaning = code.found, code.study.index.meaning
    assert meaning is not None
    lengths = np.linalg.norm(np.add.reduceat(meaning.select(found.texts), found.firsts), axis=1)
    return np.add.reduceat(found.cosines[1], found.firsts) / lengths.clip(1e-6)


def _regression(code: Evidence) -> np.ndarray:
    """Kernel ridge regression from the candidates' nearest texts to their concepts, at the code's text.

    Unlike a cosine, it discounts what the candidates share, and weighs what tells them apart.
    """
    found, rows = code.found, code.found.nearest(_REGRESSED_NAMES)
    among = np.mean([space.gram(found.texts[rows]) for space in code.study.index.spaces], axis=0, dtype=float)
    toward = found.similarity[rows]
    noise = np.diag(0.1 / np.sqrt(found.anchors[rows].clip(1)))
    weights = np.linalg.solve((among + among**2) / 2 + noise, (toward + toward**2) / 2)
    return np.log(np.bincount(found.owner[rows], weights).clip(0) + 0.05) / 3


def _text_gap(code: Evidence) -> np.ndarray:
    """The rarity of the text's rarest word that has no related word in the name."""
    rarity = code.study.index.spelling.rarity[code.words.own]
    return (rarity[:, None] * (1 - code.words.most(code.words.related))).max(0) / rarity.max()


def _name_gap(code: Evidence) -> np.ndarray:
    words = code.words
    rarity = code.study.index.spelling.rarity[words.theirs]
    return words.most(rarity * (1 - words.related.max(0))) / words.most(rarity)


def _same_words(code: Evidence) -> np.ndarray:
    own, theirs = code.unshared
    return (own.max(0) == 0) & (code.words.most(theirs) == 0) & ~_conflict(code)


def _nothing_unusual(code: Evidence) -> np.ndarray:
    return np.exp(-(code.text_surprise.sum(0) + code.words.total(code.name_surprise)) / 2) * ~_conflict(code)


def _replaced(code: Evidence) -> np.ndarray:
    """The names are the same but for one word on each side, and neither word is often left out."""
    mine, theirs = code.text_surprise.max(0), code.words.most(code.name_surprise)
    rest = code.text_surprise.sum(0) + code.words.total(code.name_surprise) - mine - theirs
    return np.minimum(mine, theirs).clip(max=2) / 2 * np.exp(-rest / 2)


def _literal(code: Evidence) -> float:
    """How far the study's codes have a concept each, and its very words. Then any other word is a warning."""
    return _exclusive(code) * code.study.verbatim


def _contrast(code: Evidence) -> np.ndarray:
    """The two differ by a pair of words by which the vocabulary tells other concepts apart."""
    own, theirs = code.unshared
    return code.words.most((code.words.contrast * own[:, code.words.owner] * theirs).max(0))


def _text_decisive(code: Evidence) -> np.ndarray:
    """The name lacks a word of the text by which the vocabulary tells concepts apart."""
    return (code.unshared[0] * code.study.aligner.twins.decisive[code.words.own, None]).max(0)


def _text_known(code: Evidence) -> np.ndarray:
    """The name lacks a word of the text that other names have, and that is seldom left out."""
    return (code.text_surprise * code.study.aligner.twins.known[code.words.own, None]).max(0) / 3


def _name_decisive(code: Evidence) -> np.ndarray:
    return code.words.most(code.unshared[1] * code.study.aligner.twins.decisive[code.words.theirs])


def _crossed(code: Evidence) -> np.ndarray:
    """Each side has a word that the other lacks, and that the vocabulary uses and is seldom left out."""
    return np.sqrt(_text_known(code) * code.words.most(code.name_surprise) / 3)


def _pooled_words(code: Evidence) -> np.ndarray:
    """How often the text's words occur among all of the candidate's names and anchored texts."""
    found, spelling, own = code.found, code.study.index.spelling, code.words.own
    cells, row = spans(spelling.bags.indptr, found.texts)
    word, cell = np.nonzero(own[:, None] == spelling.bags.indices[cells])
    counts = np.zeros((len(own), len(found.concepts)))
    np.add.at(counts, (word, found.owner[row[cell]]), 1)
    shares = np.sqrt(counts / np.bincount(found.owner))
    return spelling.rarity[own] @ shares / spelling.rarity[own].sum()


def _has(code: Evidence, part: str, kinds: tuple[str, ...]) -> np.ndarray:
    """Whether a part of the comparison of details has a finding of some kinds."""
    found = code.findings[Comparison._fields.index(part)]
    return np.logical_or.reduce([found[KINDS.index(kind)] for kind in kinds])


def _conflict(code: Evidence) -> np.ndarray:
    return _has(code, "conflicts", KINDS)


def _other_case(code: Evidence) -> np.ndarray:
    """A short word is written in another case, as "Co" is for "CO"."""
    mine = read_details(code.name, code.unit).symbols
    if not mine:
        return np.zeros(len(code.nearest_names))
    theirs = (read_details(name, "").symbols for name in code.nearest_names)
    return np.array(
        [any(a.lower() == b.lower() for a in mine - some for b in some - mine) for some in theirs]
    )


def _votes(code: Evidence) -> np.ndarray:
    """How many codes are anchored to the candidate, counting those like the text."""
    found = code.found
    near = np.exp((found.similarity - found.similarity.max()) / _VOTE_TEMPERATURE)
    return np.log1p(np.bincount(found.owner, found.anchors * near)) / 4


def _duplicates(code: Evidence) -> np.ndarray:
    """The candidate's share of the anchored codes that have the same words."""
    counts = np.bincount(code.found.owner, code.found.anchors * (code.found.cosines[0] > 0.9999))
    return counts / (counts.sum() + 0.5)


def _anchors_differ(code: Evidence) -> np.ndarray:
    found = code.found
    return (code.anchors > 0) * (1 - found.best(np.where(found.anchors > 0, found.similarity, 0)).clip(0))


def _exclusive(code: Evidence) -> float:
    """How far codes have concepts to themselves. Only then does another code's claim to a concept matter."""
    return code.study.survey.exclusive**4


def _relatives(code: Evidence, end: int) -> np.ndarray:
    """Whether the candidate is the child (0) or the parent (1) of other candidates that fit well."""
    return np.tanh(np.bincount(code.edges[end], code.nearness[code.edges[1 - end]], len(code.nearness)))


_NUMBERS = ("quantity", "number")
_QUALIFIERS = ("sign", "comparator", "side", "negation")

FEATURES: dict[str, Feature] = {
    # The names as wholes
    "spelling": lambda code: code.cosines[0],
    "spelling_close": lambda code: _close(code.cosines[0]),
    "preferred": lambda code: code.found.similarity[code.found.firsts],
    "vocabulary_only": lambda code: code.found.best(np.where(code.found.anchors, -1, code.found.similarity)),
    "regression": _regression,
    "unrelated": lambda code: np.exp(-8 * code.similarity.clip(0)),
    "above_typical": lambda code: 3 * (code.similarity - code.study.survey.typical),
    # The words that they share
    "text_covered": lambda code: code.text_covered,
    "name_covered": lambda code: code.name_covered,
    "best_covered": lambda code: code.best_covered,
    "pooled_words": _pooled_words,
    "same_words": _same_words,
    # The words that they do not share
    "text_gap": _text_gap,
    "name_gap": _name_gap,
    "text_worst": lambda code: code.text_surprise.max(0) / 3,
    "text_known": _text_known,
    "name_worst": lambda code: code.words.most(code.name_surprise) / 3,
    "nothing_unusual": _nothing_unusual,
    "replaced": _replaced,
    "odd_word": lambda code: _literal(code) * _replaced(code),
    "odd_wording": lambda code: _literal(code) * (1 - _nothing_unusual(code)),
    "crossed": _crossed,
    "contrast": _contrast,
    "text_decisive": _text_decisive,
    "name_decisive": _name_decisive,
    # Their details
    "conflict": _conflict,
    **{f"{kind}_conflict": partial(_has, part="conflicts", kinds=(kind,)) for kind in KINDS},
    "other_case": _other_case,
    "same_number": partial(_has, part="agreements", kinds=_NUMBERS),
    "same_unit": partial(_has, part="agreements", kinds=("unit",)),
    "same_qualifier": partial(_has, part="agreements", kinds=(*_QUALIFIERS, "order", "case")),
    "missing_number": partial(_has, part="first_only", kinds=_NUMBERS),
    "extra_number": partial(_has, part="second_only", kinds=_NUMBERS),
    "missing_qualifier": partial(_has, part="first_only", kinds=_QUALIFIERS),
    "extra_qualifier": partial(_has, part="second_only", kinds=_QUALIFIERS),
    # Anchored codes
    "anchored": lambda code: code.anchors > 0,
    "anchors": lambda code: np.log1p(code.anchors) / 4,
    "votes": _votes,
    "duplicates": _duplicates,
    "anchors_differ": _anchors_differ,
    # Other local codes
    "hubness": lambda code: _exclusive(code) * code.rivals.mean(0),
    "rival": lambda code: _exclusive(code) * code.lead,
    "rival_ahead": lambda code: _exclusive(code) * np.tanh(code.lead / 0.05),
    "rival_exact": lambda code: _exclusive(code) * (code.lead > 0.001) * _close(code.rivals[-1]),
    "vaguer": lambda code: _exclusive(code) * 3 * (code.name_covered - code.text_covered).clip(0),
    # The hierarchy
    "broader": partial(_relatives, end=1),
    "narrower": partial(_relatives, end=0),
}
WITH_TEXT_MODEL: dict[str, Feature] = {
    "meaning": lambda code: code.cosines[1],
    "meaning_close": lambda code: _close(code.cosines[1]),
    "centroid": _centroid,
}
