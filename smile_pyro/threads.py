"""Keep a fit from stalling on a busy machine.

OpenMP's threads spin while they wait for each other. If another process holds a core, each of a fit's many
small operations then waits for a whole time slice.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LOCK = threading.Lock()
_BEFORE: list[int] = []  # torch's number of threads, as each running fit found it


def spin_briefly() -> None:
    """For a program's own start: make waiting threads sleep soon. OpenMP reads this only as torch loads."""
    if "torch" not in sys.modules and "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")  # GNU's
        os.environ.setdefault("KMP_BLOCKTIME", "1")  # Intel's and LLVM's


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread. The last fit to finish restores what the first one found."""
    import torch

    with _LOCK:
        _BEFORE.append(torch.get_num_threads())
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _LOCK:
            torch.set_num_threads(_BEFORE.pop())
