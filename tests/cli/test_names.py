"""The commands that start from names or from a saved result."""

import warnings
from functools import partial

import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro import fitting
from smile_pyro.cli import folder, main
from smile_pyro.formats.files import locked
from smile_pyro.formats.readers import read_table
from smile_pyro.formats.writers import write_table

SMALL = ["--text-model", "none", "--rank", "4", "--max-rounds", "1"]
WORDS = ["sodium", "potassium", "glucose", "creatinine"]
FORMS = ["{}", "{} blood", "serum {}", "{} level", "{} lab"]


@pytest.fixture(scope="module")
def rough_fits():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "fit", partial(fitting.fit, tolerance=0.05))
        yield


@pytest.fixture(scope="module")
def home(tmp_path_factory, rough_fits):
    """A folder with the raw files, and with ``first``, the result of mapping them."""
    home = tmp_path_factory.mktemp("names")
    codes = [f"{word[:3]}{n},{form.format(word)}" for word in WORDS for n, form in enumerate(FORMS)]
    (home / "codes.csv").write_text("\n".join(["code,description", *codes, "x,bed fee"]))
    concepts = [f"{n},{word} in serum,LOINC" for n, word in enumerate(WORDS, 1)]
    (home / "concepts.csv").write_text("\n".join(["concept,name,vocabulary", *concepts, "9,salt,RxNorm"]))
    known = [f"{word[:3]}{form},{n}" for n, word in enumerate(WORDS, 1) for form in range(3)]
    (home / "known.csv").write_text("\n".join(["source_code,target_concept_id", *known, "x,0"]))
    (home / "new.csv").write_text("code,description\nn1,glucose in blood\nn2,sodium in blood\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(home)
        given = ["codes.csv", "concepts.csv", "--known", "known.csv", "--vocabulary", "LOINC"]
        assert main(["map", *given, "--out", "first", *SMALL]) == 0
    return home


@pytest.fixture
def run(home, monkeypatch, capsys):
    monkeypatch.chdir(home)
    monkeypatch.setattr("smile_pyro.cli.assign.write_scored", lambda *_: None)  # `home` has tried the report
    return lambda *arguments: (main(list(map(str, arguments))), *capsys.readouterr())


@pytest.fixture
def fitted(monkeypatch):
    """The datasets that the commands go on to fit."""
    seen = []
    for module in ("fit", "map"):
        monkeypatch.setattr(f"smile_pyro.cli.{module}.fit_and_write", lambda data, *_: seen.append(data))
    return seen


def test_map_writes_what_fit_writes(home):
    names = {"report.html", "embeddings.csv", "clusters.csv", "mapping.csv", "review.csv", "review.xlsx"}
    assert {path.name for path in (home / "first").iterdir()} >= {folder.RESULT, *names}
    data = smile.load(home / "first" / folder.RESULT).data
    assert list(data.vocabulary.concepts.index) == list("1234") and list(data.unmatched["code"]) == ["x"]
    mapping = read_table(home / "first/mapping.csv").set_index("code")["cluster"]
    assert list(mapping[["sod3", "pot3", "glu4", "cre4"]]) == list("1234")
    assert read_table(home / "first/mapping.csv").set_index("code")["name"]["glu4"] == "glucose in serum"


def test_omop_needs_no_concepts_table(run, tmp_path):
    assert run("export", "first", "--omop", tmp_path / "map.csv", "--source-vocabulary", "Local")[0] == 0
    row = read_table(tmp_path / "map.details.csv").set_index("source_code").loc["glu0"]
    assert list(row[["target_concept_id", "target_vocabulary_id", "target_name"]]) == [
        "3",
        "LOINC",
        "glucose in serum",
    ]


def test_new_names_are_assigned_and_their_sheet_applies(run, fitted, tmp_path):
    assert run("assign", "first", "new.csv", "--out", tmp_path / "a")[0] == 0
    assert list(read_table(tmp_path / "a/mapping.csv")["cluster"]) == ["3", "1"]
    sheet = read_table(tmp_path / "a/review.csv")
    sheet.loc[sheet["code"] == "n1", "decision"] = "accept"
    write_table(sheet, tmp_path / "sheet.csv")
    review = ["--review", tmp_path / "sheet.csv", "--out", tmp_path / "b"]
    write_table(pd.concat(map(read_table, ["codes.csv", "new.csv"])), tmp_path / "all.csv")
    assert run("map", tmp_path / "all.csv", "concepts.csv", *review, *SMALL)[0] == 0
    assert fitted[0].anchors.to_dict() == {"n1": "3"}
    assert run("assign", "first", "new.csv", *review)[0] == 0
    assert smile.load(tmp_path / "b" / folder.RESULT).data.anchors.to_dict() == {"n1": "3"}


def test_new_embeddings_are_assigned(run, posterior_fit, assigned_fit, tmp_path):
    posterior_fit.save(tmp_path / "saved.smile")
    for name in ("source1.npz", "other.npz"):
        smile.write_embeddings(assigned_fit.data.sources["source1"], tmp_path / name)
    command = ["assign", tmp_path / "saved.smile", "--out", tmp_path / "out"]
    status, _, errors = run(*command, tmp_path / "other.npz")
    assert status == 1 and "Name the file after its source" in errors
    assert run(*command, tmp_path / "source1.npz")[0] == 0
    pd.testing.assert_frame_equal(smile.load(tmp_path / "out/result.smile").mapping(), assigned_fit.mapping())


def test_map_takes_pairs_and_embeddings(run, fitted, tmp_path):
    (tmp_path / "ward.csv").write_text("code,a,b\nsod0,1,0\npot0,0,1\n")
    (tmp_path / "pairs.csv").write_text("code1,code2\nsod0,pot0\n")
    given = ["--source", tmp_path / "ward.csv", "--source", f"icu={tmp_path / 'ward.csv'}"]
    given += ["--related", tmp_path / "pairs.csv", "--out", tmp_path / "out"]
    assert run("map", "codes.csv", "concepts.csv", *given, *SMALL)[0] == 0
    assert list(fitted[0].sources) == ["ngrams", "ward", "icu"] and len(fitted[0].related) == 1


def test_fit_and_check_take_a_vocabulary_study(run, fitted, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        smile.write_study(smile.load("first/result.smile").data, tmp_path / "study")
    status, output, _ = run("check", tmp_path / "study")
    assert status == 0 and "21 codes in 1 source, against 4 concepts" in output
    assert run("fit", tmp_path / "study", "--out", tmp_path / "out")[0] == 0
    assert len(fitted[0].vocabulary) == 4 and fitted[0].encoder.text_model is None


def test_search_prints_the_nearest_concepts(run):
    status, output, _ = run("search", "first", "creatinine", "in", "serum", "--top", "2")
    header, first, _ = (line.split() for line in output.splitlines())
    assert status == 0 and header[0] == "concept"
    assert " ".join(first).startswith("4 creatinine in serum") and first[-1] == "1.000"


def test_map_warns_that_a_first_fit_rests_on_a_prior(run, tmp_path):
    status, output, errors = run("map", "codes.csv", "concepts.csv", "--out", tmp_path, "--quiet", *SMALL)
    assert (status, output) == (0, "") and "rest on a prior" in errors
    assert read_table(tmp_path / "clusters.csv").set_index("code")["name"]["glu2"] == "glucose in serum"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("map codes.csv concepts.csv --out x --known nowhere.csv", "no file nowhere.csv"),
        ("map codes.csv concepts.csv --out x --vocabulary ICD", "Choose among 'LOINC', 'RxNorm'"),
        ("map codes.csv concepts.csv --out x --source a=new.csv --source a=codes.csv", "one name"),
        ("map codes.csv concepts.csv --out first", "--overwrite"),
        ("assign first new.csv --out first --overwrite", "would be lost"),
        ("assign first new.csv --out x --text-model some/model", "fitted with no text model"),
    ],
)
def test_refusals(run, home, command, message):
    status, _, errors = run(*command.split())
    assert status == 1 and message in errors and not (home / "x").exists()


