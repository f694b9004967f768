"""The numbers in a name, with their units and comparators, and the units that it states without a number."""

import math
import re
from typing import NamedTuple

from smile_pyro.matching.names.units import NUMBER, Unit, read_number, read_property, read_unit
from smile_pyro.matching.names.words import normalize_name

_NUMERALS = [
    "i ii iii iv v vi vii viii ix x xi xii xiii",
    "one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen",
    "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth",
]
NUMERALS = {word: number for words in _NUMERALS for number, word in enumerate(words.split(), 1)}
# These are also a route, a pronoun and a ray, so they are numbers only after a word that takes one.
_AMBIGUOUS = {"i", "iv", "v", "x"}
NUMBERED = re.compile(r"type|stage|grade|class|factor|phase|level|nerve|group|complex|zone|[a-z]+sis")
_MULTIPLES = {"thousand": 1e3, "million": 1e6, "billion": 1e9}
_BEFORE = {
    ">=": r">=|=>|>/=|> or =|at least|no less than|(?:greater|more|older) (?:than )?or equal(?: to)?",
    "<=": r"<=|=<|</=|< or =|at most|up to|no more than|(?:less|younger) (?:than )?or equal(?: to)?",
    ">": r">|(?:greater|more|older|longer|higher|larger) than|over|above|exceeding|gt",
    "<": r"<|(?:less|fewer|younger|shorter|lower|smaller) than|under|below",
}
_COMPARATOR = re.compile("(?:" + "|".join(f"({each})" for each in _BEFORE.values()) + r") ?-?$", re.I)
_AFTER = re.compile(
    r"(\+(?!\w)| (?:or|and) (?:more|over|above|older|greater|higher|longer))"
    r"|( (?:or|and) (?:less|fewer|under|below|younger|lower))",
    re.IGNORECASE,
)
_VALUE = re.compile(rf"(?:(\d) )?\b([13])/([248])(?![\d.])|{NUMBER}|\b(?:{'|'.join(NUMERALS)})\b", re.I)
_PART = r"[a-zA-Z°%#]+(?:2[oO]|[23])?"
_UNIT = re.compile(rf"(?:{_PART})?(?:(?: ?/ ?| per )(?:{NUMBER} ?)?{_PART})*")
_GAP = re.compile(rf" ?({'|'.join(_MULTIPLES)})?[ -]?", re.IGNORECASE)
_LAST_DIVISION = re.compile(r"( ?/ ?| per )(?!.*(/| per ))")
_LABEL = re.compile(r"([^\W\d_]+)[ -]?$")
_JOINED = re.compile(r" ?(?:[-/]|to) ?")
_STATED = re.compile(
    rf"\[(?P<property>[^\]]+)\]|(?P<count>(?<=[a-z])#|\babsolute\b)"
    rf"|(?P<ratio>/100 [a-z]+|%|\bpercent(?:age)?\b|\bratio\b)"
    rf"|(?P<unit>°[cf]\b|\bcelsius|\bfahrenheit|(?<![\w/]){_PART}(?:(?:/| per ){_PART})+|\bmmhg\b"
    rf"|(?<=[(\[])[a-z]{{2,}}(?=\.?[)\]])|(?:(?<=\bin )|(?<=, ))[a-z]{{2,}}$)"
    r"|\btemp\w*[ (]+(?P<degrees>[cf])\b",
    re.IGNORECASE,
)
_MAYBE_STATED = re.compile(r"[\[(/%°,#]|absolute|per|ratio|celsius|fahr|mmhg|temp| in ")


class Quantity(NamedTuple):
    """A number in a name.

    Attributes
    ----------
    number : float
        As it was written, whatever the unit.
    readings : tuple of (dimension, value)
        Its value in base units, then any other value that it may mean: "4 mg/2 mL" is 2 g/L, and also
        4 mg. There is none without a unit.
    label : str
        The word before it.
    in_word : bool
        Whether it is part of that word, as in "CD4".
    comparator : str
        One of ``>``, ``>=``, ``<`` and ``<=``, or blank.
    text : str
    start, end : int
        Its place in the normalised name.
    """

    number: float
    readings: tuple[tuple[str, float], ...]
    label: str
    in_word: bool
    comparator: str
    text: str
    start: int
    end: int

    @property
    def dimension(self) -> str:
        """The dimension of its unit, or blank."""
        return self.readings[0][0] if self.readings else ""

    def equals(self, other: "Quantity") -> bool:
        """Whether the values are equal. A number without a unit is taken to be in the other's unit."""
        if not self.readings or not other.readings:
            return self.number == other.number
        pairs = [(self.readings[0], each) for each in other.readings]
        pairs += [(each, other.readings[0]) for each in self.readings]
        return any(one[0] == two[0] and math.isclose(one[1], two[1], rel_tol=2e-3) for one, two in pairs)


