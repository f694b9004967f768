"""Checks that look at several tables of a dataset at once."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from smile_pyro.errors import InputError
from smile_pyro.formats.codes import MISSING, SPREADSHEET_ERROR, near_misses, note_reformatted, positions
from smile_pyro.formats.origin import Origin, count, examples, quote

__all__ = [
    "check_categories",
    "check_linked",
    "check_unmatched",
    "note_mistyped_clusters",
    "note_odd_names",
    "reconcile_prior",
]

_PLACEHOLDERS = [*MISSING, "-", "-1", "?", "unknown", "unmapped"]


def reconcile_prior(prior: pd.DataFrame, anchors: pd.Series, notes: list[str]) -> pd.DataFrame:
    """Drop the prior of anchored codes, and refuse one that rules its anchor out or favours another."""
    found = positions(anchors.index, prior["code"])
    if not (found >= 0).any():
        return prior
    rows, anchor = prior[found >= 0], found[found >= 0]
    probability = rows["probability"].to_numpy()
    agrees = rows["cluster"].to_numpy() == anchors.iloc[anchor].to_numpy()
    elsewhere = np.bincount(anchor, probability * ~agrees)[anchor]
    against = np.where(agrees, probability == 0, (probability > 0.5) | (elsewhere > 1 - 1e-6))
    origin = Origin("prior", notes)
    if against.any():
        code, cluster, share = rows[against].iloc[0]
        raise origin.error(
            f"it contradicts the anchors. The code {quote(code)} is anchored to {quote(anchors[code])}, but "
            f"has the probability {share:.3g} for {quote(cluster)}. Remove the code from one of the tables."
        )
    if len(overruled := rows["code"][elsewhere > 0].unique()):
        origin.note(
            f"set aside the rows of {count(len(overruled), 'anchored code')} ({examples(overruled)}). "
            "An anchor is certain."
        )
    return prior[found < 0].reset_index(drop=True)


def check_categories(categories: pd.Series, anchors: pd.Series, prior: pd.DataFrame) -> None:
    """Refuse a cluster that the anchors or the prior give codes of two categories."""
    if categories.nunique() < 2:
        return
    possible = prior.loc[prior["probability"] > 0, ["code", "cluster"]]
    members = pd.concat([anchors.reset_index(), possible], ignore_index=True)
    category = pd.factorize(categories)[0][positions(categories.index, members["code"])]
    cluster = pd.factorize(members["cluster"])[0]
    first = np.unique(cluster, return_index=True)[1][cluster]
    if len(clash := np.flatnonzero(category != category[first])):
        row = clash[0]
        one, other = (
            f"{quote(code)} ({categories[code] or 'no category'})"
            for code in members["code"][[first[row], row]]
        )
        raise Origin("anchors" if row < len(anchors) else "prior").error(
            f"the cluster {quote(members['cluster'][row])} holds {one} and {other}, but no cluster may span "
            "categories. Split the cluster, or give its codes one category in features."
        )


def note_odd_names(names: pd.Index, earlier: pd.Index, kind: str, origin: Origin) -> None:
    """Note distinct names, other than `earlier` ones, that look like a missing value or like each other."""
    fresh = positions(earlier, names) < 0
    if not fresh.any():
        return
    note_reformatted(names[fresh], f"{kind} name", origin)
    loose = names.str.strip().str.lower()
    if len(odd := names[fresh & (loose.isin(_PLACEHOLDERS) | loose.str.match(SPREADSHEET_ERROR))]):
        origin.note(
            f"a name looks like a missing value: {quote(odd[0])} is taken as the name of a {kind}. If it "
            "means none, leave it blank."
        )
    if len(twins := loose[fresh & loose.duplicated(keep=False)]):
        origin.note(
            f"{kind} names that look alike are kept apart: {examples(names[loose == twins[0]])} differ only "
            "by case or spaces. If they are the same, spell them alike."
        )


def note_mistyped_clusters(prior: pd.DataFrame, anchors: pd.Series, notes: list[str]) -> None:
    """Note a cluster that only the prior names, if it is an anchored one's name as a spreadsheet saves it."""

    def loosen(names: pd.Index) -> pd.Index:
        return names.str.replace(r"^0+(?=\d)|(?<=\d)\.0*$|(\.\d*[1-9])0+$", r"\1", regex=True)

    anchored = pd.Index(anchors.unique(), dtype=str)
    others = pd.Index(prior["cluster"].unique(), dtype=str).difference(anchored)
    if len(alike := others[loosen(others).isin(loosen(anchored))]):
        meant = anchored[loosen(anchored) == loosen(alike)[0]][0]
        Origin("prior", notes).note(
            f"a cluster with no anchor is taken as a cluster of its own ({quote(alike[0])}). If it is "
            f"{quote(meant)}, spell it so."
        )


def check_linked(
    codes: pd.Index, sources: Mapping[str, pd.DataFrame], anchors: pd.Series, pairs: Sequence[pd.DataFrame]
) -> None:
    """Refuse sources that fall into groups with no code, anchored cluster or pair between them."""
    held = {name: positions(codes, table.index) for name, table in sources.items()}
    home = np.empty(len(codes), dtype=np.int64)  # one source that holds each code
    for number, rows in enumerate(held.values()):
        home[rows] = number
    linked = np.zeros((len(sources), len(sources)), dtype=bool)
    for number, rows in enumerate(held.values()):
        linked[number, home[rows]] = True
    if connected_components(linked, directed=False)[0] == 1:
        return
    members, cluster = home[positions(codes, anchors.index)], pd.factorize(anchors)[0]
    linked[members, members[np.unique(cluster, return_index=True)[1][cluster]]] = True
    for table in pairs:
        linked[home[positions(codes, table["code1"])], home[positions(codes, table["code2"])]] = True
    number, group = connected_components(linked, directed=False)
    if number > 1:
        names = np.array(list(sources), dtype=object)
        groups = " and ".join(f"[{examples(names[group == which], 10)}]" for which in range(number))
        raise InputError(
            f"Nothing links the sources {groups}: they share no code, no anchored cluster and no positive "
            "pair, so they cannot be aligned. Add anchors or pairs across them, or a source that covers "
            f"both, such as embed_text of the descriptions. {near_misses(codes, held)}".strip()
        )


def check_varied(name: str, source: pd.DataFrame) -> None:
    """Refuse a source whose codes all have one vector. Any other is passed within its first rows."""
    vectors = source.to_numpy()
    blocks = (vectors[start : start + 1024] for start in range(0, len(vectors), 1024))
    if len(vectors) > 1 and all((block == vectors[0]).all() for block in blocks):
        raise InputError(
            f"source {name!r}: all its {len(vectors):,} vectors are identical, so it tells no code from "
            "another. Check how it was made, or leave it out."
        )


def check_unmatched(unmatched: pd.DataFrame, anchors: pd.Series) -> None:
    """Refuse a code that is both anchored and known to have no match."""
    if len(both := unmatched["code"][unmatched["code"].isin(anchors.index)]):
        raise InputError(
            f"anchors and unmatched both list {count(len(both), 'code')} ({examples(both.array)}). Keep each "
            "in one of the two."
        )
