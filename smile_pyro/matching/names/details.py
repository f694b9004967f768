"""The details of one name that change its meaning however alike the rest is."""

import re
from functools import lru_cache
from typing import NamedTuple

from smile_pyro.matching.names.opposites import read_choices
from smile_pyro.matching.names.quantities import (
    NUMBERED,
    NUMERALS,
    Quantity,
    read_quantities,
    read_stated_units,
    read_unit_column,
)
from smile_pyro.matching.names.units import Unit
from smile_pyro.matching.names.words import normalize_name, plain_words

FILLERS = frozenset("a an the of in on at by for to and or with any mention evidence ratio".split())
_NEGATING_PREFIXES = ("un", "in", "im", "ir", "an", "a")
_SHORTEST_STEM = 5
_DIGIT = re.compile(r"\d")
_SYMBOL = re.compile(r"(?<!\d )(?<!/)\b[a-zA-Z]{1,2}\b")
_LETTER = re.compile(r"\b(?:([a-z]{3,})[ -]([a-z])\b(?![/'.]\w)|(ig)([adegm])(?![a-z]))", re.IGNORECASE)
_MAYBE_SIGN = re.compile(r"[-+]|pos|neg")
_ANTIGEN_LETTERS = frozenset("ceks")
_SIDE = re.compile(
    r"\b(?=[lrbu])(?:(?P<left>left|lt|lft|l[ul][lqe]|(?<![/\d])(?<!\d )l(?![-/'.]\w))"
    r"|(?P<right>right|rt(?!-)|rgt|r[uml][lqe]|(?<!/)r(?![-/'.]\w))"
    r"|(?P<bilateral>bilateral(?:ly)?|bilat|both)|(?P<unilateral>unilateral))\b",
    re.IGNORECASE,
)
_SIGN = re.compile(
    r"(?P<positive>\bpos(?:itive)?\b|\+ve\b)|(?P<negative>\bneg(?:ative)?\b|-ve\b)|(?P<either>\+/-)"
    r"|(?<![\w.])(?P<grade>[1-4])\+(?!\w)|(?P<plus>\++)"
    r"|(?P<minus>(?<=\w)-(?=$|[,;)/]| (?!and\b|or\b|to\b))|(?<=\()-(?=\))|^-+$|(?<=\w )-$"
    r"|(?<![^ (<>=])-(?=\d)|(?<=\d)-(?=[a-z]+\d+[a-z]?[-+](?!\w)))",
    re.IGNORECASE,
)
_NEGATION = re.compile(
    r"\b(?:(?P<cue>with (?:and|or) without|without|no(?!\.| (?:more|less) than)|not|never|cannot|\w+n't|cant"
    r"|denies|denied|unable to|inability to|(?:absence|free) of|absent|negative for|excluding"
    r"|except)\b ?(?=(?P<scope>(?:(?! with\b| but\b)[^,;:()\[\]])*))"
    r"|non[- ]?(?P<prefixed>[^\W_]{2,}))",
    re.IGNORECASE,
)
_LOOSE_CUE = re.compile(r"absen|unable|inability|can|could", re.IGNORECASE)
_NEGATED_AFTER = re.compile(r"\b([^\W_]++)(?:-free\b|\W+(?:absent|not \w+ed|not present|none)\W*$)", re.I)
_PIVOT = re.compile(
    r"(?<=[^\W_]) ?[/:] ?(?=[^\W\d_])| (?:to|over|after|before|following|causing) |-to-", re.I
)
# Blood group antigens are the clinical names that differ by case alone.
_ANTIGEN = re.compile(
    r"(?:\b(?:anti|rh|antigen|antibody|group|to)[- (]+|^(?=\w (?:antigen|antibod|ag\b|ab\b|pos|neg))"
    r"|\b(?P<size>little|small|big) )(?P<letter>[ceks])\b(?![-.]\w)",
    re.IGNORECASE,
)


class Sign(NamedTuple):
    """A sign such as ``"+"``, ``"-"`` or ``"+++"``, the word before it, and both as they were written."""

    value: str
    label: str
    text: str


class Negation(NamedTuple):
    """The words that a cue such as "without" governs, and the phrase as it was written.

    ``partly`` is true of "with and without". A ``loose`` cue, such as "unable to", has many paraphrases.
    """

    words: tuple[str, ...]
    partly: bool
    text: str
    loose: bool = False


class Pivot(NamedTuple):
    """The words before and after the mark of a ratio or a direction, nearest first, and the mark."""

    before: tuple[str, ...]
    after: tuple[str, ...]
    mark: str


