"""Refuse a fit that cannot fit in memory, before it starts."""

import psutil
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError
from smile_pyro.models import SmileModel


def check_memory(data: Dataset, model: SmileModel, like: Tensor) -> None:
    """Raise `InputError` if the estimated working memory exceeds what is free."""
    width = sum(table.shape[1] for table in data.sources.values())
    rank = min(model.rank or 256, width)
    entries = 2 * sum(table.size for table in data.sources.values()) + 30 * len(data) * rank + 20 * width**2
    needed, free = entries * like.element_size(), psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"This fit needs about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free. "
            "Give a lower rank or narrower sources, or fit each category apart."
        )
