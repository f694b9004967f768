import runpy
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

import smile_pyro as smile
from smile_pyro.data.withholding import withhold
from smile_pyro.evaluation.comparison import compare
from smile_pyro.evaluation.predictions import standard_errors
from smile_pyro.evaluation.scoring import score, simple_methods

MODEL = smile.SmileModel(rank=3, calibration=False)
QUICK = {"max_rounds": 1, "progress": False}


@pytest.fixture(scope="module")
def data():
    size = {"num_codes": 60, "num_clusters": 6, "rank": 3, "width": 8, "num_sources": 2, "pair_share": 0.1}
    return smile.simulate(**size, center_mean=0, anchored_share=1, from_model=True, noise=0.5).data


def test_rows_are_the_scores_of_separate_fits_on_one_split(data):
    table = compare(data, {"point": MODEL, "posterior": (MODEL, "meanfield")}, simple=True, seed=3, **QUICK)
    training, answers = withhold(data, seed=3)
    with pytest.warns(smile.ConvergenceWarning):
        expected = score(smile.fit(training, MODEL, guide="meanfield", seed=3, **QUICK), answers)
    assert table.loc["posterior", list(expected)].to_dict() == pytest.approx(expected)
    assert table.loc["point", "ece"] != expected["ece"]

    simple = simple_methods(training, answers)
    assert list(table.index) == ["point", "posterior", *simple.index]
    assert table.loc[simple.index, "top1"].tolist() == simple["top1"].tolist()
    assert not table.loc["posterior", "converged"] and table.loc[simple.index, "converged"].isna().all()


def test_splits_give_paired_differences_and_their_errors(data):
    alone = data.replace(similar=None)
    models = {"first": MODEL, "blind": MODEL.replace(weights={"sources": 0.01})}
    table = compare(alone, models, splits=2, tolerance=1, **QUICK)
    gaps = table["label_lpd"] - table.loc["first", "label_lpd"]
    assert table["label_lpd_diff"].tolist() == pytest.approx(gaps.tolist())
    assert gaps["blind"] < -2 * table.loc["blind", "label_lpd_se"] < 0 == table.loc["first", "label_lpd_se"]
    assert -0.7 < table.loc["first", "related_lpd"] < 0
    points = smile.plots.plot_comparison(table, ax=Figure().subplots()).containers[0].lines[0]
    assert list(points.get_xdata()) == pytest.approx(gaps.tolist())


def test_the_jackknife_of_a_mean_is_its_standard_error():
    values = pd.Series([1.0, 4.0, 2.0, 8.0, 5.0])
    without = [pd.DataFrame({"score": [values.drop(each).mean()]}) for each in values.index]
    assert standard_errors(pd.DataFrame({"score": [values.mean()]}), without)["score"] == pytest.approx(
        values.sem()
    )


def test_pairs_that_cannot_be_scored_are_reported(data):
    positive = data.replace(similar=data.similar.query("label == 1"), related=None)
    with pytest.warns(smile.InputWarning, match="no similar_auc"):
        assert "similar_auc" not in compare(positive, {"default": MODEL}, tolerance=1, **QUICK)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ([MODEL], {}, "must be a dict"),
        ({}, {}, "at least one"),
        ({"a": MODEL, "b": smile.Sources()}, {}, r"models\['b'\] must be a SmileModel"),
        ({"wide": smile.SmileModel(rank=500)}, {}, r"models\['wide'\]: rank"),
        ({"concatenation": MODEL}, {"simple": True}, "name of a simple method"),
        ({"a": MODEL}, {"answers": pd.DataFrame()}, "answers must come from"),
        ({"a": MODEL}, {"checkpoint": "file"}, "holds one fit"),
        ({"a": MODEL}, {"seed": -1}, "seed must be"),
    ],
)
def test_bad_requests(data, models, options, message):
    with pytest.raises(smile.InputError, match=message):
        compare(data, models, **options)


def test_answers_that_the_data_hold_are_refused(data):
    with pytest.raises(smile.InputError, match="is an anchor of data"):
        compare(data, {"a": MODEL}, answers=withhold(data)[1])


@pytest.mark.slow
def test_the_ablation_prints_every_row(data, tmp_path, capsys):
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "ablation.py"))
    assert {"without similar pairs", "without related matrix"} < set(script["variants"](data))
    data = data.replace(similar=None, related=None)
    smile.write_study(data, tmp_path)
    script["main"]([str(tmp_path), "--quick"])
    lines = capsys.readouterr().out.splitlines()
    for name in (*script["variants"](data), "concatenation + logistic"):
        (line,) = (line for line in lines if line.startswith(f"{name} "))
        assert 0.2 < float(line.removeprefix(name).split()[0]) <= 1
    with pytest.raises(SystemExit, match="no such folder"):
        script["main"]([str(tmp_path / "missing")])
