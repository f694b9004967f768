"""A review from the command line, from the first sheet to the exports."""

from functools import partial

import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro import fitting
from smile_pyro.cli import main
from smile_pyro.exports import guarantee
from smile_pyro.formats.readers import read_table
from smile_pyro.formats.writers import write_table


def test_an_audit_ends_in_an_export_at_a_precision(
    audited_fit, audit_rows, truth, tmp_path, monkeypatch, capsys
):
    def run(command):
        assert main(command.split()) == 0
        return [" ".join(text.split()) for text in capsys.readouterr()]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fitting, "fit", partial(fitting.fit, tolerance=0.05))
    smile.write_study(audited_fit.data, "study")
    fit = "fit study --rank 4 --clusters 6 --max-rounds 1 --precision 0.9 --confidence 0.8"
    output, _ = run(f"{fit} --out first --audit 120 --order use")
    counts = audited_fit.data.features["count"]
    assert (
        f"Settled: 6% of the codes and {int(100 * counts[:30].sum() / counts.sum())}% of their use" in output
    )
    assert "the first 120 rows" in output
    sheet = read_table("first/review.csv").set_index("code")
    assert list(sheet["audit"]) == ["yes"] * 120 + [""] * 280
    rest = sheet[120:][["probability", "probability_new", "count"]].astype(float)
    at_stake = rest["count"] * (1 - rest[["probability", "probability_new"]].max(axis=1))
    assert at_stake.diff().max() < 0.1  # the probabilities are rounded
    write_table(audit_rows(sheet).reset_index(), "first/review.csv", overwrite=True)

    output, errors = run("export first --sssom early.tsv --precision 90%")
    assert "120 decisions that this result has not seen" in errors and "No proposal was exported" in errors
    output, _ = run(f"{fit} --out second --review first/review.csv")
    promise = guarantee(smile.load("second/result.smile"), 0.9, 0.8)
    assert promise and str(promise) in output
    assert str(promise) in (tmp_path / "second/report.html").read_text(encoding="utf-8")
    assert str(promise) in run("export second --sssom map.tsv --precision 0.9 --confidence 0.8")[0]
    rows = pd.read_csv("map.tsv", sep="\t", comment="#").query("comment == 'accepted'")
    codes = rows["subject_id"].str.removeprefix("code:")
    assert set(codes) == set(promise.accepted.index)
    assert (rows["object_label"].to_numpy() == truth[codes].to_numpy()).mean() >= 0.9


@pytest.mark.parametrize("share", ["95", "1", "nan", "high"])
def test_a_precision_is_a_share(share, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "study", "--out", "out", "--precision", share])
    assert "such as 0.95" in capsys.readouterr().err
