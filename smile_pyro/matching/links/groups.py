"""The groups of a partition as a crosswalk: their identifiers, names and units, and what has changed."""

import base64
import hashlib
import itertools
from functools import cache

import numpy as np
import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.data.joining import local_codes
from smile_pyro.matching.links.probabilities import PairProbabilities
from smile_pyro.matching.names.checks import harmless_kinds
from smile_pyro.matching.names.conflicts import compare_names

REVIEWED, PROPOSED, ALONE = "reviewed", "proposed", "alone"


def crosswalk(links: PairProbabilities) -> pd.DataFrame:
    """A row per code, as ``Result.crosswalk`` describes it, and the position of its group's ``leader``.

    The leader is the code that stands for its group. Each other member's link is to it.
    """
    data = links.data
    features = data.features.reindex(columns=["site", "description", "unit"], fill_value="")
    table = features.assign(local_code=local_codes(features)).reset_index()
    earlier = data.groups.set_index("code").reindex(data.codes, fill_value="").reset_index(drop=True)
    table["group"] = _identifiers(links, earlier["group"])
    # A group keeps its name and unit with its identifier, unless the name was that of a code which has left.
    kept = earlier[earlier["group"] == table["group"]]
    name, unit = (table["group"].map(_latest(kept, column)) for column in ("group_name", "group_unit"))
    is_namesake = table["description"] == name
    has_left = (table["description"] == earlier["group_name"]) & (earlier["group"] != table["group"])
    name = name.mask(
        table["group"].isin(earlier["group"][has_left])
        & ~is_namesake.groupby(table["group"]).transform("any")
    )
    if data.vocabulary is not None:
        name = table["group"].map(data.vocabulary.concepts["name"]).astype(object).fillna(name.astype(object))

    table["leader"] = leader = _leaders(links, table["description"], is_namesake.to_numpy())
    titles = table["description"].mask(table["description"] == "", table["code"]).to_numpy()[leader]
    table["group_name"] = name.astype(object).fillna(pd.Series(titles)).astype(str)
    table["group_unit"] = unit.astype(object).fillna(_commonest_units(table)).fillna("").astype(str)
    table["probability"], table["status"] = _standing(links, leader)
    table["conflicts"] = _open_conflicts(table)
    first = ["site", "code", "description", "group", "group_name", "probability", "status"]
    return table[[*first, "local_code", "unit", "group_unit", "conflicts", "leader"]]


def changes(data: Dataset, table: pd.DataFrame) -> pd.DataFrame:
    """``change, earlier, group, codes``: how many codes left each earlier group for each present one.

    The earlier group was ``merged`` if its identifier is gone, and ``split`` if the present one is new.
    Otherwise the codes ``moved``.
    """
    earlier = data.groups.set_index("code")["group"]
    rows = pd.DataFrame({"earlier": table["code"].map(earlier), "group": table["group"]}).dropna()
    rows = (
        rows[rows["earlier"] != rows["group"]].groupby(["earlier", "group"]).size().reset_index(name="codes")
    )
    is_gone, is_new = ~rows["earlier"].isin(table["group"]), ~rows["group"].isin(earlier)
    rows.insert(0, "change", np.select([is_gone, is_new], ["merged", "split"], "moved"))
    return rows


def _open_conflicts(table: pd.DataFrame) -> pd.Series:
    """How each proposed code's name conflicts with its leader's, unless reviews excuse that kind."""
    names, follows = table["description"].tolist(), table[table["leader"] != table.index]
    compare = cache(compare_names)  # many sites write a name alike
    compared = {row: compare(names[row], names[leader]) for row, leader in follows["leader"].items()}
    harmless = harmless_kinds(compared[row] for row in follows.index[follows["status"] == REVIEWED])
    words = {
        row: "; ".join(str(each) for each in compared[row].conflicts if each.kind not in harmless)
        for row in follows.index[follows["status"] == PROPOSED]
    }
    return pd.Series(words, dtype=str).reindex(table.index, fill_value="")


