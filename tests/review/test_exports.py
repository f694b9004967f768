"""Review sheets, SSSOM, OMOP and the report, on one small fit with awkward names."""

import csv
import json
import re
import sqlite3
from html.parser import HTMLParser
from urllib.parse import unquote

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import smile_pyro as smile
from smile_pyro import InputError, InputWarning
from smile_pyro.exports import apply_review, write_omop, write_report, write_review, write_sssom
from smile_pyro.formats.readers import read_table
from smile_pyro.formats.writers import write_table
from smile_pyro.review import report

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.InputWarning", "ignore:The fit did not converge")

MARKUP = "</script><img src=//x onerror=f()><!--"
CLUSTERS = ["3.1", "3.10", "=SUM(1)", "yes", f" {MARKUP}"]
OPEN = [
    "250.1",
    "250.10",
    "042",
    "NA",
    "=1+1",
    "-1",
    "'a",
    "a b ",
    "HP:1",
    "#N/A",
    'a,"b\n',
    "糖",
    MARKUP,
    "1E5",
]
AWKWARD = [*OPEN, "@x", "+", "%20", "code", "code:1", "'=A", "a\tb", "#1", "\ufeffA"]
CODES = st.text(st.characters(exclude_categories=["Cs", "Cc", "Cn"]), min_size=1, max_size=5).filter(
    str.strip
)
CONCEPTS = pd.DataFrame({"cluster": CLUSTERS, "concept_id": range(11, 16), "vocabulary_id": "SNOMED"})
MODEL = smile.SmileModel(rank=4, num_clusters=6, calibration=False)


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(0)
    codes = [*(f"a{number}" for number in range(20)), *OPEN]
    labels = np.r_[np.arange(20) % 5, np.arange(len(OPEN)) % 6]
    vectors = rng.normal(size=(6, 8))[labels] + 0.3 * rng.normal(size=(len(codes), 8))
    data = smile.Dataset(
        {f"${MARKUP}$": pd.DataFrame(vectors, codes)},
        features=pd.DataFrame({"code": codes, "description": [f"=about\t{code}\x07" for code in codes]}),
        anchors=pd.Series(np.take(CLUSTERS, labels[:20]), codes[:20]),
        prior=pd.DataFrame({"code": ["250.1", "250.10"], "cluster": ["3.1", "3.10"], "probability": 0.9}),
    )
    return smile.fit(data, MODEL, progress=False, max_rounds=2, tolerance=0.05)


def filled(result, path, decisions):
    """Write a sheet and fill it in with another tool than our own."""
    write_review(result, path, overwrite=True)
    codes = read_table(path, ["code", "decision"])["code"]
    if path.suffix == ".csv":
        with path.open(newline="", encoding="utf-8") as file:
            header, *rows = csv.reader(file)
        for code, row in zip(codes, rows, strict=True):
            row[header.index("decision")] = decisions.get(code, "")
        with path.open("w", newline="", encoding="utf-8-sig") as file:
            csv.writer(file, delimiter=";").writerows([header, *rows[::-1]])
    else:
        book = openpyxl.load_workbook(path)
        header, *rows = book["review"].iter_rows()
        for code, row in zip(codes, rows, strict=True):
            row[[cell.value for cell in header].index("decision")].value = decisions.get(code)
        book.save(path)
    return path


def read_sssom(path):
    lines = path.read_text(encoding="utf-8").split("\n")
    return list(csv.DictReader([line for line in lines if not line.startswith("#")], delimiter="\t"))


