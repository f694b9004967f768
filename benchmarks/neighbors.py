"""What the approximate index finds of the true neighbours, and what it costs in top1.

python benchmarks/neighbors.py STUDY...

STUDY is a study folder, "hpo" for the example, or a number of codes to draw as in scale.py. Each is fitted
with exact search, and with an index for every table of 200 rows or more, far below the size at which a fit
takes one. Recall is over all the indexed searches of the fit, on a sample of each one's queries.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import pandas as pd
import scale
import torch
from ablation import read

import smile_pyro as smile
from smile_pyro.distributions import search
from smile_pyro.evaluation.scoring import score

LEAST_ROWS, SAMPLE = 200, 20


def study(name: str) -> tuple[smile.Dataset, Callable[[Any], dict[str, float]]]:
    if name.isdigit():
        data, truth = scale.draw(int(name))
        return data, lambda result: scale.accuracy(result, truth.clusters)
    data, answers = read(name, False, 0)
    return data, lambda result: score(result, answers)


def measure(data: smile.Dataset, scores: Callable[[Any], dict[str, float]], least: float) -> dict[str, float]:
    through, found = search._Index.search, []

    def checked(index: Any, queries: torch.Tensor, depth: int) -> Any:
        products, positions = through(index, queries, depth)
        distinct = index._members[index._starts]  # the index holds one of each set of equal rows
        exact = distinct[(queries[:SAMPLE] @ index._table.T).topk(10).indices]
        found.append((exact[..., None] == positions[:SAMPLE, None]).any(2).double())
        return products, positions

    with (
        mock.patch.multiple(search, INDEXED_REFERENCES=least, INDEXED_QUERIES=0),
        mock.patch.object(search._Index, "search", checked),
    ):
        start = time.perf_counter()
        result = smile.fit(data, progress=False)
        row = {"seconds": time.perf_counter() - start}
    if found:
        recall = torch.cat(found).mean(0)
        row |= {"recall at 1": float(recall[0]), "recall at 10": float(recall.mean())}
    return row | {name: each for name, each in scores(result).items() if name in ("top1", "ece")}


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="+", metavar="STUDY")
    rows = {}
    for name in parser.parse_args(argv).studies:
        data, scores = study(name)
        for kind, least in (("exact", torch.inf), ("index", LEAST_ROWS)):
            rows[name, kind] = measure(data, scores, least)
    table = pd.DataFrame(rows).T
    print(table.round(4).to_string(na_rep=""))
    return table


if __name__ == "__main__":
    main()
