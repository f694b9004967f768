"""Check the tables that a study of several sites adds: value quantiles, and the record of earlier groups."""

import numpy as np
import pandas as pd

from smile_pyro.data.checks.cells import as_stripped
from smile_pyro.formats.codes import MISSING, as_codes
from smile_pyro.formats.origin import Origin, quote

QUANTILES = {"q10": 0.1, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q90": 0.9}
SITE_COLUMNS = {
    "values": ["code", *QUANTILES],
    "same": ["code1", "code2", "label"],
    "groups": ["code", "group"],
}
CROSSWALK = ["group_name", "group_unit", "site", "description", "probability", "status", "local_code", "unit"]


def clean_values(table: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    """Check the table ``values``. A row whose quantiles are all blank is a code with no numeric values."""
    text = table[list(QUANTILES)].apply(as_stripped)
    blank = text.apply(lambda column: column.str.lower().isin(["", *MISSING])).to_numpy(bool).all(axis=1)
    numbers = text.map(_number).astype(float)
    for row, column in np.argwhere(~np.isfinite(numbers.to_numpy()) & ~blank[:, None]).tolist():
        raise origin.error(
            f"{text.columns[column]} is {quote(text.iat[row, column])}. Give a number, or remove the row.",
            row=row,
        )
    for row in np.flatnonzero((np.diff(numbers.to_numpy(), axis=1) < 0).any(axis=1)).tolist():
        raise origin.error("the quantiles decrease. Give them in the order q10, q25, q50, q75, q90.", row=row)
    numbers.insert(0, "code", as_codes(table["code"], origin))
    return numbers[~blank]


def clean_groups(table: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    """Check the table ``groups``. Of a whole crosswalk, it keeps what a later fit carries over."""
    clean = {name: as_codes(table[name], origin, name) for name in SITE_COLUMNS["groups"]}
    blank = pd.Series("", table.index)
    return pd.DataFrame(clean | {name: as_stripped(table.get(name, blank)).array for name in CROSSWALK[:2]})


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
