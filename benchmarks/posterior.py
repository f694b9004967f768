"""Check the mean-field posterior on small draws from the model: against NUTS, and against the truth.

python benchmarks/posterior.py [--studies 10] [--draws 200] [--warmup 50]
"""

import argparse
import itertools
import time

import arviz as az
import numpy as np
import pandas as pd
import torch
from pyro import poutine
from scipy.linalg import orthogonal_procrustes

import smile_pyro as smile
from smile_pyro.data.simulation import Simulation, Truth
from smile_pyro.diagnostics.nuts import Samples, sample_nuts

CONCENTRATION = 40
FEW_PAIRS, MANY_PAIRS = 100, 1500
MODEL = smile.SmileModel(
    rank=4,
    num_clusters=8,
    sources=smile.Sources("isotropic"),
    mixture=smile.Mixture(sizes="even"),
    similar=smile.Similar(scale=0.0),
    related=smile.Related(scale=0.0),
    calibration=False,
    normalize=False,
    center=False,
)


def draw_study(seed: int, num_related: int) -> Simulation:
    return smile.simulate(
        num_codes=100,
        num_clusters=MODEL.num_clusters,
        rank=MODEL.rank,
        concentration=CONCENTRATION,
        center_mean=0,
        num_sources=2,
        width=10,
        loading_mean=0,
        noise=0.8,
        num_similar=100,
        num_related=num_related,
        anchored_share=0.75,
        withheld_share=0.4,
        from_model=True,
        seed=seed,
    )


def degrees(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(np.clip((first * second).sum(-1), -1, 1)))


def covered(result: smile.Result, truth: Truth) -> tuple[np.ndarray, np.ndarray]:
    """Whether each true vector, and each true anchored centre, lies within its 90% radius."""
    rotation, names = orthogonal_procrustes(truth.embeddings, result.embeddings)[0], result.anchored_clusters
    vectors = degrees(truth.embeddings.to_numpy() @ rotation, result.embeddings.to_numpy())
    centers = degrees(truth.centers.loc[names].to_numpy() @ rotation, result.centers.loc[names].to_numpy())
    return vectors <= result.embedding_radii().to_numpy(), centers <= result.center_radii()[names].to_numpy()


def against_truth(results: list[smile.Result], truths: list[Truth]) -> dict[str, float]:
    hits = list(map(covered, results, truths))
    vectors, centers = map(np.concatenate, zip(*hits, strict=True))
    concentration = np.median([result.parameters["concentration"] for result in results])
    return {
        "fits that converged": sum(result.converged for result in results),
        "fits that learned the loadings": sum(result.settings["learn_loadings"] for result in results),
        f"coverage of {len(vectors)} true vectors": vectors.mean(),
        "in the worst study": min(each.mean() for each, _ in hits),
        "in the first study": hits[0][0].mean(),
        f"coverage of {len(centers)} true anchored centres": centers.mean(),
        f"median concentration, drawn with {CONCENTRATION}": concentration,
    }


def against_nuts(result: smile.Result, chains: list[Samples]) -> dict[str, float]:
    """Pairs of two anchors are left out, as every method knows their answer."""
    pairs = pd.DataFrame(itertools.combinations(result.data.codes, 2), columns=["code1", "code2"])
    pairs = pairs[~pairs.isin(set(result.data.anchors.index)).all(axis=1)]
    first, second = (chain.coassignment(pairs) for chain in chains)
    reference, ours = (first + second) / 2, result.coassignment(pairs)
    uncertain = reference.between(0.05, 0.95) | ours.between(0.05, 0.95)
    draws = {name: np.concatenate([chain.draws[name] for chain in chains]) for name in chains[0].draws}
    anchored = len(result.anchored_clusters)
    vectors = (
        degrees(draws["embeddings"], result.embeddings.to_numpy()) <= result.embedding_radii().to_numpy()
    )
    centers = degrees(draws["centers"], result.centers.to_numpy()) <= result.center_radii().to_numpy()
    torch.manual_seed(0)
    guided = poutine.trace(result.guide).get_trace().nodes["concentration"]["fn"].sample((10_000,)).numpy()
    return {
        "pairs": len(pairs),
        "co-assignment difference": (ours - reference).abs().mean(),
        "uncertain pairs": uncertain.sum(),
        "difference on those": (ours - reference)[uncertain].abs().mean(),
        "Monte Carlo error on those": (first - second)[uncertain].abs().mean() / 2,
        "NUTS mass within 90% radii, vectors": vectors.mean(),
        "NUTS mass within 90% radii, anchored centres": centers[..., :anchored].mean(),
        "concentration, mean-field mean": guided.mean(),
        "concentration, mean-field deviation": guided.std(),
        "concentration, NUTS mean": draws["concentration"].mean(),
        "concentration, NUTS deviation": draws["concentration"].std(),
        "largest R-hat of a scalar": max(float(az.rhat(each)) for each in draws.values() if each.ndim == 2),
        "divergences": sum(chain.statistics["diverging"].sum() for chain in chains),
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--studies", type=int, default=10, help="for coverage; NUTS runs on the first with many pairs"
    )
    parser.add_argument("--draws", type=int, default=200, help="in each of two chains; 0 skips NUTS")
    parser.add_argument("--warmup", type=int, default=50)
    arguments = parser.parse_args(argv)

    table = {}
    for count in (FEW_PAIRS, MANY_PAIRS):
        studies, start = [draw_study(seed, count) for seed in range(arguments.studies)], time.process_time()
        results = [smile.fit(data, MODEL, guide="meanfield", progress=False) for data, _ in studies]
        seconds = (time.process_time() - start) / len(results)
        table[f"{count} related pairs"] = against_truth(results, [study.truth for study in studies])
    print(pd.DataFrame(table).to_string(float_format="{:.4g}".format), flush=True)
    if not arguments.draws:
        return

    table = {}
    for name, hold in (("points held", True), ("all sampled", False)):
        options = {"draws": arguments.draws, "warmup": arguments.warmup, "chains": 1, "progress": False}
        start = time.process_time()
        chains = [sample_nuts(results[0], hold_points=hold, seed=seed, **options) for seed in (0, 1)]
        ratio = (time.process_time() - start) / seconds
        table[name] = against_nuts(results[0], chains) | {"CPU time over mean-field's": ratio}
    print(pd.DataFrame(table).to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
