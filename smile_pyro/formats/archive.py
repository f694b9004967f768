"""The container of saved results and checkpoints: a zip of ``manifest.json`` and ``.npy`` arrays."""

import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from smile_pyro.errors import InputError
from smile_pyro.formats.files import atomic_write

FORMAT_VERSION = 4
_ARRAY = "$array"
_MOST_EXPANSION = 100  # files are written uncompressed; this leaves room for one that was packed again


def write_archive(path: str | os.PathLike[str], kind: str, content: dict[str, Any], overwrite: bool) -> None:
    """Write nested dicts and lists of plain values, arrays and tensors."""
    with atomic_write(path, overwrite=overwrite) as temporary, zipfile.ZipFile(temporary, "w") as archive:

        def store(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            array = value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else value
            name = f"arrays/{len(archive.filelist)}.npy"
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
            return {_ARRAY: name}

        manifest = {"format": f"smile_pyro {kind}", "format_version": FORMAT_VERSION, **content}
        archive.writestr(zipfile.ZipInfo("manifest.json"), json.dumps(manifest, default=store))


@contextmanager
def read_archive(path: str | os.PathLike[str], kind: str) -> Iterator[dict[str, Any]]:
    """Yield what was written, with NumPy arrays. A failure here or in the block becomes an `InputError`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a saved {kind}; it is {path!r}.")
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the file of a saved {kind}; read_study reads a study.")
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the path of a saved {kind}.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.filelist) > _MOST_EXPANSION * path.stat().st_size:
                raise ValueError("it unpacks to far more than its size")

            def restore(item: dict[str, Any]) -> Any:
                if item.keys() != {_ARRAY} or not isinstance(item[_ARRAY], str):
                    return item
                with archive.open(item[_ARRAY]) as file:
                    array = np.lib.format.read_array(file, allow_pickle=False)
                    if file.read(1):  # reaching the end also checks the checksum
                        raise ValueError(f"{item[_ARRAY]} is longer than its header says")
                return array

            text = archive.read("manifest.json")
            _check_header(json.loads(text), path, kind)
            content = json.loads(text, object_hook=restore)
        yield content
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is damaged, or is not a {kind} of smile_pyro ({type(error).__name__}: {error}). "
            "Use another copy, or fit again."
        ) from error


def _check_header(manifest: dict[str, Any], path: Path, kind: str) -> None:
    if manifest["format"] != f"smile_pyro {kind}":
        raise InputError(f"{path} holds a {manifest['format']}, not a {kind}. Give another file.")
    if manifest["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {manifest['format_version']}, which is newer than this smile_pyro "
            f"reads (up to {FORMAT_VERSION}). Upgrade smile_pyro."
        )
