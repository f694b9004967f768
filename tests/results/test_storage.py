"""Saved results: round trips, released formats and damaged files."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from pyro.infer import Trace_ELBO

import smile_pyro as smile

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")
SAVED = Path(__file__).parent / "saved"


def answers(result):
    pairs, new = result.data.related, {name: table[:3] for name, table in result.data.sources.items()}
    return {
        "embeddings": result.embeddings.to_numpy().tolist(),
        "clusters": result.clusters.to_dict(),
        "mapping": result.mapping().to_dict(),
        "scores": [result.similarity(pairs).tolist(), result.relatedness(pairs).tolist()],
        "assigned": result.assign(new).mapping().to_dict(),
        "summary": [result.losses, result.settings, result.converged, result.history["objective"].tolist()],
    }


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    data = smile.simulate(
        num_codes=40, num_clusters=4, rank=3, width=5, withheld_share=0.3, pair_share=0.1
    ).data
    names = dict(zip(data.codes, ["250.10", "250.1", "NA", "008", " =é\n", "$array"], strict=False))
    names = {code: name.strip() for code, name in names.items()}
    data = smile.Dataset(
        {name: table.rename(index=names) for name, table in data.sources.items()},
        anchors=data.anchors.rename(index=names),
        related=data.related.replace(names),
    )
    model = smile.SmileModel(priors={"related_intercept": dist.Normal(0.0, 1.0)})
    result, path = (
        smile.fit(data, model, guide="meanfield", max_rounds=1, tolerance=0.05),
        tmp_path_factory.mktemp("saved") / "fit",
    )
    result.save(path)
    return result, path


def test_a_new_process_gives_identical_answers(saved):
    result, path = saved
    script = (
        f"import json, runpy, smile_pyro; answers = runpy.run_path({__file__!r})['answers']; "
        f"print(json.dumps(answers(smile_pyro.load({str(path)!r}))))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert json.loads(output) == answers(result)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.smile")), ids=lambda path: path.stem)
def test_every_released_format_opens_whole(path):
    result, expected = smile.load(path), pd.read_csv(path.with_suffix(".csv"), index_col="code")
    pd.testing.assert_frame_equal(result.mapping(), expected, check_dtype=False, atol=1e-6)
    assert np.isfinite(Trace_ELBO().loss(result.model, result.guide))
    assert answers(result)["assigned"]["cluster"] and result.embedding_radii().gt(0).all()


def test_nothing_is_overwritten_unasked(saved):
    result, path = saved
    before = path.read_bytes()
    with pytest.raises(smile.InputError, match="already exists"):
        result.save(path)
    smile.load(path).save(path, overwrite=True)
    assert path.read_bytes() == before


def rewritten(path, target, change):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return target


def test_newer_missing_and_foreign_files_are_explained(saved, tmp_path):
    newer = rewritten(
        saved[1], tmp_path / "newer", lambda _, text: text.replace(b'_version": 4', b'_version": 99')
    )
    (tmp_path / "text").write_text("code,cluster")
    for path, named in ((newer, "Upgrade"), (tmp_path / "none", "no file"), (tmp_path / "text", "damaged")):
        with pytest.raises(smile.InputError, match=named):
            smile.load(path)


def test_a_damaged_file_is_refused_or_unharmed(saved, tmp_path):
    result, path = saved
    original, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for trial in range(60):
        content, at = bytearray(original), rng.integers(len(original))
        content[at] ^= 1 << rng.integers(8)
        (tmp_path / "damaged").write_bytes(content[:at] if trial % 4 == 0 else content)
        try:
            pd.testing.assert_frame_equal(smile.load(tmp_path / "damaged").mapping(), result.mapping())
        except smile.InputError:
            refused += 1
    assert refused > 40


def test_arrays_that_do_not_fit_together_are_refused(saved, tmp_path):
    with zipfile.ZipFile(saved[1]) as archive:
        entry = json.loads(archive.read("manifest.json"))["estimate"]["clusters"]["given"][1]["$array"]
    path = rewritten(
        saved[1], tmp_path / "odd", lambda name, text: text[:-2] + b"\1\0" if name == entry else text
    )
    with pytest.raises(smile.InputError, match="do not fit together"):
        smile.load(path)
