"""The tables that a dataset holds, and the checks that keep them consistent with each other."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.data.checks import consistency, reviews
from smile_pyro.data.checks.answers import PairAnswers
from smile_pyro.data.checks.tables import clean_table
from smile_pyro.data.names import concepts
from smile_pyro.data.names.encoder import Encoder
from smile_pyro.data.names.known import read_known
from smile_pyro.data.names.sources import embed_names
from smile_pyro.data.vocabulary import Vocabulary, as_vocabulary
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import near_misses, positions
from smile_pyro.formats.origin import Origin, count, examples, quote, warn
from smile_pyro.formats.readers import load_embeddings
from smile_pyro.formats.vectors import clean_vectors, split_frame, vector_columns

PAIRS = ("candidates", "similar", "related")
REVIEWS = ("unmatched", "decisions", "audits")
ROW_TABLES = ("prior", *REVIEWS, *PAIRS, "values", "same", "groups")  # DataFrames whose rows name codes


class Contents:
    """The attributes of a ``Dataset``, which describes them. Every change goes through `_update`."""

    codes: pd.Index
    sources: dict[str, pd.DataFrame]
    features: pd.DataFrame
    anchors: pd.Series
    prior: pd.DataFrame
    candidates: pd.DataFrame
    similar: pd.DataFrame
    related: pd.DataFrame
    unmatched: pd.DataFrame
    decisions: pd.DataFrame
    audits: pd.DataFrame
    values: pd.DataFrame
    same: pd.DataFrame
    groups: pd.DataFrame
    vocabulary: Vocabulary | None = None
    encoder: Encoder | None = None
    notes: list[str]

    def check_linked(self) -> None:
        """Raise `InputError` if the sources fall into groups that nothing links, or one has a single vector.

        A shared code, a shared anchored cluster, a candidate or a positive pair links two sources. A fit
        needs them all linked; new codes for ``Result.assign`` do not.
        """
        for name, table in self.sources.items():
            if not (self.encoder and name in self.encoder.sources):
                consistency.check_varied(name, table)
        self._check_links()

    def _check_links(self) -> None:
        if len(self.sources) > 1:
            positive = [table[table["label"] == 1] for table in (self.similar, self.related, self.same)]
            consistency.check_linked(self.codes, self.sources, self.anchors, [self.candidates, *positive])

    def _update(self, given: dict[str, Any]) -> None:
        """Check and store the given arguments, and the others as far as they depend on them."""
        notes: list[str] = []
        clusters = self._cluster_names()
        if "vocabulary" in given:
            release = given["vocabulary"]
            self.vocabulary = None if release is None else as_vocabulary(release, None, notes)
        if "sources" in given:
            held = self._set_sources(given["sources"], notes)
            if len(self.features) and (positions(held, self.codes) < 0).any():
                given = {name: getattr(self, name) for name in ("anchors", *ROW_TABLES)} | given
            self.codes = held
        if "sources" in given or "features" in given:
            self._set_features(given, notes)
        if "anchors" in given:
            given = given | self._with_known(given, notes)
            table = clean_table("anchors", given["anchors"], self.codes, notes, self._known_clusters())
            self.anchors = table.set_index("code")["cluster"]
        for name in ROW_TABLES:
            if name in given:
                setattr(self, name, clean_table(name, given[name], self.codes, notes, self._known_clusters()))
        if given.keys() & {"features", "decisions", "audits"} and len(self.decisions) + len(self.audits):
            self._withdraw_redescribed(notes)
        if given.keys() & {"features", "anchors", "prior", "vocabulary"}:
            if self.vocabulary is not None:
                self.anchors, self.prior = concepts.keep_known(
                    self.anchors, self.prior, self.features["category"], self.vocabulary, notes
                )
            self.prior = consistency.reconcile_prior(self.prior, self.anchors, notes)
            self._check_clusters(clusters, notes)
        if given.keys() & {"anchors", "unmatched"}:
            consistency.check_unmatched(self.unmatched, self.anchors)
        if len(self.same):
            PairAnswers(self)  # refuses answers that contradict each other
        notes = [note for note in notes if note not in self.notes]
        self.notes += notes
        warn(notes, stacklevel=4)

    def _with_known(self, given: dict[str, Any], notes: list[str]) -> dict[str, Any]:
        """The arguments that change if the anchors are in another tool's format."""
        anchors, additions = read_known(given["anchors"], self.features, self.vocabulary, notes)
        for name, rows in additions.items():
            table = (
                clean_table(name, given[name], self.codes, notes) if name in given else getattr(self, name)
            )
            additions[name] = pd.concat([table, rows]).drop_duplicates(ignore_index=True)
        return {"anchors": anchors, **additions}

    def _withdraw_redescribed(self, notes: list[str]) -> None:
        """Undo the decisions on codes that have changed their meaning since, and take them out of audits."""
        stale = reviews.redescribed(self.decisions, self.features)
        withdrawn, kept = self.decisions[stale], self.decisions[~stale]
        audits = self.audits
        if (gone := reviews.redescribed(audits, self.features)).any():
            audits = reviews.withdraw_rows(audits, gone, withdrawn)
        self.audits = reviews.described(audits, self.features).reset_index(drop=True)
        self.decisions = reviews.described(kept, self.features).drop_duplicates(ignore_index=True)
        if withdrawn.empty:
            return
        reviews.note_redescribed(withdrawn["code"].unique(), Origin("decisions", notes))
        said = [set(zip(each["code"], each["cluster"], strict=True)) for each in (withdrawn, kept)]
        undone = said[0] - said[1]
        self.anchors = self.anchors[np.array([pair not in undone for pair in self.anchors.items()], bool)]
        unmatched = self.unmatched["code"].isin([code for code, cluster in undone if not cluster])
        self.unmatched = self.unmatched[~unmatched].reset_index(drop=True)
        rejected = [(code, cluster) in undone and not share for code, cluster, share in self.prior.to_numpy()]
        self.prior = self.prior[~np.array(rejected, bool)].reset_index(drop=True)

    def _check_clusters(self, earlier: pd.Index, notes: list[str]) -> None:
        categories = self.features["category"]
        if self.vocabulary is not None:
            concepts.check_categories(categories, self.anchors, self.prior, self.vocabulary)
            return
        consistency.note_mistyped_clusters(self.prior, self.anchors, notes)
        consistency.check_categories(categories, self.anchors, self.prior)
        origin = Origin("anchors and prior" if len(self.prior) else "anchors", notes)
        consistency.note_odd_names(self._cluster_names(), earlier, "cluster", origin)

    def _embed(self, encoder: Encoder) -> None:
        """Make the encoder's sources from the descriptions."""
        notes: list[str] = []
        self.sources = embed_names(self.features["description"], encoder, self.sources, notes)
        self.encoder = encoder.pinned()
        notes = [note for note in notes if note not in self.notes]
        self.notes += notes
        warn(notes, stacklevel=5)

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
        for column in listed.select_dtypes("number"):
            blank[column] = np.nan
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

    def _known_clusters(self) -> list[str]:
        """The names that stay clusters even if they look like "no match", as a 0 may."""
        zero = None if self.vocabulary is None else self.vocabulary.concepts["name"].get("0")
        return [*self._cluster_names(), *(["0"] if zero and zero.lower() != "no matching concept" else [])]

    def _cluster_names(self) -> pd.Index:
        return pd.Index(self.anchors.unique(), dtype=str).union(
            pd.Index(self.prior["cluster"].unique(), dtype=str), sort=False
        )
