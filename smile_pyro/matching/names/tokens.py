"""A name as the words by which it is searched, with one spelling for each number, sign and comparator."""

import re
from functools import lru_cache

from smile_pyro.matching.names.quantities import NUMERALS
from smile_pyro.matching.names.units import NUMBER, SPELLINGS, read_number
from smile_pyro.matching.names.words import normalize_name

_USUAL_UNITS = {"mass": "mg", "volume": "ml"}
_AMOUNT = re.compile(rf"(?=[\d.])(?<![\w/])({NUMBER}) ?(g|gm|grams?|mcg|ug|micrograms?|l)\b", re.IGNORECASE)
_NEEDS_CONTEXT = re.compile(r"[\d/°+]|[dD][eE][gG]")
_CAMEL = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z])")
_TOKEN = re.compile(rf"({NUMBER})(?:st|nd|rd|th)?(?!\d)|([^\W_]+|[%#]|[<>]=?|\++|(?<=[\w(])-(?=[,;)]|$)|^-$)")
_SAME = {"+": "positive", "pos": "positive", "-": "negative", "neg": "negative", "lt": "left", "rt": "right"}
_SAME |= {">": "greater", ">=": "greater", "<": "less", "<=": "less", "percent": "%"}
_SAME |= {word: str(number) for word, number in NUMERALS.items() if word not in ("i", "iv", "v", "x")}


def split_words(text: str) -> list[str]:
    """The distinct words of a text in order, without case or accents.

    "BasoCount" is two words, "0.50" and ".5" are one, and "1 g" is "1000 mg". A text without letters, digits
    or signs is its own word.
    """
    if not text.isascii() or _NEEDS_CONTEXT.search(text):
        text = _AMOUNT.sub(_in_usual_unit, normalize_name(text))
    return list(dict.fromkeys([word for part in text.split() for word in _split(part)])) or text.split()


def _in_usual_unit(found: re.Match[str]) -> str:
    dimension, scale = SPELLINGS[found[2].lower()]
    return f"{_written(read_number(found[1]) * scale * 1000)} {_USUAL_UNITS[dimension]}"


def _written(number: float) -> str:
    return f"{number:.9f}".rstrip("0").rstrip(".")


@lru_cache(maxsize=200_000)
def _split(part: str) -> tuple[str, ...]:
    found = _TOKEN.findall(_CAMEL.sub(" ", part).casefold())
    return tuple(
        _SAME.get(word, word) if word else number if number.isdigit() else _written(read_number(number))
        for number, word in found
    )
