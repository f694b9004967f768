"""Fit the prior of the weights that link sites' codes.

python benchmarks/sites_prior.py STUDIES [--text-model NAME] [--write]

STUDIES holds the folders that sites_studies.py names. --write puts the fit to all of them in the package;
sites.py scores each study with a fit to the others. Without --text-model the prior is that for n-grams alone.

Each study gets a logistic regression of its own. The prior's mean is the mean of their weights, in which no
weight may make a worse match more likely. Its covariance is part of theirs, part of what a small study would
leave unknown, and one wide direction: how strictly every difference between names counts.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, minimize
from scipy.special import expit
from sites_studies import studies

import smile_pyro as smile
from smile_pyro.matching.links.features import FEATURES
from smile_pyro.matching.links.model import PRIOR

WORTH, SMALL = 300, 60  # true pairs that each study counts as, and that the small study has
SAMPLE = 8_000  # pairs of each study, about
RIDGE = 2.0  # the standard deviation of a weight before any study
SHRINKAGE, STRICTNESS = 0.6, 0.4  # the part of those covariances, and the relative scale of that direction
SIMILARITIES = ("space", "neighbors", "spelling", "meaning")  # 1 for equal names
DIFFERENCES = (
    "same_site",
    "better_for_both",
    "better_for_one",
    "word_replaced",
    "word_added",
    "quantities_conflict",
)
FAVOURABLE = (*SIMILARITIES, "concept", "numbers_agree", "usage", "usage_unmatched")
EITHER = ("baseline", "unnamed")
# Such conflicts are rare in these studies, and grave where they matter.
AT_MOST = {"details_conflict": -2, "numbers_conflict": -2, "quantities_conflict": -1, "units_conflict": -1}


def examples(compared, groups):
    """A weighted sample of a study's labelled candidates. `groups` numbers the codes' groups, or is -1."""
    first, second, features = compared[:3]
    rows = np.flatnonzero((groups[first] >= 0) & (groups[second] >= 0))
    x, same = features[rows].astype(float), groups[first[rows]] == groups[second[rows]]
    # Unlike names are most of the candidates, and teach the least.
    appeal = np.where(
        same, 0, np.exp(3 * x[:, [list(FEATURES).index(name) for name in ("space", "spelling")]].sum(1))
    )
    chance = np.where(same, 0.25 * SAMPLE / same.sum(), 0.75 * SAMPLE * appeal / appeal.sum()).clip(0.02, 1)
    kept = np.random.default_rng(0).random(len(rows)) < chance
    return x[kept], same[kept], WORTH / same.sum() / chance[kept]


def regress(x, same, worth, mean, bounds=None):
    """The mode of a logistic regression, whose prior is wide and centred on `mean`."""
    precision = np.where(np.array(list(FEATURES)) == "baseline", 0.1, 1) / RIDGE**2

    def loss(weights):
        logits, pull = x @ weights, precision * (weights - mean)
        value = worth @ (np.logaddexp(0, logits) - same * logits) + (weights - mean) @ pull / 2
        return value, x.T @ (worth * (expit(logits) - same)) + pull

    return minimize(loss, mean, jac=True, bounds=bounds, method="L-BFGS-B").x


def information(x, same, worth, weights):
    """The Fisher information of a study about the weights."""
    chance = expit(x @ weights)
    return (x.T * (worth * chance * (1 - chance))) @ x


def fit_prior(studies):
    """The table of `link_prior`, from a list of `examples`."""
    names = list(FEATURES)
    lowest = [0 if name in FAVOURABLE else -np.inf for name in names]
    highest = [np.inf if name in FAVOURABLE + EITHER else AT_MOST.get(name, 0) for name in names]
    together = (np.concatenate(part) for part in zip(*studies, strict=True))
    pooled = regress(*together, np.zeros(len(names)), Bounds(lowest, highest))
    own = np.array([regress(*study, pooled) for study in studies])
    typical = np.mean([information(*study, each) for study, each in zip(studies, own, strict=True)], axis=0)
    has_feature = np.array([(x != 0).any(axis=0) for x, _, _ in studies])
    mean = np.average(own, axis=0, weights=has_feature + 1e-9).clip(lowest, highest)
    # This direction scales the log-odds of every pair towards or away from those of two equal names.
    strict = mean * np.isin(names, SIMILARITIES + DIFFERENCES)
    strict[names.index("baseline")] = -strict[np.isin(names, SIMILARITIES)].sum()
    covariance = np.cov(own, rowvar=False) + np.linalg.inv(typical * SMALL / WORTH + np.eye(len(names)))
    covariance = SHRINKAGE * covariance + STRICTNESS**2 * np.outer(strict, strict)
    table = pd.DataFrame(covariance, pd.Index(names, name="feature"), names)
    table.insert(0, "mean", mean)
    table.insert(1, "sign", [0 if name in EITHER else 1 if name in FAVOURABLE else -1 for name in names])
    return table


def fitted_studies(root, text_model):
    """By name: each study, its fit, and its `examples`."""
    fitted = {}
    for name, study in studies(root).items():
        result = smile.fit(study.dataset(text_model), progress=False)
        groups = pd.factorize(study.groups.reindex(result.data.codes))[0]
        fitted[name] = study, result, examples(result._links.compared, groups)
    return fitted


def write_prior(table, text_model):
    """Replace the package's prior for a text model, or the one for none."""
    table = table.assign(text_model=text_model is not None)
    earlier = pd.read_csv(PRIOR, index_col="feature")
    kept = earlier[earlier["text_model"] != (text_model is not None)]
    pd.concat([kept, table])[table.columns].sort_values("text_model", kind="stable").round(6).to_csv(PRIOR)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies")
    parser.add_argument("--text-model")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    prior = fit_prior([each[2] for each in fitted_studies(options.studies, options.text_model).values()])
    print(prior[["mean"]].assign(sd=np.sqrt(np.diag(prior[list(FEATURES)]))).round(2).to_string())
    if options.write:
        write_prior(prior, options.text_model)
