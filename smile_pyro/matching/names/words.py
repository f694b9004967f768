"""The characters and words of a name, in one spelling that loses no meaning."""

import re
import unicodedata

_CHARACTERS = str.maketrans(
    {"≥": ">=", "⩾": ">=", "≧": ">=", "≤": "<=", "⩽": "<=", "≦": "<=", "±": "+/-", "\u03bc": "u"}
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | {"\u2044": "/", "\u2019": "'", "\u00d7": "x"}
    | dict.fromkeys(map(chr, range(0x300, 0x370)), "")
)
_SHORTHAND = re.compile(
    r"\b(?=[wbmdi])(?:(?P<both>w(?:ith)? ?(?:/|&|and) ?(?:w/?o|without)\b)"
    r"|(?P<without>w/o(?:ut)?\b|wo\b)|(?P<with>w/)"
    r"|(?P<bilateral>b/l\b)|(?P<mmHg>mm ?\[?hg\b\]?)|(?P<degrees>deg(?:rees?|\.)? ?(?=[cf]\b|cel|cent|fahr))"
    r"|(?P<units>international units?\b))|(?P<degree>° )",
    re.IGNORECASE,
)
_LONGHAND = {"both": "with and without", "with": "with ", "degrees": "°", "degree": "°"}
_WORD = re.compile(r"[^\W_]+")


def normalize_name(text: str) -> str:
    """A name without accents, and with one spelling of each sign and of shorthand such as "w/o"."""
    if not text.isascii():
        text = re.sub(r"(?<=\d)(?=[¼½¾])", " ", text.replace("º", "°"))
        text = unicodedata.normalize("NFKD", text).translate(_CHARACTERS)
    if "+ +" in text:
        text = re.sub(r"(?<=\+) (?=\+)", "", text)
    text = _SHORTHAND.sub(lambda found: _LONGHAND.get(str(found.lastgroup), str(found.lastgroup)), text)
    return " ".join((re.sub(r"°(?=[a-zA-Z]{3})", "", text) if "°" in text else text).split())


def plain_words(text: str) -> list[str]:
    """The runs of letters and digits of a normalised name, in lower case."""
    return _WORD.findall(text.casefold())
