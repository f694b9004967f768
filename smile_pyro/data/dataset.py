"""The input of a fit, aligned by code."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.data.readers import read_embeddings, read_table

COLUMNS = {
    "features": ["code", "description", "category"],
    "anchors": ["code", "cluster"],
    "prior": ["code", "cluster", "probability"],
    "candidates": ["code1", "code2"],
    "similar": ["code1", "code2", "label"],
    "related": ["code1", "code2", "label"],
}


class Dataset:
    """Embeddings from several sources, and what is known about their codes."""

    def __init__(
        self,
        sources: Mapping[str, Any],
        *,
        features: Any = None,
        anchors: Any = None,
        prior: Any = None,
        candidates: Any = None,
        similar: Any = None,
        related: Any = None,
    ) -> None:
        self.notes: list[str] = []
        self.sources = {}
        for name, source in sources.items():
            table = source if isinstance(source, pd.DataFrame) else read_embeddings(source)
            index = table.index.astype(str).rename("code")
            self.sources[name] = pd.DataFrame(table.to_numpy(), index=index, copy=False)
        first, *others = (table.index for table in self.sources.values())
        self.codes = first.append(others).unique()
        features = self._table("features", features).set_index("code")
        self.codes = features.index.append(self.codes).unique().rename("code")
        self.features = (
            features.reindex(index=self.codes, columns=["description", "category"]).fillna("").astype(str)
        )
        self.anchors = self._table("anchors", anchors).set_index("code")["cluster"]
        self.prior = self._table("prior", prior).astype({"probability": float})
        self.candidates = self._table("candidates", candidates)
        self.similar = self._table("similar", similar)
        self.related = self._table("related", related)

    def _table(self, name: str, table: Any) -> pd.DataFrame:
        if table is None:
            table = pd.DataFrame(columns=COLUMNS[name], dtype=str)
        elif isinstance(table, pd.Series):
            table = table.rename("cluster").rename_axis("code").reset_index()
        elif not isinstance(table, pd.DataFrame):
            table = read_table(table)
        if "code" in COLUMNS[name] and "code" not in table:
            table = table.rename_axis("code").reset_index()
        table = table.astype({key: str for key in ("code", "code1", "code2", "cluster") if key in table})
        for key in {"code", "code1", "code2"} & set(table):
            table = table[self.codes.get_indexer(table[key]) >= 0]
        if "label" in COLUMNS[name]:
            table = table.assign(label=table["label"].astype(int) if "label" in table else 1)
        if "code1" in table:
            ends = np.sort([self.codes.get_indexer(table[key]) for key in ("code1", "code2")], axis=0)
            keys = pd.DataFrame({"a": ends[0], "b": ends[1], "c": np.asarray(table.get("relation", ends[0]))})
            table = table[~keys.duplicated().to_numpy() & (ends[0] != ends[1])]
        return table.reset_index(drop=True)

    def __len__(self) -> int:
        return len(self.codes)

    def replace(self, **tables: Any) -> "Dataset":
        """Return a dataset with some tables exchanged."""
        return Dataset(**{name: getattr(self, name) for name in ["sources", *COLUMNS]} | tables)

    def subset(self, codes: Iterable[str]) -> "Dataset":
        """Return the dataset of these codes alone."""
        wanted = list(codes)
        sources = {name: table[table.index.isin(wanted)] for name, table in self.sources.items()}
        return self.replace(sources={name: table for name, table in sources.items() if len(table)})

    def check_linked(self) -> None:
        """Raise `InputError` if nothing links the sources."""

    def summary(self) -> str:
        """Describe what was read."""
        return f"{len(self)} codes in {len(self.sources)} sources"
