"""Write files so that a failure leaves nothing half done and nothing is overwritten unasked."""

import os
import platform
import re
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from smile_pyro.errors import InputError
from smile_pyro.formats.sheets import check_no_work

__all__ = ["atomic_write", "check_writable"]

_LOCK = ".smile.lock"
_PART = re.compile(r"\.smile-part-([0-9a-f]{8})-([0-9]+)-.*")  # with its writer's machine and process


def check_writable(path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Raise `InputError` unless `atomic_write` could write the file `path`. Leaves nothing on disk."""
    _check(Path(path).expanduser(), overwrite, spare_sheets=True)


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it to `path` if the block succeeds.

    The temporary path does not exist yet and has the suffix of `path`, for writers that go by it.
    Missing folders are made, and a replaced file keeps its permissions.

    Raises
    ------
    InputError
        If `path` exists and `overwrite` is false, if it is a review sheet with decisions or notes, or if it
        cannot be written.
    """
    with replacing(Path(path), overwrite, spare_sheets=True) as temporary:
        yield temporary


@contextmanager
def replacing(path: Path, overwrite: bool, *, spare_sheets: bool) -> Iterator[Path]:
    """Do the work of `atomic_write`. Only what saves a reviewer's own edits need not spare sheets."""
    _check(path.expanduser(), overwrite, spare_sheets=spare_sheets)
    target = Path(os.path.realpath(path.expanduser()))
    temporary = _part_file(target.parent, path.suffix)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_parts(target.parent, is_locked=False)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        _check(path.expanduser(), overwrite, spare_sheets=spare_sheets)  # It may have changed meanwhile.
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system frees the lock of a process that is killed.

    The folder is made if need be, and removed again if nothing was written to it.
    """
    made = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _probe(folder)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or choose another place."
        ) from None
    except NotImplementedError:  # Some network file systems have no locks.
        pass
    except OSError as error:
        raise _unwritable(folder, error) from error
    try:
        _remove_parts(folder, is_locked=lock.is_locked)
        yield
    finally:
        with suppress(OSError):  # Windows keeps an open file, and there the library removes it.
            (folder / _LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for each in made:
                each.rmdir()


def _check(path: Path, overwrite: bool, *, spare_sheets: bool) -> None:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if path.exists() and not overwrite:
            raise InputError(
                f"{path} already exists. Choose another name, or ask to overwrite it: overwrite=True, or "
                "--overwrite on the command line."
            )
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"{path} is read-only or not a regular file. Choose another name.")
        if path.exists() and spare_sheets:
            check_no_work(path)
        _probe(next(parent for parent in Path(os.path.realpath(path)).parents if parent.exists()))
    except OSError as error:
        raise _unwritable(path, error) from error


def _probe(folder: Path) -> None:
    """Make one file and remove it. `tempfile` would try name after name in a read-only folder of Windows."""
    path = _part_file(folder, "")
    os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
    path.unlink(missing_ok=True)


def _part_file(folder: Path, suffix: str) -> Path:
    return folder / f".smile-part-{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:12]}{suffix}"


def _machine() -> str:
    return f"{zlib.crc32(platform.node().encode()):08x}"


def _remove_parts(folder: Path, *, is_locked: bool) -> None:
    """Remove the part files of killed runs. Another machine's are known to be such only under the lock."""
    with suppress(OSError):
        for name in os.listdir(folder):
            if part := _PART.fullmatch(name):
                is_dead = not psutil.pid_exists(int(part[2])) if part[1] == _machine() else is_locked
                if is_dead:
                    (folder / name).unlink()


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.")
