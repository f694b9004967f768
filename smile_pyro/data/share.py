"""One process's part of a dataset, for a data-parallel fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError


class Share(Dataset):
    """A dataset that knows every code, but holds only some of the source rows and of the labelled pairs.

    `smile_pyro.distributed.share` and `smile_pyro.distributed.split` make one.

    Parameters
    ----------
    sources
        The rows held here, already checked.
    vocabularies
        By source, the codes that any process holds.
    **tables
        The other arguments of `Dataset`.

    Attributes
    ----------
    unlinked : str
        Why the sources are not linked, going by the pairs held here; empty if they are.
    """

    def __init__(
        self, sources: Mapping[str, pd.DataFrame], vocabularies: Mapping[str, pd.Index], **tables: Any
    ) -> None:
        stand_ins = {
            name: pd.DataFrame(np.ones((len(codes), 1), np.float32), codes)
            for name, codes in vocabularies.items()
        }
        super().__init__(stand_ins, **tables)
        self.unlinked = ""
        try:
            self._check_links()
        except InputError as error:
            self.unlinked = str(error)
        self.sources = dict(sources)

    def check_linked(self) -> None:
        """Raise `InputError` unless every process is here to fit, and one of them links the sources."""
        from smile_pyro.distributions import shards  # imports torch, which reading data does not need

        if shards.size() == 1:
            raise InputError(
                "data is one process's share of a dataset. Fit it with smile_pyro.distributed.fit on every "
                "process, or fit the whole dataset."
            )
        if all(shards.gather(self.unlinked)):
            raise InputError(self.unlinked)
