"""Refuse a fit that cannot fit in memory, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError
from smile_pyro.inference.start.spectral import MOST_AXES
from smile_pyro.models.observations import is_blockwise
from smile_pyro.models.source_table import is_mapped

_USUAL_RANK = 32  # stands in until the rank is chosen
_COPIES_OF_VECTORS, _COPIES_OF_COVARIANCE = 30, 30
_BYTES_PER_PAIR, _BYTES_PER_LIST = 150, 4000
_WORKING_BYTES = 300_000_000  # for what is done in blocks


def needed_bytes(data: Dataset, rank: int | None, like: Tensor, prepared: bool = False) -> int:
    """Estimate the memory that a fit takes on top of its dataset, and of its sources once `prepared`."""
    widths = [table.shape[1] for table in data.sources.values()]
    width = sum(widths)
    covariance = width * (max(*widths, MOST_AXES) if is_blockwise(widths) else width)
    # A source is held alone and side by side with the others, on disk if it came from there.
    rows = sum(table.size * (0.6 if prepared or is_mapped(table) else 2.6) for table in data.sources.values())
    vectors = _COPIES_OF_VECTORS * len(data) * min(rank or _USUAL_RANK, width)
    floats = (rows + vectors + _COPIES_OF_COVARIANCE * covariance) * like.element_size()
    lists = _BYTES_PER_LIST * (len(data) - len(data.anchors))
    tables = int(floats + lists + _BYTES_PER_PAIR * (len(data.similar) + len(data.related)))
    return tables + min(tables, _WORKING_BYTES)


def free_bytes() -> int:
    """The memory that this process can still take: the machine's, or less under a container's limit."""
    free, used = psutil.virtual_memory().available, psutil.Process().memory_info()
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):  # no such file, or "max"
            free = min(free, int(Path(limit).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (space := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, space - used.vms)
    return max(free, 0)


def check_memory(data: Dataset, rank: int | None, like: Tensor, prepared: bool = False) -> None:
    """Raise `InputError` if the estimate exceeds what is free."""
    needed, free = needed_bytes(data, rank, like, prepared), free_bytes()
    if like.device.type == "cpu" and needed > free:
        raise InputError(
            f"This fit needs about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free. Give a "
            "lower rank or narrower sources, read .npy sources with mmap=True, or fit each category apart."
        )
