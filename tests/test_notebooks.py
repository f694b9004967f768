"""The notebooks in inference/ run, in their quick form, and are fit to be read as committed."""

import json
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "inference").glob("*.ipynb"))
CHECKS = {
    "01_first_fit": lambda names: names["scores"].loc["SMILE", "top1"] > 0.3,
    "02_posterior_diagnostics": lambda names: names["right"].mean() > 0.6 and names["low"] < names["high"],
    "03_map_meanfield_nuts": lambda names: (
        (names["together"]["meanfield"] - names["together"]["mcmc"]).abs().mean() < 0.1
    ),
    "04_idea_to_verdict": lambda names: names["tables"]["Shuffled levels"]["rank"].idxmin() == "default",
}


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def needs_hpo(path):
    """Such notebooks run last, by when another test process may have built the study."""
    return b"hpo_study" in path.read_bytes()


@pytest.mark.parametrize("path", sorted(NOTEBOOKS, key=needs_hpo), ids=lambda path: path.stem)
def test_a_notebook_runs(path, monkeypatch, request):
    matplotlib.use("Agg")
    monkeypatch.setenv("SMILE_QUICK", "1")
    if needs_hpo(path):
        study = request.getfixturevalue("hpo_example")[:2]
        monkeypatch.setattr("smile_pyro.data.hpo.hpo_study", lambda: study)
    monkeypatch.chdir(path.parent)
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))
    names = {}
    for number, cell in enumerate(code_cells(path), 1):
        exec(compile("".join(cell["source"]), f"{path.name}, cell {number}", "exec"), names)
    assert CHECKS[path.stem](names)


@pytest.mark.parametrize("name", CHECKS)
def test_a_notebook_holds_clean_outputs_of_one_run(name):
    path = ROOT / "inference" / f"{name}.ipynb"
    cells = code_cells(path)
    assert path.stat().st_size < 400_000
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    for output in (output for cell in cells for output in cell["outputs"]):
        assert output["output_type"] != "error" and output.get("name") != "stderr"
        assert not re.search(r"site-packages|\.py:\d", json.dumps(output))
