"""Where the details of two names agree, and where they conflict.

>>> [str(each) for each in compare_names("Lorazepam 5.0 mg", "lorazepam 0.5 MG").conflicts]
['5.0 mg against 0.5 MG']
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from smile_pyro.matching.names.details import FILLERS, Details, Negation, read_details
from smile_pyro.matching.names.quantities import Quantity
from smile_pyro.matching.names.units import SPELLINGS, Unit

KINDS = ("quantity", "number", "unit", "sign", "comparator", "side", "negation", "order", "case", "opposite")
_NEUTRAL = FILLERS | {"able", "ability", "can", "present", "presence"}
_LONGEST_ABBREVIATION = 4


class Finding(NamedTuple):
    """One detail of two names. As a string it is in plain words: "5 mg against 0.5 mg".

    Attributes
    ----------
    kind : str
        One of `KINDS`. A ``quantity`` has a unit, and a ``number``, as in "type 2" or "CD4", has none.
        The letters that do a number's job, as in "hepatitis B" or "IgM", count as numbers.
    first, second : str
        What each name says. It is blank for a name that is silent on the detail.
    agrees : bool
    """

    kind: str
    first: str
    second: str
    agrees: bool = False

    def __str__(self) -> str:
        return f"{self.first} against {self.second}"


class Comparison(NamedTuple):
    """The findings of two names: those that agree, those that conflict, and those of one name alone."""

    agreements: tuple[Finding, ...]
    conflicts: tuple[Finding, ...]
    first_only: tuple[Finding, ...]
    second_only: tuple[Finding, ...]


def compare_names(first: str, second: str, first_unit: str = "", second_unit: str = "") -> Comparison:
    """Compare the details of two names, each with the unit of its code's values if it has one."""
    return compare_details(read_details(first, first_unit), read_details(second, second_unit))


def compare_with_concept(text: str, unit: str, nearest: str, preferred: str) -> Comparison:
    """Compare a code with a concept's nearest name, and with its preferred name where that one is silent."""
    found = compare_names(text, nearest, unit)
    if nearest == preferred or not found.first_only:
        return found
    silent, more = {each.kind for each in found.first_only}, compare_names(text, preferred, unit)
    agreements, conflicts = (tuple(each for each in part if each.kind in silent) for part in more[:2])
    settled = {each.kind for each in agreements + conflicts}
    left = tuple(each for each in found.first_only if each.kind not in settled)
    return Comparison(found.agreements + agreements, found.conflicts + conflicts, left, found.second_only)


def compare_details(first: Details, second: Details) -> Comparison:
    """Compare two names that `read_details` has read. Swapping them swaps the sides of each finding."""
    findings: list[Finding] = []
    if first.quantities or second.quantities:
        findings += _quantities(first, second)
    if first.column_units or first.stated_units or second.column_units or second.stated_units:
        findings += _units(first, second)
    if first.letters and second.letters:
        findings += _letters(first, second)
    if first.signs or second.signs:
        findings += _signs(first, second)
    if first.sides or second.sides:
        findings += _sides(first, second)
    if _may_deny(first, second) or _may_deny(second, first):
        findings += _negations(first, second)
    if first.pivots and second.pivots:
        findings += _order(first, second)
    if first.antigens and second.antigens:
        findings += _case(first, second)
    if first.choices and second.choices:
        findings += _opposites(first, second)
    parts: tuple[list[Finding], ...] = ([], [], [], [])
    for found in dict.fromkeys(findings):
        parts[0 if found.agrees else 3 if not found.first else 2 if not found.second else 1].append(found)
    return Comparison(*map(tuple, parts))


def _may_deny(one: Details, other: Details) -> bool:
    return bool(one.negations) or not one.stems.keys().isdisjoint(other.words)


def _listed(texts: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(texts))


def _kind_of(*quantities: Quantity) -> str:
    return "quantity" if any(each.readings for each in quantities) else "number"


