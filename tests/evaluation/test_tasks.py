import os
import random
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

from smile_pyro import Dataset, InputError
from smile_pyro.evaluation.tasks import run_tasks


def logged_square(log, number):
    """Leaves a line for each call, and fails at 3 until a file beside the log says that it is mended."""
    if number == 3 and not Path(f"{log}.mended").exists():
        raise KeyboardInterrupt
    with open(log, "a") as file:
        print(number, file=file)
    return {"square": np.int64(number**2), "both": (number, -number)}


def nothing(value):
    return None


def distinct(tmp_path, *values):
    run_tasks(nothing, [{"value": value} for value in values], folder=tmp_path)
    return len(list(tmp_path.iterdir()))


def test_an_interrupted_run_resumes_and_repeats_nothing(tmp_path):
    log, folder = tmp_path / "log", tmp_path / "tasks"
    run = partial(
        run_tasks, partial(logged_square, log), [{"number": n} for n in (1, 2, 1, 3, 4)], folder=folder
    )
    with pytest.raises(KeyboardInterrupt):
        run()
    assert len(list(folder.iterdir())) == 2
    Path(f"{log}.mended").touch()
    expected = [{"square": n**2, "both": [n, -n]} for n in (1, 2, 1, 3, 4)]
    assert run() == expected == run()
    assert log.read_text().split() == ["1", "2", "3", "4"]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])  # with and without streamed results
def test_back_ends_give_results_in_order(tmp_path, backend):
    with joblib.parallel_config(backend, n_jobs=2):
        found = run_tasks(pow, [{"base": n, "exp": 2} for n in range(5)], folder=tmp_path)
    assert found == [0, 1, 4, 9, 16] and len(list(tmp_path.iterdir())) == 5


def test_any_change_of_content_is_another_task(tmp_path):
    table = pd.DataFrame(np.eye(3), index=list("abc"))
    data = Dataset({"one": table})
    values = [
        *(
            1,
            1.5,
            "1",
            True,
            None,
            [1],
            {"a": 1},
            {1},
            random.Random(1),
            random.Random(2),
            Path("a"),
            Path("b"),
        ),
        *(table, table * 2, table[::-1], table.set_axis(list("abd")), table.astype("float32")),
        *(data, data.replace(anchors=pd.Series({"a": "x"})), data.replace(anchors=pd.Series({"a": "y"}))),
        *(lambda x: x + 1, lambda x: x + 2, lambda x: x - 1),
        *((lambda step: lambda x: x + step)(each) for each in (1, 2)),
    ]
    assert distinct(tmp_path, *values) == len(values)


def test_equal_content_is_one_task(tmp_path):
    table = pd.DataFrame({"x": [1.0, 2.0], "y": [3.0, 4.0]}, index=["a", "b"])
    pieced = pd.concat([table[["x"]], table[["y"]]], axis=1)
    assert distinct(tmp_path, table, pieced, np.int64(3), 3) == 2


def test_another_process_finds_the_same_files(tmp_path):
    script = (
        "import sys, pandas; from smile_pyro.evaluation.tasks import run_tasks\n"
        "def task(table, names): print('ran'); return 'a' in {'a', 'b', 'c'}\n"
        "tasks = [{'table': pandas.Series({'a': 'x'}), 'names': set('abcdef')}]\n"
        "run_tasks(task, tasks, folder=sys.argv[1])"
    )
    command = [sys.executable, "-c", script, tmp_path]
    printed = [subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"]
    assert [each.strip() for each in printed] == [b"ran", b""]


def test_bad_requests_are_named(tmp_path):
    with pytest.raises(InputError, match="dict of keyword"):
        run_tasks(nothing, [1])
    with pytest.raises(InputError, match="num_jobs"):
        run_tasks(nothing, [], num_jobs=0)
    with pytest.raises(InputError, match="returned a Series"):
        run_tasks(lambda: pd.Series([1]), [{}])
    with pytest.raises(InputError, match="no content"):
        distinct(tmp_path, threading.Lock())
    distinct(tmp_path, 1)
    [path] = tmp_path.iterdir()
    with pytest.raises(InputError, match="Cannot write"):
        run_tasks(partial(pytest.fail, "ran before the folder was checked"), [{}], folder=path)
    path.write_text("{")
    with pytest.raises(InputError, match=path.name):
        distinct(tmp_path, 1)
