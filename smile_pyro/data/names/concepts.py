"""Checks of a dataset's tables against its vocabulary."""

import pandas as pd

from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import explain_unknown, note_reformatted, positions
from smile_pyro.formats.origin import Origin, count, examples, quote

_MOST_LISTED = 20
_SUCCESSOR_PRIOR = 0.9  # that a code belongs to what replaces its concept


def keep_known(
    anchors: pd.Series, prior: pd.DataFrame, categories: pd.Series, vocabulary: Vocabulary, notes: list[str]
) -> tuple[pd.Series, pd.DataFrame]:
    """Set aside the anchors and prior rows whose concept the vocabulary lacks."""
    concepts = vocabulary.concepts.index
    void, proposed = positions(concepts, prior["cluster"]) < 0, prior[:0]
    if (lost := positions(concepts, anchors) < 0).any():
        proposed = send_back(anchors[lost].reset_index(), categories, vocabulary, Origin("anchors", notes))
    if void.any():
        Origin("prior", notes).note(
            f"set aside {count(void.sum(), 'row')}, as the vocabulary lacks the concept or has retired it "
            f"({examples(prior['cluster'][void].unique(), _MOST_LISTED)})."
        )
    if not lost.any() and not void.any():
        return anchors, prior
    proposed = proposed[~proposed["code"].isin(prior["code"][~void])]
    return anchors[~lost], pd.concat([prior[~void], proposed], ignore_index=True)


def send_back(
    lost: pd.DataFrame, categories: pd.Series, vocabulary: Vocabulary, origin: Origin
) -> pd.DataFrame:
    """Note the rows ``code, cluster`` whose concept is gone, and give prior rows that propose its successors.

    A successor is no anchor, as no person has chosen it for the code.
    """
    absent = pd.Index(lost["cluster"].unique(), dtype=str)
    retired = vocabulary.retired[positions(absent, vocabulary.retired["concept"]) >= 0]
    retired = retired.loc[retired["successor"] != "", ["concept", "successor"]].drop_duplicates()
    successors = retired.groupby("concept")["successor"].agg(" and ".join)
    pairs = [
        f"{code} -> {concept}" + (f", now {successors[concept]}" if concept in successors else "")
        for code, concept in zip(lost["code"], lost["cluster"], strict=True)
    ]
    origin.note(
        f"sent {count(lost['code'].nunique(), 'code')} back to review, as the vocabulary lacks the concept "
        f"or has retired it ({examples(pairs, _MOST_LISTED)})."
        + explain_unknown(absent, vocabulary.concepts.index)
    )
    note_reformatted(absent, "identifier", origin)
    rows = lost[["code", "cluster"]].merge(retired, left_on="cluster", right_on="concept")
    rows = rows[["code", "successor"]].set_axis(["code", "cluster"], axis=1).drop_duplicates()
    own = categories[rows["code"]].to_numpy()
    other = vocabulary.concepts["category"][rows["cluster"]].to_numpy()
    rows = rows[(own == other) | (own == "") | (other == "")]
    return rows.assign(probability=_SUCCESSOR_PRIOR / rows.groupby("code")["code"].transform("size"))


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
