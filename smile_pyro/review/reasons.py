"""A short reason for each proposal, in a reviewer's words, from what `Result.explain` gives."""

import math

import pandas as pd

from smile_pyro.results.explanation import TERMS, explain
from smile_pyro.results.result import Result
from smile_pyro.review.proposals import cluster_labels, one_line

_WORDS = {
    "mixture": "the prior",
    "neighbors": "the nearest anchors",
    "sources": "the embeddings",
    "similar": "similar pairs",
    "related": "related pairs",
}
_LEAST, _MOST = math.log(1.5), math.log(1000)  # the factors in the odds that are told, and told exactly
_BLOCK = 20_000  # codes at a time, as each is compared with every member of its two clusters


def reasons(result: Result, table: pd.DataFrame) -> pd.Series:
    """By code of a table of `proposals`: what it is nearest to, and what parts its first two proposals."""
    blocks = (table[start : start + _BLOCK] for start in range(0, len(table), _BLOCK))
    return pd.Series([text for block in blocks for text in _reasons(result, block)], table.index, dtype=str)


def _reasons(result: Result, table: pd.DataFrame) -> list[str]:
    asked = [pd.MultiIndex.from_arrays([table.index, table[name]]) for name in ("proposal", "proposal_2")]
    rows = explain(result._estimate, table.index, asked[0].append(asked[1])).set_index(["code", "cluster"])
    first, second = (rows.reindex(pairs) for pairs in asked)
    words = _WORDS if result.data.vocabulary is None else _WORDS | {"neighbors": "the names"}
    columns = (
        first["nearest"].fillna(""),
        first["nearest_name"].fillna(""),
        cluster_labels(result.data, table["proposal"]),
        first[list(TERMS)].to_numpy(float) - second[list(TERMS)].to_numpy(float),
        (table["probability_new"] > table["probability"]) & (table["proposal"] != ""),
        first["conflicts"].fillna(""),
    )
    texts = []
    for code, name, shown, leads, is_unlikely, conflicts in zip(*columns, strict=True):
        sentences = [f"Conflict: {conflicts}."] if conflicts else []
        sentences += ["No match is likelier."] if is_unlikely else []
        if code:
            sentences.append(f'Nearest: {code} "{name}".' if name else f"Nearest: {code}.")
        elif name and name != shown:
            sentences.append(f'Nearest: its synonym "{name}".')
        told = sorted(
            (-abs(lead), lead, term) for lead, term in zip(leads, TERMS, strict=True) if abs(lead) >= _LEAST
        )
        if told:
            factors = ", ".join(f"{_odds(lead)} by {words[term]}" for _, lead, term in told)
            sentences.append(f"Odds over proposal_2: {factors}.")
        elif not pd.isna(leads).any():
            sentences.append("Little parts it from proposal_2.")
        texts.append(one_line(" ".join(sentences)))
    return texts


def _odds(lead: float) -> str:
    """Write log-odds as odds, to two figures."""
    times = "1000+" if abs(lead) >= _MOST else f"{float(f'{math.exp(abs(lead)):.2g}'):g}"
    return f"{times}:1" if lead > 0 else f"1:{times}"