def read_omop(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_every_kind_of_decision_reads_back(result, tmp_path, suffix):
    mapping = result.mapping()
    decisions = {
        "250.1": "accept 2",  # against its prior
        "250.10": "reject",
        "042": " Accept ",
        "NA": "accept 3",
        "=1+1": "cluster: 3.10",
        "-1": CLUSTERS[4],
        "'a": "Fresh",
        "a b ": "Cluster:Fresh ",
        "HP:1": "reject all",
        "#N/A": "cluster: yes",
        "糖": " ",
    }
    data = apply_review(result.data, filled(result, tmp_path / f"sheet{suffix}", decisions))
    assert data.anchors.to_dict() == result.data.anchors.to_dict() | {
        "250.1": mapping.loc["250.1", "cluster_2"],
        "042": mapping.loc["042", "cluster"],
        "NA": mapping.loc["NA", "cluster_3"],
        "=1+1": "3.10",
        "-1": CLUSTERS[4],
        "'a": "Fresh",
        "a b ": "Fresh",
        "#N/A": "yes",
    }
    rejected = {("HP:1", name, 0) for name in mapping.loc["HP:1", ["cluster", "cluster_2", "cluster_3"]]}
    assert set(data.prior.itertuples(index=False)) == {("250.10", "3.10", 0), *rejected}
    assert "prior of 1 code ('250.1')" in data.notes[-1]
    assert len(result.data.anchors) == 20 and len(result.data.prior) == 2


def test_review_and_refit_form_a_loop(result, tmp_path):
    first = filled(result, tmp_path / "first.xlsx", {"250.1": "accept 2", "042": "reject"})
    data, wrong = apply_review(result.data, first), result.mapping().loc["042", "cluster"]
    assert apply_review(data, first).prior.equals(data.prior)
    smile.fit(data, MODEL, progress=False, max_rounds=2, tolerance=0.05).save(tmp_path / "refit.smile")
    refit = smile.load(tmp_path / "refit.smile")
    assert refit.clusters["250.1"] == result.mapping().loc["250.1", "cluster_2"]

    second = filled(refit, tmp_path / "second.csv", {"042": "accept"})
    sheet = read_table(second).set_index("code")
    assert set(sheet.index) == set(OPEN) - {"250.1"}
    assert wrong not in sheet.loc["042", ["proposal", "proposal_2", "proposal_3"]].tolist()
    write_sssom(refit, tmp_path / "map.tsv", min_probability=0)
    (row,) = (row for row in read_sssom(tmp_path / "map.tsv") if row["subject_id"] == "code:042")
    assert unquote(row["object_id"]) == f"cluster:{sheet.loc['042', 'proposal']}"
    final = apply_review(data, second)
    assert final.anchors["042"] == sheet.loc["042", "proposal"] and "042" not in set(final.prior["code"])


def test_a_sheet_shows_the_mapping_and_holds_no_formula(result, tmp_path):
    write_review(result, tmp_path / "sheet.xlsx")
    book = openpyxl.load_workbook(tmp_path / "sheet.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if cell.value is not None} == {"s", "n"}
    assert any("overconfident" in str(cell.value) for cell in cells)
    header, *rows = book["review"].values
    sheet, mapping = pd.DataFrame(rows, columns=header).set_index("code"), result.mapping()
    assert sheet["probability"].is_monotonic_decreasing and sheet["decision"].isna().all()
    assert sheet["proposal"].to_dict() == mapping["cluster"].to_dict()
    for column in ("probability", "probability_2", "probability_new"):
        np.testing.assert_allclose(sheet.loc[mapping.index, column], mapping[column], atol=5.1e-5)

    write_review(result, tmp_path / "sheet.csv")
    with (tmp_path / "sheet.csv").open(newline="", encoding="utf-8") as file:
        assert not [cell for row in csv.reader(file) for cell in row if re.match(r"\s*[=+@-]", cell)]
    with pytest.warns(InputWarning, match="no row has a decision"):
        assert apply_review(result.data, tmp_path / "sheet.csv").anchors.equals(result.data.anchors)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("042", "acept")], "line 2: .*Is it 'accept'"),
        ([("042", "new:1")], "To start a cluster"),
        ([("042", "cluster: ")], "neither"),
        ([("042", "yes")], "both a decision and"),
        ([("042", "3.1")], "are one number"),
        ([("042", "accept 2")], "no proposal_2"),
        ([("42", "accept")], "leading zeros"),
        ([("042", "accept"), ("042", "cluster: B")], "line 3: .*contradicts"),
        ([("042", "reject"), ("042", "accept")], "line 2: .*contradicts"),
        ([("a1", "accept")], "contradicts an anchor"),
    ],
)
def test_doubtful_decisions_are_refused(result, tmp_path, rows, message):
    write_table(
        pd.DataFrame(rows, columns=["code", "decision"]).assign(proposal="3.1"), tmp_path / "sheet.csv"
    )
    with pytest.raises(InputError, match=message):
        apply_review(result.data, tmp_path / "sheet.csv")


