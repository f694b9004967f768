"""The studies from which name_prior.py learns: reading them, and cutting further ones from them."""

from dataclasses import dataclass, replace
from pathlib import Path
from string import ascii_lowercase

import numpy as np
import pandas as pd

from smile_pyro.data.vocabulary import Vocabulary, read_vocabulary

FEW_CODES = 150
TINY = (1, 4, 20)  # sizes of vocabulary


@dataclass(frozen=True)
class Study:
    codes: pd.DataFrame
    vocabulary: Vocabulary
    answers: pd.Series  # the right concepts of each asked code; none if it has no match
    anchors: pd.Series


def table(path: Path, *columns: str) -> pd.DataFrame:
    if columns and not path.exists():
        return pd.DataFrame(columns=list(columns), dtype=str)
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def study_of(codes: pd.DataFrame, names: pd.DataFrame) -> Study:
    """A study from codes with ``description`` and ``concept``, and names with ``concept`` and ``name``."""
    concepts = names.drop_duplicates("concept").set_index("concept")
    concepts = concepts.reindex(columns=["name", "category", "vocabulary"], fill_value="")
    vocabulary = Vocabulary(concepts, names[["concept", "name"]], pd.DataFrame(columns=["concept", "parent"]))
    codes = codes.set_axis([f"code{row}" for row in range(len(codes))])
    answers = codes["concept"].map(lambda concept: [concept] if concept in concepts.index else [])
    return Study(codes.drop(columns="concept"), vocabulary, answers, pd.Series(dtype=str))


def read(folder: Path) -> Study:
    """A study with a vocabulary."""
    codes = table(folder / "features.csv").set_index("code")
    vocabulary = study_of(codes[:0].assign(concept=""), table(folder / "vocabulary.csv")).vocabulary
    answers = table(folder / "answers/mapping.csv").groupby("code", sort=False)["concept"]
    return Study(
        codes,
        replace(vocabulary, parents=table(folder / "parents.csv", "concept", "parent")),
        answers.agg(lambda found: [concept for concept in found if concept]),
        table(folder / "anchors.csv", "code", "cluster").set_index("code")["cluster"],
    )


def read_sites(folder: Path) -> Study:
    """A study of sites, with its groups as concepts.

    A group whose label is no name is named by the commonest first word of its codes, such as an ingredient.
    """
    codes = table(folder / "features.csv").merge(table(folder / "answers/groups.csv"))
    codes = codes.rename(columns={"group": "concept"})
    first_words = codes["description"].str.lower().str.extract(r"([a-z]{5,}(?: \w+(?:ide|ate|ine)\b)?)")[0]
    names = (
        first_words.fillna(codes["description"]).groupby(codes["concept"]).agg(lambda some: some.mode()[0])
    )
    names = names.where(names.index.str.contains(r":\d+$"), names.index).drop_duplicates()
    codes = codes[codes["concept"].isin(names.index)]
    return study_of(codes.filter(["description", "unit", "concept"]), names.rename("name").reset_index())


def read_ontology(path: Path, concepts: int = 500) -> Study:
    """The names of some of an ontology's terms as codes, against the preferred names of all."""
    names = read_vocabulary(path).names
    rng, synonym = np.random.default_rng(0), names["concept"].duplicated()
    chosen = names["concept"].isin(rng.permutation(names["concept"][synonym].unique())[:concepts])
    codes = names[chosen & (synonym | (rng.random(len(names)) < 0.3))]
    return study_of(codes.rename(columns={"name": "description"}), names[~synonym])


def read_branches(path: Path, codes: int = 900) -> Study:
    """Two ontologies of one field, cut from one: each has most of the terms of some branches.

    A fifth of the codes that have a synonym go by it.
    """
    ontology, rng = read_vocabulary(path), np.random.default_rng(0)
    children = ontology.parents.groupby("parent")["concept"].agg(list)
    terms: dict[str, None] = {}
    for root in rng.permutation(children.index):
        branch = [root]
        for term in branch:
            branch += children.get(term, []) if len(branch) < codes // 4 else []
        terms |= dict.fromkeys(branch if len(branch) >= 20 and len(terms) < codes else [])
    names = ontology.names[ontology.names["concept"].isin(terms)]
    preferred, last = (names.drop_duplicates("concept", keep=end) for end in ("first", "last"))
    local = pd.concat([last.sample(frac=0.2, random_state=0), preferred]).drop_duplicates("concept")
    local = local.sample(frac=0.8, random_state=1).rename(columns={"name": "description"})
    study = study_of(local, preferred.sample(frac=0.75, random_state=2))
    parents = ontology.parents[ontology.parents.isin(set(study.vocabulary.concepts.index)).all(axis=1)]
    return replace(study, vocabulary=replace(study.vocabulary, parents=parents))


def with_codes(study: Study, codes: pd.Index) -> Study:
    """Some of the asked codes, with no known mapping."""
    return Study(study.codes.loc[codes], study.vocabulary, study.answers[codes], study.anchors.iloc[:0])


def with_concepts(study: Study, concepts: pd.Index) -> Study:
    whole, kept = study.vocabulary, set(concepts)
    names, parents = whole.names[whole.names["concept"].isin(kept)], whole.parents
    vocabulary = Vocabulary(whole.concepts.loc[concepts], names, parents[parents.isin(kept).all(axis=1)])
    answers = study.answers.map(lambda found: [concept for concept in found if concept in kept])
    return Study(study.codes, vocabulary, answers, study.anchors[study.anchors.isin(kept)])


def with_opaque_names(study: Study, rng: np.random.Generator) -> Study:
    """Every fifth code has its letters replaced, like a local mnemonic, so that no name can match it."""
    cipher = str.maketrans(ascii_lowercase, "".join(rng.permutation(list(ascii_lowercase))))
    codes, chosen = study.codes.copy(), study.answers.index[::5]
    codes.loc[chosen, "description"] = codes["description"][chosen].str.lower().str.translate(cipher)
    answers = pd.Series(
        [[] if code in chosen else found for code, found in study.answers.items()], codes.index
    )
    return replace(study, codes=codes, answers=answers)


def cuts(study: Study, seed: int = 1) -> dict[str, Study]:
    """The asked codes with no known mapping, posed in the ways in which real studies differ."""
    rng = np.random.default_rng(seed)
    bare = with_codes(study, pd.Index(rng.permutation(study.answers.index)))
    concept = bare.answers.map(lambda found: found[0] if found else None).dropna()
    used, every = pd.Index(concept.unique()), study.vocabulary.concepts.index
    found = {
        "whole": bare,
        "concepts absent": with_concepts(bare, every.difference(rng.permutation(used)[: len(used) // 3])),
        "most absent": with_concepts(bare, every.difference(rng.permutation(used)[: 3 * len(used) // 5])),
        "few codes": with_codes(bare, bare.answers.index[:FEW_CODES]),
        "one to one": with_codes(bare, concept.drop_duplicates().index),
    }
    if (shared := concept.duplicated(keep=False)).sum() >= FEW_CODES:
        found["many to one"] = with_codes(bare, concept.index[shared])
    found["opaque names"] = with_opaque_names(with_concepts(found["few codes"], used[:FEW_CODES]), rng)
    for size in TINY:
        found[f"{size} concepts"] = with_concepts(found["few codes"], used[:size])
    return found
