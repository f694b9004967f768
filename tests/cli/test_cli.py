"""The command line, run in this process unless the process itself is the subject."""

import os
import signal
import subprocess
import sys
import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro import cli, fitting
from smile_pyro.cli import demo, main
from smile_pyro.data.withholding import withhold, write_answers
from smile_pyro.evaluation.scoring import score
from smile_pyro.formats import writers
from smile_pyro.formats.readers import read_table
from smile_pyro.review import report

SMALL = ["--rank", "4", "--max-rounds", "1"]


@pytest.fixture(scope="module")
def split():
    data, truth = smile.simulate(num_codes=80, num_clusters=5, rank=4, num_sources=2, width=8)
    features = pd.Series([f"term {code}" for code in data.codes], data.codes)
    return withhold(smile.Dataset(data.sources, features=features, anchors=truth.clusters))


@pytest.fixture
def run(split, tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds ``study``, and give its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "_pictures", lambda result: dict.fromkeys(["history", "sources", "map"], ""))
    monkeypatch.setattr(fitting, "fit", partial(fitting.fit, tolerance=0.05))
    smile.write_study(split[0], "study")
    return lambda *arguments: (main(arguments), *capsys.readouterr())


@pytest.fixture(scope="module")
def small_fit(split):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smile.ConvergenceWarning)
        return smile.fit(split[0], smile.SmileModel(4, 5, calibration=False), max_rounds=1, progress=False)


@pytest.fixture
def prefitted(run, small_fit, monkeypatch):
    """For tests of what follows the fit of ``study``."""
    monkeypatch.setattr(fitting, "fit", lambda *_, **__: small_fit)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "smile_pyro", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--holdout" in done.stdout and "smile_pyro.cli" in imported
    assert not imported & {"torch", "pandas", "numpy"}


@pytest.mark.parametrize(("offered", "given", "expected"), [(1, None, "1"), (1, "0", "0"), (0, None, None)])
def test_the_command_asks_for_huge_pages_where_there_are_some(
    monkeypatch, tmp_path, offered, given, expected
):
    environment = {} if given is None else {"THP_MEM_ALLOC_ENABLE": given}
    with monkeypatch.context() as patch:
        patch.setattr("os.environ", environment)
        patch.setattr(cli, "sys", SimpleNamespace(modules={}))  # as before torch has loaded
        patch.setattr(cli, "_HUGE_PAGES", tmp_path if offered else tmp_path / "absent")
        cli._ask_for_huge_pages()
    assert environment.get("THP_MEM_ALLOC_ENABLE") == expected


def test_start_keeps_the_earlier_model_or_says_why_not(run, split, small_fit):
    small_fit.save("plain.smile")
    assert run("fit", "study", "--out", "again", "--start", "plain.smile", "--max-rounds", "1")[0] == 0
    assert smile.load("again/result.smile").specification.calibration is False

    model = smile.SmileModel(4, sources=lambda data, latent: smile.Sources("isotropic")(data, latent))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smile.ConvergenceWarning)
        smile.fit(split[0], model, max_rounds=1, tolerance=1, progress=False).save("own.smile")
    status, _, errors = run("fit", "study", "--out", "other", "--start", "own.smile", *SMALL)
    assert status == 0 and "uses the built-in ones" in errors


def test_fit_review_refit_and_export(run, split, tmp_path):
    write_answers(split[1], "study")
    status, output, errors = run("fit", "study", "--out", "first", "--paper", "--clusters", "6", *SMALL)
    assert status == 0 and "Held-out scores" in output and "overconfident" in errors
    result = smile.load("first/result.smile")
    assert result.settings["composite"] and result.centers.shape == (6, 4)
    np.testing.assert_array_equal(smile.read_embeddings("first/embeddings.csv"), result.embeddings)
    assert read_table("first/clusters.csv")["cluster"].tolist() == result.clusters.tolist()
    assert read_table("first/mapping.csv")["cluster"].tolist() == result.mapping()["cluster"].tolist()
    scores = pd.read_csv("first/scores.csv", index_col="method")
    assert scores.loc["SMILE"].to_dict() == pytest.approx(score(result, split[1])) and "SVD" in scores.index

    sheet = read_table("first/review.csv")
    sheet.loc[0, "decision"] = "accept"
    writers.write_table(sheet, "first/review.csv", overwrite=True)
    refit = ["fit", "study", "--review", "first/review.csv", "--overwrite", "--guide", "meanfield", *SMALL]
    status, _, errors = run(*refit, "--out", "first")
    assert status == 1 and "holds 1 decision" in errors
    (tmp_path / "second").mkdir()
    for name in ("embeddings.csv", "mine.txt"):
        (tmp_path / "second" / name).write_text("earlier")
    status, output, errors = run(*refit, "--out", "second", "--parquet", "--quiet")
    assert (status, output) == (0, "") and "leave out 1 answer" in errors and "overconfident" not in errors
    assert smile.load("second/result.smile").data.anchors[sheet["code"][0]] == sheet["proposal"][0]
    left = set(os.listdir("second"))
    assert {"embeddings.parquet", "mine.txt"} <= left and "embeddings.csv" not in left

    (tmp_path / "concepts.csv").write_text(f"cluster,concept_id,vocabulary_id\n{sheet['proposal'][0]},7,X\n")
    omop = ["--omop", "omop.csv", "--concepts", "concepts.csv", "--source-vocabulary", "Local"]
    assert run("export", "second", "--sssom", "map.tsv", "--embeddings", "v.vec", *omop)[0] == 0
    assert read_table("omop.csv").set_index("source_code").loc[sheet["code"][0], "target_concept_id"] == "7"
    unlikely = (smile.load("second/result.smile").mapping()["probability"] < 0.5).sum()
    assert len(pd.read_csv("map.tsv", sep="\t", comment="#")) + unlikely == 80
    assert len(smile.read_embeddings("v.vec")) == 80


