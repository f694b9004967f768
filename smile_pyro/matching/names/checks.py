"""The conflicts of proposed mappings, and whether a person must look at them."""

from collections import Counter
from collections.abc import Iterable

import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.matching.names.conflicts import Comparison, compare_with_concept
from smile_pyro.matching.names.tokens import split_words

_MOST_ANCHORS = 5_000
_LEAST_CONFLICTS, _LEAST_SHARE = 3, 0.25


def find_conflicts(data: Dataset, pairs: pd.DataFrame) -> pd.DataFrame:
    """Compare the details of some codes' names with those of their concepts.

    A conflict needs review unless the study's anchors show that its kind does not matter. They do if at least
    three of them have such a conflict, and these are a quarter of those whose names both state such a detail.

    Parameters
    ----------
    data : Dataset
    pairs : DataFrame
        ``code`` and ``cluster``. A cluster that is no concept of the study's vocabulary has no conflicts.

    Returns
    -------
    DataFrame
        With the index of ``pairs``: the ``conflicts`` in plain words, such as "5 mg against 0.5 mg", with the
        code's side first, and whether the pair ``needs_review``.
    """
    if data.vocabulary is None:
        return pd.DataFrame({"conflicts": "", "needs_review": False}, pairs.index)
    found = [each.conflicts for each in _compare(data, pairs)]
    harmless = _harmless_to_anchors(data) if any(found) else set()
    words = ["; ".join(map(str, conflicts)) for conflicts in found]
    doubtful = [any(each.kind not in harmless for each in conflicts) for conflicts in found]
    table = pd.DataFrame({"conflicts": words, "needs_review": doubtful}, pairs.index)
    return table.astype({"conflicts": str, "needs_review": bool})


def _harmless_to_anchors(data: Dataset) -> set[str]:
    anchors = data.anchors.sort_index().rename("cluster").rename_axis("code").reset_index()
    anchors["description"] = data.features["description"][anchors["code"]].to_numpy()
    anchors = anchors.drop_duplicates(["description", "cluster"])
    return harmless_kinds(_compare(data, anchors.sample(min(len(anchors), _MOST_ANCHORS), random_state=0)))


def harmless_kinds(reviewed: Iterable[Comparison]) -> set[str]:
    """The kinds of conflict that are common among pairs of names that people have said are the same."""
    stated: Counter[str] = Counter()
    conflicting: Counter[str] = Counter()
    for found in reviewed:
        stated.update({each.kind for each in found.agreements + found.conflicts})
        conflicting.update({each.kind for each in found.conflicts})
    return {
        kind
        for kind, number in conflicting.items()
        if number >= max(_LEAST_CONFLICTS, _LEAST_SHARE * stated[kind])
    }


def _compare(data: Dataset, pairs: pd.DataFrame) -> list[Comparison]:
    """Compare each code with the name of its concept that has most nearly the same words."""
    names: dict[str, list[str]] = {}
    assert data.vocabulary is not None
    rows = data.vocabulary.names[data.vocabulary.names["concept"].isin(set(pairs["cluster"]))]
    for concept, name in zip(rows["concept"], rows["name"], strict=True):
        names.setdefault(concept, []).append(name)
    codes = data.features.reindex(index=pairs["code"], columns=["description", "unit"]).astype(object)
    compared = []
    for (code, text, unit), concept in zip(codes.fillna("").itertuples(), pairs["cluster"], strict=True):
        if concept not in names:
            compared.append(Comparison((), (), (), ()))
            continue
        text = text or code
        words = set(split_words(text))
        nearest = min(
            names[concept], key=lambda name: (name != text, -_overlap(words, set(split_words(name))))
        )
        compared.append(compare_with_concept(text, str(unit), nearest, names[concept][0]))
    return compared


def _overlap(one: set[str], other: set[str]) -> float:
    return len(one & other) / max(len(one | other), 1)
