import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import smile_pyro as smile
from smile_pyro.data.withholding import withhold
from smile_pyro.diagnostics.rows import held_out_densities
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
    assert table["known_lpd"].idxmax() == table["rank"].idxmin() == "first"
    assert table[["new_lpd", "source_lpd"]].notna().all(axis=None)
    assert -0.7 < table.loc["first", "related_lpd"] < 0
    points = smile.plots.plot_comparison(table, ax=Figure().subplots()).containers[0].lines[0]
    assert list(points.get_xdata()) == pytest.approx(gaps.tolist())


def test_the_density_of_withheld_rows_is_their_integral_over_the_circle():
    size = {"num_codes": 80, "num_clusters": 3, "rank": 2, "width": 5, "num_sources": 1, "concentration": 10}
    data = smile.simulate(**size, anchored_share=1, pair_share=0, from_model=True, noise=0.5).data
    model = smile.SmileModel(2, 3, normalize=False, learn_loadings=True, matcher=False)
    result, unseen = smile.fit(data.subset(data.codes[8:]), model, tolerance=0.1), data.subset(data.codes[:8])

    fitted, angles = result.parameters, np.linspace(-np.pi, np.pi, 720, endpoint=False)
    means = np.c_[np.cos(angles), np.sin(angles)] @ fitted["loadings"]["source1"].T
    expected = []
    for code, row in unseen.sources["source1"].iterrows():
        center = np.arctan2(*result.centers.loc[data.anchors[code]][::-1])
        given = stats.norm.pdf(row.to_numpy(), means, fitted["noise"]["source1"]).prod(1)
        expected.append(
            np.log(2 * np.pi * (given * stats.vonmises.pdf(angles, fitted["concentration"], center)).mean())
        )
    np.testing.assert_allclose(held_out_densities(result._estimate, unseen), expected, atol=0.2)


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
