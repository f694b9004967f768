"""Time what someone who runs many fits waits for: small fits in a row, and two fits side by side.

python benchmarks/many_fits.py small [STUDY] [--against CHECKOUT]
python benchmarks/many_fits.py together STUDY...

small fits 150 codes of the paper's simulation, of a draw from the model, and of a study's anchored clusters.
It gives the mean of five samples, after one that warms up. --against times another checkout of the package on
the same files. together starts two processes with the threads that they get by default.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

CODES, SAMPLES, REPEATS = 150, 5, 3
SPAWN = multiprocessing.get_context("spawn")


def write_small_studies(study: Path | None, folder: Path) -> None:
    import smile_pyro as smile

    size, whole = {"num_codes": CODES, "num_clusters": 15}, study and smile.read_study(study)
    for seed in range(SAMPLES + 1):
        samples = {
            "the paper's simulation": smile.simulate(**size, seed=seed).data,
            "a draw": smile.simulate(**size, from_model=True, withheld_share=0.3, seed=seed).data,
        }
        if whole:
            rng, clusters = np.random.default_rng(seed), whole.anchors.unique()
            place = pd.Series(rng.permutation(len(clusters)), clusters)[whole.anchors].to_numpy()
            part = whole.subset(whole.anchors.index[place.argsort(kind="stable")[:CODES]])
            samples[study.name] = part.replace(anchors=part.anchors.sample(frac=0.7, random_state=seed))
        for name, data in samples.items():
            smile.write_study(data, folder / name / str(seed))


def seconds_of(studies: list[Path], checkout: Path | None = None, barrier=None) -> list[float]:
    """Fit some studies in turn. The clock starts once a study is read and the libraries are imported."""
    sys.path[:0] = [str(checkout)] if checkout else []
    import smile_pyro as smile

    warnings.simplefilter("ignore")
    fit, seconds = smile.fit, []
    for data in map(smile.read_study, studies):
        if barrier:
            barrier.wait()
        start = time.perf_counter()
        fit(data, progress=False).mapping()
        seconds.append(time.perf_counter() - start)
    return seconds


def apart(count: int, work, *arguments) -> list:
    """Run the same work in `count` new processes at once."""
    with ProcessPoolExecutor(count, SPAWN) as pool:
        return [each.result() for each in [pool.submit(work, *arguments) for _ in range(count)]]


def small(study: Path | None, against: Path | None) -> pd.DataFrame:
    checkouts, rows = {"seconds": None} | ({"against": against} if against else {}), {}
    with tempfile.TemporaryDirectory() as temporary:
        apart(1, write_small_studies, study, Path(temporary))
        for kind in sorted(Path(temporary).iterdir()):
            rows[kind.name] = {
                name: np.mean(apart(1, seconds_of, sorted(kind.iterdir()), checkout)[0][1:])
                for name, checkout in checkouts.items()
            }
    table = pd.DataFrame(rows).T
    return table.assign(ratio=table["seconds"] / table["against"]) if against else table


def together(studies: list[Path]) -> pd.DataFrame:
    def slower_of(count: int, study: Path) -> float:
        with SPAWN.Manager() as manager:
            runs = apart(count, seconds_of, [study] * REPEATS, None, manager.Barrier(count))
        return np.median(np.max(runs, 0))

    table = pd.DataFrame(
        {each.name: {"one": slower_of(1, each), "two": slower_of(2, each)} for each in studies}
    )
    return table.T.assign(ratio=table.loc["two"] / table.loc["one"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", choices=["small", "together"])
    parser.add_argument("studies", type=Path, nargs="*")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    flags = parser.parse_args()
    if len(flags.studies) > 1 if flags.work == "small" else not flags.studies:
        parser.error("small takes at most one study, and together at least one.")
    first = next(iter(flags.studies), None)
    print((small(first, flags.against) if flags.work == "small" else together(flags.studies)).round(2))