def read_quantities(name: str) -> list[Quantity]:
    """The numbers of a normalised name, in order. Those of "5/325 mg" both have the unit."""
    found: list[Quantity] = []
    for match in _VALUE.finditer(name):
        if found and match.start() < found[-1].end:
            continue
        quantity = _quantity_at(name, match)
        if quantity is None:
            continue
        found.append(quantity)
        for place in range(len(found) - 2, -1, -1):
            this, following = found[place], found[place + 1]
            if this.readings or this.in_word or not _JOINED.fullmatch(name, this.end, following.start):
                break
            share = this.number / (following.number or 1.0)
            readings = tuple((dimension, value * share) for dimension, value in following.readings)
            found[place] = this._replace(readings=readings)
    return found


def _quantity_at(name: str, match: re.Match[str]) -> Quantity | None:
    start, end, word = match.start(), match.end(), match[0].lower()
    before = name[max(start - 40, 0) : start]
    label = previous[1].lower() if (previous := _LABEL.search(before)) else ""
    in_word = before[-1:].isalpha()
    if word in _AMBIGUOUS and not NUMBERED.fullmatch(label):
        return None
    if word == "100" and before.endswith("/") and re.match(r" [a-z]{4}", name[end:]):
        return None  # "Monocytes/100 leukocytes" states a unit.
    if match[2]:
        number = int(match[1] or 0) + int(match[2]) / int(match[3])
    else:
        number = NUMERALS.get(word) or read_number(word)
    readings: tuple[tuple[str, float], ...] = ()
    if (gap := _GAP.match(name, end)) and gap[1]:
        number, end = number * _MULTIPLES[gap[1].lower()], gap.end(1)
    unit = _unit_at(name, gap.end()) if gap else None
    # The letters after the digits of "HbA1c" or "B12 d" are no unit, but those of "KCl20mEq" are.
    if gap and unit and not (in_word and (len(label) < 3 or len(unit.text) < 2 or gap[0])):
        readings, end, in_word = _readings(number, unit, name), gap.end() + len(unit.text), False
    comparator, first, last = "", start, end
    if not in_word and (ahead := _COMPARATOR.search(before)):
        comparator, first = list(_BEFORE)[(ahead.lastindex or 1) - 1], start - len(ahead[0])
    elif not in_word and (after := _AFTER.match(name, end)) and (after[0] != "+" or number > 4):
        comparator, last = ">=" if after[1] else "<=", after.end()
    elif not readings and previous and (in_word or NUMBERED.fullmatch(label)):
        first = start - len(previous[0])
    return Quantity(number, readings, label, in_word, comparator, name[first:last], start, end)


def _unit_at(name: str, start: int) -> Unit | None:
    """The longest unit that starts here: "mg/mL" of "mg/mL", but "mg" of "mg / levodopa" or "mg/325 mg"."""
    text = match[0] if (match := _UNIT.match(name, start)) else ""
    while text and not re.fullmatch(r"in|[scf]| ?/ ?[\d.].*", text, re.IGNORECASE):
        unit = read_unit(text)
        if unit and not (unit.kind == "ratio" and re.search(r"/ ?[\d.]+ ?[mu]c?g", text, re.IGNORECASE)):
            return unit
        text = text[: last.start()] if (last := _LAST_DIVISION.search(text)) else ""
    return None


def _readings(number: float, unit: Unit, name: str) -> tuple[tuple[str, float], ...]:
    value = number * (unit.scale or 1.0)
    readings = [(unit.dimension, value)]
    if unit.dimension == "ratio":  # A solution of 1% has 10 g/L.
        readings.append(("mass/volume", 1000 * value))
    if unit.dimension == "fahrenheit":
        readings.append(("celsius", (number - 32) / 1.8))
    if re.search(r"/ ?\d", unit.text) and (top := read_unit(unit.text.split("/")[0].strip())):
        readings.append((top.dimension, number * (top.scale or 1.0)))
    if unit.text.lower() in ("mu", "miu") and (name.isupper() or name.islower()):
        readings += [("units", number * 1e-3), ("units", number * 1e6)]
    return tuple(readings)


def read_stated_units(name: str, quantities: list[Quantity]) -> list[Unit]:
    """The units and kinds of quantity that a normalised name states apart from its numbers."""
    units = []
    for match in _STATED.finditer(name) if _MAYBE_STATED.search(name.lower()) else ():
        if any(each.start < match.end() and match.start() < each.end for each in quantities):
            continue
        if match["property"]:
            units.append(read_property(match["property"]) or read_unit(match["property"]))
        elif match["count"]:
            units.append(Unit("number/volume", None, match["count"]))
        elif match["ratio"]:
            units.append(Unit("ratio", None, match["ratio"]))
        elif match["unit"] != "Mg":
            units.append(read_unit(match["unit"] or match["degrees"]))
    return [unit for unit in units if unit]


def read_unit_column(text: str) -> list[Unit]:
    """The known units in a code's ``unit``, which may list several with ``|`` or ``;`` between."""
    parts = (re.sub(r"[\[\]]|\{.*?\}|\.$", "", part).strip() for part in re.split("[|;]", text))
    units = (read_unit(normalize_name(part)) or read_property(part) for part in parts if part)
    # A bare "units" stands for pH, scores and bags of blood alike.
    return [unit for unit in units if unit and unit.dimension != "units"]
