"""How often the 90% regions of a posterior hold the truth, on draws from the model.

python benchmarks/intervals.py [--guide mcmc] [--studies 10] [--related 4000 400]
python benchmarks/intervals.py --refits STUDY [--studies 4]

Rank and K are given, and the truth is rotated onto the fit. With --refits, the study (a folder, or "hpo") is
fitted again without a random fifth of its anchors, to see whether the posterior foretells what moves.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.linalg import orthogonal_procrustes

import smile_pyro as smile
from smile_pyro.data.hpo import hpo_study
from smile_pyro.evaluation.metrics import auc
from smile_pyro.evaluation.simulation import Truth

SCALARS = ("concentration", "similar_intercept", "similar_slope", "related_intercept", "related_slope")


def degrees(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(np.clip((first * second).sum(-1), -1, 1)))


def covered(result: smile.Result, truth: Truth) -> dict[str, np.ndarray]:
    """Whether each true value lies in its 90% region, and whether each sure mapping is right."""
    sure = result.mapping().query("probability >= 0.9")
    mappings = {
        "sure mappings, claimed": sure["probability"].to_numpy(),
        "sure mappings, right": (sure["cluster"] == truth.clusters[sure.index]).to_numpy(),
    }
    if result.settings["guide"] == "map":  # a point estimate has no regions
        return mappings
    rotation, names = orthogonal_procrustes(truth.embeddings, result.embeddings)[0], result.anchored_clusters
    vectors = degrees(truth.embeddings.to_numpy() @ rotation, result.embeddings.to_numpy())
    centers = degrees(truth.centers.loc[names].to_numpy() @ rotation, result.centers.loc[names].to_numpy())
    draws = result.to_arviz(300, likelihoods=[], codes=result.data.codes[:1]).posterior
    true = vars(truth) | {"related_slope": truth.related_matrix.diagonal().mean()}
    inside = {name: 0.05 <= (draws[name].to_numpy() < true[name]).mean() <= 0.95 for name in SCALARS}
    return {
        "scalars": np.array(list(inside.values())),
        "vectors": vectors <= result.embedding_radii().to_numpy(),
        "anchored centres": centers <= result.center_radii()[names].to_numpy(),
        **mappings,
        **{name: np.array([each]) for name, each in inside.items()},
    }


def coverage(flags: argparse.Namespace, related: int) -> pd.Series:
    size = {"num_codes": flags.codes, "num_clusters": flags.clusters, "rank": flags.rank}
    hits, start = [], time.process_time()
    for seed in range(flags.studies):
        pairs = {"num_similar": flags.similar, "num_related": related}
        data, truth = smile.simulate(**size, **pairs, withheld_share=0.25, from_model=True, seed=seed)
        model, rounds = smile.SmileModel(flags.rank, flags.clusters), flags.max_rounds
        result = smile.fit(data, model, guide=flags.guide, max_rounds=rounds, progress=False)
        hits.append(covered(result, truth))
    means = {name: pd.Series(np.concatenate([each[name] for each in hits])).mean() for name in hits[0]}
    return pd.Series(means | {"CPU seconds a fit": (time.process_time() - start) / flags.studies})


def stability(data: smile.Dataset, refits: int) -> pd.Series:
    result = smile.fit(data, guide="meanfield", progress=False)
    mapping, vectors, changed, moves = result.mapping(), result.embeddings, [], []
    for seed in range(refits):
        fewer = data.replace(anchors=data.anchors.sample(frac=0.8, random_state=seed))
        other = smile.fit(fewer, start=result, progress=False)
        kept = mapping["cluster"].isin(other.anchored_clusters)
        changed.append((other.mapping()["cluster"][mapping.index] != mapping["cluster"])[kept])
        turned = other.embeddings.to_numpy() @ orthogonal_procrustes(other.embeddings, vectors)[0]
        moves.append(degrees(turned, vectors.to_numpy()))
    flips = pd.concat(changed)
    sure, moved = mapping["probability"][flips.index], pd.Series(np.mean(moves, 0), vectors.index)
    radii = result.embedding_radii()[mapping.index]
    return pd.Series(
        {
            "mappings that change, below 0.5": flips[sure < 0.5].mean(),
            "from 0.5 to 0.9": flips[sure.between(0.5, 0.9, "left")].mean(),
            "at 0.9 or more": flips[sure >= 0.9].mean(),
            "AUC of the probability for staying": auc(sure.to_numpy(), 1 - flips.to_numpy(int)),
            "Spearman of an unanchored code's radius and move": radii.corr(moved, method="spearman"),
            "median radius, degrees": radii.median(),
            "median move, degrees": moved[mapping.index].median(),
        }
    )


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    sizes = {"studies": 10, "codes": 240, "clusters": 12, "rank": 5, "similar": 400, "max-rounds": 100}
    for name, default in sizes.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--related", type=int, nargs="+", default=[4000, 400])
    parser.add_argument("--guide", choices=["map", "meanfield", "mcmc"], default="meanfield")
    parser.add_argument("--refits", metavar="STUDY")
    flags = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smile.InputWarning)
        if flags.refits:
            data = hpo_study()[0] if flags.refits == "hpo" else smile.read_study(flags.refits)
            table = stability(data, flags.studies).to_frame(flags.refits)
        else:
            table = pd.DataFrame(
                {f"{count} related pairs": coverage(flags, count) for count in flags.related}
            )
    print(table.round(3).to_string())
    return table


if __name__ == "__main__":
    main()
