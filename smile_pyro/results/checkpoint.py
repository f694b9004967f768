"""Keep the state of a running fit on disk, and resume from it."""

import hashlib
import json
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.data.packing import pack_dataset
from smile_pyro.distributions.sparse import blocks
from smile_pyro.errors import InputError
from smile_pyro.formats.archive import read_archive, write_archive
from smile_pyro.formats.files import check_writable
from smile_pyro.inference.estimate import Estimate
from smile_pyro.models import SmileModel
from smile_pyro.results.storage import pack_estimate, unpack_estimate

_WORK_PER_WRITE = 10  # a round's state is skipped if writing would take over a tenth of the time


class Checkpoint:
    """The checkpoint file of one request. With no path it does nothing."""

    def __init__(
        self, path: str | os.PathLike[str] | None, data: Dataset, model: SmileModel, options: dict[str, Any]
    ) -> None:
        self.path, self.data, self.model, self.due = None, data, model, 0.0
        if path is not None:
            if not isinstance(path, str | os.PathLike):
                raise InputError(f"checkpoint must be the path of a file; it is {path!r}.")
            check_writable(path, overwrite=True)
            self.path = Path(path).expanduser()
            request = {name: value for name, value in options.items() if name != "max_rounds"}
            self.fingerprint = _fingerprint([pack_dataset(data), model.describe(), request])

    def resume(self, like: Tensor) -> Estimate | None:
        """The last state that was kept, if there is one."""
        if self.path is None or not self.path.exists():
            return None
        with read_archive(self.path, "checkpoint") as content:
            if content["fingerprint"] != self.fingerprint:
                raise InputError(
                    f"The checkpoint {self.path} is of a fit with other data, settings or seed. Repeat that "
                    "call to resume it, or give another path."
                )
            return unpack_estimate(content["estimate"], self.data, self.model, like.device)

    def keep(self, estimate: Estimate) -> None:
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
