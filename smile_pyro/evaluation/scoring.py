"""Score a fit, or any embeddings, against withheld answers, and score the simple methods it has to beat."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from smile_pyro.data.dataset import Dataset
from smile_pyro.data.withholding import Answers
from smile_pyro.errors import InputError
from smile_pyro.evaluation.clustering import cluster_centers, cluster_embeddings
from smile_pyro.evaluation.metrics import ami, auc, calibration_error, cosine, select, unit_rows

__all__ = ["score", "score_embeddings", "simple_methods"]

_SURE = 0.9
_ORDER = ["ami", "top1", "ece", "sure_share", "sure_right", "similar_auc", "related_auc", "seconds"]


class Scorable(Protocol):
    """The part of a ``Result`` that is scored."""

    @property
    def clusters(self) -> pd.Series: ...
    def mapping(self) -> pd.DataFrame: ...
    def similarity(self, pairs: Any) -> Any: ...
    def relatedness(self, pairs: Any) -> Any: ...


def score(result: Scorable, answers: Answers) -> dict[str, float]:
    """Score a fit against answers that it never saw.

    Parameters
    ----------
    result
        A ``Result``, or anything with its ``clusters``, ``mapping``, ``similarity`` and ``relatedness``.
    answers
        From ``withhold``, ``split`` or ``read_answers``.

    Returns
    -------
    dict
        A key is left out when the answers cannot score it, as with pairs that all have one label.

        - ``ami``: adjusted mutual information over the withheld codes.
        - ``top1``: of the withheld codes whose cluster has an anchor, the share mapped to that cluster.
        - ``ece``: calibration error of the mapping's probability. A code of a new cluster is mapped wrongly.
        - ``sure_share``, ``sure_right``: the share of withheld codes with a probability of at least 0.9,
          and the share of those that are right.
        - ``similar_auc``, ``related_auc``: AUC on the withheld pairs.
    """
    scores = {}
    if len(answers.clusters):
        scores["ami"] = ami(result.clusters, answers.clusters["cluster"])
        scores |= _score_mapping(result.mapping(), answers.clusters)
    return scores | _score_pairs(answers, similar=result.similarity, related=result.relatedness)


def score_embeddings(
    embeddings: pd.DataFrame, data: Dataset, answers: Answers, classify: bool = False
) -> dict[str, float]:
    """Score any embeddings by the rules of `score`, using them in the simplest ways.

    Pairs get their cosine. Within each category, Ward's method clusters the withheld codes and is told their
    true number of clusters, which favours it, and each code is mapped to the nearest centre of anchors.

    Parameters
    ----------
    embeddings : DataFrame, codes x width
        Rows are scaled to unit length first.
    data
        The training data, which give the anchors and the categories.
    classify
        Map by logistic regression on the anchors instead. Its probabilities are scored too.
    """
    vectors = pd.DataFrame(unit_rows(select(embeddings, data.codes, "embeddings").to_numpy()), data.codes)
    scores = {}
    if len(answers.clusters):
        truth = answers.clusters["cluster"]
        if len(seen := truth.index.intersection(data.anchors.index)):
            raise InputError(f"The answer {seen[0]!r} is an anchor of data. Pass the training part as data.")
        category = select(data.features["category"], truth.index, "data")
        withheld = vectors[vectors.index.isin(truth.index)]
        counts = truth.groupby(category).nunique()
        clusters = cluster_embeddings(withheld, counts, categories=category, method="hierarchical")
        scores["ami"] = ami(clusters, truth)
        if len(data.anchors):
            anchored = data.features["category"][data.anchors.index]
            parts = [
                _map_codes(vectors, part.index, data.anchors[anchored == name], classify)
                for name, part in truth.groupby(category)
            ]
            mapping = pd.concat(parts)
            scores |= _score_mapping(mapping if classify else mapping[["cluster"]], answers.clusters)
    scorer = partial(cosine, vectors)
    return scores | _score_pairs(answers, similar=scorer, related=scorer)


def simple_methods(data: Dataset, answers: Answers, rank: int = 60) -> pd.DataFrame:
    """Score what one could run instead of a fit, through `score_embeddings`.

    Returns
    -------
    DataFrame
        The scores and ``seconds``, with a row for each source that holds every code, for the sources side by
        side (centred unit rows, zeros for a missing code), for the SVD of that table at `rank` or at its full
        rank if that is lower, and for logistic regression on that table.
    """
    if not isinstance(rank, int | np.integer) or rank < 1:
        raise InputError(f"rank must be a positive integer, not {rank!r}.")
    blocks = []
    for source in data.sources.values():
        rows = normalize(source.to_numpy(np.float32))
        centred = pd.DataFrame(normalize(rows - rows.mean(axis=0)), source.index)
        blocks.append(centred.reindex(data.codes, fill_value=0).to_numpy())
    joined = pd.DataFrame(normalize(np.hstack(blocks)), data.codes)
    rank = min(rank, *joined.shape)

    def reduced() -> dict[str, float]:
        left, values, _ = randomized_svd(joined.to_numpy(), rank, random_state=0)
        return score_embeddings(pd.DataFrame(left * values, data.codes), data, answers)

    methods: dict[str, Callable[[], dict[str, float]]] = {
        f"{name} alone": partial(score_embeddings, source, data, answers)
        for name, source in data.sources.items()
        if len(source) == len(data)
    }
    methods[f"SVD, rank {rank}"] = reduced
    methods["concatenation"] = partial(score_embeddings, joined, data, answers)
    if len(data.anchors) and len(answers.clusters):
        methods["concatenation + logistic"] = partial(score_embeddings, joined, data, answers, classify=True)
    scores = {}
    for name, method in methods.items():
        start = time.perf_counter()
        scores[name] = {**method(), "seconds": time.perf_counter() - start}
    table = pd.DataFrame(scores).T
    return table[[column for column in _ORDER if column in table]]


def _map_codes(vectors: pd.DataFrame, codes: pd.Index, anchors: pd.Series, classify: bool) -> pd.DataFrame:
    """The best anchored cluster of each code. Only the classifier gives a probability."""
    if anchors.empty:
        return pd.DataFrame({"cluster": "", "probability": 0.0}, codes)
    queries = vectors.loc[codes].to_numpy()
    if not classify or anchors.nunique() == 1:
        centers = cluster_centers(vectors, anchors)
        nearest = (queries @ centers.to_numpy().T).argmax(axis=1)
        return pd.DataFrame({"cluster": centers.index[nearest], "probability": 1.0}, codes)
    known = vectors[vectors.index.isin(anchors.index)]
    with (
        warnings.catch_warnings()
    ):  # The budget of steps is part of the method, and small clusters are usual.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The number of unique classes")
        model = LogisticRegression(C=100).fit(known.to_numpy(), anchors[known.index].to_numpy())
    chances = model.predict_proba(queries)
    best = model.classes_[chances.argmax(axis=1)]
    return pd.DataFrame({"cluster": best, "probability": chances.max(axis=1)}, codes)


def _score_mapping(mapping: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    known = (truth["kind"] == "known").to_numpy()
    if not known.any() and (mapping["cluster"].fillna("") == "").all():  # Nothing was anchored.
        return {}
    if len(seen := truth.index.difference(mapping.index)):
        raise InputError(f"The answer {seen[0]!r} was an anchor of the fit. Fit the training part alone.")
    mapping = mapping.loc[truth.index]
    right = (mapping["cluster"].fillna("").astype(str) == truth["cluster"].astype(str)).to_numpy()
    scores = {"top1": float(right[known].mean())} if known.any() else {}
    if "probability" in mapping:
        sure = (mapping["probability"] >= _SURE).to_numpy()
        scores |= {"ece": calibration_error(mapping["probability"], right), "sure_share": float(sure.mean())}
        if sure.any():
            scores["sure_right"] = float(right[sure].mean())
    return scores


def _score_pairs(answers: Answers, **scorers: Callable[[pd.DataFrame], Any]) -> dict[str, float]:
    return {
        f"{name}_auc": auc(scorer(pairs[["code1", "code2"]]), pairs["label"])
        for name, scorer in scorers.items()
        if len(pairs := getattr(answers, name)) and pairs["label"].nunique() == 2
    }
