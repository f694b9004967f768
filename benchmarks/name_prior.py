"""Fit the prior of the weights that match names to concepts, and score it on studies that it did not see.

python benchmarks/name_prior.py STUDY... [--invented] [--text-model NAME] [--out FOLDER] [--write]

A STUDY is one of:
  a folder with features.csv, vocabulary.csv and answers/mapping.csv, and maybe anchors.csv and parents.csv;
  a folder with features.csv and answers/groups.csv, whose groups become the concepts;
  a folder with only features.csv, whose descriptions are rewritten to make codes;
  an ontology's file, whose synonyms become the codes.
--invented adds the generated studies of doses, sides, signs and the like. Each study is posed in several
ways: see name_studies.cuts. Without --text-model the prior is the one for n-grams alone. --write puts the fit
to all the studies in the package. --out keeps, under each study's name, the prior from the others, for
vocabulary.py --priors.

The means are two penalised fits, of the ranking and then of whether any candidate fits. Each study counts
equally, and no weight may take the sign that makes a better match less likely. A code whose concept is not
among its candidates counts as having no match.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import name_generator
import name_studies
import numpy as np
import pandas as pd
from name_studies import Study
from scipy.optimize import lsq_linear
from scipy.special import expit, softmax

from smile_pyro.data.names import sentences
from smile_pyro.matching.names.matches import Matches, match_names
from smile_pyro.matching.names.meaning import Encode
from smile_pyro.matching.names.prior import TABLE

STUDY_WEIGHT = 1_000  # in codes
CODES_PER_TASK = 400
# Half of a study's weight goes to the cuts in which concepts are absent, as a false match is the worst error.
TASK_WEIGHTS = {"whole": 2.0, "concepts absent": 3.0, "most absent": 2.0, "opaque names": 0.5}
TASK_WEIGHTS |= {f"{size} concepts": 0.15 for size in name_studies.TINY}
PENALTY_SD = {"which": 1.0, "whether": 2.0, "surroundings": 2.0, "certainty": 2.0, "intercept": 10.0}
# These are rare in the public studies, and decisive where they occur.
UNPENALISED = ["conflict", "replaced", "odd_word", "unrelated"]
PRIOR_SD = {"which": 2.0, "whether": 1.0, "surroundings": 1.0, "certainty": 1.0, "intercept": 1.0}
CONFLICT_SD = 2.0  # All kinds of conflict share one weight, until reviews show that some kind differs.
# A rival for a concept makes a match less likely. The ranking has "claimed", whose sign the study sets.
NOT_IN_RANKING = [
    "unrelated",
    "odd_wording",
    "above_typical",
    "hubness",
    "rival",
    "rival_ahead",
    "rival_exact",
]
# Other features have mean 0 in "whether": they differ too much between studies, and are left to reviews.
WHETHER = """preferred same_words name_gap text_worst text_known name_worst nothing_unusual replaced contrast
conflict other_case same_number same_unit same_qualifier extra_number anchors duplicates hubness rival_exact
vaguer broader narrower association usual_wording regular_wording claimed unrelated odd_word
odd_wording""".split()
# These are constant in one study, so reviews say nothing of them beside the intercept.
CONSTANT = ["typical_fit", "one_to_one", "unexplained", "few_concepts"]
AGAINST = """text_gap name_gap text_worst text_known name_worst replaced crossed contrast text_decisive
name_decisive conflict other_case missing_number extra_number missing_qualifier extra_qualifier hubness rival
rival_ahead rival_exact vaguer near_unmatched unexplained few_concepts unrelated odd_word
odd_wording""".split()
EITHER = "anchored anchors_differ broader narrower typical_fit one_to_one length intercept".split()


@dataclass(frozen=True)
class Task:
    matches: Matches
    right: np.ndarray  # [codes, candidates]
    matchable: np.ndarray
    reviewed: np.ndarray
    weight: float = 1.0


def pose(study: Study, encode: Encode | None, reviewed: pd.Index | None = None) -> Task:
    told = study.answers.iloc[:0] if reviewed is None else study.answers[reviewed]
    found = told.map(len).to_numpy() > 0
    matches = match_names(
        study.codes["description"],
        study.vocabulary,
        pd.concat([study.anchors, told[found].map(lambda concepts: concepts[0])]),
        encode,
        categories=study.codes.get("category"),
        units=study.codes.get("unit"),
        unmatched=told.index[~found],
        queries=study.answers.index[: None if len(study.anchors) else CODES_PER_TASK],
    )
    matches = replace(matches, study=None)  # The index is large, and no longer needed.
    truth = study.answers[matches.codes]
    listed = study.vocabulary.concepts.index.to_numpy()[matches.candidates]
    right = np.array([np.isin(row, concepts) for row, concepts in zip(listed, truth, strict=True)])
    return Task(matches, right & matches.valid, truth.map(bool).to_numpy(), matches.codes.isin(told.index))


def tasks_of(study: Study, encode: Encode | None) -> dict[str, Task]:
    cuts = name_studies.cuts(study)
    tasks = {name: pose(cut, encode) for name, cut in cuts.items()}
    whole, thinned = cuts["whole"], cuts["concepts absent"]
    tasks["some reviewed"] = pose(whole, encode, whole.answers.index[::2][:100])
    tasks["absent, a third reviewed"] = pose(thinned, encode, thinned.answers.index[::3])
    if len(study.anchors):
        tasks["known mappings"] = pose(study, encode)
    weights = {name: TASK_WEIGHTS.get(name, 1.0) for name in tasks}
    return {name: replace(task, weight=weights[name] / sum(weights.values())) for name, task in tasks.items()}


def studies_in(path: Path) -> dict[str, Study]:
    """The studies that one source gives. They are left out together."""
    if path.is_file():
        return {"synonyms": name_studies.read_ontology(path), "branches": name_studies.read_branches(path)}
    if (path / "vocabulary.csv").exists():
        return {"": name_studies.read(path)}
    if (path / "answers/groups.csv").exists():
        return {"": name_studies.read_sites(path)}
    names = name_studies.table(path / "features.csv").sort_values("code")["description"]
    return {"rewritten": name_generator.rewritten(names), "near misses": name_generator.near_misses(names)}


def weights_of(task: Task) -> pd.MultiIndex:
    features, surroundings = task.matches.features, task.matches.surroundings
    terms = {"which": features, "whether": features, "surroundings": surroundings}
    rows = [(term, name) for term, names in terms.items() for name in names]
    rows += [("certainty", "certainty"), ("intercept", "intercept")]
    return pd.MultiIndex.from_tuples(rows, names=["term", "feature"])


def stacked(task: Task) -> np.ndarray:
    return np.stack(list(task.matches.features.values()), -1)


def ranking(features: np.ndarray, valid: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return softmax(np.where(valid, features @ weights.astype(np.float32), -1e4), axis=1)


def signs_of_match(task: Task, chances: np.ndarray) -> np.ndarray:
    """What the weights after those of the ranking multiply, ``[codes, weights]``."""
    means, around = (chances[:, None] @ stacked(task))[:, 0], task.matches.surroundings.values()
    return np.column_stack([means, *around, (chances**2).sum(1), np.ones(len(chances))])


def predict(task: Task, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probability of each candidate if one fits, and the log-odds that one does."""
    size = len(task.matches.features)
    chances = ranking(stacked(task), task.matches.valid, weights[:size])
    return chances, signs_of_match(task, chances) @ weights[size:]


