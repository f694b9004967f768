"""Fit the prior of the weights that match names to concepts, and score it on studies that it did not see.

python benchmarks/name_prior.py STUDY... [--text-model NAME] [--out FOLDER] [--write]

A study is a folder with features.csv, vocabulary.csv and answers/mapping.csv, and optionally anchors.csv and
parents.csv. Each is posed in several ways: with no known mapping, with some codes reviewed, with its own
known mappings, and with a fifth of its concepts removed, so that some codes have no match. Without
--text-model the prior is the one for n-grams alone. --write puts the fit to all the studies in the package.
--out keeps, under each study's name, the prior from the others, for vocabulary.py --priors.

The means are one penalised fit in which each study counts equally, and no weight may take the sign that makes
a better match less likely. A code whose concept is not among its candidates counts as having no match.
"""

import argparse
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from torch.nn.functional import logsigmoid

from smile_pyro.data.names import sentences
from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.matching.names.matches import Matches, match_names
from smile_pyro.matching.names.meaning import Encode
from smile_pyro.matching.names.prior import TABLE

STUDY_WEIGHT = 1_000  # in codes
CODES_PER_TASK = 600
PENALTY_SD = {"which": 1.0, "whether": 2.0, "surroundings": 2.0, "certainty": 2.0, "intercept": 10.0}
PRIOR_SD = {"which": 2.0, "whether": 1.0, "surroundings": 1.0, "certainty": 1.0, "intercept": 1.0}
# Other features have mean 0 in "whether": they differ too much between studies, and are left to reviews.
WHETHER = ["above_typical", "same_words", "duplicates", "rival", "rival_ahead", "vaguer"]
CONSTANT = ["typical_fit", "one_to_one"]  # in one study, so reviews say nothing of them beside the intercept
AGAINST = ["text_gap", "name_gap", "missing_number", "extra_number", "hubness", "rival", "rival_ahead"]
AGAINST += ["vaguer", "near_unmatched", "typical_fit"]
EITHER = ["anchored", "anchors_differ", "broader", "narrower", "one_to_one", "length", "intercept"]


@dataclass(frozen=True)
class Study:
    codes: pd.DataFrame
    vocabulary: Vocabulary
    answers: pd.Series  # the right concepts of each asked code; none if it has no match
    anchors: pd.Series


@dataclass(frozen=True)
class Task:
    matches: Matches
    right: np.ndarray  # [codes, candidates]
    matchable: np.ndarray
    reviewed: np.ndarray


def read(folder: Path) -> Study:
    def table(name: str, *columns: str) -> pd.DataFrame:
        if columns and not (folder / name).exists():
            return pd.DataFrame(columns=list(columns), dtype=str)
        return pd.read_csv(folder / name, dtype=str, keep_default_na=False)

    names = table("vocabulary.csv")
    concepts = names.drop_duplicates("concept").set_index("concept")
    concepts = concepts.reindex(columns=["name", "category", "vocabulary"], fill_value="")
    answers = table("answers/mapping.csv").groupby("code", sort=False)["concept"]
    return Study(
        table("features.csv").set_index("code"),
        Vocabulary(concepts, names[["concept", "name"]], table("parents.csv", "concept", "parent")),
        answers.agg(lambda found: [concept for concept in found if concept]),
        table("anchors.csv", "code", "cluster").set_index("code")["cluster"],
    )


def first_day(study: Study) -> Study:
    return replace(study, codes=study.codes.loc[study.answers.index], anchors=study.anchors.iloc[:0])


def thinned(study: Study) -> Study:
    """The study without a fifth of its concepts."""
    whole = study.vocabulary
    concepts = whole.concepts.sample(frac=0.8, random_state=0)
    kept = set(concepts.index)
    vocabulary = Vocabulary(concepts, whole.names[whole.names["concept"].isin(kept)], whole.parents)
    answers = study.answers.map(lambda found: [concept for concept in found if concept in kept])
    return replace(
        study, vocabulary=vocabulary, answers=answers, anchors=study.anchors[study.anchors.isin(kept)]
    )


