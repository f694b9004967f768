import pickle

import numpy as np
import pandas as pd
import pytest

from smile_pyro import Dataset, InputError, InputWarning
from smile_pyro.data.checks.tables import pair_positions

pytestmark = pytest.mark.filterwarnings("error::smile_pyro.errors.InputWarning")

HEADERS = {"features": "code category", "anchors": "code cluster", "prior": "code cluster probability"}


def source(codes, width=3):
    codes = list(codes)
    return pd.DataFrame(np.random.default_rng(0).normal(size=(len(codes), width)).astype("f4"), index=codes)


def frames(**tables):
    """Turn lists of rows into the tables of those names."""
    return {
        name: pd.DataFrame(
            list(map(tuple, rows)),
            columns=HEADERS.get(name, "code1 code2 label relation").split()[: len(rows[0])],
        )
        for name, rows in tables.items()
    }


def build(**tables):
    return Dataset({"left": source("ABC"), "right": source("CDE", 2)}, **frames(**tables))


def rows(table):
    return list(table.itertuples(index=False, name=None))


def test_tables_are_aligned_by_code():
    data = Dataset(
        {"left": source("ABC"), "right": source("DC", 2).reset_index(names="Code")},
        features=pd.DataFrame({" Description": ["dee", None]}, index=["D", "B"]),
        anchors=pd.Series({"C": 7, "A": 8}),
        related=pd.DataFrame({"CODE_2": ["A"], "code 1": ["D"], "comment": ["x"]}),
    )
    assert list(data.codes) == list(data.features.index) == ["D", "B", "A", "C"]
    assert rows(data.features) == [("dee", ""), ("", ""), ("", ""), ("", "")]
    assert data.anchors.to_dict() == {"C": "7", "A": "8"}
    assert data.related.to_dict("list") == {"code1": ["D"], "code2": ["A"], "label": [1]}
    np.testing.assert_array_equal(data.sources["right"].loc[["D", "C"]], source("DC", 2))
    assert (data.similar.shape, data.prior.shape, data.candidates.shape, data.notes) == (
        (0, 3),
        (0, 3),
        (0, 2),
        [],
    )
    assert pickle.loads(pickle.dumps(data)).summary() == data.summary()  # as parallel searches send it


def test_clean_sources_are_neither_copied_nor_changed():
    table = source([10, 20])
    data = Dataset({"site": table})
    assert list(data.codes) == ["10", "20"] and list(table.index) == [10, 20]
    assert np.shares_memory(data.sources["site"].to_numpy(), table.to_numpy())
    assert data.replace(anchors=pd.Series({10: "x"})).sources["site"] is data.sources["site"]


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        ({}, "at least one"),
        (source("AB"), "must be a dict"),
        ({1: source("AB")}, "name 1"),
        ({"a": np.ones((2, 2))}, "'a' is of type ndarray"),
        ({"a": source("")}, "no vectors"),
        ({"a": source([250.1, 250.2])}, "float.*dtype=str"),
        ({"a": source(["A", 250.1])}, "row 2.*float"),
        ({"a": source(["A", None])}, "row 2.*missing.*keep_default_na"),
        ({"a": source(["A", " "])}, "row 2.*missing"),
        ({"a": source([b"A"])}, "bytes"),
        ({"a": source("ABA")}, "row 3.*'A' is a duplicate.*row 1"),
        ({"a": source("AB").assign(x=[1, np.nan])}, "'B' is missing"),
        ({"a": source("AB").assign(x=pd.array([1, None]))}, "'B' is missing"),
        ({"a": source("AB").assign(x=[np.inf, 1])}, "'A' is infinite"),
        ({"a": source("AB").assign(name="flu")}, "'name' does not hold numbers"),
    ],
)
def test_bad_sources(sources, cause):
    with pytest.raises(InputError, match=cause):
        Dataset(sources)


