"""Write files so that a failure leaves nothing half done and nothing is overwritten unasked."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from smile_pyro.errors import InputError

__all__ = ["atomic_write", "check_writable"]


def check_writable(path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Raise `InputError` unless `atomic_write` could write the file `path`. Leaves nothing on disk."""
    path = Path(path).expanduser()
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
        folder = next(parent for parent in Path(os.path.realpath(path)).parents if parent.exists())
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise _unwritable(path, error) from error


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it to `path` if the block succeeds.

    The temporary path does not exist yet and has the suffix of `path`, for writers that go by it.
    Missing folders are made, and a replaced file keeps its permissions.

    Raises
    ------
    InputError
        If `path` exists and `overwrite` is false, or if it cannot be written.
    """
    check_writable(path, overwrite=overwrite)
    target = Path(os.path.realpath(Path(path).expanduser()))
    temporary = target.with_name(f".{uuid.uuid4().hex}{Path(path).suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        check_writable(path, overwrite=overwrite)  # it may have appeared during a long write
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        raise _unwritable(Path(path), error) from error
    finally:
        temporary.unlink(missing_ok=True)


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.")
