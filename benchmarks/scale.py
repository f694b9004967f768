"""Fit draws from the model at growing sizes, each in a process of its own, with every setting left open.

python benchmarks/scale.py                                   10,000 and 100,000 codes
python benchmarks/scale.py 100000 1000000 --mmap             a whole vocabulary
python benchmarks/scale.py 100000 --guide map meanfield
python benchmarks/scale.py --truncation                      what the short lists cost
python benchmarks/scale.py --quick

A study has a cluster for every 5 codes, 20 pairs for every code, and two sources of width 384, of which the
second holds 70% of the codes. A fifth of the clusters and a quarter of the other codes have no anchor. Peak
memory counts reading the study, the fit and the queries. "own" leaves out the pages of mapped files, which
the system drops when it runs short; it is sampled, on Linux. The fit's part of that stands beside the
estimate by which a fit is refused. "oracle" shows how much harder a larger study is: see `oracle_top1`.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import psutil
from scipy.special import ive, log_expit
from sklearn.preprocessing import normalize

import smile_pyro as smile

RANK, WIDTH, CONCENTRATION, NOISE = 32, 384, 300, 2.0
ORACLE_CODES, RIVALS = 20_000, 64


def draw(size: int, width: int = WIDTH, concentration: float = CONCENTRATION) -> Any:
    return smile.simulate(
        num_codes=size,
        num_clusters=size // 5,
        rank=RANK,
        concentration=concentration,
        center_mean=0,
        num_sources=2,
        width=width,
        coverage=0.7,
        loading_mean=0,
        from_model=True,
        noise=NOISE,
        num_similar=10 * size,
        num_related=10 * size,
        anchored_share=0.8,
        withheld_share=0.25,
    )


def oracle_top1(data: Any, truth: Any) -> float:
    """The top1 of a sample of codes, each given the true loadings and every other code's true cluster.

    Its similar pairs are read at the true centres. More clusters crowd the sphere, so this falls with size.
    It is no upper bound, as it takes the noise to be isotropic and leaves out the related pairs.
    """
    label = truth.centers.index.get_indexer(truth.clusters[data.codes])
    natural, precision = np.zeros((len(data), RANK)), np.zeros(len(data))
    for name, table in data.sources.items():
        rows, loadings = data.codes.get_indexer(table.index), truth.loadings[name].astype(np.float32)
        natural[rows] += table.to_numpy() @ np.linalg.pinv(loadings).T * len(loadings) / NOISE**2
        precision[rows] += len(loadings) / NOISE**2
    said = natural / (1 + precision[:, None] / CONCENTRATION)  # of each code's centre
    sums, centers = np.zeros(truth.centers.shape), truth.centers.to_numpy()
    np.add.at(sums, label, said)
    anchored = truth.centers.index.get_indexer(data.anchors.unique())
    asked = np.flatnonzero(np.isin(label, anchored) & ~data.codes.isin(data.anchors.index))[:ORACLE_CODES]
    first, second = (data.codes.get_indexer(data.similar[end]) for end in ("code1", "code2"))
    pairs = pd.DataFrame({"other": label[np.r_[second, first]]}, np.r_[first, second])
    pairs = pairs.assign(sign=np.tile(2 * data.similar["label"] - 1, 2))[pairs.index.isin(asked)]
    directions, right = normalize(sums[anchored]).astype(np.float32), []
    count = min(RIVALS, len(anchored) - 1)
    for code in asked:
        near = anchored[np.argpartition(directions @ -said[code].astype(np.float32), count)[:count]]
        others = sums[near] - np.outer(near == label[code], said[code])
        before, after = (np.linalg.norm(each, axis=1) for each in (others, others + said[code]))
        own = pairs[pairs.index == code]
        logits = truth.similar_intercept + truth.similar_slope * centers[near] @ centers[own["other"]].T
        scores = log_bessel(after) - log_bessel(before) + log_expit(own["sign"].to_numpy() * logits).sum(1)
        right.append(near[scores.argmax()] == label[code])
    return float(np.mean(right))


def log_bessel(length: np.ndarray) -> np.ndarray:
    """Minus the log of the von Mises-Fisher normaliser, up to a constant."""
    return np.log(ive(RANK / 2 - 1, length)) + length - (RANK / 2 - 1) * np.log(length)


def write(folder: Path, size: int, categories: int, width: int) -> float:
    """Draw a study into a folder, and return its `oracle_top1`."""
    data, truth = draw(size, width)
    (folder / "sources").mkdir()
    for name, table in data.sources.items():
        np.save(folder / "sources" / f"{name}.npy", table.to_numpy())
        (folder / "sources" / f"{name}.codes.txt").write_text("\n".join(table.index))
    category = (pd.factorize(truth.clusters)[0] % categories).astype(str)
    pd.DataFrame({"code": data.codes, "category": category}).to_parquet(folder / "features.parquet")
    data.anchors.reset_index().to_parquet(folder / "anchors.parquet")
    data.similar.to_parquet(folder / "similar.parquet")
    data.related.to_parquet(folder / "related.parquet")
    (folder / "answers").mkdir()
    truth.clusters.to_frame().to_parquet(folder / "answers" / "truth.parquet")
    return oracle_top1(data, truth)


def accuracy(result: Any, truth: pd.Series) -> dict[str, float]:
    from smile_pyro.evaluation.metrics import calibration_error

    mapping, listed = result.mapping(), result.membership(top=None)
    right, known = (
        mapping["cluster"] == truth[mapping.index],
        truth[mapping.index].isin(result.anchored_clusters),
    )
    on_list = listed["code"][listed["cluster"].to_numpy() == truth[listed["code"]].to_numpy()]
    return {
        "top1": right[known].mean(),
        "on list": mapping.index[known].isin(on_list).mean(),
        "ece": calibration_error(mapping["probability"], right),
    }


def watch_memory(samples: list[int], done: threading.Event) -> None:
    while not done.wait(0.02):
        memory = psutil.Process().memory_info()
        samples.append(memory.rss - getattr(memory, "shared", 0))


def measure(folder: Path, mmap: bool, guide: str, **options: float) -> dict[str, float]:
    import torch

    from smile_pyro.inference.start.memory import needed_bytes

    own, done = [0], threading.Event()
    threading.Thread(target=watch_memory, args=(own, done), daemon=True).start()
    data, fit = smile.read_study(folder, mmap=mmap), smile.fit
    before, start = own[-1], time.perf_counter()
    result = fit(data, guide=guide, progress=False, **options)
    seconds = time.perf_counter() - start
    memory = {
        "fit's GB": (max(own) - before) / 1e9,
        "estimate": needed_bytes(data, result.settings["rank"], torch.zeros(0)) / 1e9,
    }
    scores = accuracy(result, pd.read_parquet(folder / "answers" / "truth.parquet")["cluster"])
    done.set()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    chosen = {"rank": result.settings["rank"], "clusters": len(result.centers), "converged": result.converged}
    return {"seconds": seconds, "peak GB": peak / 1e9, "own GB": max(own) / 1e9, **memory, **chosen, **scores}


def truncation(size: int, width: int, **options: float) -> None:
    """The plain mixture on a hard study, with short lists and with every cluster on every list."""
    data, truth = draw(size, width, concentration=60)
    model, results = smile.SmileModel(RANK, size // 5, calibration=False), {}
    for name, most in (("short lists", 0), ("all clusters", size**2)):
        with mock.patch("smile_pyro.models.prior._EXACT_ENTRIES", most):
            results[name] = smile.fit(data, model, guide="meanfield", progress=False, **options)
    print(pd.DataFrame({name: accuracy(each, truth.clusters) for name, each in results.items()}).T.round(4))
    short, whole = (each.mapping()["cluster"] for each in results.values())
    print(f"The two map {(short == whole).mean():.2%} of the unanchored codes alike.")


def apart(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sizes", type=int, nargs="*", default=[10_000, 100_000], help="numbers of codes")
    parser.add_argument("--categories", type=int, default=1)
    parser.add_argument("--mmap", action="store_true", help="leave the sources on disk")
    parser.add_argument("--guide", nargs="+", default=["map"], choices=["map", "meanfield"])
    parser.add_argument("--truncation", action="store_true")
    parser.add_argument("--quick", action="store_true", help="a tiny study, to check the script")
    arguments = parser.parse_args()
    width, options = (RANK, {"max_rounds": 1, "tolerance": 1.0}) if arguments.quick else (WIDTH, {})
    if arguments.truncation:
        truncation(200 if arguments.quick else 3000, width, **options)
    else:
        sizes = [200] if arguments.quick else arguments.sizes
        run = (lambda work, *given: work(*given)) if arguments.quick else apart
        rows = {}
        for size in sizes:
            with tempfile.TemporaryDirectory() as temporary:
                oracle = run(write, Path(temporary), size, arguments.categories, width)
                for guide in arguments.guide:
                    rows[size, guide] = run(
                        partial(measure, **options), Path(temporary), arguments.mmap, guide
                    ) | {"oracle": oracle}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["codes", "guide"])
        print(table.assign(ratio=table["seconds"] / table["seconds"].iloc[0]).round(3).to_string())
