"""Replay audited reviews of a study with answers: how often the guarantee fails, and how much it accepts.

python benchmarks/audit.py STUDY [--replays 200] [--rounds 3] [--precision 0.95 0.9] [--refits 0]
python benchmarks/audit.py STUDY --result result.smile

The study needs answers/mapping.csv (code, concept) or answers/clusters.csv (code, cluster). In each round the
answers decide the sheet's audit rows, and the 50 most doubtful other codes. The replays share one fit and
differ in their samples. Each of --refits further replays goes through real sheets, and after each round
fits again from the last result.

A replay has failed once any guarantee so far was false. "Oracle" is the most that a threshold could accept of
the first fit's proposals, with every answer known. No sample can vouch for as many. "Exact test" is what one
audit of --audits codes would accept on average, if the answers chose the threshold and it took all the risk.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import hypergeom

import smile_pyro as smile
from smile_pyro import exports
from smile_pyro.data.checks.tables import COLUMNS
from smile_pyro.formats.readers import read_table
from smile_pyro.formats.writers import write_table
from smile_pyro.review.guarantee import CONFIDENCE, Guarantee, certify, next_look
from smile_pyro.review.proposals import doubts, open_proposals

DOUBTFUL = 50
Answers = dict[str, list[str]]


def read_answers(folder: Path, data: smile.Dataset) -> Answers:
    """Each code's right targets, among those that exist."""
    path = folder / "answers" / ("clusters.csv" if data.vocabulary is None else "mapping.csv")
    table = read_table(path).rename(columns={"concept": "cluster"})
    targets = data.anchors if data.vocabulary is None else data.vocabulary.concepts.index
    return table[table["cluster"].isin(targets)].groupby("code")["cluster"].agg(list).to_dict()


def answer(answers: Answers, code: str, proposal: str) -> str:
    """What a reviewer who knows the answers maps a code to; "" for no match."""
    right = answers.get(code, [""])
    return proposal if proposal in right else right[0]


def on_one_fit(
    data: smile.Dataset, table: pd.DataFrame, answers: Answers, precision: float, seed: int
) -> Iterator[Guarantee]:
    """The guarantee after each round, with the decisions put straight into the dataset."""
    while True:
        look = next_look(data, table, precision, None, seed)
        codes = doubts(table).nlargest(DOUBTFUL).index.union(look.todo if look else [])
        given = pd.Series({code: answer(answers, code, table["proposal"][code]) for code in codes}, dtype=str)
        found = given[given != ""].rename_axis("code").rename("cluster")
        decisions = found.reset_index().assign(decision="accept", proposal="", probability=0.0)
        audits = [look.audit.rows[COLUMNS["audits"]]] if look else []
        data = data.replace(
            anchors=pd.concat([data.anchors, found]),
            unmatched=[*data.unmatched["code"], *given.index[given == ""]],
            decisions=pd.concat([data.decisions, decisions]),
            audits=pd.concat([data.audits, *audits]).drop_duplicates(["audit", "code"]),
        )
        table = table.drop(codes)
        yield certify(data, table, precision, CONFIDENCE)


def with_refits(result: smile.Result, answers: Answers, precision: float, seed: int) -> Iterator[Guarantee]:
    """The guarantee after each round of a sheet that is filled in, applied and fitted."""
    while True:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "review.csv"
            exports.write_review(result, path, precision=precision, seed=seed)
            sheet = read_table(path)
            doubtful = doubts(open_proposals(result)).nlargest(DOUBTFUL).index
            asked = sheet[(sheet["audit"] != "") | sheet["code"].isin(doubtful)]
            for row, code, proposal in asked[["code", "proposal"]].itertuples():
                target = answer(answers, code, proposal)
                sheet.loc[row, "decision"] = f"cluster: {target}" if target else "no match"
            write_table(sheet, path, overwrite=True)
            result = smile.fit(exports.apply_review(result.data, path), start=result, progress=False)
        yield exports.guarantee(result, precision)


def is_right(proposals: pd.Series, answers: Answers) -> np.ndarray:
    return np.array([cluster in answers.get(code, []) for code, cluster in proposals.items()], bool)


def exact_test(right: np.ndarray, audits: int, precision: float) -> float:
    """The mean number that a hypergeometric test accepts, at the best head of the ranked list `right`."""
    heads, found = np.arange(audits + 1, len(right) + 1)[:, None], np.arange(audits + 1)
    too_many = found + np.floor((1 - precision) * (heads - audits) + 1e-9) + 1
    passes = hypergeom.pmf(found, heads, (~right).cumsum()[heads - 1], audits) * (
        hypergeom.cdf(found, heads, too_many, audits) <= 1 - CONFIDENCE
    )
    return float((passes * (heads - audits)).sum(1).max(initial=0))


def summarize(replays: Iterable[Iterator[Guarantee]], answers: Answers, rounds: int) -> pd.DataFrame:
    """By round: means over the replays, and the precision of all that they accepted."""
    rows = []
    for replay in replays:
        failed = False
        for number, promise in zip(range(1, rounds + 1), replay, strict=False):
            right = is_right(promise.accepted["cluster"], answers)
            failed |= right.sum() < promise.precision * len(right) - 1e-9
            rows.append((number, promise.audited, bool(promise), len(right), right.sum(), failed))
    means = pd.DataFrame(rows, columns=["round", "audited", "given", "accepted", "right", "failed"])
    means = means.astype(float).groupby("round").mean().rename(index=int)
    return means.assign(right=means["right"] / means["accepted"])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", type=Path)
    parser.add_argument("--result", type=Path, help="a saved fit of the study, in place of a new one")
    parser.add_argument("--precision", type=float, nargs="+", default=[0.95, 0.9])
    for name, default in (("replays", 200), ("rounds", 3), ("refits", 0), ("audits", 100)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smile.InputWarning)
        if options.result:
            result = smile.load(options.result)
        else:
            result = smile.fit(smile.read_study(options.study), progress=False)
        data, answers = result.data, read_answers(options.study, result.data)
        table = open_proposals(result).sort_values("probability", ascending=False, kind="stable")
        right = is_right(table["proposal"], answers)
        running = right.cumsum() / np.arange(1, len(table) + 1)
        for precision in options.precision:
            oracle = np.flatnonzero(running >= precision).max(initial=-1) + 1
            print(
                f"Precision {precision}, confidence {CONFIDENCE}: {len(table):,} codes, oracle {oracle:,}, "
                f"exact test {exact_test(right, options.audits, precision):,.0f}"
            )
            for name, number, replay in (
                ("one fit", options.replays, partial(on_one_fit, data, table, answers, precision)),
                ("refits", options.refits, partial(with_refits, result, answers, precision)),
            ):
                if number:  # Replays are made one at a time, as each holds on to its last fit.
                    scores = summarize(map(replay, range(number)), answers, options.rounds).round(3)
                    print(f"{number} replays, {name}\n{scores.to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
