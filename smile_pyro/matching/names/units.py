"""Units of measure as clinical names write them, and the kinds of quantity that they measure.

General libraries of units read these spellings wrongly: to them "MG" is a megagauss, "in" is always an inch,
and "gm", "mEq" and "K/uL" are unknown or something else. So the spellings are listed here.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from scipy import constants

_PREFIXES = {
    "k": ("kilo", 1e3),
    "": ("", 1.0),
    "d": ("deci", 1e-1),
    "c": ("centi", 1e-2),
    "m": ("milli", 1e-3),
    "u": ("micro", 1e-6),
    "mc": ("micro", 1e-6),
    "n": ("nano", 1e-9),
    "p": ("pico", 1e-12),
    "f": ("femto", 1e-15),
}
# The dimension, its symbols, its words, and the prefixes that it takes.
_METRIC = [
    ("mass", "g gm", "gram gramme", "k m u mc n p"),
    ("moles", "mol mole", "mole", "m u mc n p"),
    ("equivalents", "eq", "equivalent", "m u"),
    ("osmoles", "osm osmol", "osmole", "m"),
    ("volume", "l", "liter litre", "d c m u mc n f"),
    ("length", "m", "meter metre", "k c m u n"),
    ("units", "u iu", "unit", "k m u mc"),
    ("pressure", "pa", "pascal", "k"),
    ("dose", "gy", "gray", "c m"),
    ("radioactivity", "ci", "curie", "m u"),
    ("frequency", "hz", "hertz", "k"),
    ("energy", "j", "joule", "k"),
]
_OTHER = [
    ("mass", constants.pound * 1e3, "lb lbs pound pounds"),
    ("mass", constants.ounce * 1e3, "oz ounce ounces"),
    ("volume", 1e-3, "cc cm3"),
    ("volume", 1e-6, "mm3 cumm"),
    ("length", constants.inch, "inch inches"),
    ("length", constants.foot, "ft feet"),
    ("area", 1.0, "m2"),
    ("area", 1e-4, "cm2"),
    ("area", 1e-6, "mm2"),
    ("units", 1.0, "unt"),
    ("time", 1e-3, "ms msec millisecond milliseconds"),
    ("time", 1.0, "sec secs second seconds"),
    ("time", constants.minute, "min mins minute minutes"),
    ("time", constants.hour, "h hr hrs hour hours"),
    ("time", constants.day, "d day days"),
    ("time", constants.week, "wk wks week weeks"),
    ("time", constants.Julian_year / 12, "mo month months"),
    ("time", constants.Julian_year, "yr yrs year years"),
    ("pressure", constants.mmHg, "mmhg torr"),
    ("pressure", constants.g * 10, "cmh2o"),
    ("energy", constants.calorie * 1e3, "kcal"),
    ("celsius", 1.0, "°c degc celsius centigrade cel"),
    ("fahrenheit", 1.0, "°f degf fahrenheit"),
    ("ratio", 0.01, "% percent pct"),
    ("gauge", 1.0, "gauge fr french"),
]
_COUNTS = {"#": 1.0, "cells": 1.0, "copies": 1.0, "beats": 1.0, "breaths": 1.0, "k": 1e3, "thou": 1e3}
_PER = {"hpf": "area", "lpf": "area", "dose": "dose", "actuat": "dose", "actuation": "dose", "s": "time"}
_BY_CASE = {"MU": ("units", 1e6), "MIU": ("units", 1e6), "mM": ("moles/volume", 1e-3)}
_BY_CASE |= {"uM": ("moles/volume", 1e-6), "nM": ("moles/volume", 1e-9)}
_WHOLE = {"bpm": "/min", "lpm": "L/min", "c": "°C", "f": "°F", "s": "sec", "in": "inch"}


class Unit(NamedTuple):
    """A unit, or a kind of quantity that names no unit.

    Attributes
    ----------
    dimension : str
        Such as ``"mass/volume"``.
    scale : float or None
        The size in grams, litres, metres, moles and seconds. None for a kind of quantity.
    text : str
        As it was written.
    """

    dimension: str
    scale: float | None
    text: str

    @property
    def kind(self) -> str:
        """The kind of quantity. Equivalents count as moles, and a mass per mass as a ratio."""
        parts = self.dimension.replace("equivalents", "moles").split("/")
        if len(parts) == 2 and (parts[0] == parts[1] or set(parts) == {"mass", "moles"}):
            return "ratio"
        return "temperature" if parts[0] in ("celsius", "fahrenheit") else "/".join(parts)


def _spellings() -> dict[str, tuple[str, float]]:
    table = {word: (dimension, scale) for dimension, scale, words in _OTHER for word in words.split()}
    for dimension, symbols, words, prefixes in _METRIC:
        for prefix in ["", *prefixes.split()]:
            long, scale = _PREFIXES[prefix]
            forms = [prefix + symbol for symbol in symbols.split()]
            forms += [
                start + word + end for start in (long, prefix) for word in words.split() for end in ("", "s")
            ]
            table |= dict.fromkeys(forms, (dimension, scale))
    return table | {"mgs": table["mg"], "gms": table["g"], "kgs": table["kg"], "mls": table["ml"]}


def _any_of(words: list[str]) -> str:
    return "(?:" + "|".join(map(re.escape, sorted(words, key=len, reverse=True))) + r")(?![^\W\d_])"


SPELLINGS = _spellings()
NUMBER = r"(?:[1-9]\d{0,2}(?:,\d{3})+(?!\d)(?:\.\d+)?|\d+\.\d+|\d+,\d\d?(?= ?[a-zA-Z%])|\d+|(?<![\w.])\.\d+)"
_DIVIDED = r"(?: ?/ ?| per )"
_DENOMINATOR = rf"{_DIVIDED}(?:({NUMBER}) ?)?({_any_of([*SPELLINGS, *_PER])})"
_DENOMINATORS = re.compile(_DENOMINATOR, re.IGNORECASE)
_POWER = re.compile(r"x? ?10[*^e](\d+)[a-z ]*", re.IGNORECASE)
# The kinds of quantity in LOINC's names, such as "[Mass/volume]".
_PROPERTIES = {
    "#": "number",
    "enzymatic activity": "units",
    "catalytic activity": "units",
    "substance": "moles",
    "partial pressure": "pressure",
    "osmolality": "osmoles/mass",
    "entitic volume": "volume",
    "entitic mass": "mass",
    **dict.fromkeys(["presence", "identifier", "interpretation", "type", "morphology"], "no quantity"),
    **{word: word for word in "mass moles units volume time area length pressure titer".split()},
}


def read_number(text: str) -> float:
    """The value of a match of `NUMBER`. A comma before three digits groups them, and else is a point."""
    return float(re.sub(r",(?=\d{3})", "", text).replace(",", "."))


@lru_cache(maxsize=10_000)
def read_unit(text: str) -> Unit | None:
    """The unit that the whole of a normalised text spells, or None if it is not known."""
    spelled = _WHOLE.get(text.lower(), text)
    first = _DENOMINATORS.search(spelled)
    top, rest = (spelled[: first.start()], spelled[first.start() :]) if first else (spelled, "")
    if _DENOMINATORS.sub("", rest):
        return None
    if top in _BY_CASE and not rest:  # "MIU/L" is milli-units in capitals, and "5 MIU" is millions.
        dimension, scale = _BY_CASE[top]
    elif top.lower() in SPELLINGS and not (top.lower() == "m" and rest.lower() == "/ul"):
        dimension, scale = SPELLINGS[top.lower()]
    elif rest and (power := _POWER.fullmatch(top)):
        dimension, scale = "number", 10.0 ** min(int(power[1]), 30)
    elif rest and top.lower() in (counts := _COUNTS | {"": 1.0, "m": 1e6}):
        dimension, scale = "number", counts[top.lower()]
    else:
        return None
    for number, word in _DENOMINATORS.findall(rest):
        below, size = SPELLINGS.get(word.lower()) or (_PER[word.lower()], 1.0)
        dimension, scale = f"{dimension}/{below}", scale / size / (read_number(number or "1") or 1.0)
    return Unit(dimension, scale, text)


def read_property(text: str) -> Unit | None:
    """The kind of quantity that LOINC writes in brackets, such as "Moles/volume", or None."""
    lower = text.lower()
    if lower.endswith(("ratio", "fraction")):
        return Unit("ratio", None, text)
    parts = [_PROPERTIES.get(part.strip(), "") for part in lower.split("/")]
    return Unit("/".join(parts), None, text) if all(parts) else None
