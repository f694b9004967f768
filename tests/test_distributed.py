"""Two gloo processes on loopback, against the fit of one process."""

import json
import os
import runpy
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro import distributed

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL"),
    pytest.mark.filterwarnings("ignore::smile_pyro.errors.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::smile_pyro.errors.InputWarning"),
]
SCRIPT = Path(__file__).with_name("distributed_worker.py")
WORKER = runpy.run_path(str(SCRIPT))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Run both workers to their end, which comes when the second kills itself in a fit.

    They are started as torchrun would start them, but without it, as it would stop the survivor itself.
    """
    folder = tmp_path_factory.mktemp("distributed")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": "2",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
    }
    workers = []
    try:
        for process in (0, 1):
            with open(folder / f"log-{process}", "w") as log:
                environment = shared | {"RANK": str(process)}
                workers.append(
                    subprocess.Popen([sys.executable, SCRIPT, folder], env=environment, stderr=log)
                )
        # Both limits are far below the workers' own timeout, so a survivor that waits for that fails here.
        codes = workers[1].wait(400), workers[0].wait(60)
    finally:
        for worker in workers:
            worker.kill()
    assert codes == (-signal.SIGKILL, 1), [(folder / f"log-{process}").read_text() for process in (0, 1)]
    return folder


@pytest.mark.parametrize("case", ["default", "paper"])
def test_two_processes_give_the_result_of_one(folder, case):
    data, model, guide = WORKER["cases"]()[case]
    whole = smile.fit(data, model, guide=guide, **WORKER["OPTIONS"])
    first, second = (smile.load(folder / f"{case}-{process}") for process in (0, 1))
    pd.testing.assert_frame_equal(first.embeddings, second.embeddings, check_exact=True)
    pd.testing.assert_series_equal(first.clusters, whole.clusters)
    for name in ("embeddings", "centers", "history", "contributions"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(whole, name), rtol=1e-6, atol=1e-6)
    pd.testing.assert_frame_equal(first.mapping(), whole.mapping(), atol=1e-6)
    assert first.losses == pytest.approx(whole.losses)
    assert first.specification.related == whole.specification.related
    assert bool(first.specification.neighbors) == first.specification.related.direct == (case == "default")
    np.testing.assert_allclose(first.relatedness(data.related), whole.relatedness(data.related), atol=1e-4)

    new = {name: table.iloc[:5].rename(index="new {}".format) for name, table in data.sources.items()}
    np.testing.assert_allclose(second.assign(new).embeddings, whole.assign(new).embeddings, atol=1e-6)


def test_each_process_holds_half_of_the_rows_and_pairs(folder):
    data = WORKER["cases"]()["paper"][0]
    shares = [smile.load(folder / f"paper-{process}").data for process in (0, 1)]
    for name, table in data.sources.items():
        first, second = (share.sources[name].index for share in shares)
        assert sorted([*first, *second]) == sorted(table.index)
        assert abs(len(first) - len(second)) <= len(data.sources)
    assert len(shares[1].related) == len(data.related) - len(shares[0].related) == len(data.related) // 2


def test_checkpoints_out_of_step_resume_to_the_same_result(folder):
    resumed, straight = (smile.load(folder / f"{name}-1") for name in ("resumed", "paper"))
    pd.testing.assert_frame_equal(resumed.embeddings, straight.embeddings, check_exact=True)


def test_the_survivor_says_that_a_process_died(folder):
    assert "ConnectionError: Process 0 lost contact with another" in (folder / "log-0").read_text()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("seed", "Processes 0 and 1 differ in the options"),
        ("anchors", "Processes 0 and 1 differ in the table anchors"),
        ("overlap", "several processes hold rows of"),
        ("empty", "similar: process 1 has none"),
        ("positive", "similar: every pair is positive"),
        ("factor", "'penalty' cannot be shared out"),
        ("alone", "one process's share"),
    ],
)
def test_every_process_refuses_a_mistake(folder, mistake, message):
    for process in (0, 1):
        assert message in json.loads((folder / f"messages-{process}").read_text())[mistake]


def test_a_script_started_without_torchrun_is_told_so(monkeypatch):
    monkeypatch.delenv("RANK", raising=False)
    with pytest.raises(smile.InputError, match="Start this script with torchrun"), distributed.connect():
        pass
    with pytest.raises(smile.InputError, match="No processes are connected"):
        distributed.fit(WORKER["study"]())
