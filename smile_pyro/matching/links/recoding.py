"""Recode a hospital's events by a crosswalk."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.data.checks.cells import as_stripped
from smile_pyro.data.sites.columns import event_columns
from smile_pyro.formats.codes import as_text, positions
from smile_pyro.formats.origin import Origin, count, examples, quote
from smile_pyro.matching.links.conversion import conversions

CROSSWALK_COLUMNS = ["site", "code", "group", "group_name"]
PLACED, CONVERTED, OTHER_UNIT, UNPLACED = "placed", "converted", "unit not converted", "not placed"
_ADDED = ("group", "group_name", "group_status", "harmonized", "source_value", "source_unit")


class Recoder:
    """Recodes one site's rows, a batch at a time, and counts the outcomes.

    Parameters
    ----------
    crosswalk
        As ``Result.crosswalk`` gives it.
    """

    def __init__(self, crosswalk: pd.DataFrame, site: Any, origin: Origin) -> None:
        sites = list(crosswalk["site"].unique())
        if not isinstance(site, str) or site not in sites:
            raise Origin("site").error(
                f"the crosswalk has no site {quote(site)}. It has {examples(sites, 20)}."
            )
        rows = crosswalk[crosswalk["site"] == site]
        if "conflicts" in rows and "status" in rows:
            rows = rows.assign(status=rows["status"].mask(rows["conflicts"].fillna("") != "", "in conflict"))
        self._rows = rows.reindex(
            columns=["group", "group_name", "status", "unit", "group_unit"], fill_value=""
        )
        self._rows.index = pd.Index(rows["code"].str.removeprefix(f"{site}:"))
        if self._rows.index.has_duplicates:
            twice = self._rows.index[self._rows.index.duplicated()]
            raise Origin("crosswalk").error(f"it lists the code {quote(twice[0])} twice. Keep one row.")
        self._site, self.origin = site, origin
        self.outcomes: Counter[str] = Counter()

    def recode(self, events: pd.DataFrame) -> pd.DataFrame:
        """The same rows, with the columns that ``Result.harmonize`` describes."""
        columns = event_columns(list(events), ["code"], self.origin)
        if taken := [name for name in _ADDED if name in events]:
            raise self.origin.error(f"it has a column {taken[0]!r} already, which would be lost. Rename it.")
        codes = as_text(events[columns["code"]], self.origin, "code")
        found = positions(self._rows.index, codes)
        found = np.where(
            found < 0, positions(self._rows.index, codes.str.removeprefix(f"{self._site}:")), found
        )
        own = self._rows.reset_index(drop=True).reindex(found, fill_value="").reset_index(drop=True)
        added = {"group": own["group"], "group_name": own["group_name"], "group_status": own["status"]}
        outcome = np.where(own["group"] == "", UNPLACED, PLACED).astype(object)
        if "value" in columns:
            given = events[columns["value"]].reset_index(drop=True)
            written = events[columns["unit"]].reset_index(drop=True) if "unit" in columns else own["unit"]
            unit, value = as_stripped(written), pd.to_numeric(given, errors="coerce").astype(float)
            factor, shift = conversions(unit, own["group_unit"])
            measured = (outcome == PLACED) & (as_stripped(given) != "").to_numpy()
            is_same = (factor == 1) & (shift == 0)
            fits = measured & (is_same | (~np.isnan(factor) & value.notna().to_numpy()))
            outcome[measured & ~fits], outcome[fits & ~is_same] = OTHER_UNIT, CONVERTED
            added[columns["value"]] = value.mask(fits & ~is_same, value * factor + shift)
            added[columns.get("unit", "unit")] = unit.mask(fits, own["group_unit"])
            added |= {"source_value": given, "source_unit": unit}
        self.outcomes.update(pd.Series(outcome).value_counts().to_dict())
        recoded = events.copy()
        for name, column in (added | {"harmonized": pd.Series(outcome, dtype=str)}).items():
            recoded[name] = column.array
        return recoded

    def note_outcomes(self) -> None:
        """Note how many rows could not be placed or converted."""
        rows = count(self.outcomes.total(), "row")
        if number := self.outcomes[UNPLACED]:
            self.origin.note(f"kept {number:,} of {rows} with no group, as the crosswalk lacks their code.")
        if number := self.outcomes[OTHER_UNIT]:
            self.origin.note(
                f"kept {number:,} of {rows} in their own unit, as no pure conversion leads to that of their "
                "group. Do not pool their values with the rest. The column harmonized marks them."
            )
