"""The default fit on random cuts of a study, against the nearest centroid and Ward's method.

python benchmarks/cuts.py STUDY [--codes 300 700 2000] [--seeds 3]

A cut keeps random anchored clusters up to so many codes, and is split by `withhold`. The simple methods use
the sources side by side, and Ward's method is told the number of clusters.
"""

import argparse
import warnings

import pandas as pd

import smile_pyro as smile
from smile_pyro.data.withholding import withhold
from smile_pyro.evaluation.scoring import score, simple_methods


def measure(data: smile.Dataset, codes: int, seed: int) -> dict[str, float]:
    sizes = data.anchors.value_counts().sort_index().sample(frac=1, random_state=seed)
    kept = data.anchors.index[data.anchors.isin(sizes.index[sizes.cumsum() <= codes])]
    training, answers = withhold(data.subset(kept), seed=seed)
    ours = score(smile.fit(training, progress=False), answers)
    simple = simple_methods(training, answers).loc["concatenation"]
    return {"top1": ours["top1"], "centroid": simple["top1"], "ami": ours["ami"], "Ward": simple["ami"]}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study")
    parser.add_argument("--codes", type=int, nargs="+", default=[300, 700, 2000])
    parser.add_argument("--seeds", type=int, default=3)
    flags = parser.parse_args(argv)
    data = smile.read_study(flags.study)
    with warnings.catch_warnings(action="ignore", category=smile.InputWarning):
        rows = {
            (codes, seed): measure(data, codes, seed) for codes in flags.codes for seed in range(flags.seeds)
        }
    print(pd.DataFrame(rows).T.rename_axis(["codes", "seed"]).round(3).to_string())


if __name__ == "__main__":
    main()
