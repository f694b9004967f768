"""Print users' text safely."""

import sys
from typing import TextIO


def show(text: str = "") -> None:
    """Print a result on standard output."""
    _write(text, sys.stdout)


def tell(text: str) -> None:
    """Print progress, a warning or an error on standard error."""
    _write(text, sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    """Spell out control characters, which could drive the terminal, and whatever it cannot encode."""
    text = "".join(each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in text)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
