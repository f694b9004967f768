"""Where an input came from, so that errors and notes can name the place."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from smile_pyro.errors import InputError, InputWarning

__all__ = ["Origin", "count", "examples", "quote", "warn"]


@dataclass(frozen=True)
class Origin:
    """A file or argument.

    Attributes
    ----------
    name
        What messages call it.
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
        """Record that something was set aside or looks suspicious."""
        self.notes.append(f"{self.name}: {message}")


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
