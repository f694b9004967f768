"""Which of a vocabulary's concepts are targets."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from smile_pyro.errors import InputError
from smile_pyro.formats.origin import Origin, count, examples, quote
from smile_pyro.formats.readers import limits
from smile_pyro.formats.standards.athena import NULLS

Filter: TypeAlias = str | Iterable[str] | None
_COLUMNS = {"vocabularies": "vocabulary", "domains": "category", "classes": "class"}


class Selection:
    """The standard, valid concepts of some vocabularies, domains and classes, whose case is ignored."""

    def __init__(self, vocabularies: Filter = None, domains: Filter = None, classes: Filter = None) -> None:
        self.wanted: dict[str, dict[str, str]] = {}
        for argument, given in zip(_COLUMNS, (vocabularies, domains, classes), strict=True):
            if given is None:
                continue
            names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
            if not names or not all(isinstance(name, str) for name in names):
                raise InputError(f"{argument} must be a name, a list of names or None; it is {quote(given)}.")
            self.wanted[argument] = {name.strip().lower(): name for name in names}

    def allows(self, vocabulary: str) -> bool:
        """Tell whether the concepts of a vocabulary may be kept."""
        return "vocabularies" not in self.wanted or vocabulary.lower() in self.wanted["vocabularies"]

    def keep(self, batches: Iterable[pd.DataFrame], origin: Origin) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Join the selected rows of a table that comes in batches. A concept's rows are in one batch.

        Returns
        -------
        targets, others : DataFrame
            The rows that are kept, and ``concept, name`` for the retired or non-standard ones.
        """
        parts, others, size = [], [], 0
        seen: dict[str, set[str]] = {argument: set() for argument in self.wanted}
        for batch in batches:
            kept = pd.Series(True, batch.index)
            for argument, names in self.wanted.items():
                values = batch.get(_COLUMNS[argument], pd.Series("", batch.index))
                seen[argument].update(present := values.unique())
                kept &= _marked(batch, values.isin([each for each in present if each.lower() in names]))
            target = standard = pd.Series(True, batch.index)
            if "standard_concept" in batch:
                standard = _marked(batch, batch["standard_concept"] == "S")
                target = standard | _marked(batch, batch["standard_concept"] == "C")
            if "invalid_reason" in batch:
                target = target & ~_marked(batch, ~batch["invalid_reason"].isin(NULLS))
            parts.append(batch.assign(standard=standard)[kept & target])
            others.append(batch.loc[kept & ~target, ["concept", "name"]])
            limits.check_names(size := size + parts[-1]["standard"].sum(), origin)
        for argument, names in self.wanted.items():
            lower, known = {each.lower() for each in seen[argument]}, sorted(seen[argument] - {""})
            if missing := [name for key, name in names.items() if key not in lower]:
                fix = f"Choose among {examples(known, 40)}" if known else "It gives none, so leave that out"
                if "CPT4" in map(str.upper, missing):
                    fix += ". Athena adds CPT4 only once the download's cpt.sh or cpt.bat has been run"
                raise origin.error(f"{examples(missing)} is not among its {argument}. {fix}.")
        if not any(map(len, parts)):
            cause = "passes all the filters. Loosen them" if self.wanted else "is in it. Give another file"
            raise origin.error(f"no standard, valid concept {cause}.")
        rows = pd.concat(parts)
        chosen = self._is_target(rows)
        unfit = pd.concat([*others, rows.loc[~chosen, ["concept", "name"]]], ignore_index=True)
        if len(unfit):
            origin.note(f"set aside {count(unfit['concept'].nunique(), 'retired or non-standard concept')}.")
        if number := rows["concept"][chosen & ~rows["standard"]].nunique():
            origin.note(
                f"kept {count(number, 'classification concept')}. OMOP's clinical tables take only standard "
                "ones."
            )
        return rows[chosen], unfit

    def _is_target(self, rows: pd.DataFrame) -> np.ndarray:
        """Classification concepts are targets where they are most of a vocabulary or class that was named.

        So MedDRA and ATC can be asked for, while LOINC comes without its hierarchy.
        """
        standard = rows["standard"].to_numpy()
        chosen = standard | (not standard.any())
        for argument in self.wanted.keys() - {"domains"}:
            groups = pd.Series(standard).groupby(rows[_COLUMNS[argument]].to_numpy())
            chosen |= groups.transform("mean").to_numpy() < 0.5
        return chosen


def _marked(batch: pd.DataFrame, rows: pd.Series) -> pd.Series:
    """Extend a mark on some rows to all the rows of their concepts."""
    if rows.all() or not rows.any():
        return rows
    concept = pd.factorize(batch["concept"])[0]
    return pd.Series(concept, batch.index).isin(concept[rows.to_numpy()])
