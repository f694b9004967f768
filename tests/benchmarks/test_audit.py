"""The replay of audits runs, and its guarantees hold."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smile_pyro as smile

AUDIT = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "audit.py"))
pytestmark = pytest.mark.slow


def test_a_fit_that_is_sure_and_often_wrong_earns_no_false_guarantee():
    codes = pd.Index([f"c{number}" for number in range(500)], name="code")
    data = smile.Dataset({"s": pd.DataFrame(np.ones((500, 2)), codes)})
    table = pd.DataFrame({"proposal": "A", "probability": np.linspace(1, 0.99, 500)}, codes)
    wrong = (np.arange(500) % 2 == 0) & (np.arange(500) >= 350)
    answers = {code: ["A"] for code in codes[~wrong]}
    replays = [AUDIT["on_one_fit"](data, table.assign(probability_new=0), answers, 0.9, n) for n in range(6)]
    last = AUDIT["summarize"](replays, answers, 2).loc[2]
    assert last["failed"] == 0 and last["right"] >= 0.9 and last["accepted"] > 100


def test_the_exact_test_accepts_what_enumeration_gives():
    # Of 10 codes, 8 are audited, and the other 2 may hold 1 error. Two errors are both missed in 1 of 45
    # samples, so a sample with none passes. Three errors leave it just one in 1 of 15, so that passes too.
    # Four leave it two in 2 of 15, which fails. With 2 errors in all, 17 of the 45 samples hold at most one.
    right = np.arange(10) >= 2
    assert AUDIT["exact_test"](right, 8, 0.5) == pytest.approx(2 * 17 / 45)
