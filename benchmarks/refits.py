"""A refit that starts from the earlier result, against a full fit of the same data and model.

python benchmarks/refits.py STUDY [--reviewed 100]

STUDY is as in ablation.py. After a review, the other withheld codes are scored. A full fit with another seed
shows how much of a difference is chance.
"""

import argparse
import time

import pandas as pd
from ablation import read, reviewed

import smile_pyro as smile
from smile_pyro.evaluation.scoring import score

VARIANT = smile.SmileModel(related=smile.Related(direct=False))


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study")
    parser.add_argument("--reviewed", type=int, default=100, help="the number of codes")
    arguments = parser.parse_args(argv)
    data, answers = read(arguments.study, False, 0)
    first, count, rows = smile.fit(data, progress=False), arguments.reviewed, {}
    sure = first.mapping()["probability"][answers.clusters.index]
    changes = {
        "the surest reviewed": (*reviewed(data, answers, sure.nlargest(count).index), None),
        "a sample reviewed": (*reviewed(data, answers, sure.sample(count, random_state=0).index), None),
        "a variant": (data, answers, VARIANT),
    }
    for change, (changed, rest, model) in changes.items():
        for name, options in (("full", {}), ("refit", {"start": first}), ("full, seed 1", {"seed": 1})):
            start = time.perf_counter()
            result = smile.fit(changed, model, progress=False, **options)
            seconds = time.perf_counter() - start
            share = seconds / rows.get((change, "full"), {"seconds": seconds})["seconds"]
            rows[change, name] = {"seconds": seconds, "share": share, **score(result, rest)}
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string())
    return table


if __name__ == "__main__":
    main()
