"""Check the tables in which a dataset keeps the record of its reviews."""

import numpy as np
import pandas as pd

from smile_pyro.data.checks.cells import as_probabilities, as_stripped
from smile_pyro.formats.codes import as_codes, as_text
from smile_pyro.formats.origin import Origin, quote

_DESIGN = ["audit", "key", "precision", "size", "batch"]  # the same in every row of an audit
_DECISIONS = ("accept", "reject", "no match", "ignore")
RECORD_COLUMNS = {
    "decisions": ["code", "decision", "cluster", "proposal", "probability"],
    "audits": ["code", "cluster", "probability", "rank", "draw", *_DESIGN],
}


def clean_record(name: str, table: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    """Check the table ``decisions`` or ``audits``."""
    clean = table.assign(
        code=as_codes(table["code"], origin),
        cluster=as_text(table["cluster"], origin, "cluster"),
        probability=as_probabilities(table["probability"], origin),
    )
    return (_decisions if name == "decisions" else _audits)(clean, origin)


def _decisions(table: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    decisions = as_stripped(table["decision"])
    if len(bad := np.flatnonzero(~decisions.isin(_DECISIONS))):
        raise origin.error(
            f"the decision is {quote(decisions[bad[0]])}. This table records the decisions "
            f"{', '.join(_DECISIONS)}. Give a review sheet to apply_review or --review instead.",
            row=bad[0],
        )
    proposals = as_text(table["proposal"], origin, "proposal")
    return table.assign(decision=decisions, proposal=proposals).drop_duplicates()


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
