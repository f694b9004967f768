"""The input of a fit, aligned by code."""

import copy
import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from smile_pyro.data import consistency, summary
from smile_pyro.data.tables import COLUMNS, clean_table
from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import as_codes, explain_unknown, near_misses, positions
from smile_pyro.formats.origin import Origin, count, examples, quote, warn
from smile_pyro.formats.readers import load_embeddings
from smile_pyro.formats.vectors import clean_vectors, split_frame, vector_columns

__all__ = ["Dataset"]

Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]
_PAIRS = ("candidates", "similar", "related")


class Dataset:
    """Embeddings from several sources, and what is known about their codes.

    Every table is a DataFrame or the path of a file. Codes are compared as exact text. Treat a dataset as
    read-only, and change it with `replace` or `subset`.

    Parameters
    ----------
    sources
        By name, one vector per code. Sources may differ in codes and in width. A row of zeros or of NaN
        means that the source lacks the code.
    features
        ``code``, and optionally ``description``, ``category``, ``unit`` and ``count`` (how often the code is
        used). No cluster spans categories.
    anchors
        ``code, cluster``: known memberships. A Series indexed by code works too.
    prior
        ``code, cluster, probability``: soft memberships (pi). A code's rows sum to at most 1.
    candidates
        ``code1, code2``: proposed same-cluster pairs.
    similar, related
        ``code1, code2``, and optionally ``label`` and ``relation``. With no labels every pair is positive,
        and the fit draws negatives. Pairs have no direction.
    unmatched
        ``code``: a person reviewed it, and found no anchored cluster or concept for it. A list works too.

    Attributes
    ----------
    codes : Index
        Every code that a source holds: those of `features` in its order, then the others.
    sources : dict of DataFrame
        The vectors as given, indexed by code. Clean float32 and float64 tables are not copied.
    features : DataFrame
        ``description, category``, indexed by `codes`, with "" for none. Also ``unit`` and ``count`` (NaN for
        none), if they were given.
    anchors : Series
        Code to cluster.
    prior, candidates, similar, related, unmatched : DataFrame
        The rows that were kept; empty for a table that was not given. `prior` has no anchored code.
    vocabulary : Vocabulary or None
        The standard concepts, in a study that is built from names.
    notes : list of str
        What was set aside or looks suspicious. Each was also issued as an `InputWarning`.

    Raises
    ------
    InputError
        If a table is malformed, or contradicts itself or another.
    """

    codes: pd.Index
    sources: dict[str, pd.DataFrame]
    features: pd.DataFrame
    anchors: pd.Series
    prior: pd.DataFrame
    candidates: pd.DataFrame
    similar: pd.DataFrame
    related: pd.DataFrame
    unmatched: pd.DataFrame
    vocabulary: Vocabulary | None = None
    notes: list[str]

    def __init__(
        self,
        sources: Mapping[str, Table],
        *,
        features: Table | pd.Series | None = None,
        anchors: Table | pd.Series | None = None,
        prior: Table | None = None,
        candidates: Table | None = None,
        similar: Table | None = None,
        related: Table | None = None,
        unmatched: Table | Iterable[str] | None = None,
    ) -> None:
        self.sources, self.notes = {}, []
        self.features = pd.DataFrame(columns=["description", "category"], dtype=str)
        self.anchors, self.prior = pd.Series(dtype=str), pd.DataFrame(columns=COLUMNS["prior"], dtype=str)
        tables = (features, anchors, prior, candidates, similar, related, unmatched)
        self._update({"sources": sources, **dict(zip(COLUMNS, tables, strict=True))})

    def replace(self, **tables: Any) -> "Dataset":
        """Return a dataset with some of the constructor's arguments exchanged; None removes a table.

        Only what changed is checked, and only new notes are issued.
        """
        if unknown := [name for name in tables if name not in ("sources", *COLUMNS)]:
            raise InputError(f"A dataset has no table {unknown[0]!r}. It has sources, {', '.join(COLUMNS)}.")
        other = self._copy()
        other._update({name: table for name, table in tables.items() if table is not getattr(self, name)})
        return other

    def subset(self, codes: Iterable[str]) -> "Dataset":
        """Return the dataset of these codes alone, in its own order. Sources that hold none of them go."""
        origin = Origin("codes")
        if isinstance(codes, str) or not isinstance(codes, Iterable):
            raise origin.error(f"give a list of codes, not {quote(codes)}.")
        wanted = as_codes(codes if isinstance(codes, pd.Index | pd.Series) else list(codes), origin).unique()
        if wanted.empty:
            raise origin.error("the list is empty. Give at least one code.")
        found = positions(self.codes, wanted)
        if len(unknown := wanted[found < 0]):
            raise origin.error(
                f"the dataset lacks {count(len(unknown), 'code')} ({examples(unknown)}). Leave them out."
                + explain_unknown(unknown, self.codes)
            )
        other = self._copy()
        other.features = self.features.iloc[np.sort(found)]
        other.codes = other.features.index
        for name, table in self.sources.items():
            kept = positions(wanted, table.index) >= 0
            if not kept.any():
                del other.sources[name]
            elif not kept.all():
                other.sources[name] = table[kept]
        other.anchors = self.anchors[positions(wanted, self.anchors.index) >= 0]
        for name in ("prior", "unmatched", *_PAIRS):
            table = getattr(self, name)
            ends = [positions(wanted, table[end]) >= 0 for end in ("code", "code1", "code2") if end in table]
            setattr(other, name, table[np.all(ends, axis=0)].reset_index(drop=True))
        return other

    def check_linked(self) -> None:
        """Raise `InputError` if the sources fall into groups that nothing links.

        A shared code, a shared anchored cluster, a candidate or a positive pair links two sources. A fit
        needs them all linked; new codes for ``Result.assign`` do not.
        """
        if len(self.sources) > 1:
            positive = [table[table["label"] == 1] for table in (self.similar, self.related)]
            consistency.check_linked(self.codes, self.sources, self.anchors, [self.candidates, *positive])

    def summary(self) -> str:
        """Describe what was read, how the sources overlap, and everything set aside or suspicious."""
        return summary.as_plain_text(self)

    def __len__(self) -> int:
        return len(self.codes)

    def __repr__(self) -> str:
        sizes = {
            name: len(getattr(self, name)) for name in ("anchors", "prior", "unmatched", *_PAIRS, "notes")
        }
        parts = [f"{name}={size:,}" for name, size in sizes.items() if size]
        headline = f"{summary.headline(self)} ({examples(list(self.sources), 8)})"
        return f"<Dataset: {'; '.join([headline, *parts])}>"

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def _copy(self) -> "Dataset":
        other = copy.copy(self)
        other.sources, other.notes = dict(self.sources), list(self.notes)
        return other

    def _update(self, given: dict[str, Any]) -> None:
        """Check and store the given arguments, and the others as far as they depend on them."""
        notes: list[str] = []
        clusters = self._cluster_names()
        if "sources" in given:
            held = self._set_sources(given["sources"], notes)
            if len(self.features) and (positions(held, self.codes) < 0).any():
                given = {
                    name: getattr(self, name) for name in ("anchors", "prior", "unmatched", *_PAIRS)
                } | given
            self.codes = held
        if "sources" in given or "features" in given:
            self._set_features(given, notes)
        if "anchors" in given:
            table = clean_table("anchors", given["anchors"], self.codes, notes)
            self.anchors = table.set_index("code")["cluster"]
        for name in ("prior", "unmatched", *_PAIRS):
            if name in given:
                setattr(self, name, clean_table(name, given[name], self.codes, notes))
        if given.keys() & {"features", "anchors", "prior"}:
            self.prior = consistency.reconcile_prior(self.prior, self.anchors, notes)
            consistency.note_mistyped_clusters(self.prior, self.anchors, notes)
            consistency.check_categories(self.features["category"], self.anchors, self.prior)
            origin = Origin("anchors and prior" if len(self.prior) else "anchors", notes)
            consistency.note_odd_names(self._cluster_names(), clusters, "cluster", origin)
        if given.keys() & {"anchors", "unmatched"}:
            consistency.check_unmatched(self.unmatched, self.anchors)
        notes = [note for note in notes if note not in self.notes]
        self.notes += notes
        warn(notes, stacklevel=4)

    def _set_sources(self, sources: Any, notes: list[str]) -> pd.Index:
        """Store the sources, and return the codes that they hold."""
        if not isinstance(sources, Mapping) or not sources:
            raise InputError(
                "sources must be a dict with at least one name and table, such as "
                '{"office": "office.csv"}. For a study folder, use read_study.'
            )
        checked, self.sources = list(self.sources.values()), {}
        changed = False
        for name, source in sources.items():
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"sources: the name {quote(name)} is blank or not text. Give each a name.")
            if any(source is table for table in checked):
                self.sources[name] = source
                continue
            changed = True
            if isinstance(source, pd.DataFrame):
                origin = Origin(f"source {name!r}", notes)
                self.sources[name] = clean_vectors(*split_frame(source, origin), origin)
                self.sources[name].columns = vector_columns(source)
            elif isinstance(source, str | os.PathLike):
                self.sources[name] = load_embeddings(source, Origin(f"source {name!r} ({source})", notes))
            else:
                raise InputError(
                    f"source {name!r} is of type {type(source).__name__}. Give the path of a file, or a "
                    "DataFrame indexed by code: pandas.DataFrame(vectors, index=codes)."
                )
        first, *others = (table.index for table in self.sources.values())
        if all(first.equals(other) for other in others):
            return first
        found, codes = first.append(others).factorize()
        rows = np.split(found, np.cumsum([len(table) for table in self.sources.values()])[:-1])
        if changed and (message := near_misses(codes, dict(zip(self.sources, rows, strict=True)))):
            Origin("sources", notes).note(message)
        return codes.rename("code")

    def _set_features(self, given: dict[str, Any], notes: list[str]) -> None:
        """Store a row of features for every code, and put the codes in their order."""
        earlier = pd.Index(self.features["category"].unique())
        listed = (
            clean_table("features", given["features"], self.codes, notes)
            if "features" in given
            else self.features
        )
        found = positions(self.codes, listed.index)
        unlisted = self.codes.delete(found[found >= 0])
        blank = pd.DataFrame("", index=unlisted, columns=listed.columns, dtype=str)
        if "count" in blank:
            blank["count"] = np.nan
        self.features = pd.concat([listed[found >= 0], blank]).rename_axis("code")
        self.codes = self.features.index
        categories, origin = pd.Index(self.features["category"].unique()), Origin("features", notes)
        consistency.note_odd_names(categories, earlier, "category", origin)
        if len(categories) > 1 and "" in categories and not (len(earlier) > 1 and "" in earlier):
            bare = self.codes[self.features["category"] == ""]
            origin.note(
                f"no category is given for {count(len(bare), 'code')} ({examples(bare)}). Such codes can "
                "share a cluster only with each other."
            )

    def _cluster_names(self) -> pd.Index:
        return pd.Index(self.anchors.unique(), dtype=str).union(
            pd.Index(self.prior["cluster"].unique(), dtype=str), sort=False
        )
