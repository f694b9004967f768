"""Score a fit beside plain SVD, and put both into words."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.data.withholding import Answers
from smile_pyro.errors import InputError, InputWarning
from smile_pyro.evaluation.baselines import svd
from smile_pyro.evaluation.scoring import score, score_embeddings
from smile_pyro.formats.origin import count
from smile_pyro.results.result import Result
from smile_pyro.review.proposals import open_proposals
from smile_pyro.review.report import SCORES
from smile_pyro.review.report.findings import count_proposals

_MOST_CODES_FOR_SVD = 20_000  # scoring embeddings takes memory quadratic in the withheld codes


def beside_svd(result: Result, answers: Answers) -> pd.DataFrame:
    """The fit's scores and, where it can be run, those of SVD at the same rank: a row for each."""
    data, rows = result.data, {"SMILE": score(result, answers)}
    if not rows["SMILE"]:
        raise InputError("They hold no cluster, and no table of pairs with both labels.")
    try:
        if data.vocabulary is not None:
            raise InputError("It does not map to a vocabulary.")
        if len(data) > _MOST_CODES_FOR_SVD:
            raise InputError(f"The study has over {_MOST_CODES_FOR_SVD:,} codes.")
        rows["SVD"] = score_embeddings(svd(data, result.settings["rank"]), data, answers)
    except InputError as error:
        warnings.warn(f"SVD was not scored. {error}", InputWarning, stacklevel=1)
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table[[name for name in SCORES if name in table]]


def still_withheld(answers: Answers, data: Dataset) -> Answers:
    """Leave out the answers that a review has since made anchors, with their pairs."""
    clusters = answers.clusters
    seen = clusters.index.intersection(data.anchors.index)
    if len(seen):
        message = f"The scores leave out {count(len(seen), 'answer')} that the fit had among its anchors."
        warnings.warn(message, InputWarning, stacklevel=1)
    clusters = clusters.drop(index=seen)
    kind = np.where(clusters["cluster"].isin(data.anchors), "known", clusters["kind"])
    pairs = {
        name: table[~table["code1"].isin(seen) & ~table["code2"].isin(seen)]
        for name, table in (("similar", answers.similar), ("related", answers.related))
    }
    return replace(answers, clusters=clusters.assign(kind=kind), **pairs)


def describe_scores(scores: pd.DataFrame) -> str:
    """A line for each score, with its meaning."""
    lines = [" " * 13 + "".join(f"{method:>7}" for method in scores.index)]
    for name, values in scores.items():
        cells = "".join(f"{'-':>7}" if pd.isna(value) else f"{value:7.3f}" for value in values)
        lines.append(f"  {name:<11}{cells}  {SCORES[str(name)]}")
    return "\n".join(lines)


def describe_fit(result: Result) -> str:
    """The size of the fit and of what it found."""
    mapping, clusters = result.mapping(runners_up=0), result.clusters
    found = clusters[~clusters.isin(result.anchored_clusters)]
    outcome = "Converged" if result.converged else "Did not converge"
    opening = f"{outcome} in {count(len(result.history), 'round')} at rank {result.settings['rank']}. "
    opening = "" if result.settings.get("assigned") else opening
    if result.data.vocabulary is not None:
        tally = count_proposals(open_proposals(result))
        sure, likely, none = tally["sure"], tally["likely"], tally["unmatched"]
        return (
            f"{opening}Of {count(tally['open'], 'undecided code')}, the fit gives {sure:,} a concept at a "
            f"probability of 0.9 or more, and {likely:,} one at 0.5 to 0.9. It finds probably no match for "
            f"{none:,}, and leaves {tally['open'] - sure - likely - none:,} in doubt."
        )
    return (
        f"{opening}Of {count(len(mapping), 'unanchored code')}, {len(mapping) - len(found):,} "
        f"joined an anchored cluster ({(mapping['probability'] >= 0.9).sum():,} "
        f"at a probability of 0.9 or more) and {len(found):,} formed {count(found.nunique(), 'new cluster')}."
    )