@pytest.mark.parametrize(("text", "column"), [("250.10", "code"), ("3.10", "proposal")])
def test_a_cell_that_a_spreadsheet_turned_into_another_name_is_caught(result, tmp_path, text, column):
    path = filled(result, tmp_path / "sheet.csv", {"250.10": "accept"})
    path.write_bytes(path.read_bytes().replace(f"{text};".encode(), f"{text[:-1]};".encode()))
    with pytest.raises(InputError, match=f"the {column} '{text[:-1]}' is not what was written"):
        apply_review(result.data, path)


@settings(derandomize=True, deadline=None, database=None, max_examples=2)
@given(codes=st.lists(CODES, min_size=30, max_size=30, unique=True))
@example(codes=AWKWARD)
@example(codes=["a\rb", "_x0041_", "\x1b"])
def test_awkward_codes_come_back_exactly(result, tmp_path_factory, codes):
    folder, ((name, source),) = tmp_path_factory.mktemp("codes"), result.data.sources.items()
    new = result.assign({name: source.iloc[: len(codes)].set_axis(codes)})
    proposed = new.mapping()["cluster"].to_dict()
    for path in (folder / "sheet.csv", folder / "sheet.xlsx"):
        if path.suffix == ".xlsx" and "a\rb" in codes:
            with pytest.raises(InputError, match="cannot store"):
                write_review(new, path)
        else:
            reviewed = apply_review(new.data, filled(new, path, dict.fromkeys(codes, "accept")))
            assert reviewed.anchors.to_dict() == proposed

    write_sssom(new, folder / "map.tsv", min_probability=0)
    ids = [(row["subject_id"], row["object_id"]) for row in read_sssom(folder / "map.tsv")]
    assert all(re.fullmatch(r"(code|cluster):[\w%.~-]+", each, re.ASCII) for pair in ids for each in pair)
    assert {unquote(code[5:]): unquote(cluster[8:]) for code, cluster in ids} == proposed

    write_omop(new, folder / "map.csv", CONCEPTS, source_vocabulary="Local", min_probability=0)
    rows = read_omop(folder / "map.csv")
    assert {row["source_code"]: CLUSTERS[int(row["target_concept_id"]) - 11] for row in rows} == proposed


def test_sssom_has_no_row_for_a_code_that_nobody_decided_and_nothing_fits(result, tmp_path):
    mapping = result.mapping()
    with pytest.warns(InputWarning, match="overconfident"):
        write_sssom(result, tmp_path / "map.tsv", prefixes={"HP": "http://purl.obolibrary.org/obo/HP_"})
    assert (tmp_path / "map.tsv").read_bytes().startswith(b'#curie_map:\n#  "HP": "http://purl.')
    rows = {unquote(row["subject_id"].removeprefix("code:")): row for row in read_sssom(tmp_path / "map.tsv")}
    write_sssom(result, tmp_path / "all.tsv", min_probability=0, prefixes={"HP": "http://example.org/HP_"})
    assert {"HP:1", "code:a%20b%20"} <= {row["subject_id"] for row in read_sssom(tmp_path / "all.tsv")}
    assert (rows["a1"]["object_id"], rows["a1"]["confidence"]) == ("cluster:3.10", "")
    assert rows["a1"]["subject_label"] == "'=about a1"
    assert 0 < (mapping["probability"] < 0.5).sum() < len(mapping)
    for code, probability in mapping["probability"].items():
        if probability < 0.5:
            assert code not in rows
        else:
            assert float(rows[code]["confidence"]) == pytest.approx(probability, abs=1e-6)


def test_omop_loads_into_its_table(result, tmp_path):
    extra = pd.DataFrame([["3.10", 99, "LOINC"]], columns=CONCEPTS.columns)
    write_table(pd.concat([CONCEPTS[1:], extra]), tmp_path / "concepts.csv")
    with pytest.warns(InputWarning) as caught:
        write_omop(result, tmp_path / "map.csv", tmp_path / "concepts.csv", source_vocabulary={"": "Local"})
    for words in ("no concept for 1 cluster ('3.1')", "several concepts", "as formulas"):
        assert any(words in str(warning.message) for warning in caught)
    database = sqlite3.connect(":memory:")
    database.execute(
        "create table map (source_code text, source_concept_id int, source_vocabulary_id text,"
        "source_code_description text, target_concept_id int check (typeof(target_concept_id) = 'integer'),"
        "target_vocabulary_id text check (target_vocabulary_id != ''), valid_start_date text,"
        "valid_end_date text check (valid_end_date > valid_start_date), invalid_reason text)"
    )
    names = [column[1] for column in database.execute("pragma table_info(map)")]
    rows = read_omop(tmp_path / "map.csv")
    assert list(rows[0]) == names and {row["source_code"] for row in rows} == set(result.data.codes)
    database.executemany(f"insert into map values (:{', :'.join(names)})", rows)
    query = "select target_concept_id, target_vocabulary_id from map where source_code = ? order by 1"
    found = {code: database.execute(query, [code]).fetchall() for code in result.data.codes}
    database.close()
    assert found["a0"] == [(0, "None")] and found["a1"] == [(12, "SNOMED"), (99, "LOINC")]
    unsure = result.mapping().query("probability < 0.9").index
    assert len(unsure) and all(found[code] == [(0, "None")] for code in unsure)