def newton(derivatives: Callable, prior: pd.DataFrame) -> np.ndarray:
    """The posterior mode, with each weight held to its ``sign`` unless that is 0."""
    mean, sd, sign = (prior[column].to_numpy(float) for column in ("mean", "sd", "sign"))
    weights, free = mean.copy(), np.flatnonzero(sd)
    bounds = np.where(sign > 0, 0, -np.inf)[free], np.where(sign < 0, 0, np.inf)[free]
    for _ in range(50):
        gradient, hessian = derivatives(weights)
        gradient = gradient[free] + (weights - mean)[free] / sd[free] ** 2
        root = np.linalg.cholesky(hessian[np.ix_(free, free)] + np.diag(sd[free] ** -2))
        target = root.T @ weights[free] - np.linalg.solve(root, gradient)
        step = lsq_linear(root.T, target, bounds, method="bvls").x - weights[free]
        weights[free] += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 0.01:
            break
    return weights


def fit(tasks: list[Task], counts: list[np.ndarray], prior: pd.DataFrame) -> np.ndarray:
    """The weights of the ranking, and given those the rest. ``counts`` weighs each task's codes."""
    right, count = np.concatenate([task.right for task in tasks]), np.concatenate(counts)
    listed = right.any(1)
    rows = listed & (count > 0)
    features = np.concatenate([stacked(task) for task in tasks])[rows]
    valid, size = np.concatenate([task.matches.valid for task in tasks])[rows], features.shape[-1]

    def of_ranking(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances, among_right = ranking(features, valid, weights), ranking(features, right[rows], weights)
        means, observed = ((each[:, None] @ features)[:, 0] for each in (chances, among_right))
        code, slot = np.nonzero(chances > 1e-3)
        spread = (features[code, slot] - means[code]) * np.sqrt(chances[code, slot] * count[rows][code])[
            :, None
        ]
        return count[rows] @ (means - observed), spread.T @ spread

    which = newton(of_ranking, prior[:size])
    signs = np.concatenate([signs_of_match(t, ranking(stacked(t), t.matches.valid, which)) for t in tasks])

    def of_match(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chance = expit(signs @ weights)
        return signs.T @ (count * (chance - listed)), (signs.T * count * chance * (1 - chance)) @ signs

    return np.concatenate([which, newton(of_match, prior[size:])])


def fit_prior(tasks: list[Task]) -> pd.DataFrame:
    index = weights_of(tasks[0])
    term, feature = (index.get_level_values(level) for level in index.names)
    sign = np.select([feature.isin(EITHER), feature.isin(AGAINST)], [0, -1], 1)
    penalty = pd.DataFrame({"mean": 0.0, "sd": term.map(PENALTY_SD), "sign": sign}, index)
    left_to_reviews = feature.str.endswith("_conflict") | ((term == "which") & feature.isin(NOT_IN_RANKING))
    left_to_reviews |= feature == "typical_fit"  # It tells the training studies apart, and no more.
    penalty.loc[feature.isin(UNPENALISED), "sd"] = 10.0
    penalty.loc[left_to_reviews | ((term == "whether") & ~feature.isin(WHETHER)), "sd"] = 0.0
    counts = [np.full(len(task.right), STUDY_WEIGHT * task.weight / len(task.right)) for task in tasks]
    sd = np.where(feature.isin(CONSTANT), 0.0, term.map(PRIOR_SD))
    sd = np.where(feature.str.endswith("_conflict"), CONFLICT_SD, sd)
    return pd.DataFrame({"mean": fit(tasks, counts, penalty), "sd": sd}, index)


def score(task: Task, prior: pd.DataFrame) -> pd.Series:
    """Learn from the reviewed codes, and score the others."""
    weights = prior["mean"].to_numpy()
    if task.reviewed.any():
        weights = fit([task], [task.reviewed.astype(float)], prior.assign(sign=0))
    rows = np.flatnonzero(~task.reviewed)
    chances, whether = (each[rows] for each in predict(task, weights))
    sure, right, matchable = chances.max(1) * expit(whether), task.right[rows], task.matchable[rows]
    first = right[np.arange(len(rows)), chances.argmax(1)]
    return pd.Series(
        {
            "top1": pd.Series(first[matchable]).mean(),
            "nearest_name": pd.Series(right[matchable, 0]).mean(),
            "f1": 2 * first[sure >= 0.5].sum() / max((sure >= 0.5).sum() + matchable.sum(), 1),
            "ece": np.abs(np.bincount((sure * 10).astype(int).clip(max=9), sure - first)).sum() / len(rows),
            "unmatched_at_0.5": pd.Series(sure[~matchable] >= 0.5).mean(),
            "unmatched_at_0.9": pd.Series(sure[~matchable] >= 0.9).mean(),
        }
    )


def left_out(sources: dict[str, dict[tuple[str, str], Task]], out: Path | None = None) -> pd.DataFrame:
    """The scores of each source's tasks, by way of posing and study, under the prior from the others."""
    rows = {}
    for name, tasks in sources.items():
        prior = fit_prior([task for key, other in sources.items() if key != name for task in other.values()])
        if out is not None:
            out.mkdir(parents=True, exist_ok=True)
            prior.round(2).to_csv(out / f"{Path(name).name}.csv")
        for (study, posed), task in tasks.items():
            rows[posed, f"{Path(name).name} {study}".strip()] = score(task, prior)
    return pd.DataFrame(rows).T.sort_index()


def write(prior: pd.DataFrame, text_model: bool, path: Path = TABLE) -> None:
    table = prior.round(2).add(0.0).reset_index()
    table.insert(0, "text_model", text_model)
    if path.exists():
        table = pd.concat([pd.read_csv(path).query("text_model != @text_model"), table])
    table.sort_values("text_model", kind="stable").to_csv(path, index=False)


def posed(studies: dict[str, Study], encode: Encode | None) -> dict[tuple[str, str], Task]:
    return {(key, way): task for key, each in studies.items() for way, task in tasks_of(each, encode).items()}


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="+", type=Path)
    parser.add_argument("--invented", action="store_true")
    parser.add_argument("--text-model")
    parser.add_argument("--out", type=Path)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args(argv)
    if len(set(arguments.studies)) < 2:
        parser.error("give at least two studies, so that each can be scored by a prior that did not see it")
    encode = None
    if arguments.text_model:
        encode = partial(sentences.encode, model=arguments.text_model, device=None, progress=True)
    sources = {str(path): posed(studies_in(path), encode) for path in arguments.studies}
    if arguments.invented:
        sources["invented"] = posed(name_generator.invented(), encode)
    scores = left_out(sources, arguments.out)
    print(scores.round(3).to_string())
    if arguments.write:
        write(fit_prior([task for tasks in sources.values() for task in tasks.values()]), encode is not None)
    return scores


if __name__ == "__main__":
    main()