def _quantities(first: Details, second: Details) -> Iterator[Finding]:
    """Numbers that find no equal conflict if they are about the same thing."""
    if not first.quantities or not second.quantities:
        yield from (Finding(_kind_of(q), q.text, "") for q in first.quantities)
        yield from (Finding(_kind_of(q), "", q.text) for q in second.quantities)
        return
    pairs, mine, theirs = [], [], list(second.quantities)
    for one in first.quantities:
        equal = [two for two in second.quantities if one.equals(two) and not _labels_differ(one, two)]
        pairs += [(one, two) for two in equal]
        mine += [] if equal else [one]
        theirs = [two for two in theirs if two not in equal]
    for one, two in pairs:
        yield Finding(_kind_of(one, two), one.text, two.text, True)
        if one.comparator or two.comparator:
            agrees = one.comparator == two.comparator
            yield Finding("comparator", one.comparator and one.text, two.comparator and two.text, agrees)
    yield from _assignment(first, second, pairs)
    settled = any(one.readings for one, _ in pairs)
    rivals = [(one, two) for one in mine for two in theirs if _comparable(one, two, settled)]
    if rivals:
        ones, twos = zip(*rivals, strict=True)
        yield Finding(_kind_of(*ones, *twos), _listed(q.text for q in ones), _listed(q.text for q in twos))
    yield from (Finding(_kind_of(q), q.text, "") for q in mine if all(q != one for one, _ in rivals))
    yield from (Finding(_kind_of(q), "", q.text) for q in theirs if all(q != two for _, two in rivals))


def _labels_differ(one: Quantity, two: Quantity) -> bool:
    """Whether equal numbers are parts of different words, as in "C5" and "T5"."""
    return one.in_word and two.in_word and one.label[-1] != two.label[-1]


def _comparable(one: Quantity, two: Quantity, settled: bool) -> bool:
    if one.in_word or two.in_word:
        return one.label == two.label or (one.number == two.number and one.in_word and two.in_word)
    # Once the strengths agree, the size of a vial in one name is no rival to a duration in the other.
    return one.dimension == two.dimension or not settled


def _assignment(first: Details, second: Details, pairs: list[tuple[Quantity, Quantity]]) -> Iterator[Finding]:
    """Whether equal numbers belong to the same words: "A 25 mg / B 100 mg" is "B/A 100/25 mg"."""
    for dimension in dict.fromkeys(one.dimension for one, _ in pairs):
        group = [(one, two) for one, two in pairs if one.dimension == dimension and not one.in_word]
        if len(group) < 2 or any(len({pair[side].start for pair in group}) < len(group) for side in (0, 1)):
            continue
        ones, twos = [one for one, _ in group], sorted((two for _, two in group), key=lambda two: two.start)
        leads = [_words_before(first, ones[-1]), _words_before(second, twos[-1])]
        shared = [[word for word in lead if word in other] for lead, other in (leads, leads[::-1])]
        same_words, same_numbers = shared[0] == shared[1], twos == [two for _, two in group]
        if same_words or len(group) == 2:
            agrees = same_numbers == (shared[0][:1] == shared[1][:1])
            texts = [details.name[: side[-1].end] for details, side in ((first, ones), (second, twos))]
            yield Finding("order", texts[0], texts[1], agrees)


def _words_before(details: Details, quantity: Quantity) -> list[str]:
    words = read_details(details.name[: quantity.start]).words
    return [word for word in words if word.isalpha() and word not in FILLERS and word not in SPELLINGS]


def _letters(first: Details, second: Details) -> Iterator[Finding]:
    for label in sorted(first.letters.keys() & second.letters.keys()):
        mine, theirs = first.letters[label], second.letters[label]
        start = "Ig" if label == "ig" else f"{label} "
        texts = _listed(start + each for each in mine), _listed(start + each for each in theirs)
        yield Finding("number", *texts, not set(mine).isdisjoint(theirs))


def _opposites(first: Details, second: Details) -> Iterator[Finding]:
    for choice in sorted(first.choices.keys() & second.choices.keys()):
        mine, theirs = first.choices[choice], second.choices[choice]
        yield Finding(
            "opposite", _listed(mine.values()), _listed(theirs.values()), bool(mine.keys() & theirs)
        )


def _units(first: Details, second: Details) -> Iterator[Finding]:
    """Kinds of quantity must be the same. So must the units themselves, if a name states one."""
    mine, theirs = first.column_units or first.stated_units, second.column_units or second.stated_units
    yield _unit_finding(mine, theirs, not (first.column_units and second.column_units))


@lru_cache(maxsize=10_000)
def _unit_finding(mine: tuple[Unit, ...], theirs: tuple[Unit, ...], exact: bool) -> Finding:
    agrees = any(_same_unit(one, two, exact) for one in mine for two in theirs)
    return Finding("unit", _listed(u.text for u in mine), _listed(u.text for u in theirs), agrees)


def _same_unit(one: Unit, two: Unit, exact: bool) -> bool:
    if one.kind != two.kind or not exact or one.scale is None or two.scale is None:
        return one.kind == two.kind
    same_scale = math.isclose(one.scale, two.scale, rel_tol=1e-3)
    return same_scale and (one.kind != "temperature" or one.dimension == two.dimension)


