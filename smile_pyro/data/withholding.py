"""Hide part of what a dataset knows, so that a fit can be scored against it."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError
from smile_pyro.formats.files import atomic_write, check_writable
from smile_pyro.formats.readers import read_table

__all__ = ["Answers", "read_answers", "withhold", "write_answers"]

_COLUMNS = {
    "clusters": ["code", "cluster", "kind"],
    "similar": ["code1", "code2", "label"],
    "related": ["code1", "code2", "label"],
}
_CHOICES = {"kind": ["known", "new"], "label": ["0", "1"]}


@dataclass(frozen=True)
class Answers:
    """Withheld truth. Any table may be empty.

    Attributes
    ----------
    clusters : DataFrame
        Indexed by code. ``cluster`` is the true one; ``kind`` is ``"known"`` if that cluster still has an
        anchor and ``"new"`` if it was withheld whole.
    similar, related : DataFrame
        ``code1, code2, label``.
    """

    clusters: pd.DataFrame
    similar: pd.DataFrame
    related: pd.DataFrame


def withhold(
    data: Dataset,
    *,
    cluster_share: float = 0.2,
    code_share: float = 0.25,
    pair_share: float = 0.2,
    seed: int = 0,
) -> tuple[Dataset, Answers]:
    """Hide whole clusters and single codes from the anchors, with everything that could give them away.

    A withheld code keeps its embeddings, description and category. Its similar and related pairs become
    answers. Its prior rows and candidates are removed, as are prior rows that name a withheld cluster.

    Parameters
    ----------
    data
        The dataset to split. It does not change.
    cluster_share
        The share of the anchored clusters to withhold whole.
    code_share
        The chance that a code of another cluster is withheld. Each of those clusters keeps an anchor.
    pair_share
        The share of pairs to withhold from a dataset that has no anchors.
    seed
        One seed gives one split.

    Returns
    -------
    Dataset
        What is left to fit.
    Answers
        What was hidden. A table of pairs with no negatives gives answers with no negatives.
    """
    shares = {"cluster_share": cluster_share, "code_share": code_share, "pair_share": pair_share}
    for name, share in shares.items():
        if not 0 <= share <= 1:
            raise InputError(f"{name} must lie between 0 and 1, not {share}.")
    anchors, pairs = data.anchors, {"similar": data.similar, "related": data.related}
    if anchors.empty and data.similar.empty and data.related.empty:
        raise InputError(
            "There is nothing to withhold. Give the dataset anchors, or similar or related pairs."
        )

    rng = np.random.default_rng(seed)
    labels, names = pd.factorize(anchors, sort=True)
    new = _choose(len(names), cluster_share, rng)
    # The code with the highest draw in its cluster stays, whatever that draw is.
    draw = pd.Series(rng.random(len(anchors)))
    hidden = new[labels] | ((draw < code_share) & (draw < draw.groupby(labels).transform("max"))).to_numpy()
    clusters = anchors.to_frame("cluster").assign(kind=np.where(new[labels], "new", "known"))[hidden]

    def touches(table: pd.DataFrame) -> np.ndarray:
        return (table["code1"].isin(clusters.index) | table["code2"].isin(clusters.index)).to_numpy()

    held = {
        name: _choose_pairs(table, data.codes, pair_share, rng) if anchors.empty else touches(table)
        for name, table in pairs.items()
    }
    training = data.replace(
        anchors=anchors[~hidden],
        prior=data.prior[~data.prior["code"].isin(clusters.index) & ~data.prior["cluster"].isin(names[new])],
        candidates=data.candidates[~touches(data.candidates)],
        **{name: table[~held[name]] for name, table in pairs.items()},
    )
    answers = {name: table[held[name]].reset_index(drop=True) for name, table in pairs.items()}
    return training, Answers(clusters, **answers)


def _choose(count: int, share: float, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(count) < round(share * count)


def _choose_pairs(table: pd.DataFrame, codes: pd.Index, share: float, rng: np.random.Generator) -> np.ndarray:
    """Mask of rows. A pair listed under several relations falls on one side."""
    low, high = np.sort([codes.get_indexer(table[end]) for end in ("code1", "code2")], axis=0)
    pair, distinct = pd.factorize(low * len(codes) + high)
    return _choose(len(distinct), share, rng)[pair]


def read_answers(folder: str | os.PathLike[str]) -> Answers:
    """Read ``answers/{clusters,similar,related}.csv`` from a study folder. At least one must exist."""
    paths = _paths(folder)
    if not any(path.exists() for path in paths.values()):
        raise InputError(
            f"{folder} has no answers/clusters.csv, similar.csv or related.csv. Give a study folder that "
            "has one, or make answers with withhold()."
        )
    tables = {}
    for name, path in paths.items():
        table = read_table(path) if path.exists() else pd.DataFrame(columns=_COLUMNS[name], dtype=str)
        for column in _COLUMNS[name]:
            if column not in table:
                raise InputError(f"{path} has no column {column!r}. It needs {', '.join(_COLUMNS[name])}.")
            choices = _CHOICES.get(column)
            bad = np.flatnonzero(~table[column].isin(choices) if choices else table[column] == "")
            if len(bad):
                raise InputError(
                    f"{path}: {column} is {table[column].iloc[bad[0]]!r} in data row {bad[0] + 1}. "
                    f"Give {' or '.join(choices) if choices else 'a name'}."
                )
        table = table.reset_index(drop=True)
        tables[name] = table.set_index("code") if name == "clusters" else table.astype({"label": np.int64})
    codes = tables["clusters"].index
    if codes.has_duplicates:
        raise InputError(f"{paths['clusters']} lists {codes[codes.duplicated()][0]!r} twice. Keep one row.")
    return Answers(**tables)


def write_answers(answers: Answers, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the tables that are not empty to ``answers/`` in a study folder.

    With ``overwrite``, earlier answers are replaced as a whole: the file of an empty table is removed.
    """
    paths = _paths(folder)
    for path in paths.values():
        check_writable(path, overwrite=overwrite)
    for name, path in paths.items():
        table = getattr(answers, name)
        if table.empty:
            path.unlink(missing_ok=True)
        else:
            with atomic_write(path, overwrite=overwrite) as temporary:
                table.to_csv(temporary, index=name == "clusters")


def _paths(folder: str | os.PathLike[str]) -> dict[str, Path]:
    return {name: Path(folder).expanduser() / "answers" / f"{name}.csv" for name in _COLUMNS}
