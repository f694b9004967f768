"""Score a mapping to a vocabulary, and make the plainest one to set beside it."""

import numpy as np
import pandas as pd
from sklearn.feature_extraction.text import TfidfVectorizer

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions.sparse import blocks
from smile_pyro.errors import InputError
from smile_pyro.evaluation.metrics import calibration_error

__all__ = ["nearest_name", "score_mapping"]


def score_mapping(mapping: pd.DataFrame, answers: pd.DataFrame) -> dict[str, float]:
    """Score the codes of `mapping` that have an answer.

    Parameters
    ----------
    mapping : DataFrame
        Indexed by code, with ``cluster`` and ``probability``.
    answers : DataFrame
        ``code, concept``: a row for each right concept of a code, or one with "" if it has none.

    Returns
    -------
    dict
        ``top1`` over the codes that have a match; the ``f1`` of accepting at 0.5; and ``ece``, ``sure_share``
        and ``sure_right`` over all the codes.
    """
    if (mapping := mapping[mapping.index.isin(answers["code"])]).empty:
        raise InputError("answers names no code of mapping. Give the answers of the same study.")
    matches = answers[answers["concept"] != ""]
    proposed = pd.MultiIndex.from_arrays([mapping.index, mapping["cluster"]])
    right = pd.Series(proposed.isin(pd.MultiIndex.from_frame(matches[["code", "concept"]])), mapping.index)
    matchable, sure = mapping.index.isin(matches["code"]), mapping["probability"]
    return {
        "top1": float(right[matchable].mean()),
        "f1": float(2 * right[sure >= 0.5].sum() / max((sure >= 0.5).sum() + matchable.sum(), 1)),
        "ece": calibration_error(sure, right),
        "sure_share": float((sure >= 0.9).mean()),
        "sure_right": float(right[sure >= 0.9].mean()),
    }


def nearest_name(data: Dataset) -> pd.DataFrame:
    """Map each unanchored code to the nearest name or anchored description, by TF-IDF of character n-grams.

    The cosine stands in for the ``probability``.
    """
    if data.vocabulary is None:
        raise InputError("data has no vocabulary. Build it with Dataset.from_names(features, vocabulary).")
    texts, named = data.features["description"], data.vocabulary.names
    asked = texts.drop(data.anchors.index)
    known = pd.DataFrame({"concept": data.anchors, "name": texts[data.anchors.index]})
    names = pd.concat([named, known]).value_counts(["concept", "name"]).reset_index()  # ties to the commoner
    grams = TfidfVectorizer(analyzer="char_wb", ngram_range=(2, 4), sublinear_tf=True)
    grams.fit([*names["name"], *asked])
    queries, table = grams.transform(asked), grams.transform(names["name"]).T.tocsr()
    best, cosine = np.zeros(len(asked), int), np.zeros(len(asked))
    for block in blocks(len(asked), len(names)):
        cosines = (queries[block] @ table).toarray().round(4)
        best[block], cosine[block] = cosines.argmax(1), cosines.max(1)
    return pd.DataFrame({"cluster": names["concept"].to_numpy()[best], "probability": cosine}, asked.index)
