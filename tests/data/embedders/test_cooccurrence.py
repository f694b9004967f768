import re

import numpy as np
import pandas as pd
import pytest

from smile_pyro import InputError, InputWarning, embed_cooccurrence


@pytest.fixture(scope="module")
def records():
    """Visits that draw mostly from one of three groups of five codes."""
    rng = np.random.default_rng(0)
    chance = np.where(rng.integers(3, size=(400, 1)) == np.arange(15) // 5, 0.5, 0.04)
    record, code = np.nonzero(rng.random(chance.shape) < chance)
    return pd.DataFrame({"record": record, "code": [f"{number:03}" for number in code]})


def count_pairs(records):
    pairs = records.merge(records, on="record", suffixes=("1", "2"))
    return pairs.groupby(["code1", "code2"]).size().reset_index(name="count")


def assert_same_cosines(first, second):
    pd.testing.assert_frame_equal(first @ first.T, second @ second.T, atol=1e-4)


@pytest.mark.parametrize("width", [3, 200])
def test_equals_the_dense_formula(records, width):
    counts = count_pairs(records).pivot(index="code1", columns="code2", values="count").fillna(0).to_numpy()
    share = counts * (1 - np.eye(15))
    share /= share.sum()
    left, values, _ = np.linalg.svd(np.log(np.maximum(share / np.outer(share.sum(0), share.sum(1)), 1)))
    expected = (left * np.sqrt(values))[:, :width]
    expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    found = embed_cooccurrence(records, width=width)
    assert found.shape == (15, min(width, 15))
    np.testing.assert_allclose(found @ found.T, expected @ expected.T, atol=1e-4)


def test_every_form_of_input_agrees(records, tmp_path):
    square = count_pairs(records)
    triangle = square[square.code1 < square.code2]
    split = pd.concat(
        [
            triangle.assign(count=triangle["count"] * 0.25),
            square[square.code1 > square.code2].eval("count = count * 0.75"),
        ]
    )
    records.to_csv(tmp_path / "records.csv", index=False)
    for given in (square, triangle, split, pd.concat([records, records[:300]]), tmp_path / "records.csv"):
        assert_same_cosines(embed_cooccurrence(given, width=3), embed_cooccurrence(records, width=3))


def test_rare_codes_are_left_out_with_a_warning(records):
    more = pd.concat([records, pd.DataFrame({"record": [0, 1, 2, 3, 3], "code": "rare"})])
    with pytest.warns(InputWarning, match="1 of 16 codes.*min_count=5.*'rare'"):
        assert_same_cosines(embed_cooccurrence(more, width=3), embed_cooccurrence(records, width=3))
    assert "rare" in embed_cooccurrence(more, width=3, min_count=4).index


def test_a_symmetric_table_does_not_count_twice(records):
    rare = pd.DataFrame({"code1": ["rare", "000"], "code2": ["000", "rare"], "count": 3})
    with pytest.warns(InputWarning, match="'rare'"):
        assert len(embed_cooccurrence(pd.concat([count_pairs(records), rare]))) == 15


def test_a_code_that_is_always_alone_gets_no_made_up_vector(records):
    alone = pd.DataFrame({"record": range(1000, 1010), "code": "alone"})
    with pytest.warns(InputWarning, match="not associated.*'alone'"):
        assert len(embed_cooccurrence(pd.concat([records, alone]))) == 15


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"visit": [1], "code": ["a"]}, "record and code"),
        ({"record": [1, 1], "code": ["a", None]}, "code is blank in data row 2"),
        ({"record": [1, 1], "code": [250.1, 8.0]}, "dtype=str"),
        ({"record": [1, 1], "code": ["a", "b"]}, "Lower min_count"),
        ({"code1": ["a"], "code2": ["b"], "count": ["<10"]}, "'<10' in data row 1"),
        ({"code1": ["a"], "code2": ["b"], "count": [-1]}, "not negative"),
    ],
)
def test_bad_input(table, message):
    with pytest.raises(InputError, match=message):
        embed_cooccurrence(pd.DataFrame(table))


@pytest.mark.parametrize("row", ["7,", "7,  ", ",001", "7,\\N"])
def test_a_row_with_a_blank_is_set_aside(records, row, tmp_path):
    (path := tmp_path / "records.csv").write_text(records.to_csv(index=False) + row)
    with pytest.warns(InputWarning, match="set aside 1 row"):
        assert_same_cosines(embed_cooccurrence(path, width=3), embed_cooccurrence(records, width=3))


@pytest.mark.parametrize("code", ["001 ", "\xa0001", "NA", "null"])
def test_an_odd_code_is_kept_and_named(records, code):
    more = pd.concat([records, records[records["code"] == "001"].assign(code=code)])
    with pytest.warns(InputWarning, match=re.escape(repr(code))):
        assert code in embed_cooccurrence(more, width=3).index