def test_zero_and_nan_rows_mean_that_the_source_lacks_the_code():
    table = source("ABCD").mul([1, 0, np.nan, 1e-30], axis=0).astype("f4")
    with pytest.warns(InputWarning, match="2 rows.*'B', 'C'"):
        data = Dataset({"a": table, "b": source("AB")})
    assert list(data.sources["a"].index) == ["A", "D"]
    assert list(data.codes) == ["A", "D", "B"]


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"anchors": ["Ax", "By", "Az"]}, "anchors, row 3.*'A' has the cluster 'z' here and 'x' in row 1"),
        ({"anchors": [(250.1, "x")]}, "code 250.1 is a float"),
        ({"anchors": [("A", 250.1)]}, "cluster 250.1 is a float"),
        ({"anchors": ["A"]}, "no column 'cluster'"),
        ({"features": ["Ap", "Aq"]}, "features, row 2.*category 'q'"),
        ({"features": ["Ap", "Bq"], "anchors": ["Ax", "Bx"]}, r"anchors.*'x' holds 'A' \(p\) and 'B' \(q\)"),
        ({"features": ["Ap", "Bq"], "anchors": ["Ax"], "prior": [("B", "x", 0.1)]}, "prior.*span categories"),
        ({"features": ["Ap"], "anchors": ["Ax", "Bx"]}, r"'B' \(no category\)"),
        ({"anchors": ["Ax"], "prior": [("A", "y", 0.9)]}, "contradicts.*'A' is anchored to 'x'"),
        ({"anchors": ["Ax"], "prior": [("A", "x", 0)]}, "contradicts"),
        ({"anchors": ["Ax"], "prior": [("A", "y", 0.5), ("A", "z", 0.5)]}, "contradicts"),
        ({"prior": [("A", "x", 0.7), ("A", "y", 0.4)]}, "'A' sum to 1.1"),
        ({"prior": [("A", "x", 0.2), ("A", "x", 0.4)]}, "contradictory"),
        ({"prior": [("A", "x", -0.1)]}, "from 0 to 1"),
        ({"prior": [("A", "x", np.nan)]}, "from 0 to 1"),
        ({"prior": [("A", "x", "high")]}, "'high'"),
        ({"similar": ["AB1", "AC1", "BA0"]}, "similar, row 3: contradictory.*'B', 'A'.*row 1"),
        ({"related": ["AB1", "AC2"]}, "related, row 2: the label is '2'"),
        ({"related": [("A", "B", 0.5)]}, "the label is 0.5"),
        ({"related": [("A", "B", None)]}, "the label is"),
        ({"candidates": [("A", None)]}, "code2 is missing"),
    ],
)
def test_bad_tables(tables, cause):
    with pytest.raises(InputError, match=cause):
        build(**tables)


@pytest.mark.parametrize("table", [[("A", "B")], {"A": "x"}, 3, np.ones((2, 2))])
@pytest.mark.parametrize("name", ["features", "anchors", "prior", "candidates", "similar", "related"])
def test_tables_of_the_wrong_type(name, table):
    with pytest.raises(InputError, match=f"{name} is of type.*DataFrame"):
        Dataset({"a": source("AB")}, **{name: table})


@pytest.mark.parametrize(
    ("name", "given", "kept", "note"),
    [
        ("similar", ["AB1", "BA1", "AB1", "AC0"], [("A", "B", 1), ("A", "C", 0)], "2 repeated or reversed"),
        ("similar", ["AB", "AA"], [("A", "B", 1)], "1 pair of a code with itself"),
        ("similar", ["AB0"], [("A", "B", 0)], "every label is 0"),
        ("related", ["AB", "AX", "YX"], [("A", "B", 1)], "2 of 3 rows.*2 unknown codes"),
        ("related", ["AB1p", "BA0q", "BA1p"], [("A", "B", 1, "p"), ("B", "A", 0, "q")], "1 repeated"),
        ("candidates", ["AB0"], [("A", "B")], "taken as positive.*'label'"),
        ("anchors", ["Ax", "Zx"], [("A", "x")], "1 of 2 rows.*'Z'"),
        ("anchors", ["Ax", "Ax"], [("A", "x")], "1 repeated row"),
        ("anchors", ["Ax", ("B", None)], [("A", "x")], "1 row with no cluster"),
        ("anchors", ["Ax", "BX"], [("A", "x"), ("B", "X")], "'x', 'X' differ only by case"),
        ("anchors", [("A", "NA")], [("A", "NA")], "'NA' is taken as the name of a cluster"),
        ("prior", [("A", "x", 0.5), ("Z", "x", 1)], [("A", "x", 0.5)], "1 unknown code"),
        ("features", [(code, "p") for code in "ZABCDE"], [("", "p")] * 5, r"no source holds \('Z'\)"),
        ("features", ["Ap"], [("", "p")] + [("", "")] * 4, "no category is given for 4 codes"),
    ],
)
def test_what_is_set_aside_or_suspicious_is_reported_once(name, given, kept, note):
    with pytest.warns(InputWarning, match=f"{name}: .*{note}") as caught:
        data = build(**{name: given})
    table = getattr(data, name)
    assert (list(table.items()) if name == "anchors" else rows(table)) == kept
    assert data.notes == [str(warning.message) for warning in caught] and len(caught) == 1
    assert caught[0].filename == __file__
    assert data.notes[0] in data.summary()
    assert data.replace(**{name: table.copy()}).notes == data.subset(["A", "B"]).notes == data.notes


