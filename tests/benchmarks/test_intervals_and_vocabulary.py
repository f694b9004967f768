"""The scripts that measure coverage and the mapping of names, on tiny studies."""

import runpy
from pathlib import Path

import pytest

from smile_pyro.data.hpo import hpo_names

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")
def test_coverage_is_reported():
    flags = "--studies 1 --codes 100 --clusters 5 --rank 3 --similar 200 --related 600"
    table = runpy.run_path(str(BENCHMARKS / "intervals.py"))["main"](flags.split())
    assert table.loc["vectors", "600 related pairs"] == pytest.approx(0.9, abs=0.1)


def test_a_study_is_fitted_under_the_prior_that_is_named_for_it(tmp_path):
    codes, vocabulary, answers = hpo_names()
    study = tmp_path / "heart"
    (study / "answers").mkdir(parents=True)
    codes[:30].to_csv(study / "features.csv", index=False)
    vocabulary[vocabulary["concept"].isin(answers["concept"][:30])].to_csv(
        study / "vocabulary.csv", index=False
    )
    answers[:30].to_csv(study / "answers" / "mapping.csv", index=False)
    (tmp_path / "heart.csv").write_text("term,feature,mean,sd\nintercept,intercept,-30,1\n")
    main = runpy.run_path(str(BENCHMARKS / "vocabulary.py"))["main"]
    scores = main([str(study), "--text-model", "none", "--priors", str(tmp_path)]).loc["heart"]
    assert scores["top1"].min() > 0.6 and scores.loc["SMILE", "f1"] == 0 < scores.loc["nearest name", "f1"]
