"""Check the tables in which a dataset keeps the record of its reviews."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from smile_pyro.data.checks.cells import as_probabilities, as_stripped
from smile_pyro.formats.codes import as_codes, as_text
from smile_pyro.formats.origin import Origin, count, examples, quote

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_DESIGN = ["audit", "key", "precision", "size", "batch"]  # the same in every row of an audit
IMPORT = "import"  # the decision of a known mapping that has several targets or names its reviewer
_DECISIONS = ("accept", "reject", "no match", "ignore", IMPORT)
MEANING = ["description", "unit"]  # what a code was when it was reviewed
RECORD_COLUMNS = {
    "decisions": ["code", "decision", "cluster", "proposal", "probability"],
    "audits": ["code", "cluster", "probability", "rank", "draw", *_DESIGN],
}
# Blank if not given. `confirmed` lists the draws of an audit that were found right, and then withdrawn.
RECORD_TEXTS = {"decisions": ["reviewer", "sheet", *MEANING], "audits": [*MEANING, "confirmed"]}


def clean_record(name: str, table: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    """Check the table ``decisions`` or ``audits``."""
    clean = table.assign(
        code=as_codes(table["code"], origin),
        cluster=as_text(table["cluster"], origin, "cluster"),
        probability=as_probabilities(table["probability"], origin),
        **{
            column: as_stripped(table.get(column, pd.Series("", table.index)))
            for column in RECORD_TEXTS[name]
        },
    )
    clean = clean[[*RECORD_COLUMNS[name], *RECORD_TEXTS[name]]]
    return (_decisions if name == "decisions" else _audits)(clean, origin)


def plain(text: str) -> str:
    """Drop the differences that change no meaning: of case, of spacing, and of Unicode's forms."""
    return " ".join(unicodedata.normalize("NFKC", _CONTROLS.sub(" ", text)).casefold().split())


def differs(then: Iterable[str], now: Iterable[str]) -> np.ndarray:
    """Mark the texts that have changed. One that was blank, or is blank now, has not."""
    pairs = zip(then, now, strict=True)
    return np.array(
        [bool(old and new) and old != new and plain(old) != plain(new) for old, new in pairs], bool
    )


def meanings(features: pd.DataFrame, codes: pd.Index | pd.Series) -> pd.DataFrame:
    """The description and unit of each of these codes, with "" for none and for an unknown code."""
    return pd.DataFrame({name: features.get(name, "") for name in MEANING}).reindex(codes, fill_value="")


def redescribed(record: pd.DataFrame, features: pd.DataFrame) -> np.ndarray:
    """Mark the rows of ``decisions`` or ``audits`` whose code has another description or unit now."""
    current = meanings(features, record["code"])
    return np.any([differs(record[name].tolist(), current[name].tolist()) for name in MEANING], axis=0)


def withdraw_rows(audits: pd.DataFrame, gone: np.ndarray, withdrawn: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows of `audits` that are `gone`, and keep which of them `withdrawn` decisions found right.

    A sampled row that is missing counts as an error. But a code that leaves or changes later was still mapped
    rightly when it was drawn.
    """
    accepted = withdrawn[withdrawn["decision"] == "accept"]
    denied = withdrawn["code"][withdrawn["decision"].isin(["no match", "ignore"])]
    agreed = accepted.groupby(["code", "cluster"])["sheet"].nunique()
    agreed = agreed[agreed == accepted.groupby("code")["sheet"].nunique().reindex(agreed.index, level=0)]
    rejected = withdrawn[withdrawn["decision"] == "reject"].set_index(["code", "cluster"]).index
    right = audits.set_index(["code", "cluster"]).index.isin(agreed.index.difference(rejected))
    right &= gone & ~audits["code"].isin(denied).to_numpy()
    draws = {
        number: confirmed_draws(rows) | set(rows["draw"][rows["right"]])
        for number, rows in audits.assign(right=right).groupby("audit")
    }
    texts = {number: " ".join(map(str, sorted(each))) for number, each in draws.items()}
    kept = audits[~gone]
    first = ~kept["audit"].duplicated()  # One row of each audit holds the list.
    return kept.assign(confirmed=kept["audit"].map(texts).where(first, "").astype(str))


def confirmed_draws(rows: pd.DataFrame) -> set[int]:
    """The draws that `withdraw_rows` has kept for one audit."""
    return set(map(int, re.findall("[0-9]+", " ".join(rows.get("confirmed", [])))))


def note_redescribed(codes: Sequence[str], origin: Origin) -> None:
    """Say which codes have lost their decisions to a new description or unit."""
    if len(codes):
        origin.note(
            f"sent {count(len(codes), 'code')} back to review, as the description or unit has changed since "
            f"the decision ({examples(codes, 20)})."
        )


def described(record: pd.DataFrame, features: pd.DataFrame) -> pd.DataFrame:
    """Fill in the descriptions and units that a record lacks, from those that the codes have now."""
    current = meanings(features, record["code"]).set_axis(record.index)
    return record.assign(**{name: record[name].mask(record[name] == "", current[name]) for name in MEANING})


def _decisions(table: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    decisions = as_stripped(table["decision"])
    if len(bad := np.flatnonzero(~decisions.isin(_DECISIONS))):
        raise origin.error(
            f"the decision is {quote(decisions[bad[0]])}. This table records the decisions "
            f"{', '.join(_DECISIONS)}. Give a review sheet to apply_review or --review instead.",
            row=bad[0],
        )
    proposals = as_text(table["proposal"], origin, "proposal")
    table = table.assign(decision=decisions, proposal=proposals)
    return table.drop_duplicates([*RECORD_COLUMNS["decisions"], "reviewer", *MEANING])


def _audits(table: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    table = table.assign(
        key=as_codes(table["key"], origin, "key"), precision=as_probabilities(table["precision"], origin)
    )
    for name in ("audit", "size", "batch", "rank", "draw"):
        numbers = pd.to_numeric(table[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        most = 2**31 if name in ("audit", "size") else table["size"].to_numpy()
        if len(bad := np.flatnonzero(~((numbers >= 1) & (numbers <= most) & (numbers == numbers.round())))):
            raise origin.error(f"the {name} is not what a review wrote. Restore the table.", row=bad[0])
        table[name] = numbers.astype(np.int64)
    repeated = any(table.duplicated(["audit", name]).any() for name in ("code", "rank", "draw"))
    if repeated or table[_DESIGN].drop_duplicates()["audit"].duplicated().any():
        raise origin.error("the rows of one audit contradict each other. Restore the table.")
    return table
