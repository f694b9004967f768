"""What the pictures share: colours, axes, and users' names as plain text."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from smile_pyro.errors import InputError

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#bbbbbb"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def add_legend(ax: Axes, entries: Sequence[tuple[str, Any, str]], limit: int = 24, **place: Any) -> None:
    """A legend of users' names, with a colour and a marker for each."""
    marks = [Line2D([], [], color=color, marker=marker, linestyle="") for _, color, marker in entries]
    box = ax.legend(marks, ["-"] * len(marks), frameon=False, **place)
    for text, (name, _, _) in zip(box.get_texts(), entries, strict=True):
        text.set(text=short(name, limit), **LITERAL)


def axes_for(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # not before it is needed, as it picks a backend

        return pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, or None; it is a {type(ax).__name__}.")
    return ax


def short(text: str, limit: int = 24) -> str:
    """A user's name on one short line. It keeps its end, where long names tend to differ."""
    text = "".join(each if each.isprintable() else " " for each in text)
    return text if len(text) <= limit else f"{text[: limit - 9]}…{text[-8:]}"
