"""Keep a fit from stalling on a busy machine.

OpenMP's threads spin while they wait for each other. If another process holds a core, each of a fit's many
small operations then waits for a whole time slice.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

_WATCH_SECONDS = 0.2  # between checks
_BUSY_SHARE = 0.3  # of a processor: what others must use, beyond those that the fit leaves free
_PARALLEL_SIZE = 2**17  # elements, enough for torch to share an operation among its threads
_MOST_TEAMS = 3  # they outnumber the processors even if torch has a thread for only every second one
_LOCK = threading.Lock()
_BEFORE: list[int] = []  # torch's number of threads, as each running fit found it
_LIMITS: list[Any] = []  # the same for BLAS


def spin_briefly() -> None:
    """For a program's own start: make waiting threads sleep soon. OpenMP reads this only as torch loads."""
    if "torch" not in sys.modules and "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")  # GNU's
        os.environ.setdefault("KMP_BLOCKTIME", "1")  # Intel's and LLVM's


@contextmanager
def spinning_briefly_when_busy() -> Iterator[None]:
    """On Linux, make waiting threads sleep soon whenever other processes want their cores.

    That changes no result. On an idle machine it would be slower, as a thread that sleeps must be woken.
    """
    import torch

    threads, finished = torch.get_num_threads(), threading.Event()

    def is_busy() -> bool:
        before = _others_seconds()
        if finished.wait(_WATCH_SECONDS):
            return False
        taken = (_others_seconds() - before) / _WATCH_SECONDS
        return taken > max(len(_processors()) - threads, 0) + _BUSY_SHARE

    def watch() -> None:
        while threads > 1 and sys.platform == "linux" and not finished.is_set():
            if is_busy():
                with _spare_teams(min(len(_processors()) // (threads - 1), _MOST_TEAMS)):
                    while is_busy():
                        pass

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()


def _processors() -> list[int]:
    return psutil.Process().cpu_affinity()


def _others_seconds() -> float:
    """The time that other processes have had on this one's processors, up to a constant."""
    mine = set(_processors())
    times = (each for number, each in enumerate(psutil.cpu_times(percpu=True)) if number in mine)
    return sum(each.user + each.nice + each.system for each in times) - time.process_time()


@contextmanager
def _spare_teams(count: int) -> Iterator[None]:
    """Keep some idle teams of OpenMP threads, so that the working ones spin only briefly.

    GNU's OpenMP shortens its spin while it has more threads than there are processors: see GOMP_SPINCOUNT
    in its manual. A Python thread that has run a parallel operation has a team of its own until it ends.
    """
    import torch

    def hold_a_team() -> None:
        torch.zeros(_PARALLEL_SIZE, device="cpu")
        released.wait()

    released = threading.Event()
    holders = [threading.Thread(target=hold_a_team, daemon=True) for _ in range(count)]
    try:
        for holder in holders:
            holder.start()
        yield
    finally:
        released.set()
        for holder in filter(threading.Thread.is_alive, holders):
            holder.join()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread. Each Python thread has its own setting, and gets back the first fit's."""
    import torch

    with _LOCK:
        _BEFORE.append(torch.get_num_threads())
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _LOCK:
            torch.set_num_threads(_BEFORE[0])
            _BEFORE.pop()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run the OpenBLAS of NumPy's and SciPy's wheels on one thread, until the last use ends. It spins too."""
    libraries = ThreadpoolController()
    paths = [each["filepath"] for each in libraries.select(user_api="blas").info()]
    bundled = [path for path in paths if Path(path).parent.name in ("numpy.libs", "scipy.libs", ".dylibs")]
    with _LOCK:
        _LIMITS.append(libraries.select(filepath=bundled).limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            _LIMITS.pop().restore_original_limits()
