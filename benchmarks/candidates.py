"""How much candidates help the default fit, and what wrong ones cost.

python benchmarks/candidates.py [--replications 5] [--studies simulation hpo] [--jobs 1]

The candidates are made from the truth: each code names two members of its cluster. Then a share of them get a
wrong partner: any code of another cluster or, like a string matcher's mistakes, one that looks alike.
"""

from typing import Any

import numpy as np
import pandas as pd
from reproduction import QUICK_FIT, fit, make_parser, quartiles, report, run, simulate

import smile_pyro as smile
from smile_pyro.data.hpo import CREDIT, hpo_study
from smile_pyro.data.supervision import hard_negatives
from smile_pyro.data.withholding import Answers
from smile_pyro.evaluation.scoring import score

PER_CODE = 2
CONDITIONS = {
    "none": None,
    "all right": (0.0, False),
    "30% wrong, at random": (0.3, False),
    "30% wrong, look-alikes": (0.3, True),
    "all wrong, look-alikes": (1.0, True),
}
SIMULATIONS = {
    "simulation": {"num_clusters": 100},
    "quick": {"num_codes": 240, "num_clusters": 24, "width": 30, "source_concentration": 20},
}


def load(study: str, seed: int) -> tuple[smile.Dataset, Answers]:
    """A simulated study has no pairs and no prior, so that the labels rest on the sources and the anchors."""
    if study == "hpo":
        return hpo_study(seed=seed)
    data, truth = simulate(**SIMULATIONS[study], pair_share=0, withheld_share=0.25, seed=seed)
    hidden = truth.clusters.drop(data.anchors.index)
    clusters = hidden.to_frame().assign(kind=np.where(hidden.isin(data.anchors), "known", "new"))
    return data, Answers(clusters, data.similar, data.related)


def propose(data: smile.Dataset, truth: pd.Series, wrong: float, alike: bool, seed: int) -> pd.DataFrame:
    """Distinct pairs, of which the share `wrong` join two clusters."""
    rng = np.random.default_rng(seed)
    codes = truth.rename("cluster").rename_axis("code1").reset_index()
    mates = codes.merge(codes.rename(columns={"code1": "code2"}), on="cluster").query("code1 != code2")
    right = _distinct(mates.sample(frac=1, random_state=rng).groupby("code1").head(PER_CODE))
    if alike:
        complete = next(source for source in data.sources.values() if len(source) == len(data))
        false = hard_negatives(complete, right, clusters=truth, per_code=2 * PER_CODE)
    else:
        false = pd.DataFrame(rng.choice(truth.index, (2 * len(right), 2)), columns=["code1", "code2"])
        false = false[truth[false["code1"]].to_numpy() != truth[false["code2"]].to_numpy()]
    count = round(wrong * len(right))
    kept = right.sample(len(right) - count, random_state=rng)
    return pd.concat([kept, _distinct(false).sample(count, random_state=rng)], ignore_index=True)


def _distinct(pairs: pd.DataFrame) -> pd.DataFrame:
    ends = np.sort(pairs[["code1", "code2"]].to_numpy(object))
    return pd.DataFrame(ends, columns=["code1", "code2"]).drop_duplicates()


def score_fit(
    data: smile.Dataset, answers: Answers, condition: Any, seed: int, **options: Any
) -> dict[str, float]:
    if condition is not None:
        truth = pd.concat([data.anchors, answers.clusters["cluster"]])
        data = data.replace(candidates=propose(data, truth, *condition, seed))
    return score(fit(data, smile.SmileModel(), **options), answers)


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = make_parser("candidates", __doc__, replications=5)
    studies = ["simulation", "hpo"]
    parser.add_argument("--studies", nargs="+", choices=studies, default=studies, help="hpo is run once")
    flags = parser.parse_args(arguments)
    conditions = list(CONDITIONS)[:3] if flags.quick else CONDITIONS
    rows, options = [], QUICK_FIT if flags.quick else {}
    for study in ["quick"] if flags.quick else flags.studies:
        if study == "hpo":
            print(CREDIT, end="\n\n")
        labels, tasks = [], []
        for seed in range(flags.replications if study == "simulation" else 1):
            data, answers = load(study, seed)
            for name in conditions:
                labels.append({"study": study, "Candidates": name, "seed": seed})
                tasks.append(
                    {"data": data, "answers": answers, "condition": CONDITIONS[name], "seed": seed} | options
                )
        rows += [label | outcome for label, outcome in zip(labels, run(score_fit, tasks, flags), strict=True)]
    scores = pd.DataFrame(rows)
    sections = {
        study: part.groupby("Candidates", sort=False)[["ami", "top1", "ece"]].agg(quartiles)
        for study, part in scores.groupby("study", sort=False)
    }
    report(flags.out, scores, sections)
    return scores


if __name__ == "__main__":
    main()
