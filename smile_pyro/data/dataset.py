"""The input of a fit, aligned by code."""

import copy
import os
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from smile_pyro.data import summary
from smile_pyro.data.checks.tables import COLUMNS
from smile_pyro.data.contents import ROW_TABLES, Contents
from smile_pyro.data.joining import join_sites, listed_sites
from smile_pyro.data.names.encoder import Encoder
from smile_pyro.data.names.sentences import DEFAULT_MODEL
from smile_pyro.data.names.sources import check_same_model, read_names, stand_ins
from smile_pyro.data.vocabulary import Vocabulary, as_vocabulary
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import as_codes, explain_unknown, positions
from smile_pyro.formats.origin import Origin, count, examples, quote, warn

__all__ = ["Dataset"]

Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]
Names: TypeAlias = Table | pd.Series | Mapping[str, str]


class Dataset(Contents):
    """Embeddings from several sources, and what is known about their codes.

    Every table is a DataFrame or the path of a file. Codes are compared as exact text. Treat a dataset as
    read-only, and change it with `replace` or `subset`.

    Parameters
    ----------
    sources
        By name, one vector per code. Sources may differ in codes and in width. A row of zeros or of NaN
        means that the source lacks the code.
    features
        ``code``, and optionally ``description``, ``category``, ``unit``, ``count`` (how often the code is
        used) and ``site``. No cluster spans categories.
    anchors
        ``code, cluster``: known memberships. A Series indexed by code works too, and so do an OMOP
        SOURCE_TO_CONCEPT_MAP, a Usagi file and SSSOM, whose "no match" rows are added to `unmatched`.
    prior
        ``code, cluster, probability``: soft memberships (pi). A code's rows sum to at most 1.
    candidates
        ``code1, code2``: proposed same-cluster pairs.
    similar, related
        ``code1, code2``, and optionally ``label`` and ``relation``. With no labels every pair is positive,
        and the fit draws negatives. Pairs have no direction.
    unmatched
        ``code``: a person reviewed it, and found no anchored cluster or concept for it. A list works too.
    decisions, audits
        The record of reviews, which ``apply_review`` keeps for the exports and the guarantee. No fit uses it.
    values
        ``code, q10, q25, q50, q75, q90``: quantiles of a code's numeric values, for linking sites.
    same
        ``code1, code2, label``: a person found that two sites' codes mean the same (1) or do not (0).
    groups
        ``code, group``, and optionally ``group_name`` and ``group_unit``: an earlier crosswalk, whose
        identifiers, names and units a fit keeps. It does not decide which codes are linked.
    vocabulary, encoder
        Those of a study that was built from names. To build one, use `from_names`.

    Attributes
    ----------
    codes : Index
        Every code that a source holds: those of `features` in its order, then the others.
    sources : dict of DataFrame
        The vectors as given, indexed by code. Clean float32 and float64 tables are not copied.
    features : DataFrame
        ``description, category``, indexed by `codes`, with "" for none. Also ``unit``, ``site`` and ``count``
        (NaN for none), if they were given.
    anchors : Series
        Code to cluster.
    prior, candidates, similar, related, unmatched, decisions, audits, values, same, groups : DataFrame
        The rows that were kept; empty for a table that was not given. `prior` has no anchored code.
    vocabulary : Vocabulary or None
        The standard concepts, in a study that is built from names.
    encoder : Encoder or None
        What made the sources ``ngrams`` and ``text`` of such a study, and embeds any other text alike.
    notes : list of str
        What was set aside or looks suspicious. Each was also issued as an `InputWarning`. Reports and saved
        results keep them without their paths and examples.

    Raises
    ------
    InputError
        If a table is malformed, or contradicts itself or another.
    """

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
        decisions: Table | None = None,
        audits: Table | None = None,
        values: Table | None = None,
        same: Table | None = None,
        groups: Table | None = None,
        vocabulary: Vocabulary | None = None,
        encoder: Encoder | None = None,
    ) -> None:
        if vocabulary is not None and (encoder is None or not isinstance(vocabulary, Vocabulary)):
            raise InputError("To map codes to a vocabulary, use Dataset.from_names(features, vocabulary).")
        self.vocabulary, self.encoder = vocabulary, encoder
        self.sources, self.notes = {}, []
        self.features = pd.DataFrame(columns=["description", "category"], dtype=str)
        self.anchors, self.prior = pd.Series(dtype=str), pd.DataFrame(columns=COLUMNS["prior"], dtype=str)
        tables = (features, anchors, prior, candidates, similar, related, unmatched, decisions, audits)
        self._update({"sources": sources, **dict(zip(COLUMNS, (*tables, values, same, groups), strict=True))})

    @classmethod
    def from_names(
        cls,
        features: Names,
        vocabulary: Vocabulary | Table | None = None,
        *,
        text_model: str | os.PathLike[str] | None = DEFAULT_MODEL,
        device: str | None = None,
        progress: bool = True,
        sources: Mapping[str, Table] | None = None,
        parents: Table | None = None,
        **tables: Any,
    ) -> "Dataset":
        """Build a study from the names of local codes, and the vocabulary to map them to.

        The names become the sources ``ngrams`` and, with a text model, ``text``. Concepts are no codes of the
        dataset, and their names are encoded only as a fit needs them.

        Parameters
        ----------
        features
            ``code, description``, and the other columns of `Dataset`; or a Series or dict from code to name.
        vocabulary
            What `read_vocabulary` takes or gives. Without one, the codes are clustered among themselves.
        text_model
            The name or folder of a sentence-transformers model. None uses n-grams alone, with no download.
        device, progress
            Where the model runs, such as ``"cuda"``, and whether a long encoding shows a bar.
        sources
            Hospitals' own embeddings of some of the codes.
        parents
            ``concept, parent``, besides those that the vocabulary has.
        **tables
            `anchors` and the other tables of `Dataset`, in which a cluster is a concept. An anchor whose
            concept the vocabulary lacks or has retired is set aside with a note, and so goes back to review.
        """
        _check_names(tables, COLUMNS)
        options = {"text_model": text_model, "device": device, "progress": progress}
        return build_from_names(features, options, sources, [], vocabulary, parents, **tables)

    @classmethod
    def from_sites(
        cls,
        sites: "Iterable[Dataset | str | os.PathLike[str]] | Mapping[str, Dataset | str | os.PathLike[str]]",
        *,
        text_model: str | os.PathLike[str] | None = DEFAULT_MODEL,
        device: str | None = None,
        progress: bool = True,
        vocabulary: Vocabulary | Table | None = None,
        **tables: Any,
    ) -> "Dataset":
        """Join several hospitals' summaries into one study, whose codes are ``SITE:CODE``.

        Parameters
        ----------
        sites
            What `summarize_site` gave, or the folders that `write_study` saved it in. An earlier study of
            several sites can be one of them. A dict names the sites by its keys.
        text_model, device, progress, vocabulary
            As in `from_names`.
        **tables
            `same`, `groups`, `anchors` and the other tables of `Dataset`, with codes as ``SITE:CODE``. Each
            takes the place of the sites' own table of that name.
        """
        _check_names(tables, [name for name in COLUMNS if name != "features"] + ["parents"])
        from smile_pyro.data.study import read_study  # which imports this module

        summaries = [
            (name, site if isinstance(site, Dataset) else read_study(site, text_model=None))
            for name, site in listed_sites(sites)
        ]
        given = join_sites(summaries) | {name: table for name, table in tables.items() if table is not None}
        options = {"text_model": text_model, "device": device, "progress": progress}
        return build_sites(encoder=options, notes=[], vocabulary=vocabulary, **given)

    def with_codes(
        self, features: Names, *, sources: Mapping[str, Table] | None = None, **tables: Any
    ) -> "Dataset":
        """Build the dataset of other codes' names, with the same vocabulary and encoder.

        It is what ``Result.assign`` needs. The arguments are those of `from_names`.
        """
        if self.encoder is None:
            raise InputError("This study was not built from names. Give the new codes' embeddings instead.")
        _check_names(tables, COLUMNS)
        check_same_model(self.encoder, self.features["description"], self.sources)
        return build_from_names(features, self.encoder, sources, [], self.vocabulary, **tables)

    def replace(self, **tables: Any) -> "Dataset":
        """Return a dataset with some of the constructor's arguments exchanged; None removes a table.

        Only what changed is checked, and only new notes are issued. In a study from names, `vocabulary`
        may be a new release, and codes whose descriptions change are embedded again.
        """
        _check_names(tables, ["sources", *COLUMNS, *(["vocabulary"] if self.encoder else [])])
        other = self._copy()
        other._update({name: table for name, table in tables.items() if table is not getattr(self, name)})
        if self.encoder and tables.get("features") is not None and "sources" not in tables:
            names = other.features["description"]
            if not names.equals(self.features["description"]) and (names != "").any():
                other._embed(self.encoder)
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
        for name in ROW_TABLES:
            table = getattr(self, name)
            ends = [positions(wanted, table[end]) >= 0 for end in ("code", "code1", "code2") if end in table]
            setattr(other, name, table[np.all(ends, axis=0)].reset_index(drop=True))
        return other

    def summary(self) -> str:
        """Describe what was read, how the sources overlap, and everything set aside or suspicious."""
        return summary.as_plain_text(self)

    def __len__(self) -> int:
        return len(self.codes)

    def __repr__(self) -> str:
        sizes = {name: len(getattr(self, name)) for name in ("anchors", *ROW_TABLES, "notes")}
        parts = [f"{name}={size:,}" for name, size in sizes.items() if size]
        headline = f"{summary.headline(self)} ({examples(list(self.sources), 8)})"
        return f"<Dataset: {'; '.join([headline, *parts])}>"

    def _repr_html_(self) -> str:
        return summary.as_html(self, str)

    def _copy(self) -> "Dataset":
        other = copy.copy(self)
        other.sources, other.notes = dict(self.sources), list(self.notes)
        return other