@pytest.mark.parametrize(
    "labels", [(1, 0), (1.0, 0.0), (True, False), ("TRUE", "FALSE"), (" Yes", "no"), ("1E+00", 0)]
)
def test_labels(labels):
    data = build(similar=[("A", "B", labels[0]), ("A", "C", labels[1])])
    assert list(data.similar["label"]) == [1, 0] and data.similar["label"].dtype == np.int64


def test_priors(tmp_path):
    (path := tmp_path / "prior.csv").write_text(
        "code;cluster;probability\nA;x;0,25\nA;y;50%\nB;x;0,5002\nB;y;0,5002"
    )
    assert list(build().replace(prior=path).prior["probability"]) == [0.25, 0.5, 0.5, 0.5]
    assert build(anchors=["Ax"], prior=[("A", "x", 1)]).prior.empty
    with pytest.warns(InputWarning, match="1 anchored code"):
        assert build(anchors=["Ax"], prior=[("A", "x", 0.7), ("A", "y", 0.3)]).prior.empty


def test_a_file_with_no_rows_is_reported(tmp_path):
    (path := tmp_path / "anchors.csv").write_text("code,cluster\n")
    with pytest.warns(InputWarning, match="no rows"):
        assert build().replace(anchors=path).anchors.empty


def test_an_error_in_a_file_names_its_line(tmp_path):
    (path := tmp_path / "pairs.csv").write_text("Pairs\n\ncode1,code2,label\nA,Z,no\nA,B,yes\n\nB,A,no\n")
    with pytest.raises(InputError, match=r"pairs\.csv\), line 7: contradictory.*line 5"):
        build().replace(similar=path)


@pytest.mark.parametrize(
    ("known", "written", "difference"),
    [
        ("E11.9", "e11.9", "case"),
        ("E11.9", "E11.9\xa0", "spaces"),
        ("E11.9", "E119", "dots"),
        ("042", 42, "leading zeros"),
        ("dx:042", "DX:42", "case and leading zeros"),
    ],
)
def test_near_misses_are_explained(known, written, difference):
    with pytest.warns(InputWarning, match=f"'{known}' only by {difference}\\."):
        assert Dataset({"a": source([known])}, anchors=pd.Series({written: "x"})).anchors.empty
    with pytest.warns(InputWarning, match=f"across sources.*only by {difference}\\."):
        data = Dataset({"a": source([known]), "b": source([written])})
    with pytest.raises(InputError, match=f"Nothing links.*only by {difference}\\."):
        data.check_linked()


def test_codes_that_one_source_tells_apart_are_no_near_miss():
    data = Dataset({"a": source(["042", "0042", "250.1"]), "b": source(["042", "250.10"])})
    assert len(data) == 4 and data.notes == []


@pytest.mark.parametrize(
    ("tables", "linked"),
    [
        ({}, False),
        ({"anchors": ["Ax", "Dy"]}, False),
        ({"similar": ["AB1", "AD0"]}, False),
        ({"anchors": ["Ax", "Dx"]}, True),
        ({"similar": ["DC"]}, True),
        ({"related": ["AE"]}, True),
        ({"candidates": ["BD"]}, True),
    ],
)
def test_linking(tables, linked):
    data = Dataset({"a": source("AB"), "b": source("BC"), "c": source("DE")}, **frames(**tables))
    assert ("Nothing links" not in data.summary()) == linked
    if not linked:
        with pytest.raises(InputError, match=r"\['a', 'b'\] and \['c'\]"):
            data.check_linked()


