"""A fit that is stopped resumes from its checkpoint to exactly the result of one that was not."""

import os
import shutil
import signal
import subprocess
import sys
import zipfile
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
import torch

import smile_pyro as smile
from smile_pyro import fitting
from smile_pyro.results import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.errors.ConvergenceWarning")

MODEL = smile.SmileModel(rank=3, num_clusters=7, learn_loadings=False)
OPTIONS = {"max_rounds": 2, "tolerance": 0, "progress": False}


def shorten_climbs(patch):
    """At a tolerance of 0 no round converges, but every climb would take all its steps."""
    patch.setattr("smile_pyro.inference.variational.rounds._STEPS", 2)


@pytest.fixture(scope="module", autouse=True)
def _short_climbs():
    with pytest.MonkeyPatch.context() as patch:
        shorten_climbs(patch)
        yield


@cache
def study():
    return smile.simulate(
        num_codes=80,
        num_clusters=7,
        rank=3,
        width=6,
        num_sources=1,
        num_similar=40,
        num_related=0,
        withheld_share=0.2,
    ).data


@cache
def uninterrupted(guide):
    return smile.fit(study(), MODEL, guide=guide, **OPTIONS)


def assert_resumes(path, guide, done, monkeypatch):
    """The result is the same to the last bit, and the rounds that were `done` are not run again."""
    expected, kept = uninterrupted(guide), []
    monkeypatch.setattr(fitting, "first_posterior", None)
    monkeypatch.setattr(checkpoint.Checkpoint, "keep", lambda _, state: kept.append(len(state.history)))
    result = smile.fit(study(), MODEL, guide=guide, checkpoint=path, **OPTIONS)
    assert kept == list(range(done + 1, len(expected.history) + 1)) != []
    for name in ("embeddings", "centers", "history"):
        pd.testing.assert_frame_equal(getattr(result, name), getattr(expected, name), check_exact=True)
    pd.testing.assert_frame_equal(result.membership(None), expected.membership(None), check_exact=True)
    assert result.settings == expected.settings


def stop_while_writing(patch, rounds, stop):
    """Keep every round, and call `stop` when the state after `rounds` rounds is partly written."""
    keep, finish = checkpoint.Checkpoint.keep, zipfile.ZipFile.writestr

    def keep_or_stop(self, estimate):
        patch.setattr(zipfile.ZipFile, "writestr", stop if len(estimate.history) == rounds else finish)
        self.due = 0.0
        keep(self, estimate)

    patch.setattr(checkpoint.Checkpoint, "keep", keep_or_stop)


def interrupt(*_, **__):
    raise KeyboardInterrupt


def interrupted(path, guide, rounds):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_while_writing(patch, rounds, interrupt)
        smile.fit(study(), MODEL, guide=guide, checkpoint=path, **OPTIONS)


def killed(path, guide, rounds):
    with pytest.MonkeyPatch.context() as patch:
        shorten_climbs(patch)
        stop_while_writing(patch, rounds, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
        smile.fit(study(), MODEL, guide=guide, checkpoint=path, **OPTIONS)


@pytest.mark.parametrize(("guide", "rounds"), [("map", 1), ("meanfield", 2)])
def test_an_interrupted_fit_resumes_exactly(tmp_path, monkeypatch, guide, rounds):
    interrupted(tmp_path / "state", guide, rounds)
    assert os.listdir(tmp_path) == ["state"]
    assert_resumes(tmp_path / "state", guide, rounds - 1, monkeypatch)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize(("guide", "rounds"), [("meanfield", 2)])
def test_a_killed_fit_resumes_exactly(tmp_path, monkeypatch, guide, rounds):
    command = [sys.executable, __file__, tmp_path / "state", guide, str(rounds), str(torch.get_num_threads())]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == -signal.SIGKILL, run.stderr
    assert_resumes(tmp_path / "state", guide, rounds - 1, monkeypatch)


def test_a_start_that_is_interrupted_keeps_its_settings(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("smile_pyro.inference.start.steps.with_clusters", interrupt)
        smile.fit(study(), MODEL, checkpoint=tmp_path / "state", **OPTIONS)
    expected = uninterrupted("map")
    monkeypatch.setattr("smile_pyro.fitting.choose_settings", interrupt)
    result = smile.fit(study(), MODEL, checkpoint=tmp_path / "state", **OPTIONS)
    pd.testing.assert_frame_equal(result.embeddings, expected.embeddings, check_exact=True)


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "state"
    interrupted(path, "map", 1)
    return path


def one_value_changed():
    name, table = next(iter(study().sources.items()))
    table = table.copy()
    table.iloc[-1, -1] += 0.001
    return study().replace(sources=study().sources | {name: table})


@pytest.mark.parametrize(
    "change",
    [
        lambda: {"seed": 1},
        lambda: {"guide": "meanfield"},
        lambda: {"dtype": "float64"},
        lambda: {"model": MODEL.replace(rank=4)},
        lambda: {"model": MODEL.replace(weights={"related": 0.5})},
        lambda: {"data": one_value_changed()},
        lambda: {"data": study().replace(anchors=study().anchors.iloc[1:])},
        lambda: {"data": study().replace(similar=study().similar.assign(label=lambda t: 1 - t["label"]))},
    ],
    ids=["seed", "guide", "dtype", "rank", "weight", "source", "anchors", "labels"],
)
def test_the_checkpoint_of_another_request_is_refused_and_left_alone(kept, change):
    before = kept.read_bytes()
    with pytest.raises(smile.InputError, match="other data, settings or seed"):
        smile.fit(**{"data": study(), "model": MODEL, "checkpoint": kept} | OPTIONS | change())
    assert kept.read_bytes() == before


def test_a_truncated_checkpoint_is_refused(kept, tmp_path):
    path = Path(shutil.copy(kept, tmp_path))
    os.truncate(path, path.stat().st_size // 2)
    with pytest.raises(smile.InputError, match="is damaged"):
        smile.fit(study(), MODEL, checkpoint=path, **OPTIONS)


if __name__ == "__main__":
    torch.set_num_threads(int(sys.argv[4]))
    killed(sys.argv[1], sys.argv[2], int(sys.argv[3]))