def test_an_encoding_is_named_for_the_files_that_are_not_unicode(run, fitted, tmp_path):
    names = {"a": "Глюкоза", "b": "Калий"}
    pd.Series(names, name="description").to_csv(tmp_path / "codes.csv", index_label="code", encoding="cp1251")
    (tmp_path / "concepts.csv").write_text(f"concept,name\n1,{names['b']}\n", encoding="utf-8")
    command = ["map", tmp_path / "codes.csv", tmp_path / "concepts.csv", "--out", tmp_path / "out", *SMALL]
    assert "--encoding cp1251" in run(*command)[2]
    assert run(*command, "--encoding", "cp1251")[0] == 0
    assert fitted[0].features["description"].to_dict() == names
    assert list(fitted[0].vocabulary.names["name"]) == [names["b"]]


def test_a_second_run_into_a_folder_is_refused(run, tmp_path):
    with locked(tmp_path):
        status, _, errors = run("map", "codes.csv", "concepts.csv", "--out", tmp_path, "--overwrite", *SMALL)
    assert status == 1 and "Another run" in errors


def test_a_single_code_is_mapped(run, tmp_path):
    (tmp_path / "one.csv").write_text("code,description\nn1,Glucose in serum\n")
    assert run("map", tmp_path / "one.csv", "concepts.csv", "--out", tmp_path, "--text-model", "none")[0] == 0
    (row,) = read_table(tmp_path / "mapping.csv").itertuples()
    assert row.cluster == "3" and float(row.probability) > 0.5
