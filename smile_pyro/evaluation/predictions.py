"""What a fit predicts for each withheld code and pair, and the standard error of a difference in scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_expit

from smile_pyro.data.checks.tables import pair_positions
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.withholding import Answers
from smile_pyro.diagnostics.anchors import ANY_ANSWER
from smile_pyro.diagnostics.rows import held_out_densities
from smile_pyro.evaluation.scoring import score
from smile_pyro.results import scores
from smile_pyro.results.result import Result

BLOCKS = 20
_PAIRS = ("similar", "related")


@dataclass(frozen=True, eq=False)
class Predictions:
    """As much of a `Result` as it takes to score any part of some answers again.

    Attributes
    ----------
    answers : Answers
        Each table has the further column ``lpd`` if the fit gives a density, and the pairs have ``score``.
    rows : Series
        By code, the log density of the source rows that were withheld.
    """

    answers: Answers
    clusters: pd.Series
    mapped: pd.DataFrame
    rows: pd.Series

    @classmethod
    def of(cls, result: Result, answers: Answers, unseen: Dataset | None = None) -> "Predictions":
        """Ask a fit about every answer, and about the rows of some `unseen` anchors."""
        tables = {"clusters": answers.clusters}
        if len(answers.clusters) and len(result.anchored_clusters):
            tables["clusters"] = answers.clusters.assign(lpd=_label_densities(result, answers.clusters))
        for name, scorer in zip(_PAIRS, (result.similarity, result.relatedness), strict=True):
            pairs = getattr(answers, name).reset_index(drop=True)
            if pairs["label"].nunique() == 2:
                pairs = pairs.assign(score=scorer(pairs[["code1", "code2"]]))
                if name in result._estimate.components:
                    pairs = pairs.assign(lpd=_pair_densities(result, name, pairs))
            tables[name] = pairs
        rows = (
            pd.Series(dtype=float)
            if unseen is None
            else held_out_densities(result._estimate, unseen).dropna()
        )
        return cls(Answers(**tables), result.clusters, result.mapping(0), rows)

    def mapping(self) -> pd.DataFrame:
        """See `Result.mapping`."""
        return self.mapped

    def similarity(self, pairs: Any) -> pd.Series:
        """The scores of some rows of the answers."""
        return self.answers.similar["score"][pairs.index]

    def relatedness(self, pairs: Any) -> pd.Series:
        """The scores of some rows of the answers."""
        return self.answers.related["score"][pairs.index]

    def scores(self, without: pd.Index | None = None) -> dict[str, float]:
        """Those of `score`, and the mean log predictive densities, `without` some codes and their pairs."""
        gone = [] if without is None else without
        tables = {"label": self.answers.clusters[~self.answers.clusters.index.isin(gone)]}
        for name in _PAIRS:
            pairs = getattr(self.answers, name)
            tables[name] = pairs[~pairs["code1"].isin(gone) & ~pairs["code2"].isin(gone)]
        found = {name: each["lpd"] for name, each in tables.items() if "lpd" in each}
        if "label" in found:
            found |= dict(list(found["label"].groupby(tables["label"]["kind"])))
        found["source"] = self.rows[~self.rows.index.isin(gone)]
        # No model describes the hiding of whole clusters, so their codes' labels are not in the total.
        counted = [each.to_numpy() for name, each in found.items() if name not in ("label", "new")]
        found["total"] = pd.Series(np.concatenate(counted))
        densities = {f"{name}_lpd": float(each.mean()) for name, each in found.items() if len(each)}
        return score(self, Answers(*tables.values())) | densities


def _label_densities(result: Result, truth: pd.DataFrame) -> np.ndarray:
    """The log-probability of each code's cluster or, if that has no anchor, of being in no anchored one."""
    chances = result.membership(None).set_index(["code", "cluster"])["probability"]
    own = chances.reindex(
        pd.MultiIndex.from_arrays([truth.index, truth["cluster"].astype(str)]), fill_value=0
    )
    known = (truth["kind"] == "known") | truth["cluster"].isin(result.anchored_clusters)
    chance = np.where(known, own, result.mapping(0)["probability_new"].reindex(truth.index))
    return np.log((1 - ANY_ANSWER) * chance + ANY_ANSWER / (len(result.anchored_clusters) + 1))


def _pair_densities(result: Result, name: str, pairs: pd.DataFrame) -> np.ndarray:
    estimate, ends = result._estimate, pair_positions(result.data.codes, pairs[["code1", "code2"]], name)
    relation = scores.relation_numbers(estimate, name, pairs)
    log_odds = scores.score_positions(
        estimate, name, *ends, relation, partial(scores.traced_log_odds, estimate, name)
    )
    return log_expit((2 * pairs["label"].to_numpy() - 1) * log_odds)


def blocks_of(codes: pd.Index, clusters: pd.Series) -> list[pd.Index]:
    """Deal the codes into blocks at random, but keep those of one cluster together."""
    unit = pd.factorize(clusters.reindex(codes), sort=True)[0]
    unit[unit < 0] = unit.max() + 1 + np.arange((unit < 0).sum())
    block = (np.random.default_rng(0).permutation(unit.max() + 1) % BLOCKS)[unit]
    return [codes[block == each] for each in np.unique(block)]


def standard_errors(by_split: pd.DataFrame, by_block: Sequence[pd.DataFrame]) -> pd.Series:
    """The standard error of the mean of each column of `by_split`, whose rows are splits.

    Splits share their codes, so their scatter understates it: more splits are not more data. This is the
    jackknife over the blocks, each of which `by_block` leaves out of every split, or that scatter if larger.
    """
    means = pd.DataFrame([each.mean() for each in by_block])
    jackknife = ((means.count() - 1) * means.var(ddof=0)).where(means.count() > 1)
    return np.sqrt(np.maximum(jackknife, (by_split.var() / by_split.count()).fillna(0)))
