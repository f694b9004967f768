"""The speed benchmarks run in their quick modes. No time is judged."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import smile_pyro as smile

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
pytestmark = pytest.mark.slow


def test_the_model_agrees_with_the_obvious_one_in_value_and_gradient(capsys):
    runpy.run_path(str(BENCHMARKS / "gradient.py"))["main"](["--quick", "--repeats", "1"])
    errors = re.findall(r"difference (\S+) in value and at most (\S+) in a gradient", capsys.readouterr().out)
    assert len(errors) == 2
    assert all(float(value) < 1e-5 and float(gradient) < 1e-4 for value, gradient in errors)


@pytest.mark.skipif(sys.platform == "win32", reason="peak memory is read with the resource module")
def test_every_fit_is_timed():
    run = subprocess.run([sys.executable, BENCHMARKS / "speed.py", "--quick"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    for name in ("default fit", "refit with start", "mean-field fit", "assign"):
        assert re.search(rf"^{name} +\d+\.\d+ +\d+\.\d+", run.stdout, re.MULTILINE)
    assert "pip install" in run.stdout or "the speed of mofapy2" in run.stdout


def test_fits_side_by_side_are_timed(noisy_study, tmp_path):
    smile.write_study(noisy_study.data, tmp_path / "tiny")
    command = [sys.executable, BENCHMARKS / "many_fits.py", "together", tmp_path / "tiny"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert re.search(r"^tiny( +\d+\.\d+){3}$", run.stdout, re.MULTILINE), run.stderr
