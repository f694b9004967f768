"""Heavy libraries are imported only by what needs them."""

import json
import subprocess
import sys

SCRIPT = """
import json, sys

def report():
    print(json.dumps(sorted({"arviz", "matplotlib", "torch"} & set(sys.modules))))

import numpy as np, pandas as pd, smile_pyro as smile
report()
rows = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 6)), [f"code{each}" for each in range(30)])
data = smile.Dataset({"source": rows})
report()
result = smile.fit(data, guide="meanfield", max_rounds=1, tolerance=1)
result.mapping(), result.losses
report()
"""


def test_importing_and_fitting_load_neither_arviz_nor_matplotlib():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    after_import, after_data, after_fit = map(json.loads, run.stdout.splitlines())
    assert after_import == after_data == []
    assert after_fit == ["torch"]
