"""Checks of a dataset's tables against its vocabulary."""

import pandas as pd

from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import explain_unknown, positions
from smile_pyro.formats.origin import Origin, count, examples, quote

_MOST_LISTED = 20


def keep_known(
    anchors: pd.Series, prior: pd.DataFrame, vocabulary: Vocabulary, notes: list[str]
) -> tuple[pd.Series, pd.DataFrame]:
    """Set aside the anchors and prior rows whose concept the vocabulary lacks."""
    concepts = vocabulary.concepts.index
    if (lost := positions(concepts, anchors) < 0).any():
        pairs = [f"{code} -> {concept}" for code, concept in anchors[lost].items()]
        Origin("anchors", notes).note(
            f"sent {count(len(pairs), 'code')} back to review, as the vocabulary lacks the concept or has "
            f"retired it ({examples(pairs, _MOST_LISTED)})."
            + explain_unknown(pd.Index(anchors[lost].unique()), concepts)
        )
    if (void := positions(concepts, prior["cluster"]) < 0).any():
        Origin("prior", notes).note(
            f"set aside {count(void.sum(), 'row')}, as the vocabulary lacks the concept or has retired it "
            f"({examples(prior['cluster'][void].unique(), _MOST_LISTED)})."
        )
    return anchors[~lost] if lost.any() else anchors, prior[~void].reset_index(
        drop=True
    ) if void.any() else prior


def check_categories(
    categories: pd.Series, anchors: pd.Series, prior: pd.DataFrame, vocabulary: Vocabulary
) -> None:
    """Where both codes and concepts have categories, refuse those that do not agree."""
    theirs = vocabulary.concepts["category"]
    local, standard = (pd.Index(each[each != ""].unique()) for each in (categories, theirs))
    if local.empty or standard.empty:
        return
    if len(foreign := local.difference(standard, sort=False)):
        raise InputError(
            f"features: no concept has the category {examples(foreign, 8)}. The vocabulary's categories are "
            f"{examples(standard, 8)}, and a code is mapped only to concepts of its own. Spell them alike, "
            "leave those codes out, or remove the column category from the codes."
        )
    members = pd.concat([anchors.reset_index(), prior.loc[prior["probability"] > 0, ["code", "cluster"]]])
    own = categories.iloc[positions(categories.index, members["code"])].to_numpy()
    other = theirs.iloc[positions(theirs.index, members["cluster"])].to_numpy()
    if (clash := (own != other) & (own != "") & (other != "")).any():
        row = clash.argmax()
        code, concept = members.iloc[row]
        raise Origin("anchors" if row < len(anchors) else "prior").error(
            f"the code {quote(code)} ({own[row]}) is mapped to {quote(concept)} ({other[row]}), but a code "
            f"is mapped only to concepts of its category ({count(clash.sum(), 'such row')}). Change the "
            "code's category in features, or its mapping."
        )
