"""The audit of links. A link says that a code is the same as the leader of its group.

It is the audit of mappings, with that other code in the place of a cluster.
"""

import copy

import numpy as np
import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.formats.codes import positions
from smile_pyro.matching.links.groups import PROPOSED
from smile_pyro.matching.links.links import Links
from smile_pyro.results.result import Result


def reviewed_links(result: Result) -> Links | None:
    """A result's links, if its sheets and exports are about them. With a vocabulary, they are not."""
    return result._links if result.data.vocabulary is None else None


def audited_data(data: Dataset) -> Dataset:
    """The dataset as the audit of links sees it: with a vocabulary, its audits are of the mappings."""
    other = copy.copy(data)
    if data.vocabulary is not None:
        other.vocabulary, other.audits = None, data.audits[:0]
    return other


def open_links(links: Links) -> pd.DataFrame:
    """By code: the ``proposal`` and ``probability`` of each link that no answer settles.

    An audited link stays the code's proposal for as long as both ends share a group, whoever leads it.
    """
    codes, table = links.data.codes, links.table
    partner = np.where(table["status"] == PROPOSED, table["leader"], table.index)
    rows = audited_data(links.data).audits.sort_values("audit")
    code, other = positions(codes, rows["code"]), positions(codes, rows["cluster"])
    stands = (other >= 0) & (links.partition[code] == links.partition[other]) & (partner[code] != code)
    partner[code[stands]] = other[stands]
    own = np.flatnonzero(np.isnan(links.answers.verdict(np.arange(len(codes)), partner)))
    return pd.DataFrame(
        {"proposal": codes[partner[own]], "probability": links.probability(own, partner[own])}, codes[own]
    )
