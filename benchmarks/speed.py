"""Time the fits of one study against mofapy2, each in a process of its own, with its peak memory.

python benchmarks/speed.py STUDY [--mofapy2 FOLDER]
python benchmarks/speed.py --quick

The clock starts once the study is read and the libraries are imported. Peak memory counts all of that.
Our runs are short enough for a busy moment to sway them, so each is the median of five.
mofapy2 is no dependency of the package. Install it in a folder apart, and give that to --mofapy2.
"""

import argparse
import contextlib
import importlib.util
import io
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import smile_pyro as smile

FACTORS, NEW_CODES, REVIEWED, REPEATS = 60, 1000, 100, 5
INSTALL = "pip install --no-deps --target FOLDER mofapy2"


class Timing(NamedTuple):
    seconds: float
    gigabytes: float
    note: str


def finish(start: float, note: str) -> Timing:
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Timing(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9, note)


def time_mofapy2(study: Path, factors: int) -> Timing:
    """Unit rows, NaN for a missing code, scaled views, float32, no spike-and-slab, fast convergence."""
    from mofapy2.run.entry_point import entry_point

    data = smile.read_study(study)
    start = time.perf_counter()
    views = [table.reindex(data.codes).to_numpy(np.float32) for table in data.sources.values()]
    with contextlib.redirect_stdout(io.StringIO()):
        mofa = entry_point()
        mofa.set_data_options(scale_views=True, use_float32=True)
        mofa.set_data_matrix(
            [[view / np.linalg.norm(view, axis=1, keepdims=True)] for view in views],
            likelihoods=["gaussian"] * len(views),
        )
        mofa.set_model_options(factors=factors, spikeslab_weights=False)
        mofa.set_train_options(convergence_mode="fast", seed=0, quiet=True)
        mofa.build()
        mofa.run()
    return finish(start, f"{factors} factors")


def time_fit(study: Path, model: Any, options: dict[str, Any], folder: Path | None = None) -> Timing:
    data, fit = smile.read_study(study), smile.fit
    warnings.simplefilter("ignore", smile.ConvergenceWarning)  # the note says so
    start = time.perf_counter()
    result = fit(data, model, progress=False, **options)
    note = f"rank {result.settings['rank']}, {len(result.centers):,} clusters, {len(result.history)} rounds"
    timing = finish(start, note if result.converged else f"{note}, not converged")
    if folder:
        result.save(folder / "result", overwrite=True)
    return timing


def time_assign(folder: Path) -> Timing:
    """The new codes are a random draw of the fitted ones, under other names."""
    result = smile.load(folder / "result")
    codes = result.data.codes
    part = result.data.subset(np.random.default_rng(0).permutation(codes)[:NEW_CODES])
    new = smile.Dataset(
        {name: table.rename(index="new {}".format) for name, table in part.sources.items()},
        features=part.features.rename(index="new {}".format),
    )
    start = time.perf_counter()
    result.assign(new)
    return finish(start, f"{len(new):,} codes")


def time_refit(folder: Path, options: dict[str, Any]) -> Timing:
    """As after a review, in which the 100 surest proposals were accepted."""
    result = smile.load(folder / "result")
    accepted = result.mapping().nlargest(min(REVIEWED, len(result.mapping()) // 2), "probability")["cluster"]
    data = result.data.replace(anchors=pd.concat([result.data.anchors, accepted]))
    start = time.perf_counter()
    return finish(start, f"{len(smile.fit(data, start=result, progress=False, **options).history)} rounds")


def write_tiny_study(study: Path) -> None:
    data = smile.simulate(
        num_codes=100, num_clusters=8, rank=4, width=8, withheld_share=0.2, pair_share=0
    ).data
    smile.write_study(data, study)


def compare(study: Path | None, folder: Path) -> None:
    """With no study, check the script on a tiny one."""
    # A new process inherits this one's peak memory, so this one imports no torch and reads no data.
    context = multiprocessing.get_context("spawn" if study else "forkserver")
    context.set_forkserver_preload(["smile_pyro.fitting"])

    def apart(work: Callable[..., Any], *arguments: Any) -> Any:
        with ProcessPoolExecutor(1, context) as pool:
            return pool.submit(work, *arguments).result()

    factors, repeats, options = (
        (FACTORS, REPEATS, {}) if study else (4, 1, {"max_rounds": 1, "tolerance": 1.0})
    )
    if study is None:
        apart(write_tiny_study, study := folder / "study")
    jobs: dict[str, tuple[Any, ...]] = {
        "mofapy2": (time_mofapy2, study, factors),
        "default fit": (time_fit, study, None, options, folder),
        "refit with start": (time_refit, folder, options),
        "mean-field fit": (time_fit, study, None, options | {"guide": "meanfield"}),
        "assign": (time_assign, folder),
    }
    if importlib.util.find_spec("mofapy2") is None:
        del jobs["mofapy2"]
        print(f"mofapy2 is missing, so there are no ratios to it. Run  {INSTALL}  and add --mofapy2 FOLDER.")
    print(f"{'':22}{'seconds':>9}{'peak GB':>9}")
    seconds = {}
    for name, job in jobs.items():
        runs = sorted(apart(*job) for _ in range(1 if name == "mofapy2" else repeats))
        seconds[name], gigabytes, note = runs[len(runs) // 2]
        if name in ("assign", "refit with start"):
            note = f"{seconds[name] / seconds['default fit']:.1%} of the default fit; {note}"
        elif "mofapy2" in jobs and name != "mofapy2":
            note = f"{seconds['mofapy2'] / seconds[name]:.1f}x the speed of mofapy2; {note}"
        print(f"{name:22}{seconds[name]:9.2f}{gigabytes:9.2f}  {note}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("study", type=Path, nargs="?", help="a study folder")
    which.add_argument("--quick", action="store_true", help="a tiny study, to check the script")
    parser.add_argument("--mofapy2", metavar="FOLDER", help=f"as in: {INSTALL}")
    arguments = parser.parse_args()
    if arguments.study and not (arguments.study / "sources").is_dir():
        parser.error(f"{arguments.study} has no sources/. Give a study folder.")
    if arguments.mofapy2:
        sys.path.append(arguments.mofapy2)
    with tempfile.TemporaryDirectory() as temporary:
        compare(arguments.study, Path(temporary))
