"""How often `compare` puts the true model first, on studies drawn from two variants and from the default.

python benchmarks/verdicts.py [--studies 10]

Each study has 200 anchored codes in 10 clusters. A variant is compared with the default, and the default with
the hierarchical variant.
"""

import argparse
import runpy
import warnings
from pathlib import Path

import pandas as pd
import pyro.distributions as dist

import smile_pyro as smile

FOLDER = Path(__file__).parents[1] / "models"
FIXED = {"concentration": 25.0, "concentration_scale": 1.3, "noise/source1": 0.4, "loading_scale": 0.0}


def verdict(true: smile.SmileModel, variant: smile.SmileModel, seed: int) -> dict[str, float]:
    size = {"num_codes": 200, "num_clusters": 10, "rank": 4, "width": 12, "num_sources": 1, "pair_share": 0}
    like = smile.simulate(**size, anchored_share=1, seed=seed).data
    like = like.replace(features=like.features.assign(level=0.0))
    priors = {name: dist.Normal(value, 1e-3) for name, value in FIXED.items()}
    data = smile.simulate(model=true.replace(rank=4, priors=priors), like=like, seed=seed).data
    settings = {
        "rank": 4,
        "normalize": False,
        "learn_loadings": True,
        "matcher": False,
        "new_clusters": {"": 0},
    }
    models = {"default": smile.SmileModel(**settings), "variant": variant.replace(**settings)}
    table = smile.compare(data, models, splits=2, cluster_share=0, seed=seed, progress=False)
    right = "variant" if true is variant else "default"
    return {
        "true model ranked first": table["rank"].idxmin() == right,
        "the variant's gain in total_lpd": table.loc["variant", "total_lpd_diff"],
    }


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--studies", type=int, default=10)
    seeds = range(parser.parse_args(argv).studies)
    names = ("label_covariate", "hierarchical_concentration")
    covariate, hierarchy = (runpy.run_path(str(FOLDER / f"{name}.py"))["model"] for name in names)
    cases = {
        names[0]: (covariate, covariate),
        names[1]: (hierarchy, hierarchy),
        "the default": (smile.SmileModel(), hierarchy),
    }
    with warnings.catch_warnings(action="ignore", category=smile.InputWarning):
        means = {
            name: pd.DataFrame([verdict(*pair, seed) for seed in seeds]).mean()
            for name, pair in cases.items()
        }
    print((table := pd.DataFrame(means)).round(2).to_string())
    return table


if __name__ == "__main__":
    main()
