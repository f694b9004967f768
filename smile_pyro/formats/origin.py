"""Where an input came from, so that errors and notes can name the place."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from smile_pyro.errors import InputError, InputWarning

__all__ = ["Origin", "count", "examples", "quote", "redact", "warn"]

_SUBJECT = re.compile(r"""(source (?:'.*?'|".*?")|[a-z ]+)(?: \(.*?\))?: (.*)""", re.DOTALL)
_PRIVATE = re.compile(r"""(?<!\w)['"]|\S*[/\\]""")  # where a quoted value or a path starts
_CLAUSES = re.compile(r"(.*)(?: \(|[.,:] )", re.DOTALL)


@dataclass(frozen=True)
class Origin:
    """A file or argument.

    Attributes
    ----------
    name
        What messages call it. For a file that is read, the argument and then the path: ``anchors (a/b.csv)``.
    notes
        The list that gathers its notes. Several origins may share one.
    lines
        The line of the file for each row. Without it, messages count rows from 1.
    """

    name: str
    notes: list[str] = field(default_factory=list)
    lines: np.ndarray | None = None

    def with_lines(self, lines: Sequence[int] | np.ndarray) -> "Origin":
        """Return this origin with a line number for each row."""
        return replace(self, lines=np.asarray(lines))

    def place(self, row: int) -> str:
        """Name the row at this position."""
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def error(self, message: str, *, row: int | None = None, line: int | None = None) -> InputError:
        """Build the error about the whole input, the row at a position, or a line."""
        place = f", {self.place(row)}" if row is not None else f", line {line}" if line is not None else ""
        return InputError(f"{self.name}{place}: {message}")

    def note(self, message: str) -> None:
        """Record, once, that something was set aside or looks suspicious.

        Say what happened first and quote the user's values after it, as `redact` keeps only the former.
        """
        if (note := f"{self.name}: {message}") not in self.notes:
            self.notes.append(note)


def redact(note: str) -> str:
    """Give a note as it may be saved or written: with no path, and cut before the first value it quotes."""
    if not (parts := _SUBJECT.fullmatch(note)):
        return "input: something was set aside or looks suspicious."
    subject, message = parts.groups()
    if private := _PRIVATE.search(message):
        kept = _CLAUSES.match(message[: private.start()])
        message = f"{kept[1] if kept else 'something was set aside or looks suspicious'}."
    return f"{subject}: {message}"


def warn(notes: Iterable[str], *, stacklevel: int = 3) -> None:
    """Issue each note as an `InputWarning`, by default at the caller's caller."""
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=stacklevel)


def count(number: int | np.integer, noun: str) -> str:
    """Write a number with its noun: "1 code", "2,000 codes"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quote(value: object) -> str:
    """Show a value in a message, cut to a readable length."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 80 else f"{text[:76]}..."


def examples(values: Sequence[object], limit: int = 3) -> str:
    """Show the first few values."""
    return ", ".join(map(quote, values[:limit])) + (", ..." if len(values) > limit else "")
