"""The quick mode of the scale and recovery benchmarks."""

import runpy
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("command", "printed"),
    [
        ("scale.py --mmap", "peak GB"),
        ("scale.py --truncation", "all clusters"),
        ("recovery.py", "mean-field"),
    ],
)
@pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")
def test_it_prints_its_table(command, printed, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [*command.split(), "--quick"])
    runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / command.split()[0]), run_name="__main__")
    assert printed in capsys.readouterr().out
