"""Column names, as people type them."""

import re
from collections.abc import Iterable, Sequence

from smile_pyro.formats.origin import Origin, examples

CODE_COLUMNS = frozenset({"code", "code1", "code2", "cluster"})
KNOWN_COLUMNS = CODE_COLUMNS | {
    "description",
    "category",
    "probability",
    "label",
    "relation",
    "record",
    "count",
}
# What pandas, R and `column_names` call a column that had no name, as one of row numbers has.
UNNAMED = re.compile(r"|unnamed: \d+|index|level_0|__index_level_\d+__|row[ _.]?(names?)?|\.\.\.1|column \d+")
DESCRIPTION_NAME = re.compile(
    r"((concept|source|code|local|item|test|long|short|full|common|display|preferred)[ _.]?)*"
    r"(name|desc|descr|descriptions?|label|term|title|text|display|str)"
)
# An apostrophe before a column's name says that cells which start with one were given it to stay text.
ESCAPE = "'"


def column_name(name: object) -> str:
    """Put a name in its plain form: " Code_1" is ``code1``."""
    text = "" if name is None else str(name).strip().strip("\"' ").lower()
    return re.sub(r"^code[\s_.-]([12])$", r"code\1", text)


def column_names(names: Iterable[object], origin: Origin) -> list[str]:
    """Put a header in its plain form. Blank and repeated extra columns are told apart by their position."""
    plain: dict[str, None] = {}
    for number, name in enumerate(map(column_name, names), 1):
        if name in plain and name in KNOWN_COLUMNS:
            raise origin.error(f"two columns are named {name!r}. Keep one.")
        while not name or name in plain:
            name = f"{name or 'column'} {number}"
        plain[name] = None
    return list(plain)


def is_escaped(name: str) -> bool:
    """Tell whether this header cell marks an escaped column."""
    return name.startswith(ESCAPE) and not name.endswith(ESCAPE)


def require_columns(names: Sequence[str], required: Sequence[str], origin: Origin) -> None:
    """Refuse a header that lacks a required column."""
    if missing := [name for name in required if name not in names]:
        raise origin.error(
            f"there is no column {missing[0]!r}. The header must name {', '.join(required)}, but has "
            f"{examples(names, 8) or 'nothing'}."
        )
