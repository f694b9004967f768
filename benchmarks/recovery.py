"""Accuracy and calibration on the paper's simulation, with rank and K given: medians over seeds.

python benchmarks/recovery.py [--seeds 5] [--open] [--quick]

AMI and the calibration error are over the unanchored codes, with found clusters matched to the true ones.
--open fits the default model with every setting open, and 30% of the known clusters' codes unanchored.
"""

import argparse
import warnings

import pandas as pd
from scipy.optimize import linear_sum_assignment

import smile_pyro as smile
from smile_pyro.evaluation import baselines
from smile_pyro.evaluation.clustering import cluster_embeddings
from smile_pyro.evaluation.metrics import ami, calibration_error, relative_accuracy

RANK = 6
STUDIES = {
    "K=50": {"num_clusters": 50},
    "K=100": {"num_clusters": 100},
    "K=100, two sources, 1% of pairs": {"num_clusters": 100, "num_sources": 2, "pair_share": 0.01},
}
FITS = {
    "paper": (smile.SmileModel.paper, "map"),
    "default": (smile.SmileModel, "map"),
    "default, mean-field": (smile.SmileModel, "meanfield"),
}


def measure(settings: dict, seed: int, **options: float) -> dict[str, dict[str, float]]:
    data, truth = smile.simulate(seed=seed, **settings)
    true = truth.clusters.drop(data.anchors.index)
    vectors = baselines.svd(data, RANK)
    found = cluster_embeddings(vectors.loc[true.index], true.nunique())
    rows = {
        "SVD + k-means": {"RelAcc": relative_accuracy(vectors, truth.embeddings), "AMI": ami(found, true)}
    }
    for name, (model, guide) in FITS.items():
        result = smile.fit(
            data, model(RANK, settings["num_clusters"]), guide=guide, progress=False, **options
        )
        best = result.membership(top=1).set_index("code").loc[true.index]
        overlap = pd.crosstab(best["cluster"], true)
        ours, theirs = linear_sum_assignment(overlap, maximize=True)
        right = (
            best["cluster"].map(dict(zip(overlap.index[ours], overlap.columns[theirs], strict=True))) == true
        )
        rows[name] = {
            "RelAcc": relative_accuracy(result.embeddings, truth.embeddings),
            "AMI": ami(best["cluster"], true),
            "ece": calibration_error(best["probability"], right),
        }
    return rows


def measure_open(settings: dict, seed: int, **options: float) -> dict[str, float]:
    data, truth = smile.simulate(seed=seed, withheld_share=0.3, **settings)
    result = smile.fit(data, progress=False, **options)
    mapping = result.mapping()
    true, sure = truth.clusters[mapping.index], mapping["probability"] >= 0.9
    right = mapping["cluster"] == true
    return {
        "clusters": len(result.centers),
        "AMI": ami(result.clusters[true.index], true),
        "top1": right[true.isin(data.anchors)].mean(),
        "at 0.9": sure.sum(),
        "of those wrong": (sure & ~right).sum(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--open", action="store_true", help="leave rank and K open; means over seeds")
    parser.add_argument("--quick", action="store_true", help="a tiny study, to check the script")
    arguments = parser.parse_args()
    studies, seeds, options = STUDIES, arguments.seeds, {}
    if arguments.quick:
        warnings.simplefilter("ignore", smile.ConvergenceWarning)
        studies, seeds = {"tiny": {"num_codes": 80, "num_clusters": 10, "width": 8}}, 1
        options = {"max_rounds": 1, "tolerance": 1.0}
    for title, settings in studies.items():
        if arguments.open:
            rows = [measure_open(settings, seed, **options) for seed in range(seeds)]
            print(title, pd.DataFrame(rows).mean().round(3).to_dict(), flush=True)
            continue
        tables = [pd.DataFrame(measure(settings, seed, **options)).T for seed in range(seeds)]
        print(title, pd.concat(tables).groupby(level=0, sort=False).median().round(3), sep="\n", flush=True)
