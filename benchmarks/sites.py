"""Score the links between sites, on the first day and after two rounds of 25 answers.

python benchmarks/sites.py STUDIES [--text-model NAME] [--repeats N] [--ablation]

STUDIES holds the folders that sites_studies.py names. Each study is scored with a prior that was fitted to
the studies of other folders. The scores are over all pairs of keyed codes from two sites. A round answers the
pairs nearest to one half, no code twice, and answered pairs are not scored. Many pairs are about that
doubtful, and the scores depend on which are asked, so --repeats gives the mean over N other such choices.
--ablation scores the first day with less to go on, beside TF-IDF and, if it is installed, Splink; and adds a
simulation with useless names.
"""

import argparse
import importlib.util

import numpy as np
import pandas as pd
from sites_peers import by_splink, by_tfidf, linkage_f1
from sites_prior import fit_prior, fitted_studies
from sites_studies import simulated
from sklearn.metrics import average_precision_score

import smile_pyro as smile
from smile_pyro.matching.links.probabilities import PairProbabilities

ROUNDS, EACH = 2, 25
JITTER = 0.05  # the noise on the probabilities by which a repeat chooses its questions


def keyed_pairs(data, groups):
    """``first, second, same`` for every two keyed codes of different sites, as positions."""
    keyed = np.flatnonzero(data.codes.isin(groups.index))
    site = pd.factorize(data.features["site"], sort=True)[0][keyed]
    group = pd.factorize(groups[data.codes[keyed]])[0]
    first, second = np.nonzero(site[:, None] < site)
    return pd.DataFrame(
        {"first": keyed[first], "second": keyed[second], "same": group[first] == group[second]}
    )


def score(pairs, probability):
    same = pairs["same"].to_numpy()
    ends, chance, right = np.r_[pairs["first"], pairs["second"]], np.tile(probability, 2), np.tile(same, 2)
    order = np.lexsort([np.random.default_rng(0).random(len(ends)), -chance])  # ties fall at random
    best = order[np.unique(ends[order], return_index=True)[1]]
    live, sure = probability >= 0.05, probability >= 0.9
    gaps = np.bincount((10 * probability[live]).astype(int).clip(max=9), (probability - same)[live])
    return {
        "top1": right[best][np.isin(ends[best], ends[right])].mean(),
        "ap": average_precision_score(same, probability),
        "f1": 2 * same[probability >= 0.5].sum() / ((probability >= 0.5).sum() + same.sum()),
        "ece": np.abs(gaps).sum() / max(live.sum(), 1),
        "sure": sure.sum(),
        "sure_right": same[sure].mean() if sure.any() else np.nan,
        "missed": (probability[same] < 0.01).mean(),
    }


def rounds(data, compared, prior, groups, number=ROUNDS, rng=None):
    """The scores by the number of answers. `rng` varies the choice of questions."""
    pairs, asked, scores = keyed_pairs(data, groups), [], {}
    ends = pairs[["first", "second"]].to_numpy()
    for _ in range(number + 1):
        same = pd.DataFrame(data.codes.to_numpy()[ends[asked]], columns=["code1", "code2"])
        answered = data.replace(same=same.assign(label=pairs["same"].to_numpy(int)[asked])) if asked else data
        probability = PairProbabilities(answered, compared, prior).probability(*ends.T)
        scores[len(asked)] = score(pairs.drop(index=asked), np.delete(probability, asked))
        used, goal = set(ends[asked].ravel()), len(asked) + EACH
        noise = 0 if rng is None else rng.normal(0, JITTER, len(pairs))
        for row in np.argsort(abs(probability + noise - 0.5), kind="stable"):
            if used.isdisjoint(ends[row]):
                asked, used = [*asked, row], used | set(ends[row])
            if len(asked) == goal:
                break
    return pd.DataFrame(scores).T.rename_axis("answers")


def repeated(times, *study):
    """The mean of `rounds` over several choices of questions."""
    runs = [rounds(*study, rng=np.random.default_rng(seed)) for seed in range(times)]
    return pd.concat(runs).groupby("answers").mean()


def prior_without(name, examples):
    """The prior from the studies that are cut from other folders than this one."""
    return fit_prior([each for other, each in examples.items() if other.split("/")[0] != name.split("/")[0]])


def ablation(study, prior, text_model):
    """The first day's scores with less to go on, and those of other methods."""
    inputs = {"names": (False, False), "and sources": (True, False), "and units, values": (True, True)}
    scores = {}
    for label, (sources, values) in inputs.items():
        data = study.dataset(text_model, sources, values)
        compared = smile.fit(data, progress=False)._links.compared
        scores[label] = rounds(data, compared, prior, study.groups, 0).iloc[0].to_dict()
    pairs = keyed_pairs(data, study.groups)
    cosines = by_tfidf(data.features)
    found = score(pairs, cosines[pairs["first"], pairs["second"]])
    scores["TF-IDF, linkage"] = {"top1": found["top1"], "ap": found["ap"], "f1": linkage_f1(cosines, pairs)}
    if importlib.util.find_spec("splink") and data.anchors.empty:  # The simulation's names cannot train it.
        scores["Splink"] = score(pairs, by_splink(data.features)[pairs["first"], pairs["second"]])
    return pd.DataFrame(scores).T


def show(tables):
    print(pd.concat(tables).to_string(float_format="{:.3f}".format, formatters={"sure": "{:.0f}".format}))


def report(fitted, options):
    examples = {name: each for name, (_, _, each) in fitted.items()}
    priors = {name: prior_without(name, examples) for name in fitted}
    studies = {
        name: (result.data, result._links.compared, priors[name], study.groups)
        for name, (study, result, _) in fitted.items()
    }
    show({name: rounds(*study) for name, study in studies.items()})
    if options.repeats:
        show({name: repeated(options.repeats, *study) for name, study in studies.items()})
    if options.ablation:
        chosen = {name: fitted[name][0] for name in ("eicu-drugs", "mimic-charts", "us-visits/opaque")}
        chosen |= {f"simulated, {number} anchored": simulated(anchored=number) for number in (15, 30, 60)}
        priors |= {name: prior_without(name, examples) for name in chosen if name not in priors}
        show({name: ablation(study, priors[name], options.text_model) for name, study in chosen.items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies")
    parser.add_argument("--text-model")
    parser.add_argument("--repeats", type=int, default=0)
    parser.add_argument("--ablation", action="store_true")
    options = parser.parse_args()
    report(fitted_studies(options.studies, options.text_model), options)
