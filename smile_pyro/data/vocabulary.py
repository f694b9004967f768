"""A standard vocabulary: the concepts that local codes are mapped to."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """Concepts and their names. Each concept is an anchored cluster, named by its identifier.

    Attributes
    ----------
    concepts : DataFrame
        Indexed by ``concept``: the preferred ``name``, the ``category``, and the ``vocabulary`` that the
        concept is from, with "" for none.
    names : DataFrame
        ``concept, name``: a row per name, a concept's preferred name first.
    parents : DataFrame
        ``concept, parent``.
    """

    concepts: pd.DataFrame
    names: pd.DataFrame
    parents: pd.DataFrame