def test_bad_requests_write_nothing(result, tmp_path):
    path, ((name, source),) = tmp_path / "out.csv", result.data.sources.items()

    def omop(result=result, concepts=CONCEPTS, source_vocabulary="Local"):
        write_omop(result, path, concepts, source_vocabulary=source_vocabulary)

    calls = {
        "takes a Result": lambda: write_report(result.data, path),
        "takes a Dataset": lambda: apply_review(result, path),
        "must end in": lambda: write_review(result, tmp_path / "sheet.xls"),
        "min_probability": lambda: write_sssom(result, path, min_probability=90),
        "must be a URI": lambda: write_sssom(result, path, license="CC BY"),
        "is no prefix": lambda: write_sssom(result, path, prefixes={"HP:": "http://x/"}),
        "concept_id is '1.5'": lambda: omop(concepts=CONCEPTS.assign(concept_id=1.5)),
        "vocabulary_id is ''": lambda: omop(concepts=CONCEPTS.assign(vocabulary_id="")),
        "is a float": lambda: omop(concepts=CONCEPTS.assign(cluster=3.1)),
        "up to 20": lambda: omop(source_vocabulary="x" * 21),
        "50 characters": lambda: omop(result.assign({name: source.iloc[:1].set_axis(["x" * 51])})),
    }
    for message, call in calls.items():
        with pytest.raises(InputError, match=message):
            call()
    assert not list(tmp_path.iterdir())
    path.write_text("kept")
    for call in (
        omop,
        *(lambda write=write: write(result, path) for write in (write_review, write_sssom, write_report)),
    ):
        with pytest.raises(InputError, match="already exists"):
            call()
    assert path.read_text() == "kept"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.rows = json.loads(next(text for text in self.text if text.startswith('{"clusters"')))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text.append(text)


def test_the_report_is_self_contained_and_keeps_text_as_text(result, tmp_path):
    scores = pd.DataFrame({"ami": [0.4567]}, [MARKUP])
    write_report(result, tmp_path / "report.html", scores=scores, title=MARKUP, notes=[MARKUP])
    page = Page(tmp_path / "report.html")
    names = [tag for tag, _ in page.tags]
    assert (names.count("script"), names.count("img")) == (2, 3)
    links = [value for _, each in page.tags for key, value in each.items() if key in ("src", "href")]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert {MARKUP, "0.457"} <= set(page.text) and "overconfident" in "".join(page.text)
    assert {row["code"]: row["proposal"] for row in page.rows["review"]} == dict(result.mapping()["cluster"])
    listed = {member[0]: row["cluster"] for row in page.rows["clusters"] for member in row["members"]}
    assert listed == result.clusters.to_dict()


def test_a_long_report_says_that_it_is_cut(result, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "MAX_CODES", 5)
    write_report(result.assign(result.data.sources), tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert len(page.rows["review"]) == sum(len(row["members"]) for row in page.rows["clusters"]) == 5
    assert "the first 5 codes" in "".join(page.text) and "assigned to an earlier fit" in "".join(page.text)


def test_the_report_holds_no_path_and_no_code_that_was_set_aside(result, tmp_path):
    (tmp_path / "anchors.csv").write_text("code,cluster\na1,3.10\nZ9Z9,3.10\n")
    write_report(
        result.assign(smile.Dataset(result.data.sources, anchors=tmp_path / "anchors.csv")),
        tmp_path / "report.html",
    )
    text = "".join(Page(tmp_path / "report.html").text)
    assert "set aside 1 of 2 rows" in text and tmp_path.name not in text and "Z9Z9" not in text