def pose(study: Study, encode: Encode | None, reviewed: pd.Index | None = None) -> Task:
    told = study.answers.iloc[:0] if reviewed is None else study.answers[reviewed]
    found = told.map(len).to_numpy() > 0
    anchors = pd.concat([study.anchors, told[found].map(lambda concepts: concepts[0])])
    matches = match_names(
        study.codes["description"],
        study.vocabulary,
        anchors,
        encode,
        categories=study.codes.get("category"),
        units=study.codes.get("unit"),
        unmatched=told.index[~found],
    )
    truth = {**study.answers, **{code: [concept] for code, concept in anchors.items()}}
    listed = study.vocabulary.concepts.index.to_numpy()[matches.candidates]
    right = [
        [concept in truth[code] for concept in row] for code, row in zip(matches.codes, listed, strict=True)
    ]
    matchable = np.array([bool(truth[code]) for code in matches.codes])
    return Task(
        matches, np.array(right) & matches.valid, matchable, matches.codes.isin([*anchors.index, *told.index])
    )


def tasks_of(study: Study, encode: Encode | None) -> dict[str, Task]:
    bare, shuffled = first_day(study), pd.Index(np.random.default_rng(0).permutation(study.answers.index))
    tasks = {
        "no review": pose(bare, encode),
        "100 reviewed": pose(bare, encode, shuffled[: min(100, len(shuffled) // 2)]),
        "thinned": pose(thinned(bare), encode),
        "thinned, a third reviewed": pose(thinned(bare), encode, shuffled[: len(shuffled) // 3]),
    }
    if len(study.anchors):
        tasks["known mappings"] = pose(study, encode)
    return tasks


def weights_of(task: Task) -> pd.MultiIndex:
    features, surroundings = task.matches.features, task.matches.surroundings
    terms = {"which": features, "whether": features, "surroundings": surroundings}
    rows = [(term, name) for term, names in terms.items() for name in names]
    rows += [("certainty", "certainty"), ("intercept", "intercept")]
    return pd.MultiIndex.from_tuples(rows, names=["term", "feature"])


def tensors(task: Task, rows: np.ndarray) -> list[torch.Tensor]:
    found = task.matches
    tables = [
        np.stack([values[rows] for values in part.values()], -1)
        for part in (found.features, found.surroundings)
    ]
    return [torch.as_tensor(table) for table in (*tables, found.valid[rows], task.right[rows])]


def predict(weights: torch.Tensor, data: list[torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
    """The log probability of each candidate if one fits, and the log-odds that one does."""
    features, surroundings, valid, _ = data
    size = features.shape[-1]
    scores = features @ weights[: 2 * size].reshape(2, size).T
    which = scores[..., 0].masked_fill(~valid, -1e4).log_softmax(1)
    whether = (which.exp() * (scores[..., 1] + weights[-2] * which.exp())).sum(1)
    return which, whether + surroundings @ weights[2 * size : -2] + weights[-1]


def fit(data: list[torch.Tensor], counts: np.ndarray, prior: pd.DataFrame, signs: np.ndarray) -> np.ndarray:
    """The posterior mode, with each weight held to its sign unless that is 0."""
    mean, sd = (torch.tensor(prior[column].to_numpy()) for column in ("mean", "sd"))
    right = data[-1]

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        standard = torch.tensor(steps, requires_grad=True)
        which, whether = predict((mean + sd * standard).float(), data)
        listed = logsigmoid(whether) + which.masked_fill(~right, -1e4).logsumexp(1)
        outcomes = torch.where(right.any(1), listed, logsigmoid(-whether))
        total = standard.square().sum() / 2 - outcomes.double() @ torch.as_tensor(counts)
        return total.item(), torch.autograd.grad(total, standard)[0].numpy()

    bounds = [(0 if sign > 0 else None, 0 if sign < 0 else None) for sign in signs]
    steps = minimize(
        loss, np.zeros(len(prior)), jac=True, bounds=bounds, options={"ftol": 1e-7, "maxcor": 40}
    ).x
    return mean.numpy() + sd.numpy() * steps


def fit_prior(studies: list[dict[str, Task]]) -> pd.DataFrame:
    parts, counts = [], []
    for tasks in studies:
        for seed, task in enumerate(tasks.values()):
            rows = np.random.default_rng(seed).permutation(len(task.right))[:CODES_PER_TASK]
            parts.append(tensors(task, rows))
            counts.append(np.full(len(rows), STUDY_WEIGHT / len(tasks) / len(rows)))
    index = weights_of(task)
    term, feature = (index.get_level_values(level) for level in index.names)
    penalty = pd.DataFrame({"mean": 0.0, "sd": term.map(PENALTY_SD)}, index)
    penalty.loc[(term == "whether") & ~feature.isin(WHETHER), "sd"] = 0.0
    for name in task.matches.features:  # What only one study shows has been checked on no other.
        if sum(any(each.matches.features[name].any() for each in tasks.values()) for tasks in studies) < 2:
            penalty.loc[feature == name, "sd"] = 0.0
    signs = np.select([feature.isin(EITHER), feature.isin(AGAINST)], [0, -1], 1)
    mean = fit([torch.cat(part) for part in zip(*parts, strict=True)], np.concatenate(counts), penalty, signs)
    return pd.DataFrame(
        {"mean": mean, "sd": np.where(feature.isin(CONSTANT), 0.0, term.map(PRIOR_SD))}, index
    )


def score(task: Task, prior: pd.DataFrame) -> pd.Series:
    """Learn from the reviewed codes, and score the others."""
    weights, reviewed = prior["mean"].to_numpy(), np.flatnonzero(task.reviewed)
    if len(reviewed):
        weights = fit(tensors(task, reviewed), np.ones(len(reviewed)), prior, np.zeros(len(prior)))
    rows = np.flatnonzero(~task.reviewed)
    which, whether = predict(torch.tensor(weights).float(), tensors(task, rows))
    sure = (which.max(1).values.exp() * whether.sigmoid()).numpy()
    right, matchable = task.right[rows, which.argmax(1).numpy()], task.matchable[rows]
    return pd.Series(
        {
            "top1": right[matchable].mean(),
            "f1": 2 * right[sure >= 0.5].sum() / ((sure >= 0.5).sum() + matchable.sum()),
            "ece": np.abs(np.bincount((sure * 10).astype(int).clip(max=9), sure - right)).sum() / len(rows),
            "sure_share": (sure >= 0.9).mean(),
            "sure_right": right[sure >= 0.9].mean() if (sure >= 0.9).any() else np.nan,
            "listed": task.right[rows][matchable].any(1).mean(),
        }
    )


def left_out(studies: dict[str, dict[str, Task]], out: Path | None = None) -> pd.DataFrame:
    """Each study's scores under the prior from the others."""
    rows = {}
    for name, tasks in studies.items():
        prior = fit_prior([other for key, other in studies.items() if key != name])
        if out is not None:
            out.mkdir(parents=True, exist_ok=True)
            prior.round(2).to_csv(out / f"{Path(name).name}.csv")
        rows |= {(posed, name): score(task, prior) for posed, task in tasks.items()}
    return pd.DataFrame(rows).T.sort_index()


def write(prior: pd.DataFrame, text_model: bool, path: Path = TABLE) -> None:
    table = prior.round(2).add(0.0).reset_index()
    table.insert(0, "text_model", text_model)
    if path.exists():
        table = pd.concat([pd.read_csv(path).query("text_model != @text_model"), table])
    table.sort_values("text_model", kind="stable").to_csv(path, index=False)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="+", type=Path)
    parser.add_argument("--text-model")
    parser.add_argument("--out", type=Path)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args(argv)
    if len(set(arguments.studies)) < 2:
        parser.error("give at least two studies, so that each can be scored by a prior that did not see it")
    encode = None
    if arguments.text_model:
        encode = partial(sentences.encode, model=arguments.text_model, device=None, progress=True)
    studies = {str(folder): tasks_of(read(folder), encode) for folder in arguments.studies}
    scores = left_out(studies, arguments.out)
    print(scores.round(3).to_string())
    if arguments.write:
        write(fit_prior(list(studies.values())), encode is not None)
    return scores


if __name__ == "__main__":
    main()