def _identifiers(links: PairProbabilities, earlier: pd.Series) -> pd.Series:
    """Each code's group: its anchor, or the earlier group that it shares most with, or else a new one.

    A new identifier is a hash of the group's first code. So even with no earlier crosswalk, an identifier
    never passes to a group that lacks that code.
    """
    data, partition = links.data, pd.Series(links.partition)
    anchored = partition[data.codes.get_indexer(data.anchors.index)]
    names = dict(zip(anchored, data.anchors, strict=True))
    taken = set(names.values())
    shared = pd.DataFrame({"part": partition, "group": earlier})[earlier != ""].groupby(
        ["part", "group"], sort=False
    )
    for part, group in shared.size().sort_values(ascending=False, kind="stable").index:
        if part not in names and group not in taken:
            names[part] = group
            taken.add(group)
    taken.update(earlier)
    for row, part in partition.drop_duplicates().items():
        if part not in names:
            hashes = (_hash(f"{attempt} {data.codes[row]}") for attempt in itertools.count())
            names[part] = next(each for each in hashes if each not in taken)
            taken.add(names[part])
    return partition.map(names).astype(str)


def _hash(text: str) -> str:
    return "G-" + base64.b32encode(hashlib.sha256(text.encode(errors="replace")).digest()[:5]).decode()


def _latest(rows: pd.DataFrame, column: str) -> pd.Series:
    """By group, the value of a column. If its rows differ, a person has edited the rarer one."""
    counts = rows[rows[column] != ""].groupby(["group", column], sort=False).size()
    return counts.sort_values(kind="stable").reset_index().drop_duplicates("group").set_index("group")[column]


def _leaders(links: PairProbabilities, names: pd.Series, is_namesake: np.ndarray) -> np.ndarray:
    """For each code, the member of its group that is reviewed, named, central and readable, in that order."""
    partition, component, pairs = links.partition, links.answers.component, links.candidates
    inside = pairs[partition[pairs["first"]] == partition[pairs["second"]]]
    support = sum(np.bincount(inside[end], inside["probability"], len(names)) for end in ("first", "second"))
    merits = {
        "reviewed": np.bincount(component)[component],
        "namesake": is_namesake,
        "named": names != "",
        "central": np.round(4 * support / np.bincount(partition)[partition]),
        "readable": names != names.str.upper(),
    }
    ranked = pd.DataFrame(merits).sort_values(list(merits), ascending=False, kind="stable").index.to_numpy()
    return ranked[np.unique(partition[ranked], return_index=True)[1]][partition]


def _commonest_units(table: pd.DataFrame) -> pd.Series:
    """For each code, the unit that most of its group have; the leader's, if there is a tie."""
    votes = (1 + 0.5 * (table["leader"] == table.index))[table["unit"] != ""]
    votes = (
        votes.groupby([table["group"], table["unit"]], sort=False)
        .sum()
        .sort_values(ascending=False, kind="stable")
    )
    return table["group"].map(
        votes.reset_index(name="votes").drop_duplicates("group").set_index("group")["unit"]
    )


def _standing(links: PairProbabilities, leader: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each code's probability and status. A leader has those of its best link."""
    own, component, pairs = np.arange(len(leader)), links.answers.component, links.candidates
    follows, alone = own != leader, np.bincount(leader)[leader] == 1
    probability = np.where(follows, links.probability(own, leader), 0.0)
    np.maximum.at(probability, leader[follows], probability[follows])
    best = np.zeros(len(leader))
    for end in ("first", "second"):
        np.maximum.at(best, pairs[end], pairs["probability"])
    reviewed = (component == component[leader]) & (np.bincount(component)[component] > 1)
    return np.where(alone, 1 - best, probability), np.select([alone, reviewed], [ALONE, REVIEWED], PROPOSED)
