"""Why a code has its label probabilities, and which clusters lie near a text."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import torch

from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import explain_unknown
from smile_pyro.formats.origin import examples
from smile_pyro.matching.names.checks import find_conflicts
from smile_pyro.matching.names.matches import search_names
from smile_pyro.results import tables
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.tables import to_numpy

TERMS = ("mixture", "neighbors", "sources", "similar", "related")


def explain(estimate: Estimate, code: str | Iterable[str], only: pd.MultiIndex | None = None) -> pd.DataFrame:
    """Each term for the clusters on some codes' lists, or for `only` some, the likeliest first."""
    assert estimate.label_logits is not None
    codes, pattern = estimate.data.dataset.codes, estimate.prior.pattern
    wanted = (
        pd.Index([*code] if isinstance(code, Iterable) and not isinstance(code, str) else [code])
        .astype(str)
        .unique()
    )
    if len(unknown := wanted[~wanted.isin(codes)]):
        raise InputError(
            f"code: this result lacks {examples(unknown)}. Give one of data.codes."
            + explain_unknown(unknown, codes)
        )
    rows, columns, logits = to_numpy(pattern.rows), to_numpy(pattern.columns), estimate.label_logits.double()
    place = wanted.get_indexer(codes)[rows]
    entries = np.flatnonzero(place >= 0)
    if only is not None:
        listed = pd.MultiIndex([codes, estimate.prior.names], [rows[entries], columns[entries]])
        entries = entries[listed.isin(only)]
    entries = entries[np.lexsort((-to_numpy(logits)[entries], place[entries]))]
    rows, columns = rows[entries], columns[entries]
    table = {"code": codes[rows], "cluster": estimate.prior.names[columns]}
    table |= {
        "probability": to_numpy(pattern.softmax(logits))[entries].clip(max=1),
        "log_odds": to_numpy(logits)[entries],
    }
    terms = estimate.terms or {}
    for name in (*TERMS, *(name for name in terms if name not in TERMS)):
        term = np.nan if estimate.terms is None else 0.0
        table[name] = to_numpy(terms[name].double())[entries] if name in terms else term
    found = pd.DataFrame(table).join(_nearest(estimate, rows, columns))
    return found.join(find_conflicts(estimate.data.dataset, found)["conflicts"])


def _nearest(estimate: Estimate, rows: np.ndarray, columns: np.ndarray) -> pd.DataFrame:
    """For each code and cluster, the nearest other anchor or, if the cluster has none, other member."""
    assert estimate.label_logits is not None
    prior, data = estimate.prior, estimate.data.dataset
    likeliest = prior.pattern.argmax(estimate.label_logits)
    label = to_numpy(torch.where(likeliest >= prior.num_anchored, likeliest, prior.anchor))
    asked = pd.DataFrame({"row": rows, "column": columns}).reset_index()
    members = asked.merge(pd.DataFrame({"column": label, "member": np.arange(len(label))}))
    members = members[members["row"] != members["member"]].sort_values("row", kind="stable")
    judged = None if estimate.matching is None else estimate.directions  # a matcher compares the directions
    vectors = estimate.values["embeddings"] if judged is None else judged
    members["cosine"] = _cosines(vectors, members["row"].to_numpy(), vectors, members["member"].to_numpy())
    best = members.sort_values("cosine", ascending=False, kind="stable").drop_duplicates("index")
    found = pd.DataFrame({"index": best["index"], "nearest": data.codes[best["member"]]})
    found["nearest_name"] = data.features["description"].to_numpy()[best["member"]]
    if data.vocabulary is not None and data.encoder is not None:  # names compete with the anchor by spelling
        names = asked.assign(concept=prior.names[columns]).merge(data.vocabulary.names)
        names = names.assign(nearest="", nearest_name=names["name"])
        found = pd.concat([names[found.columns], found], ignore_index=True)
        own = data.features["description"].to_numpy()[rows[found["index"]]]
        numbers, texts = pd.factorize(np.concatenate([own, found["nearest_name"].to_numpy()]))
        spelled = torch.as_tensor(data.encoder.ngrams.project(texts.tolist()))
        cosines = _cosines(spelled, numbers[: len(found)], spelled, numbers[len(found) :])
        found = found.iloc[np.argsort(-cosines, kind="stable")].drop_duplicates("index")
    return found.set_index("index").reindex(asked.index, fill_value="").astype(str)


def _cosines(left: torch.Tensor, rows: np.ndarray, right: torch.Tensor, columns: np.ndarray) -> np.ndarray:
    ends = (torch.tensor(each, dtype=torch.long, device=left.device) for each in (rows, columns))
    pattern, entry = Pattern.merge(next(ends), next(ends), (len(left), len(right)))
    return to_numpy(pattern.dot(left, right)[entry]) if len(entry) else np.zeros(0)


def search(estimate: Estimate, text: str, top: int, crosswalk: pd.DataFrame | None = None) -> pd.DataFrame:
    """The concepts nearest to a text. With no vocabulary: a `crosswalk`'s groups, or the clusters."""
    data = estimate.data.dataset
    tables.check_count("top", top)
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"text must be some words to search for; it is {text!r}.")
    vocabulary = data.vocabulary
    if vocabulary is None:
        names = pd.DataFrame({"concept": tables.clusters(estimate), "name": data.features["description"]})
        if crosswalk is not None:  # A group's own name comes first.
            columns = [crosswalk[["group", each]] for each in ("group_name", "description")]
            names = pd.concat([each.set_axis(names.columns, axis=1) for each in columns])
        names = names[names["name"] != ""].drop_duplicates().reset_index(drop=True)
        if names.empty:
            raise InputError("search needs names. Give the codes a description in the features table.")
        concepts = (
            names.drop_duplicates("concept").set_index("concept").assign(category="", vocabulary="", code="")
        )
        vocabulary = Vocabulary(concepts, names, pd.DataFrame(columns=["concept", "parent"], dtype=str))
    encode = data.encoder.encode if data.encoder and data.encoder.text_model else None
    return search_names(text, vocabulary, encode, top).rename_axis(
        "concept" if data.vocabulary else "cluster"
    )
