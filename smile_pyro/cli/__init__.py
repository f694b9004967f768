"""The ``smile-pyro`` command. Each subcommand is a module with a ``run``, imported once it is asked for."""

import importlib
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from smile_pyro.cli.arguments import build_parser
from smile_pyro.cli.terminal import tell
from smile_pyro.errors import ConvergenceWarning, InputError, InputWarning
from smile_pyro.threads import spin_briefly

__all__ = ["main"]

_HUGE_PAGES = "/sys/kernel/mm/transparent_hugepage/enabled"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = build_parser().parse_args(arguments)
    spin_briefly()
    _ask_for_huge_pages()
    try:
        with _plain_warnings(), _graceful_termination(), _files_of(options):
            importlib.import_module(f"{__name__}.{options.command}").run(options)
    except KeyboardInterrupt:
        resumable = getattr(options, "checkpoint", None)
        tell("smile-pyro: interrupted." + (" Repeat the command to resume." if resumable else ""))
        return 130
    except BrokenPipeError:  # The reader has left, as `head` does. Python would flush again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if options.traceback:
            raise
        tell(f"smile-pyro: error: {_explain(error)}")
        return 1
    return 0


def _ask_for_huge_pages() -> None:
    """Have torch use huge pages, which spare a large fit most of its page faults.

    torch reads the variable only once, and would warn on a system that has no huge pages.
    """
    if "torch" not in sys.modules and os.path.exists(_HUGE_PAGES):
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


def _explain(error: Exception) -> str:
    if isinstance(error, InputError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Give a lower --rank, or fit each category apart."
    return f"Unexpected {type(error).__name__}: {error}. Repeat the command with --traceback to see where."


@contextmanager
def _files_of(options: Namespace) -> Iterator[None]:
    """Read text in ``--encoding``, and keep other runs out of ``--out``."""
    from smile_pyro.formats.files import locked  # These load pandas, which help does not wait for.
    from smile_pyro.formats.readers.streams import legacy_encoding

    out = getattr(options, "out", None)
    with legacy_encoding(getattr(options, "encoding", None)), locked(out) if out else nullcontext():
        yield


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each warning once, as a line with no source code."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            tell(f"Warning: {message}")

    with warnings.catch_warnings():
        for category in (InputWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = show
        yield


@contextmanager
def _graceful_termination() -> Iterator[None]:
    """Treat a scheduler's SIGTERM as Ctrl-C, so that a write in progress removes its temporary file."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
