"""Keep a fit from stalling on a busy machine.

OpenMP's threads spin while they wait for each other. If another process holds a core, each of a fit's many
small operations then waits for a whole time slice.
"""

import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

_PARALLEL_SIZE = 2**17  # elements, enough for torch to share an operation among its threads
_MOST_TEAMS = 3  # enough where torch has a thread for every core of two processors
_LOCK = threading.Lock()
_BEFORE: list[int] = []  # torch's number of threads, as each running fit found it


def spin_briefly() -> None:
    """For a program's own start: make waiting threads sleep soon. OpenMP reads this only as torch loads."""
    if "torch" not in sys.modules and "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")  # GNU's
        os.environ.setdefault("KMP_BLOCKTIME", "1")  # Intel's and LLVM's


@contextmanager
def brief_spinning() -> Iterator[None]:
    """The same for the length of a fit, in a program that has loaded torch already.

    GNU's OpenMP, which torch uses on Linux, spins only briefly while it has more threads than there are
    processors (see GOMP_SPINCOUNT in its manual). Each Python thread that has run a parallel operation keeps
    a team of them, so a few such threads are left asleep until the block ends.
    """
    import torch

    def hold_a_team() -> None:
        torch.zeros(_PARALLEL_SIZE, device="cpu")
        finished.wait()

    finished, added = threading.Event(), torch.get_num_threads() - 1  # a team's threads, beyond its first
    count = min((os.cpu_count() or 1) // added, _MOST_TEAMS) if added and sys.platform == "linux" else 0
    with ThreadPoolExecutor(max(count, 1)) as pool:
        try:
            for _ in range(count):
                pool.submit(hold_a_team)
            yield
        finally:
            finished.set()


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
