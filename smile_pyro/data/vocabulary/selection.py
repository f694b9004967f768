"""Which of a vocabulary's concepts are targets."""

from collections.abc import Iterable
from typing import TypeAlias

import pandas as pd

from smile_pyro.errors import InputError
from smile_pyro.formats.origin import Origin, count, examples, quote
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

    def keep(self, batches: Iterable[pd.DataFrame], origin: Origin) -> pd.DataFrame:
        """Join the selected rows of a table that comes in batches. A concept's rows are in one batch."""
        parts, unfit = [], 0
        seen: dict[str, set[str]] = {argument: set() for argument in self.wanted}
        for batch in batches:
            kept = pd.Series(True, batch.index)
            for argument, names in self.wanted.items():
                values = batch.get(_COLUMNS[argument], pd.Series("", batch.index))
                seen[argument].update(present := values.unique())
                kept &= _marked(batch, values.isin([each for each in present if each.lower() in names]))
            target = pd.Series(True, batch.index)
            if "standard_concept" in batch:
                target &= _marked(batch, batch["standard_concept"] == "S")
            if "invalid_reason" in batch:
                target &= ~_marked(batch, ~batch["invalid_reason"].isin(NULLS))
            unfit += batch["concept"][kept & ~target].nunique()
            parts.append(batch[kept & target])
        for argument, names in self.wanted.items():
            lower, known = {each.lower() for each in seen[argument]}, sorted(seen[argument] - {""})
            if missing := [name for key, name in names.items() if key not in lower]:
                fix = f"Choose among {examples(known, 40)}" if known else "It gives none, so leave that out"
                raise origin.error(f"{examples(missing)} is not among its {argument}. {fix}.")
        if not any(map(len, parts)):
            cause = "passes all the filters. Loosen them" if self.wanted else "is in it. Give another file"
            raise origin.error(f"no standard, valid concept {cause}.")
        if unfit:
            origin.note(f"set aside {count(unfit, 'retired or non-standard concept')}.")
        return pd.concat(parts)


def _marked(batch: pd.DataFrame, rows: pd.Series) -> pd.Series:
    """Extend a mark on some rows to all the rows of their concepts."""
    concept = pd.factorize(batch["concept"])[0]
    return pd.Series(concept, batch.index).isin(concept[rows.to_numpy()])
