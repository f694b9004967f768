"""Whether two words are forms of one word. Words that merely look alike, such as IgG and IgM, are not."""

import re
from functools import lru_cache

LIKELY, POSSIBLE = 0.8, 0.4
_ENDINGS = set(
    "s es e a ae i um us is on y ies ia al ial eal ic ical ac ar ary ous ious ive ion ing ed ly ness".split()
)
_BRITISH = re.compile(r"[ao](?=e.)|(?<=..o)u(?=r)")
_ADJECTIVE = re.compile(r"\w{0,2}(?:al|ic|ar|ary|ous|ian)")
_VOWELS = frozenset("aeiou")
_SHORTEST_STEM = 4
_SHORTEST_MISSPELLING = 6


@lru_cache(maxsize=500_000)
def likeness(word: str, other: str, is_known: bool) -> float:
    """How surely a local word is another word inflected, abbreviated or misspelled, from 0 to 1.

    Parameters
    ----------
    word, other : str
    is_known : bool
        Whether the vocabulary uses the local word. Then it is no misspelling, and less likely to be short
        for something.
    """
    if not (word.isalpha() and other.isalpha()):
        return float(word == other)
    short, long = sorted((_BRITISH.sub("", each).replace("lph", "lf") for each in (word, other)), key=len)
    stem = next((place for place, letter in enumerate(short) if letter != long[place]), len(short))
    if long in (short, short + "s") and len(short) > 2:
        return 1.0
    for length in range(stem, max(stem - 3, _SHORTEST_STEM - 1), -1):
        if {short[length:], long[length:]} - {""} <= _ENDINGS:
            return 0.9
    if stem >= _SHORTEST_STEM and len(short) - stem <= 2 and _ADJECTIVE.fullmatch(long, stem):
        return LIKELY  # "larynx" and "laryngeal"
    if not is_known and len(long) >= _SHORTEST_MISSPELLING:
        mine, theirs = short[stem:], long[stem:]
        if theirs[1:] == mine or (mine[:2] == theirs[1::-1] and mine[2:] == theirs[2:]):
            return LIKELY  # a letter dropped, or two swapped
        if theirs[1:] == mine[1:]:
            return POSSIBLE  # One changed letter also makes "afferent" of "efferent".
    return _abbreviation(word, other, is_known)


def _abbreviation(word: str, other: str, is_known: bool) -> float:
    """Whether one word starts the other ("lymph"), or is its consonants ("hgb") or a few of its letters."""
    short, long = sorted((word, other), key=len)
    letters = iter(long)
    if len(long) - len(short) < 2 or not all(letter in letters for letter in short):
        return 0.0
    if long.startswith(short) or _VOWELS.isdisjoint(short[1:]):
        return LIKELY if len(short) > 2 and short == word and not is_known else POSSIBLE
    return POSSIBLE if len(short) <= 4 else 0.0