def test_replace_checks_what_depends_on_the_change():
    data = build(features=["Ap", "Bq", "Cq", "Dq", "Eq"], anchors=["Ax", "Dy"], similar=["AB", "AE"])
    assert data.replace(anchors=None).anchors.empty and len(data.anchors) == 2
    with pytest.raises(InputError, match="span categories"):
        data.replace(**frames(prior=[("B", "x", 0.5)]))
    with pytest.raises(InputError, match="no table 'anchor'"):
        data.replace(anchor=None)
    with pytest.warns(InputWarning, match="unknown code"):
        left = data.replace(sources={"left": data.sources["left"]})
    assert (list(left.codes), list(left.anchors), len(left.similar)) == (list("ABC"), ["x"], 1)
    assert list(left.features["category"]) == list("pqq") and data.notes == []


def test_subset():
    data = build(anchors=["Ax", "Dy"], prior=[("B", "x", 0.5), ("E", "x", 0.5)], similar=["AE", "AB"])
    part = data.subset(iter("BA"))
    assert list(part.codes) == list(part.sources["left"].index) == ["A", "B"]
    assert (list(part.sources), list(part.anchors)) == (["left"], ["x"])
    assert (rows(part.prior), rows(part.similar)) == ([("B", "x", 0.5)], [("A", "B", 1)])
    assert len(data) == 5 and len(data.sources) == 2
    for codes, cause in ((["a"], "only by case"), ([], "empty"), ("AB", "list of codes")):
        with pytest.raises(InputError, match=cause):
            data.subset(codes)


def test_summaries():
    data = build(anchors=["Ax", "Bx", "Dy"], similar=["AB1", "AC0"], related=["AB"])
    lines = [" ".join(line.split()) for line in data.summary().splitlines()]
    assert {"5 codes in 2 sources", "left 3 3 2 2", "right 3 2 2 1", "left 3 1", "right 1 3"} <= set(lines)
    assert "anchors 3 codes in 2 clusters of 1 to 2; 2 codes unanchored" in lines
    assert "similar 2 pairs: 1 positive, 1 negative" in lines
    assert repr(data) == "<Dataset: 5 codes in 2 sources ('left', 'right'); anchors=3; similar=2; related=1>"


def test_users_text_stays_text_in_summaries():
    with pytest.warns(InputWarning):
        data = Dataset(
            {"<i>": source("A"), "b": source("A")}, **frames(features=[("A", "<i>\x1b"), ("<i>", "p")])
        )
    assert "<i>" not in data._repr_html_() and data._repr_html_().count("&lt;i&gt;") == 5
    assert "\x1b" not in data.summary()


def test_pair_positions_keeps_every_row():
    codes = pd.Index(["A", "B", "7"])
    first, second = pair_positions(codes, frames(pairs=["BA", "AA", "BA", (7, "B")])["pairs"], "pairs")
    assert (list(first), list(second)) == ([1, 0, 1, 2], [0, 0, 0, 1])
    with pytest.raises(InputError, match=r"pairs, row 2: code2 names 1 unknown code \('b'\).*case"):
        pair_positions(codes, frames(pairs=["AB", "Ab"])["pairs"], "pairs")


@pytest.mark.parametrize(("anchored", "typed"), [("1.10", "1.1"), ("042", "42"), ("250.00", "250")])
def test_a_prior_cluster_that_lost_its_zeros_is_noted(anchored, typed):
    source = pd.DataFrame(np.eye(2), ["a", "b"])
    prior = pd.DataFrame({"code": ["b"], "cluster": [typed], "probability": [0.8]})
    with pytest.warns(InputWarning, match=f"If it is '{anchored}'"):
        Dataset({"one": source}, anchors=pd.Series({"a": anchored}), prior=prior)


def test_a_source_of_identical_vectors_cannot_be_fitted():
    with pytest.raises(InputError, match="source 's': all its 3 vectors are identical"):
        Dataset({"s": pd.DataFrame([[1.0, 2.0]] * 3, list("abc"))}).check_linked()
