"""Time `read_embeddings` against `pandas.read_csv` on one CSV, and time building a large `Dataset`.

python benchmarks/reading.py [--codes 100000] [--width 500] [--dataset-codes 1000000]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from smile_pyro import Dataset, read_embeddings


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def time_csv(size: int, width: int, repeats: int) -> None:
    vectors = np.random.default_rng(0).normal(size=(width, size)).round(6)
    columns = {"code": [f"dx:{number}" for number in range(size)]}
    columns |= {f"V{number}": column for number, column in enumerate(vectors, 1)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "vectors.csv"
        pyarrow.csv.write_csv(pa.table(columns), path)
        if not np.array_equal(read_embeddings(path), vectors.T):
            raise SystemExit("read_embeddings returned other values than were written.")
        readers = (lambda: read_embeddings(path), lambda: pd.read_csv(path, index_col=0))
        # Taking turns exposes both readers to the same load on the machine.
        ours, theirs = np.min([[seconds(read) for read in readers] for _ in range(repeats)], axis=0)
        print(
            f"{size:,} x {width} CSV, {path.stat().st_size / 1e6:.0f} MB: read_embeddings {ours:.1f} s, "
            f"pandas.read_csv {theirs:.1f} s, ratio {ours / theirs:.2f}"
        )


def time_dataset(size: int) -> None:
    rng = np.random.default_rng(0)
    codes = pd.Index([f"dx:{number}" for number in range(size)])
    vectors = rng.standard_normal((size, 64), dtype=np.float32)
    halves = {"first": slice(size * 2 // 3), "second": slice(size // 3, None)}
    sources = {
        name: pd.DataFrame(vectors[part], index=codes[part], copy=False) for name, part in halves.items()
    }
    first = rng.permutation(size)
    similar, related = (
        pd.DataFrame({"code1": codes[first], "code2": codes[np.roll(first, step)], "label": first % 2})
        for step in (1, 2)
    )
    anchors = pd.Series(np.arange(size // 2) // 5, index=codes[: size // 2])
    spent = seconds(lambda: Dataset(sources, anchors=anchors, similar=similar, related=related))
    print(f"Dataset of {size:,} codes in two sources of width 64, with {2 * size:,} pairs: {spent:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--codes", type=int, default=100_000)
    parser.add_argument("--width", type=int, default=500)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--dataset-codes", type=int, default=1_000_000)
    arguments = parser.parse_args()
    time_csv(arguments.codes, arguments.width, arguments.repeats)
    time_dataset(arguments.dataset_codes)
