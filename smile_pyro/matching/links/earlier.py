"""What a fit of several sites takes over from an earlier one."""

import copy

import pandas as pd

from smile_pyro.data.contents import ROW_TABLES
from smile_pyro.data.dataset import Dataset
from smile_pyro.formats.codes import positions
from smile_pyro.matching.links.links import Links

_ANSWERS = ("same", "groups", "audits")


def with_earlier_groups(data: Dataset, earlier: Links) -> Dataset:
    """Record the earlier crosswalk in `data`, so that its identifiers, names and units are kept.

    The dataset's own table ``groups`` comes first, unless the earlier fit has taken it in already.
    """
    found = earlier.table.loc[positions(data.codes, earlier.table["code"]) >= 0, data.groups.columns]
    tables = [found] if data.groups.equals(earlier.data.groups) else [data.groups, found]
    other = copy.copy(data)
    other.groups = pd.concat(tables).drop_duplicates("code", ignore_index=True)
    return other


def only_answers_differ(earlier: Dataset, data: Dataset) -> bool:
    """Whether two datasets are equal but for what a review of links adds."""
    names = ["features", "anchors", *(name for name in ROW_TABLES if name not in _ANSWERS)]
    tables = [(getattr(earlier, name), getattr(data, name)) for name in names]
    if list(earlier.sources) != list(data.sources) or (earlier.vocabulary is None) != (
        data.vocabulary is None
    ):
        return False
    tables += zip(earlier.sources.values(), data.sources.values(), strict=True)
    if earlier.vocabulary is not None and data.vocabulary is not None:
        parts = ("concepts", "names", "parents")
        tables += [(getattr(earlier.vocabulary, part), getattr(data.vocabulary, part)) for part in parts]
    return all(one is other or one.equals(other) for one, other in tables)
