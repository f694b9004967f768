"""Build labelled pairs from an ontology, from embeddings or at random, as in section 5 of the paper."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.preprocessing import normalize

from smile_pyro.data.checks.tables import pair_positions
from smile_pyro.errors import InputError
from smile_pyro.formats.readers import read_table

__all__ = ["hard_negatives", "hierarchy_pairs", "random_negatives"]

_CELLS_AT_ONCE = 2**22


def hierarchy_pairs(
    parents: Any, codes: Iterable[str] | None = None, *, per_code: int | None = None, seed: int = 0
) -> pd.DataFrame:
    """Label similar pairs and hard negatives by the paper's cousin rules.

    Two codes are similar if they are first cousins, or one's parent is the other's grandparent. They are a
    hard negative if they are second cousins, or one's great-grandparent is the other's parent or grandparent.
    The closest relation counts. Siblings get no label, since they make one cluster, and a code is never a
    negative of its own ancestor.

    Parameters
    ----------
    parents
        A table or file ``child, parent``, or a Series from child to parent. A child may have several parents.
    codes
        The codes to pair, such as ``data.codes``. By default, the leaves of the hierarchy.
    per_code
        Draw at most this many partners of each label for each code, by `seed`. By default all pairs are
        returned, and their number grows with the square of a branch's size.

    Returns
    -------
    DataFrame
        ``code1, code2, label``, each pair once.
    """
    if per_code is not None:
        _check_count(per_code, "per_code")
    nodes, step = read_hierarchy(parents)
    wanted = nodes[step.sum(axis=0) == 0] if codes is None else _as_codes(codes)
    wanted = wanted[wanted.isin(nodes)]
    if wanted.empty:
        raise InputError(f"None of the codes is in parents, which has names such as {nodes[0]!r}. Use those.")
    own = nodes.get_indexer(wanted)
    parent = step[own]
    grandparent = parent @ step
    great = grandparent @ step
    lineage, level = parent, grandparent
    while level.nnz:
        lineage, level = lineage + level, level @ step
    lineage = lineage[:, own]
    lineage = (lineage + lineage.T).tocsr()

    rng, found = np.random.default_rng(seed), []
    for rows in _row_blocks(len(wanted)):
        siblings = parent[rows] @ parent.T
        close = grandparent[rows] @ (parent + grandparent).T + parent[rows] @ grandparent.T
        distant = great[rows] @ (parent + grandparent + great).T + (parent + grandparent)[rows] @ great.T
        for label, chosen in ((1, close > siblings), (0, distant > (close + siblings + lineage[rows]))):
            first, second = chosen.tocsr().nonzero()
            if per_code is not None:
                order = np.lexsort((rng.random(len(first)), first))
                kept = order[np.arange(len(first)) - np.searchsorted(first, first) < per_code]
                first, second = first[kept], second[kept]
            found.append(_pair_table(wanted, rows[first], second, label))
    return pd.concat(found).drop_duplicates(ignore_index=True)


def hard_negatives(
    embeddings: pd.DataFrame, pairs: Any, *, clusters: pd.Series | None = None, per_code: int = 5
) -> pd.DataFrame:
    """Pair each code with the codes of highest cosine that are not known to go with it.

    These are negatives only as far as `pairs` and `clusters` are complete: an unlisted synonym is the first
    to be picked. Pass the rows of anchored codes alone to be safe from that.

    Parameters
    ----------
    embeddings : DataFrame, codes x width
        The codes to pair.
    pairs
        A table or file ``code1, code2`` of pairs to avoid, whatever their label.
    clusters
        Code to cluster, such as ``data.anchors``. Codes of one cluster are not paired.
    per_code
        The number of partners that each code picks.

    Returns
    -------
    DataFrame
        ``code1, code2, label``, each pair once, with label 0.
    """
    _check_count(per_code, "per_code")
    if not isinstance(embeddings, pd.DataFrame) or not np.isfinite(embeddings.to_numpy()).all():
        raise InputError("embeddings must be a DataFrame of finite numbers, indexed by code.")
    codes, vectors = _as_codes(embeddings.index), normalize(embeddings.to_numpy(np.float32))
    known = _known_pairs(codes, pairs)
    group = np.full(len(codes), -1) if clusters is None else pd.factorize(clusters.reindex(codes))[0]
    group = np.where(group < 0, len(codes) + np.arange(len(codes)), group)
    found, count = [], min(per_code, len(codes))
    for rows in _row_blocks(len(codes)):
        distance = -vectors[rows] @ vectors.T
        distance[known[rows].toarray() | (group[rows, None] == group)] = np.inf
        nearest = np.argpartition(distance, count - 1, axis=1)[:, :count]
        first, place = np.nonzero(np.isfinite(np.take_along_axis(distance, nearest, axis=1)))
        found.append(_pair_table(codes, rows[first], nearest[first, place], 0))
    return pd.concat(found).drop_duplicates(ignore_index=True)


def random_negatives(codes: Iterable[str], pairs: Any, count: int, *, seed: int = 0) -> pd.DataFrame:
    """Draw `count` distinct pairs of `codes` uniformly from those that `pairs` does not list.

    The paper's AUC sets known pairs against such random ones.

    Returns
    -------
    DataFrame
        ``code1, code2, label``, with label 0.
    """
    _check_count(count, "count")
    names = _as_codes(codes)
    # The pair low < high has the number starts[high] + low.
    starts = np.arange(len(names), dtype=np.int64).cumsum() - np.arange(len(names))
    high, low = sparse.tril(_known_pairs(names, pairs), k=-1).nonzero()
    taken = np.sort(starts[high] + low)
    free = len(names) * (len(names) - 1) // 2 - len(taken)
    if count > free:
        raise InputError(f"count is {count:,}, but only {free:,} pairs are unlisted. Ask for fewer.")
    drawn = np.random.default_rng(seed).choice(free, count, replace=False)
    drawn += np.searchsorted(taken - np.arange(len(taken)), drawn, side="right")
    high = np.searchsorted(starts, drawn, side="right") - 1
    return _pair_table(names, drawn - starts[high], high, 0)


def read_hierarchy(parents: Any) -> tuple[pd.Index, sparse.csr_array]:
    """The names in a ``child, parent`` table, and the boolean matrix that leads from each to its parents."""
    if isinstance(parents, pd.Series):
        parents = pd.DataFrame({"child": parents.index, "parent": parents.to_numpy()})
    table = parents if isinstance(parents, pd.DataFrame) else read_table(parents)
    if not {"child", "parent"} <= set(table):
        raise InputError(f"parents needs the columns child and parent, but has {list(table)}.")
    table = table.loc[table["parent"].notna() & (table["parent"] != ""), ["child", "parent"]]  # Not a root.
    if table.empty:
        raise InputError("parents names no parent. Give one row for each child and each of its parents.")
    if any(table[end].dtype.kind == "f" for end in table) or (table["child"].fillna("") == "").any():
        raise InputError("parents has blank children or decimal codes. Read codes as text, with dtype=str.")
    ends, nodes = pd.factorize(pd.concat([table["child"].astype(str), table["parent"].astype(str)]))
    entries = (np.ones(len(table), dtype=bool), tuple(ends.reshape(2, -1)))
    step = sparse.csr_array(entries, shape=(len(nodes), len(nodes)))
    component = connected_components(step, connection="strong")[1]
    circular = (np.bincount(component)[component] > 1) | step.diagonal()
    if circular.any():
        raise InputError(f"parents makes {nodes[circular][0]!r} its own ancestor. Remove a row of that loop.")
    return nodes, step


def _as_codes(codes: Iterable[str]) -> pd.Index:
    names = pd.Index(list(codes)).astype(str)
    if names.has_duplicates:
        raise InputError(f"The code {names[names.duplicated()][0]!r} is given twice. Give each code once.")
    return names


def _check_count(value: int, argument: str) -> None:
    if not (isinstance(value, Integral) and value >= 1):
        raise InputError(f"{argument} must be a positive integer, not {value!r}.")


def _known_pairs(codes: pd.Index, pairs: Any) -> sparse.csr_array:
    """A symmetric boolean matrix. Pairs that reach beyond `codes` cannot be picked, so they do not matter."""
    table = pairs if isinstance(pairs, pd.DataFrame) else read_table(pairs)
    if not {"code1", "code2"} <= set(table):
        raise InputError(f"pairs needs the columns code1 and code2, but has {list(table)}.")
    ends = table[["code1", "code2"]].astype(str)
    within = (codes.get_indexer(ends["code1"]) >= 0) & (codes.get_indexer(ends["code2"]) >= 0)
    first, second = pair_positions(codes, ends[within], "pairs")
    known = sparse.csr_array((np.ones(len(first), dtype=bool), (first, second)), (len(codes), len(codes)))
    return (known + known.T).tocsr()


def _row_blocks(count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), min(count, 1 + count**2 // _CELLS_AT_ONCE))


def _pair_table(codes: pd.Index, first: np.ndarray, second: np.ndarray, label: int) -> pd.DataFrame:
    low, high = np.minimum(first, second), np.maximum(first, second)
    return pd.DataFrame({"code1": codes[low], "code2": codes[high], "label": label})