def test_holdout_scores_a_second_fit_and_keeps_the_full_one(run, split):
    assert (
        run("fit", "study", "--out", "out", "--holdout", "--seed", "3", "--checkpoint", "state", *SMALL)[0]
        == 0
    )
    assert smile.load("out/result.smile").data.anchors.to_dict() == split[0].anchors.to_dict()
    assert 0 <= pd.read_csv("out/scores.csv", index_col="method").loc["SMILE", "top1"] <= 1
    assert os.path.exists("state") and os.path.exists("state.holdout")


def test_unusable_answers_cost_only_the_scores(run, prefitted, tmp_path):
    (tmp_path / "study/answers").mkdir()
    (tmp_path / "study/answers/clusters.csv").write_text("code,cluster,kind\nabsent,A,known\n")
    status, _, errors = run("fit", "study", "--out", "out", *SMALL)
    assert status == 0 and "could not be scored" in errors and "'absent'" in errors
    assert "Nothing was scored" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_demo_names_terms_and_keeps_earlier_results(run, split, tmp_path, monkeypatch):
    codes, vocabulary, answers = demo.hpo_names()
    kept = vocabulary["concept"].isin(answers["concept"][:30])
    monkeypatch.setattr(demo, "hpo_names", lambda: (codes[:30], vocabulary[kept], answers[:30]))
    monkeypatch.setattr(demo, "hpo_study", lambda: split)
    (tmp_path / "demo-results").mkdir()
    status, output, _ = run("demo")
    assert status == 0 and not os.listdir("demo-results")
    for words in (" right  term ", " terms): term ", "SVD", "Human Phenotype Ontology", "nearest name"):
        assert words in output
    assert "80 codes in 2 sources" in run("check", "demo-results-2/study")[1]


def test_check_lists_what_is_suspicious_once(run, tmp_path):
    (tmp_path / "study/similar.csv").write_text("code1,code2\nabsent,other\n")
    status, output, errors = run("check", "study")
    assert (status, errors) == (0, "") and output.count("'absent'") == 1 and "Overlaps" in output
    (tmp_path / "study/sources/apart.csv").write_text("code,a,b\nx,1,2\ny,2,1\n")
    status, _, errors = run("check", "study")
    assert status == 1 and "Nothing links" in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent\x1b --out out", "absent\\x1b: there is no such folder"),
        ("fit study --out taken", "pass --overwrite"),
        ("fit study --out taken/report.html/below", "Cannot write"),
        ("fit study --out taken/report.html --overwrite", "Cannot write"),
        ("fit study --out out --checkpoint taken", "is a folder"),
        ("fit study --out out --review absent.xlsx", "absent.xlsx"),
        ("demo --out taken", "pass --overwrite"),
        ("export taken", "Name a file"),
        ("export taken --omop out", "needs --source-vocabulary"),
        ("export taken --sssom out --precision 0.9 --min-probability 0.9", "not both"),
        ("export taken --omop a.csv --sheet a.details.csv --source-vocabulary L", "named twice"),
        ("export taken --sssom out", "result.smile"),
        ("export taken --sssom out --report out", "named twice"),
    ],
)
def test_errors_are_one_message_before_any_fit(run, tmp_path, monkeypatch, arguments, message):
    monkeypatch.setattr(fitting, "fit", lambda *_, **__: pytest.fail("the fit began"))
    (tmp_path / "taken").mkdir()
    (tmp_path / "taken/report.html").write_text("earlier")
    status, output, errors = run(*arguments.split())
    assert (status, output, errors.count("\n")) == (1, "", 1) and message in errors
    assert sorted(os.listdir()) == ["study", "taken"] and os.listdir("taken") == ["report.html"]


def test_a_sheet_that_needs_repair_is_not_overwritten(run, tmp_path):
    (tmp_path / "review.csv").write_text('code,decision\na,accept\n"b,accept\n')
    status, _, errors = run("fit", "study", "--out", ".", "--overwrite")
    assert status == 1 and "may hold a reviewer's decisions" in errors


def test_an_unexpected_error_shows_its_traceback_only_if_asked(run, monkeypatch):
    monkeypatch.setattr(fitting, "fit", lambda *_, **__: 1 / 0)
    assert "Unexpected ZeroDivisionError" in run("fit", "study", "--out", "out")[2]
    with pytest.raises(ZeroDivisionError):
        run("fit", "study", "--out", "out", "--traceback")


def test_an_interrupted_write_leaves_no_half_file_and_no_earlier_one(run, prefitted, tmp_path, monkeypatch):
    def interrupted(table, path, origin):
        path.write_text("half")
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setitem(writers._WRITERS, ".csv", interrupted)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/mapping.csv").write_text("earlier")
    handler = signal.getsignal(signal.SIGTERM)
    status, _, errors = run("fit", "study", "--out", "out", "--overwrite", *SMALL)
    assert status == 130 and errors.endswith("smile-pyro: interrupted.\n")
    assert os.listdir("out") == ["result.smile"] and len(smile.load("out/result.smile").clusters) == 80
    assert signal.getsignal(signal.SIGTERM) is handler