class Details(NamedTuple):
    """What `read_details` finds in a name.

    Attributes
    ----------
    name : str
        The normalised name.
    words : tuple of str
    quantities : tuple of Quantity
    stated_units, column_units : tuple of Unit
        Those in the name that follow no number, and those of the code's ``unit``.
    signs, negations, pivots : tuple of Sign, Negation, Pivot
    sides : tuple of str
    antigens : tuple of str
        The letters of blood group antigens, whose case has a meaning.
    stems : dict
        From "stable" to "unstable", for each word that starts as if it denied another.
    symbols : set of str
        The words of one or two letters as they were written, unless the name is in one case throughout.
    letters : dict
        From "hepatitis" to "B": the single letters that follow each word, in capitals.
    choices : dict
        See `read_choices`.
    """

    name: str
    words: tuple[str, ...]
    quantities: tuple[Quantity, ...]
    stated_units: tuple[Unit, ...]
    column_units: tuple[Unit, ...]
    signs: tuple[Sign, ...]
    negations: tuple[Negation, ...]
    pivots: tuple[Pivot, ...]
    sides: tuple[str, ...]
    antigens: tuple[str, ...]
    stems: dict[str, str]
    symbols: frozenset[str]
    letters: dict[str, str]
    choices: dict[str, dict[str, str]]


@lru_cache(maxsize=200_000)
def read_details(name: str, unit: str = "") -> Details:
    """Read the quantities, units, signs, sides, negations and ratios of an English name.

    Parameters
    ----------
    name : str
    unit : str, optional
        The unit of the code's values. One that is not known counts as none.
    """
    name = normalize_name(name)
    words = plain_words(name)
    # Most names have few details, and a look at the words is far quicker than each search.
    has_number = not NUMERALS.keys().isdisjoint(words) or _DIGIT.search(name)
    quantities = read_quantities(name) if has_number else []
    return Details(
        name,
        tuple(words),
        tuple(quantities),
        tuple(read_stated_units(name, quantities)),
        tuple(read_unit_column(unit) if unit else ()),
        tuple(_signs(name) if _MAYBE_SIGN.search(name.lower()) else ()),
        tuple(_negations(name)),
        tuple(_pivots(name)),
        tuple(dict.fromkeys(str(found.lastgroup) for found in _SIDE.finditer(name))),
        tuple(() if _ANTIGEN_LETTERS.isdisjoint(words) else _antigens(name)),
        {
            word[len(prefix) :]: word
            for word in words
            if word.startswith(_NEGATING_PREFIXES)
            for prefix in _NEGATING_PREFIXES
            if word.startswith(prefix) and len(word) - len(prefix) >= _SHORTEST_STEM
        },
        frozenset(() if name.isupper() or name.islower() else _SYMBOL.findall(name)),
        _letters(name) if any(len(word) == 1 or word.startswith(("ig", "imm")) for word in words) else {},
        read_choices(words),
    )


def _letters(name: str) -> dict[str, str]:
    letters: dict[str, str] = {}
    for label, letter in (found[:2] if found[0] else found[2:] for found in _LETTER.findall(name)):
        label = label.lower().replace("immunoglobulin", "ig")
        # "L" and "R" are sides, and "type I" and "Temp F" are read elsewhere.
        is_numeral = letter in "IVXivx" and NUMBERED.fullmatch(label)
        if not (label in FILLERS or label.startswith("temp") or letter in "LRlr" or is_numeral):
            letters[label] = letters.get(label, "") + letter.upper()
    return letters


def _signs(name: str) -> list[Sign]:
    signs = []
    for found in _SIGN.finditer(name):
        before, after = name[: found.start()], name[found.end() :]
        joins = found[0] == "+" and (re.match(r" \w", after) if before.endswith(" ") else after[:4].isalpha())
        if joins or (found["plus"] and re.search(r"(?<![\w.])\d+$", before)):
            continue  # The plus of "A + B" is "and", and that of "65+" is a comparator.
        values = {"positive": "+", "negative": "-", "minus": "-", "grade": "+" * int(found["grade"] or 0)}
        label = re.search(r"([^\W_]+)[ (:-]*$", before)
        text = name[label.start() if label else found.start() : found.end()]
        text += ")" * (text.count("(") > text.count(")"))
        signs.append(
            Sign(values.get(str(found.lastgroup), found[0]), label[1].lower() if label else "", text)
        )
    return signs


def _negations(name: str) -> list[Negation]:
    negations = [Negation((found[1].lower(),), False, found[0]) for found in _NEGATED_AFTER.finditer(name)]
    for found in _NEGATION.finditer(name):
        if found["prefixed"]:
            negations.append(Negation((found["prefixed"].lower(),), False, found[0]))
            continue
        for part in re.split(r" (?:or|and|nor) ", found["scope"], flags=re.IGNORECASE):
            if words := tuple(word for word in plain_words(part) if word not in FILLERS):
                partly = found["cue"].lower().startswith("with ")
                loose = bool(_LOOSE_CUE.match(found["cue"]))
                negations.append(Negation(words, partly, f"{found['cue']} {part.strip()}", loose))
    return negations


def _pivots(name: str) -> list[Pivot]:
    pivots = []
    for found in _PIVOT.finditer(name):
        before, after = plain_words(name[: found.start()])[::-1], plain_words(name[found.end() :])
        neither = FILLERS | (set(before) & set(after))
        first, second = (tuple(word for word in side if word not in neither) for side in (before, after))
        pivots.append(Pivot(first, second, found[0].strip(" -").lower()))
    return pivots


def _antigens(name: str) -> list[str]:
    letters = []
    for found in _ANTIGEN.finditer(name):
        letter = found["letter"]
        if found["size"]:
            letters.append(letter.upper() if found["size"].lower() == "big" else letter.lower())
        else:
            letters.append(letter)
    return letters
