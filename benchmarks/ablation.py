"""Score the default fit, the paper's model, the simple methods, and the default with one thing changed.

python benchmarks/ablation.py STUDY [--quick] [--only WORD ...] [--guide meanfield] [--seed 0]
    [--pairs-on-withheld] [--reviews] [--small CLUSTERS]

STUDY is a study folder, or "hpo" for the example. A folder with no answers/ is split by `withhold`.
--pairs-on-withheld adds every other withheld pair to the training data. --reviews adds rows for the default
after the surest third, or the least likely third, is reviewed; the other codes are scored.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

from smile_pyro import Dataset, InputError, Mixture, Related, Similar, SmileModel, Sources, fit, read_study
from smile_pyro.data.hpo import hpo_study
from smile_pyro.data.withholding import Answers, read_answers, withhold
from smile_pyro.evaluation.comparison import compare

QUICK_CODES, PAPER_RANK = 100, 60


def variants(data: Dataset) -> dict[str, SmileModel]:
    """The models to score. A change to pairs that the study lacks is left out."""
    models = {
        "default": SmileModel(),
        "paper": SmileModel.paper(
            min(PAPER_RANK, len(data), max(table.shape[1] for table in data.sources.values()))
        ),
        "without correlated noise": SmileModel(sources=Sources("per_source")),
        "without noise per source": SmileModel(sources=Sources("isotropic")),
        "without neighbors": SmileModel(neighbors=False),
        "without calibration": SmileModel(calibration=False),
        "without learned sizes": SmileModel(mixture=Mixture(sizes="even")),
        "without new clusters": SmileModel(new_clusters=dict.fromkeys(data.features["category"], 0)),
        "with learned loadings": SmileModel(learn_loadings=True),
        "with heavy tails": SmileModel(sources=Sources(degrees_of_freedom=4)),
        "with concentration per cluster": SmileModel(mixture=Mixture("per_cluster")),
    }
    if not data.features["category"].isin(data.features["category"][data.anchors.index]).all():
        del models["without new clusters"]  # some category would have no cluster at all
    for name, component in (("similar", Similar), ("related", Related)):
        if len(getattr(data, name)):
            models[f"without {name} matrix"] = SmileModel(**{name: component(scale=0.0)})
            models[f"without {name} pairs"] = SmileModel(weights={name: 0})
    if len(data.similar):
        models["without cluster effects"] = SmileModel(similar=Similar(cluster_effects=False))
    if len(data.related):
        models["without direct cosines"] = SmileModel(related=Related(direct=False))
    return models


def read(study: str, quick: bool, seed: int) -> tuple[Dataset, Answers]:
    if study == "hpo":
        data, answers = hpo_study(seed=seed)
    else:
        data = read_study(study)
        answers = read_answers(study) if (Path(study).expanduser() / "answers").is_dir() else None
    if quick:
        codes = data.anchors.sort_values(kind="stable").index if len(data.anchors) else data.codes
        data, answers = data.subset(codes[:QUICK_CODES]), None
    return withhold(data, seed=seed) if answers is None else (data, answers)


def thinned(data: Dataset, clusters: int, seed: int) -> tuple[Dataset, Answers]:
    """A small study: some clusters, with two or three anchors of each."""
    anchors = data.anchors[data.anchors.duplicated(keep=False)].sample(frac=1, random_state=seed)
    names = anchors.drop_duplicates().sort_values().sample(frac=1, random_state=seed)[:clusters]
    sizes = anchors.map({name: 2 + number % 2 for number, name in enumerate(names)})
    return withhold(data.subset(anchors.index[anchors.groupby(anchors).cumcount() < sizes]), seed=seed)


def with_half_the_pairs(data: Dataset, answers: Answers) -> tuple[Dataset, Answers]:
    withheld = {name: getattr(answers, name) for name in ("similar", "related")}
    more = {name: pd.concat([getattr(data, name), each[::2]]) for name, each in withheld.items()}
    return data.replace(**more), replace(answers, **{name: each[1::2] for name, each in withheld.items()})


def reviewed(data: Dataset, answers: Answers, codes: pd.Index) -> tuple[Dataset, Answers]:
    told = answers.clusters.loc[codes]
    known = told["kind"] == "known"
    anchors, unmatched = pd.concat([data.anchors, told["cluster"][known]]), list(codes[~known])
    rest = replace(answers, clusters=answers.clusters.drop(codes))
    return data.replace(anchors=anchors, unmatched=unmatched), rest


def after_reviews(data: Dataset, answers: Answers, options: dict) -> list[pd.DataFrame]:
    sure, tables = fit(data, **options).mapping()["probability"][answers.clusters.index], []
    for name, pick in (("surest", sure.nlargest), ("least likely", sure.nsmallest)):
        changed, rest = reviewed(data, answers, pick(len(sure) // 3).index)
        tables.append(compare(changed, {f"{name} third reviewed": SmileModel()}, answers=rest, **options))
    return tables


def ablate(arguments: argparse.Namespace) -> pd.DataFrame:
    data, answers = read(arguments.study, arguments.quick, arguments.seed)
    if arguments.small:
        data, answers = thinned(data, arguments.small, arguments.seed)
    if arguments.pairs_on_withheld:
        data, answers = with_half_the_pairs(data, answers)
    models = variants(data)
    chosen = [name for name in models if name == "default" or any(word in name for word in arguments.only)]
    options = {"guide": arguments.guide, "seed": arguments.seed, "progress": False}
    if arguments.quick:
        models = {name: model.replace(rank=3) for name, model in models.items()}
        options |= {"max_rounds": 1, "tolerance": 1.0}
    tables = []
    for name in chosen:
        print(f"Fitting {name}", file=sys.stderr, flush=True)
        tables.append(
            compare(
                data,
                {name: models[name]},
                answers=answers,
                simple=arguments.simple and name == chosen[-1],
                **options,
            )
        )
    return pd.concat(tables + (after_reviews(data, answers, options) if arguments.reviews else []))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study")
    parser.add_argument(
        "--quick", action="store_true", help=f"a trial: {QUICK_CODES} codes, rank 3, one round"
    )
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="WORD", help="the default, and rows so named"
    )
    parser.add_argument("--guide", choices=["map", "meanfield"], default="map")
    parser.add_argument("--pairs-on-withheld", action="store_true")
    parser.add_argument("--small", type=int, metavar="CLUSTERS", help="keep two or three codes of so many")
    parser.add_argument("--reviews", action="store_true")
    parser.add_argument("--simple", action=argparse.BooleanOptionalAction, default=True, help="their rows")
    parser.add_argument("--seed", type=int, default=0)
    try:
        table = ablate(parser.parse_args(argv))
    except InputError as error:
        raise SystemExit(str(error)) from error
    table["converged"] = table["converged"].astype("string").fillna("")
    print(table.to_string(na_rep="", float_format="{:.3f}".format, formatters={"seconds": "{:.1f}".format}))


if __name__ == "__main__":
    main()
