"""The quick mode of the scale benchmark."""

import runpy
from pathlib import Path

import pytest


@pytest.mark.parametrize(("flag", "printed"), [("--mmap", "peak GB"), ("--truncation", "all clusters")])
def test_it_prints_its_table(flag, printed, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["scale.py", "--quick", flag])
    runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "scale.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert printed in output and "NaN" not in output
