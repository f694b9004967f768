"""The details of one name that change its meaning however alike the rest is."""

import re
from functools import lru_cache
from typing import NamedTuple

from smile_pyro.matching.names.quantities import (
    Quantity,
    read_quantities,
    read_stated_units,
    read_unit_column,
)
from smile_pyro.matching.names.units import Unit
from smile_pyro.matching.names.words import normalize_name, plain_words

FILLERS = frozenset("a an the of in on at by for to and or with any mention evidence ratio".split())
_SIDE = re.compile(
    r"\b(?:(?P<left>left|lt|lft|l[ul][lqe]|(?<![/\d])(?<!\d )l(?![-/'.]\w))"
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
_NEGATED_AFTER = re.compile(r"([^\W_]+)(?:-free\b|\W+(?:absent|not \w+ed|not present|none)\W*$)", re.I)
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

    ``partly`` is true of "with and without".
    """

    words: tuple[str, ...]
    partly: bool
    text: str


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
        Letters whose case has a meaning. A name in one case throughout has none.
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


@lru_cache(maxsize=50_000)
def read_details(name: str, unit: str = "") -> Details:
    """Read the quantities, units, signs, sides, negations and ratios of an English name.

    Parameters
    ----------
    name : str
    unit : str, optional
        The unit of the code's values. One that is not known counts as none.
    """
    name = normalize_name(name)
    quantities = read_quantities(name)
    return Details(
        name,
        tuple(plain_words(name)),
        tuple(quantities),
        tuple(read_stated_units(name, quantities)),
        tuple(read_unit_column(unit)),
        tuple(_signs(name)),
        tuple(_negations(name)),
        tuple(_pivots(name)),
        tuple(dict.fromkeys(str(found.lastgroup) for found in _SIDE.finditer(name))),
        tuple(_antigens(name)),
    )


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
                negations.append(Negation(words, partly, f"{found['cue']} {part.strip()}"))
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
        elif not (name.isupper() or name.islower()):
            letters.append(letter)
    return letters
