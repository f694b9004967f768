"""Keep the state of a running fit on disk, and resume from it."""

import hashlib
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.data.packing import pack_dataset
from smile_pyro.distributions.sparse import blocks
from smile_pyro.errors import InputError
from smile_pyro.formats.archive import FORMAT_VERSION, read_archive, write_archive
from smile_pyro.formats.files import check_writable
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models import SmileModel
from smile_pyro.results.storage import pack_estimate, pack_model, unpack_estimate, unpack_model

_WORK_PER_WRITE = 10  # a round's state is skipped if writing would take over a tenth of the time


class Checkpoint:
    """The checkpoint file of one request. With no path it does nothing."""

    def __init__(
        self, path: str | os.PathLike[str] | None, data: Dataset, model: SmileModel, options: dict[str, Any]
    ) -> None:
        self.path, self.data, self.model, self.due = None, data, model, 0.0
        self._settings: SmileModel | None = None
        if path is not None:
            if not isinstance(path, str | os.PathLike):
                raise InputError(f"checkpoint must be the path of a file; it is {path!r}.")
            check_writable(path, overwrite=True)
            self.path = Path(path).expanduser()
            request = {name: value for name, value in options.items() if name != "max_rounds"}
            self.fingerprint = _fingerprint([pack_dataset(data), model.describe(), request])

    def resume(self, like: Tensor) -> Posterior | None:
        """The last state that was kept, if there is one."""
        if self.path is None or not self.path.exists():
            return None
        with read_archive(self.path, "checkpoint") as content:
            if content["format_version"] < FORMAT_VERSION:
                raise InputError(
                    f"The checkpoint {self.path} is of an earlier release. Delete it, or give another path."
                )
            if content["fingerprint"] != self.fingerprint:
                raise InputError(
                    f"The checkpoint {self.path} is of a fit with other data, settings or seed. Repeat that "
                    "call to resume it, or give another path."
                )
            if content["estimate"] is None:
                self._settings = unpack_model(content["settings"], self.model, like.device)
                return None
            return unpack_estimate(content["estimate"], self.data, self.model, like.device)

    def settings(self, choose: Callable[[], SmileModel]) -> SmileModel:
        """The settings that `resume` found, or else those chosen now, which are then kept."""
        if self._settings is None:
            self._settings = choose()
            if self.path is not None:
                packed = pack_model(self._settings)
                content = {"fingerprint": self.fingerprint, "estimate": None, "settings": packed}
                write_archive(self.path, "checkpoint", content, overwrite=True)
        return self._settings

    def keep(self, estimate: Posterior) -> None:
        """Replace the file with this state, atomically."""
        start = time.monotonic()
        if self.path is not None and (start >= self.due or estimate.converged):
            content = {"fingerprint": self.fingerprint, "estimate": pack_estimate(estimate)}
            write_archive(self.path, "checkpoint", content, overwrite=True)
            self.due = start + _WORK_PER_WRITE * (time.monotonic() - start)


def _fingerprint(content: Any) -> str:
    def digest(array: np.ndarray) -> str:
        hashed = hashlib.sha256(str(array.shape).encode())
        for block in blocks(len(array), array[:1].size):
            hashed.update(np.ascontiguousarray(array[block]).tobytes())
        return hashed.hexdigest()

    return hashlib.sha256(json.dumps(content, default=digest).encode()).hexdigest()
