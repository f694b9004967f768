import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from smile_pyro import InputError
from smile_pyro.data import supervision
from smile_pyro.data.supervision import hard_negatives, hierarchy_pairs, random_negatives


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(supervision, "_CELLS_AT_ONCE", 500)


def labels(table):
    found = {frozenset(row[:2]): row[2] for row in table.itertuples(index=False)}
    assert len(found) == len(table) and all(len(pair) == 2 for pair in found)
    return found


def tree(*leaves):
    """A name's parent is the name less its last letter."""
    names = sorted({leaf[:end] for leaf in leaves for end in range(2, len(leaf) + 1)})
    return pd.Series({name: name[:-1] for name in names})


def test_each_cousin_rule(tmp_path):
    parents = tree("raaa", "raab", "raba", "rac", "rbaa", "rbb", "rc", "saaa")
    parents.rename("parent").rename_axis("child").to_csv(tmp_path / "parents.csv")
    found = labels(hierarchy_pairs(tmp_path / "parents.csv"))
    of_one = {min(pair - {"raaa"}): label for pair, label in found.items() if "raaa" in pair}
    assert of_one == {"raba": 1, "rac": 1, "rbaa": 0, "rbb": 0, "rc": 0}


@pytest.mark.parametrize("seed", range(3))
def test_several_parents_and_inner_codes_match_a_pair_by_pair_reading(seed):
    rng = np.random.default_rng(seed)
    above = {str(i): {str(p) for p in rng.integers(0, i, 1 + (i % 5 == 0))} for i in range(1, 45)}

    @cache
    def up(code, steps):
        return {code} if steps == 0 else {p for c in up(code, steps - 1) for p in above.get(c, ())}

    expected = {}
    for a, b in itertools.combinations(above, 2):
        meet = {tuple(sorted((i, j))) for i in range(12) for j in range(12) if up(a, i) & up(b, j)}
        if (1, 1) in meet:
            continue
        if meet & {(2, 2), (1, 2)}:
            expected[frozenset((a, b))] = 1
        elif meet & {(3, 3), (1, 3), (2, 3)} and min(meet)[0] > 0:
            expected[frozenset((a, b))] = 0
    table = pd.DataFrame([(c, p) for c in above for p in sorted(above[c])], columns=["child", "parent"])
    assert labels(hierarchy_pairs(table, above)) == expected
    sample = labels(hierarchy_pairs(table, above, per_code=1, seed=seed))
    assert sample.items() <= expected.items() and len(sample) <= 2 * len(above)
    assert set().union(*sample) == set().union(*expected)


def test_a_shallow_hierarchy_has_no_pairs():
    assert hierarchy_pairs(tree("ra", "rb")).shape == (0, 3)


@pytest.mark.parametrize(
    ("parents", "codes", "message"),
    [
        (pd.Series({"a": "b", "b": "a"}), None, "own ancestor"),
        (pd.Series({"a": "a"}), None, "own ancestor"),
        (pd.Series({"a": ""}), None, "no parent"),
        (pd.Series({250.1: 250.0}), None, "decimal"),
        (pd.DataFrame({"code": ["a"], "parent": ["b"]}), None, "columns child and parent"),
        (tree("raa"), ["x"], "None of the codes"),
    ],
)
def test_bad_hierarchies(parents, codes, message):
    with pytest.raises(InputError, match=message):
        hierarchy_pairs(parents, codes)


@pytest.mark.parametrize("per_code", [2, 100])
def test_hard_negatives_are_the_nearest_allowed_codes(per_code):
    codes = [f"c{i}" for i in range(40)]
    vectors = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), codes)
    pairs = pd.DataFrame({"code1": [*codes[1::2], "elsewhere"], "code2": [*codes[::2], "c0"]})
    clusters = pd.Series({code: str(i % 3) for i, code in enumerate(codes[:30])})
    expected = {}
    for i, row in enumerate(cdist(vectors, vectors, "cosine")):
        allowed = [j for j in row.argsort() if i // 2 != j // 2 and (max(i, j) >= 30 or (i - j) % 3)]
        expected |= {frozenset((codes[i], codes[j])): 0 for j in allowed[:per_code]}
    assert labels(hard_negatives(vectors, pairs, clusters=clusters, per_code=per_code)) == expected


def test_random_negatives_can_reach_every_unlisted_pair_and_no_other():
    listed = pd.DataFrame(map(tuple, ["ba", "ab", "cf", "ef", "dd"]), columns=["code1", "code2"])
    free = {frozenset(pair) for pair in itertools.combinations("abcdef", 2)}
    free -= {frozenset(pair) for pair in ("ab", "cf", "ef")}
    assert labels(random_negatives(list("abcdef"), listed, 12)) == dict.fromkeys(free, 0)
    assert len(random_negatives(list("abcdef"), listed.iloc[:0], 15)) == 15
    with pytest.raises(InputError, match="only 12"):
        random_negatives(list("abcdef"), listed, 13)
