"""The paper's two real-data tables, AUC and AMI, by the protocol of its section 5.

python benchmarks/real_data.py [STUDY] [--parents FILE] [--rank 60] [--ranks ...] [--factors 0.1 10]

With no study folder it runs on the HPO example. The anchors and pairs are split 70/10/20; a folder's answers/
is never read. The silhouette chooses the number of clusters, and the validation part the paper's weights.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from reproduction import BASELINES, CLUSTERINGS, QUICK_FIT, fit, make_parser, positive, report, run

import smile_pyro as smile
from smile_pyro.data.hpo import CREDIT, hpo_study
from smile_pyro.data.supervision import random_negatives
from smile_pyro.data.withholding import Answers
from smile_pyro.evaluation import baselines, clustering, metrics
from smile_pyro.evaluation.selection import search
from smile_pyro.evaluation.splits import Split, split

KINDS = ("similar", "related")
Pairs = dict[tuple[str, str, str], pd.DataFrame]  # by negatives, kind and part


def whole_hpo() -> smile.Dataset:
    """The example with its withheld part put back, since the protocol makes its own split."""
    data, answers = hpo_study()
    pairs = {kind: pd.concat([getattr(data, kind), getattr(answers, kind)]) for kind in KINDS}
    return data.replace(anchors=pd.concat([data.anchors, answers.clusters["cluster"]]), **pairs)


def evaluation_pairs(data: smile.Dataset, parts: Split, seed: int) -> Pairs:
    """Each part's positives against random pairs, as in the paper, and against the study's own negatives.

    Like the positives, the random pairs of the training part join two training codes and the others do not.
    """
    tables, training = {}, parts.parts.index[parts.parts == "training"]
    for kind in KINDS:
        if (known := getattr(data, kind)).empty:
            continue
        room = len(data) * (len(data) - 1) // 2 - len(known)
        drawn = random_negatives(data.codes, known, min(4 * len(known), room), seed=seed)
        inside = drawn["code1"].isin(training) & drawn["code2"].isin(training)
        pools = {"training": drawn[inside], "validation": drawn[~inside][::2], "test": drawn[~inside][1::2]}
        for part, pool in pools.items():
            given = getattr(getattr(parts, part), kind)[["code1", "code2", "label"]]
            positives = given[given["label"] == 1]
            tables["random", kind, part] = pd.concat([positives, pool[: len(positives)]], ignore_index=True)
            tables["labelled", kind, part] = given
    return {key: table for key, table in tables.items() if table["label"].nunique() == 2}


def auc_rows(method: str, pairs: Pairs, **scorers: Callable[[pd.DataFrame], Any]) -> list[dict[str, Any]]:
    return [
        {
            "table": negatives,
            "row": f"{kind}, {part}",
            "method": method,
            "value": metrics.auc(scorers[kind](table[["code1", "code2"]]), table["label"]),
        }
        for (negatives, kind, part), table in pairs.items()
        if part != "validation"
    ]


def ami_rows(method: str, parts: Split, clusters: pd.Series) -> list[dict[str, Any]]:
    categories = parts.training.features["category"]
    scores = metrics.ami_by_category(clusters, parts.test.clusters["cluster"], categories)
    return [
        {"table": "ami", "row": row or "all", "method": method, "value": ami} for row, ami in scores.items()
    ]


def count_clusters(data: smile.Dataset, rank: int) -> dict[str, int]:
    embeddings, categories = baselines.svd(data, rank), data.features["category"]
    return clustering.choose_num_clusters(embeddings, categories=categories, anchors=data.anchors).to_dict()


def score_baseline(
    parts: Split, pairs: Pairs, counts: dict[str, int], rank: int, method: str
) -> list[dict[str, Any]]:
    data = parts.training
    embeddings = getattr(baselines, BASELINES[method])(data, rank)
    rows = auc_rows(method, pairs, **dict.fromkeys(KINDS, partial(metrics.cosine, embeddings)))
    for letter, name in CLUSTERINGS.items():
        found = clustering.cluster_embeddings(
            embeddings, counts, categories=data.features["category"], method=name
        )
        rows += ami_rows(f"{letter}-{method}", parts, found)
    return rows


def score_told(parts: Split, method: str, embeddings: pd.DataFrame) -> list[dict[str, Any]]:
    """A yardstick of our own: Ward on the test codes alone, told their true number of clusters."""
    truth = parts.test.clusters["cluster"]
    categories = parts.training.features["category"][truth.index]
    counts, vectors = truth.groupby(categories).nunique(), embeddings.loc[truth.index]
    found = clustering.cluster_embeddings(vectors, counts, categories=categories, method="hierarchical")
    return ami_rows(f"h-{method}, told the test clusters' number", parts, found)


def score_fit(
    parts: Split, pairs: Pairs, options: dict[str, Any], method: str, model: smile.SmileModel
) -> list[dict[str, Any]]:
    result = fit(parts.training, model, **options)
    used = {name: result.settings[name] for name in ("rank", "num_clusters")} | {
        "converged": result.converged
    }
    return [
        *auc_rows(method, pairs, similar=result.similarity, related=result.relatedness),
        *ami_rows(method, parts, result.clusters),
        *(
            {"table": "fits", "row": row, "method": method, "value": str(value)}
            for row, value in used.items()
        ),
    ]


def added_clusters(data: smile.Dataset, counts: dict[str, int]) -> dict[str, Any]:
    """The setting that gives a model these numbers of clusters."""
    if len(data.candidates):  # The spectral prior names the new clusters itself.
        return {}
    named = pd.concat([data.anchors, data.prior.set_index("code")["cluster"]])
    taken = named.groupby(data.features["category"][named.index].to_numpy()).nunique()
    return {"new_clusters": {name: max(count - int(taken.get(name, 0)), 0) for name, count in counts.items()}}


def compare(data: smile.Dataset, flags: argparse.Namespace) -> pd.DataFrame:
    parts = split(data, flags.parents, seed=flags.seed)
    training, pairs = parts.training, evaluation_pairs(data, parts, flags.seed)
    tuning = {kind: pairs.get(("random", kind, "validation"), getattr(data, kind)[:0]) for kind in KINDS}
    if parts.test.clusters.empty or all(table.empty for table in tuning.values()):
        raise smile.InputError("The protocol needs a study with anchors, and with similar or related pairs.")
    [counts] = run(partial(count_clusters, training), [{"rank": flags.rank}], flags)

    rows, imputed = [], baselines.impute(training, flags.rank)
    for name, source in imputed.items():
        rows += auc_rows(f"{name} alone", pairs, **dict.fromkeys(KINDS, partial(metrics.cosine, source)))
    tasks = [{"method": method} for method in BASELINES]
    outcomes = run(partial(score_baseline, parts, pairs, counts, flags.rank), tasks, flags)

    complete = {name: source for name, source in imputed.items() if len(data.sources[name]) == len(data)}
    for name, embeddings in {"SVD": baselines.svd(training, flags.rank), **complete}.items():
        outcomes.append(score_told(parts, name, embeddings))

    sections, figure = {}, None
    if not flags.baselines_only:
        options = {"seed": flags.seed} | (QUICK_FIT if flags.quick else {})
        size = added_clusters(training, counts)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", smile.ConvergenceWarning)
            found = search(
                training,
                Answers(parts.validation.clusters, **tuning),
                smile.SmileModel.paper(flags.rank, **size),
                ranks=flags.ranks,
                factors={
                    name: flags.factors
                    for name in flags.weights
                    if name == "mixture" or len(getattr(data, name))
                },
                folder=flags.out / "tasks",
                num_jobs=flags.jobs,
                **options,
            )
        models = {
            "SMILE, paper": found.best,
            "SMILE, paper, own K": found.best.replace(num_clusters=None),
            "SMILE, default": smile.SmileModel(flags.rank, **size),
            "SMILE, own rank and K": smile.SmileModel(),
        }
        tasks = [{"method": method, "model": model} for method, model in models.items()]
        tasks = tasks[-1:] if flags.quick else tasks
        outcomes += run(partial(score_fit, parts, pairs, options), tasks, flags)
        sections["The search for the paper's estimator, on the validation part"] = found.table.assign(
            front=found.table.index.isin(found.front.index)
        ).rename_axis("row")
        figure = Figure(figsize=(5, 3.6), layout="constrained")
        found.plot(figure.subplots())

    scores = pd.DataFrame(rows + [row for outcome in outcomes for row in outcome])
    titles = {
        "random": "AUC against random pairs",
        "labelled": "AUC against the study's labelled negatives",
        "ami": "AMI of the test codes",
        "fits": "Fits",
    }
    for name, table in scores.groupby("table", sort=False):
        wide = table.pivot(index="method", columns="row", values="value")
        sections[titles[name]] = wide.loc[table["method"].unique(), table["row"].unique()]
    known = data.anchors.groupby(data.features["category"][data.anchors.index]).nunique()
    sizes = pd.DataFrame({"by silhouette": counts, "named by all anchors": known}).fillna(0).astype(int)
    sections["Clusters"] = sizes.rename(index={"": "all"}).rename_axis("category")
    report(flags.out, scores, sections, figure)
    return scores


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = make_parser("real_data", __doc__)
    parser.add_argument("study", nargs="?", help="a study folder (default: the HPO example)")
    parser.add_argument("--parents", help="a child, parent table to split by (default: whole clusters)")
    parser.add_argument("--rank", type=positive, default=60, help="of every method (default: %(default)s)")
    parser.add_argument("--ranks", type=positive, nargs="+", help="to search, for the paper's estimator")
    weights = ["mixture", *KINDS]
    parser.add_argument("--weights", nargs="+", choices=weights, default=weights, help="which to search")
    parser.add_argument(
        "--factors", type=float, nargs="+", default=[0.1, 10.0], help="on each weight, beside 1"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--baselines-only", action="store_true")
    flags = parser.parse_args(arguments)
    try:
        data = smile.read_study(flags.study) if flags.study else whole_hpo()
        if not flags.study:
            print(CREDIT, end="\n\n")
        if flags.quick:
            data = (
                data.subset(data.anchors.sort_values(kind="stable").index[:300])
                if len(data.anchors)
                else data
            )
            data = data.replace(sources={name: table.iloc[:, :24] for name, table in data.sources.items()})
            flags.rank, flags.weights, flags.factors = min(flags.rank, 4), ["mixture"], [10.0]
        return compare(data, flags)
    except smile.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
