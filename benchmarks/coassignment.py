"""How well `coassignment` is calibrated when no code has an anchor, on draws from the model.

python benchmarks/coassignment.py [--guide mcmc] [--studies 10] [--open] [--settings 15,40 100,150]

Each study has 300 codes of rank 5 and no pairs. A setting is its number of clusters and its concentration.
The fit is given the rank and K, unless --open leaves both to it.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import smile_pyro as smile
from smile_pyro.evaluation.metrics import ami, calibration_error


def measure(flags: argparse.Namespace, clusters: int, concentration: int, seed: int) -> dict[str, float]:
    size = {"num_codes": flags.codes, "num_clusters": clusters, "rank": 5, "concentration": concentration}
    unknown = {"anchored_share": 0, "pair_share": 0, "uniform_prior": False}
    data, truth = smile.simulate(
        **size, **unknown, center_mean=0, from_model=True, noise=flags.noise, seed=seed
    )
    given = () if flags.open else (5, clusters)
    model, start = smile.SmileModel(*given, normalize=flags.normalize), time.process_time()
    result = smile.fit(data, model, guide=flags.guide, max_rounds=flags.max_rounds, progress=False)
    seconds = time.process_time() - start

    first, second = np.triu_indices(len(data), 1)
    chance = result.coassignment(pd.DataFrame({"code1": data.codes[first], "code2": data.codes[second]}))
    same, counts = (
        truth.clusters.to_numpy()[first] == truth.clusters.to_numpy()[second],
        result.occupied_clusters(),
    )
    return {
        "calibration error, at 0.05 or more": calibration_error(chance[chance >= 0.05], same[chance >= 0.05]),
        "pairs at 0.9 or more": (chance >= 0.9).sum(),
        "of those, true": same[chance >= 0.9].sum(),
        "true pairs under 0.01": (chance[same] < 0.01).mean(),
        "ami": ami(result.clusters, truth.clusters),
        "rank": result.settings["rank"],
        "occupied clusters": counts.index @ counts,
        "true number": truth.clusters.nunique(),
        "converged": result.converged,
        "CPU seconds": seconds,
    }


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, default in {"studies": 10, "codes": 300, "max-rounds": 100}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--guide", choices=["map", "meanfield", "mcmc"], default="meanfield")
    parser.add_argument("--settings", nargs="+", default=["15,40", "100,150"], metavar="K,KAPPA")
    parser.add_argument(
        "--noise", type=float, default=2.0, help="of the sources, whose loadings have variance 1"
    )
    parser.add_argument(
        "--normalize", action="store_true", help="scale the rows, as the drawn model does not"
    )
    parser.add_argument("--open", action="store_true")
    flags, columns = parser.parse_args(argv), {}
    for setting in flags.settings:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", smile.ConvergenceWarning)
            rows = [measure(flags, *map(int, setting.split(",")), seed) for seed in range(flags.studies)]
        means = pd.DataFrame(rows).mean()
        means["of those, true"] /= max(means["pairs at 0.9 or more"], 1e-9)
        columns[setting] = means
    print((table := pd.DataFrame(columns)).round(3).to_string())
    return table


if __name__ == "__main__":
    main()