def _signs(first: Details, second: Details) -> Iterator[Finding]:
    """Signs are compared word by word if they follow the same words, and otherwise as a whole."""
    labels = [one.label for one in first.signs if any(one.label == two.label for two in second.signs)]
    for label in [*dict.fromkeys(labels), None]:
        mine, theirs = (
            [sign for sign in each.signs if (sign.label if sign.label in labels else None) == label]
            for each in (first, second)
        )
        if mine or theirs:
            agrees = {sign.value for sign in mine} == {sign.value for sign in theirs}
            yield Finding("sign", _listed(s.text for s in mine), _listed(s.text for s in theirs), agrees)


def _sides(first: Details, second: Details) -> Iterator[Finding]:
    """Left and right together are bilateral. "Unilateral" neither agrees nor conflicts with one of them."""
    mine, theirs = (
        {"bilateral"} if {"left", "right"} <= set(each.sides) else set(each.sides) for each in (first, second)
    )
    if {"unilateral"} in (mine, theirs) and {"left", "right"} & (mine | theirs) and mine and theirs:
        return
    agrees = mine == theirs or bool((mine & theirs) - {"unilateral"})
    yield Finding("side", " and ".join(first.sides), " and ".join(second.sides), agrees)


def _negations(first: Details, second: Details) -> Iterator[Finding]:
    yield from _negated_in(first, second)
    yield from (Finding(f.kind, f.second, f.first, f.agrees) for f in _negated_in(second, first))


def _negated_in(one: Details, other: Details) -> Iterator[Finding]:
    """What the other name says of each thing that one name denies."""
    for negation in (*one.negations, *_prefixed(one, other)):
        denied = [*other.negations, *_prefixed(other, one, negation.words)]
        known = {*other.words, *(word for each in denied for word in each.words)}
        word = next((word for word in negation.words if word in known), None)
        same = [each for each in denied if word in each.words]
        if same:
            agrees = any(each.partly == negation.partly for each in same)
            yield Finding("negation", negation.text, same[0].text, agrees)
        elif word is not None and not (negation.loose and {*other.words} - {*one.words} - _NEUTRAL):
            place = other.words.index(word)
            with_word = "with " * (place > 0 and other.words[place - 1] == "with")
            yield Finding("negation", negation.text, with_word + word)
        else:
            yield Finding("negation", negation.text, "")


def _prefixed(one: Details, other: Details, stems: tuple[str, ...] = ()) -> list[Negation]:
    """Words such as "unstable", which deny a word only if the other name has it."""
    wanted = stems or other.words
    return [
        Negation((stem,), False, word)
        for stem, word in one.stems.items()
        if stem in wanted and word not in other.words
    ]


def _order(first: Details, second: Details) -> Iterator[Finding]:
    """Whether the same two words stand on the same sides of "/" or "to".

    A slash also joins a drug's ingredients, in any order. So it counts only in a ratio or between
    abbreviations.
    """
    for one in first.pivots:
        for two in second.pivots:
            shared = {*one.before, *one.after} & {*two.before, *two.after}
            ends = [
                next((word for word in side if word in shared), "")
                for side in (one.before, one.after, two.before, two.after)
            ]
            marks = {"to" if pivot.mark in ("/", ":", "over") else pivot.mark for pivot in (one, two)}
            if not all(ends) or len(marks) > 1:
                continue
            units = (*first.stated_units, *second.stated_units, *first.column_units, *second.column_units)
            ratio = any(unit.kind == "ratio" for unit in units)
            if "/" in (one.mark, two.mark) and not ratio and max(map(len, ends)) > _LONGEST_ABBREVIATION:
                continue
            same = ends[0] in two.before and ends[1] in two.after
            crossed = ends[0] in two.after and ends[1] in two.before
            if same or crossed:
                texts = _joined(ends[0], one.mark, ends[1]), _joined(ends[2], two.mark, ends[3])
                yield Finding("order", *texts, same)


def _joined(before: str, mark: str, after: str) -> str:
    return f"{before} {mark} {after}" if mark.isalpha() else before + mark + after


def _case(first: Details, second: Details) -> Iterator[Finding]:
    for one in first.antigens:
        for two in second.antigens:
            if one == two or (one.lower() == two.lower() and one not in second.antigens):
                yield Finding("case", f"antigen {one}", f"antigen {two}", one == two)
