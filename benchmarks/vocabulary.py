"""Score the default fit on studies that map names to a vocabulary, at first and after reviews.

python benchmarks/vocabulary.py STUDY... [--priors FOLDER] [--reviews | --absent | --refit] [OPTIONS]

A study is a folder with features.csv, vocabulary.csv and answers/mapping.csv. --priors is the folder of
name_prior.py --out, so that each study is fitted under a prior that did not see it. --reviews removes the
known mappings, and fits again after each of four ways of reviewing; reviewed codes are not scored. --absent
removes a third of the right concepts, and counts the confident proposals for their codes. --refit takes in 50
decisions, from the earlier result and afresh, and gives the means over five draws of them; `apart` is the
mean distance of the probabilities from the fresh fit's. --text2term adds that mapper to the plain run.
"""

import argparse
import io
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd

import smile_pyro as smile
from smile_pyro.data.names.sentences import DEFAULT_MODEL
from smile_pyro.evaluation.mapping import nearest_name, score_mapping
from smile_pyro.formats.readers import read_table

Mapper = Callable[[smile.Dataset], pd.DataFrame]


def model_with(prior: Path | None) -> smile.SmileModel:
    if prior is None:
        return smile.SmileModel()
    which, whether = {}, {}
    for term, feature, mean, sd in pd.read_csv(prior)[["term", "feature", "mean", "sd"]].to_numpy():
        (which if term == "which" else whether)["confidence" if term == "certainty" else feature] = mean, sd
    return smile.SmileModel(neighbors=smile.Neighbors(which, whether))


def text2term(data: smile.Dataset) -> pd.DataFrame:
    """Its TF-IDF mapper, given the same names. The known mappings' descriptions count as synonyms."""
    from text2term.term import OntologyTerm
    from text2term.tfidf_mapper import TFIDFMapper

    texts = data.features["description"]
    known = pd.DataFrame({"concept": data.anchors, "name": texts[data.anchors.index]})
    names = pd.concat([data.vocabulary.names, known]).groupby("concept", sort=False)["name"].agg(list)
    terms = {
        concept: OntologyTerm(concept, {each[0]}, synonyms=set(each[1:])) for concept, each in names.items()
    }
    asked = texts.drop(data.anchors.index)
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        found = TFIDFMapper(terms).map(asked.tolist(), asked.index.tolist(), max_mappings=1, min_score=0.0)
    found = found.set_index("Source Term ID").reindex(asked.index)
    sure = found["Mapping Score"].fillna(0).clip(0, 1)
    return pd.DataFrame({"cluster": found["Mapped Term IRI"].fillna(""), "probability": sure})


def after_reviews(data: smile.Dataset, answers: pd.DataFrame, mapper: Mapper) -> dict[str, pd.DataFrame]:
    truth = answers.groupby("code", sort=False)["concept"].first()
    data = data.replace(anchors=None).subset(truth.index)
    first = mapper(data)
    sure, fifth = first["probability"][truth.index], len(truth) // 5
    reviews = {
        "100 at random": np.random.default_rng(0).permutation(truth.index)[: min(100, 2 * fifth)],
        "surest fifth": sure.nlargest(fifth).index,
        "most doubtful fifth": (sure - 0.5).abs().nsmallest(fifth).index,
        "least likely fifth": sure.nsmallest(fifth).index,
    }
    mappings = {"no review": first}
    for name, codes in reviews.items():
        told = truth[codes].rename("cluster")
        reviewed = data.replace(anchors=told[told != ""], unmatched=list(told.index[told == ""]))
        mappings[name] = mapper(reviewed).drop(codes, errors="ignore")
    return mappings


def with_concepts_absent(data: smile.Dataset, answers: pd.DataFrame, mapper: Mapper) -> pd.DataFrame:
    concepts = sorted(set(answers["concept"]) - {""})
    gone = np.random.default_rng(0).permutation(concepts)[: len(concepts) // 3]
    names, parents = data.vocabulary.names, data.vocabulary.parents
    fewer = smile.Dataset.from_names(
        data.features,
        names[~names["concept"].isin(gone)],
        parents=parents[~parents.isin(gone).any(axis=1)],
        anchors=data.anchors[~data.anchors.isin(gone)],
        text_model=data.encoder.text_model,
        progress=False,
    )
    lost = answers["concept"].isin(gone).groupby(answers["code"]).all()
    sure = mapper(fewer)["probability"][lost.index[lost]]
    return pd.DataFrame({f"wrong at {least}": (sure >= least).mean() for least in (0.5, 0.9)}, ["SMILE"])


def after_decisions(data: smile.Dataset, answers: pd.DataFrame, model: smile.SmileModel) -> pd.DataFrame:
    truth = answers.groupby("code", sort=False)["concept"].first().rename("cluster")
    first, rows = smile.fit(data, model, progress=False), {}
    for draw in range(5):
        told, sure = truth.sample(50, random_state=draw), []
        anchors = pd.concat([data.anchors, told[told != ""]])
        # The refit is first, or the fresh fit would fill its caches.
        for name, start in (("from the first", first), ("afresh", None)):
            reviewed = data.replace(anchors=anchors, unmatched=list(told.index[told == ""]))
            began = time.process_time()
            result = smile.fit(reviewed, model, start=start, progress=False)
            seconds = time.process_time() - began
            mapping = result.mapping().drop(told.index, errors="ignore")
            rows[name, draw] = {"seconds": seconds, **score_mapping(mapping, answers)}
            sure.append(mapping["probability"])
        rows["from the first", draw]["apart"] = (sure[0] - sure[1]).abs().mean()
    return pd.DataFrame(rows).T.groupby(level=0).mean()


def measure(folder: Path, flags: argparse.Namespace) -> pd.DataFrame:
    text_model = None if flags.text_model.lower() == "none" else flags.text_model
    data = smile.read_study(folder, text_model=text_model, progress=False)
    answers = read_table(folder / "answers" / "mapping.csv")
    model = model_with(flags.priors and flags.priors / f"{folder.name}.csv")

    def mapper(data: smile.Dataset) -> pd.DataFrame:
        return smile.fit(data, model, progress=False).mapping()

    if flags.absent:
        return with_concepts_absent(data, answers, mapper)
    if flags.refit:
        return after_decisions(data, answers, model)
    if flags.reviews:
        mappings = after_reviews(data, answers, mapper)
    else:
        mappings = {"SMILE": mapper(data), "nearest name": nearest_name(data)}
        mappings |= {"text2term": text2term(data)} if flags.text2term else {}
    return pd.DataFrame({name: score_mapping(each, answers) for name, each in mappings.items()}).T


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="+", type=Path)
    parser.add_argument("--priors", type=Path)
    ways = parser.add_mutually_exclusive_group()
    for flag in ("--reviews", "--absent", "--refit"):
        ways.add_argument(flag, action="store_true")
    parser.add_argument("--text-model", default=DEFAULT_MODEL)
    parser.add_argument("--text2term", action="store_true", help="needs pip install text2term")
    flags, tables = parser.parse_args(argv), {}
    for folder in flags.studies:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", smile.InputWarning)
            tables[folder.name] = measure(folder, flags)
        print(folder.name, tables[folder.name].round(3).to_string(), sep="\n", flush=True)
    table = pd.concat(tables)
    print("mean", table.groupby(level=1, sort=False).mean().round(3).to_string(), sep="\n")
    return table


if __name__ == "__main__":
    main()