def build_from_names(
    features: Names,
    encoder: Encoder | dict[str, Any],
    sources: Mapping[str, Table] | None,
    notes: list[str],
    vocabulary: Vocabulary | Table | None = None,
    parents: Table | None = None,
    **tables: Any,
) -> Dataset:
    """Check a study, and then embed its names. `encoder` is one to use, or the options of a new one."""
    features = read_names(features, notes)
    lists = [features["description"]]
    if vocabulary is not None:
        vocabulary = as_vocabulary(vocabulary, parents, notes)
        lists.append(vocabulary.names["name"])
    elif parents is not None:
        raise InputError("parents are those of a vocabulary's concepts. Give the vocabulary too.")
    if not isinstance(encoder, Encoder):
        encoder = Encoder.from_names(*lists, **encoder)
    warn(notes, stacklevel=4)
    sources = stand_ins(features, encoder, sources)
    data = Dataset(sources, features=features, vocabulary=vocabulary, encoder=encoder, **tables)
    data.notes[:0] = notes
    data._embed(encoder)
    return data


def build_sites(
    features: pd.DataFrame,
    encoder: dict[str, Any],
    sources: Mapping[str, Table],
    notes: list[str],
    **tables: Any,
) -> Dataset:
    """Do as `build_from_names` does, but let the sources stand alone if no code has a name."""
    if (features["description"] != "").any() or tables.get("vocabulary") is not None:
        return build_from_names(features, encoder, sources, notes, **tables)
    warn(notes, stacklevel=4)
    data = Dataset(sources, features=features, **tables)
    data.notes[:0] = notes
    return data


def as_new_codes(fitted: Dataset, given: Any) -> Dataset:
    """Take new codes for the study `fitted`: a dataset, a dict of its sources, or their names."""
    if isinstance(given, Dataset):
        return given
    if fitted.encoder is None:
        return Dataset(given)
    if isinstance(given, Mapping) and given and given.keys() <= fitted.sources.keys():
        return Dataset(given, vocabulary=fitted.vocabulary, encoder=fitted.encoder)
    return fitted.with_codes(given)


def _check_names(tables: Iterable[str], allowed: Collection[str]) -> None:
    if unknown := [name for name in tables if name not in allowed]:
        raise InputError(f"A dataset has no table {unknown[0]!r}. It has {', '.join(allowed)}.")
