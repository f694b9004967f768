"""Read a filled-in sheet of links back into a dataset. Every decision becomes answers about pairs."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smile_pyro.data.checks.reviews import meanings, note_redescribed, plain, withdraw_rows
from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError
from smile_pyro.formats.origin import Origin, count, examples, quote, warn
from smile_pyro.formats.readers.headers import require_columns
from smile_pyro.formats.sheets import load_sheet
from smile_pyro.review.audit import add_records, join_audits
from smile_pyro.review.seals import row_check
from smile_pyro.review.settled import within

DECISIONS = {
    "same": "The code and the proposal mean the same.",
    "different": "They do not.",
    "confirm": "All codes of this row's group mean the same, except those that this sheet takes out of it.",
    "split": "Take this code out of its group.",
    "split: LABEL": "Take this code out of its group, into a new one with the others that have this label.",
    "move: GROUP": "Put this code in that group instead. Give its identifier, or one of its codes.",
    "merge: GROUP": "All codes of this row's group and of that one mean the same.",
    "rename: NAME": "Give this row's group this name.",
}
_SYNONYMS = dict.fromkeys(["yes", "y", "1", "true", "accept"], "same")
_SYNONYMS |= dict.fromkeys(["no", "n", "0", "false", "reject"], "different")
_PAIR_WORDS, _NAMING_WORDS = ("same", "different"), ("move", "merge", "rename")
_SEPARATOR = re.compile(r";(?=\s*(?:same|different|confirm|split|move|merge|rename)\b)", re.IGNORECASE)
_GROUP_COLUMNS = ["code", "group", "group_name", "group_unit"]
_SEALED = ("code", "proposal", "group", "group_name", "meaning", "proposal_meaning")

Answer = tuple[str, str, int]


class Decision(NamedTuple):
    """One decision of a sheet: its word, what follows the colon, and its row."""

    word: str
    argument: str
    row: int
    code: str
    proposal: str
    group: str


def apply_link_sheets(
    data: Dataset, paths: Sequence[Any], start: Dataset | None
) -> tuple[Dataset, list[Any]]:
    """Carry over the answers of `start`, apply the sheets about links, and hand back those about mappings."""
    others = []
    if start is not None:
        origin = Origin("start")
        same, audits = with_answers(carry_answers(start, data, origin), data.same), data.audits
        if data.vocabulary is None:
            audits = _standing_rows(join_audits(audits.assign(gone=False), start.audits, data), data)
        data = data.replace(same=same, audits=audits)
        data.notes += origin.notes
        warn(origin.notes, stacklevel=5)
    for path in paths:
        sheet, origin = load_sheet(path, ["code", "decision"], Origin(f"review sheet ({path})"))
        if data.vocabulary is not None and "group" not in sheet:
            others.append(path)
            continue
        data = _apply(data, sheet, origin)
        data.notes += origin.notes
        warn(origin.notes, stacklevel=5)
    return data, others


def seals(sheet: pd.DataFrame, data: Dataset) -> list[str]:
    """The column ``check``: checksums of each row's cells, and of what its two codes mean in `data`."""
    described = [
        map(plain, map(" ".join, meanings(data.features, sheet[end]).to_numpy())) for end in _SEALED[:2]
    ]
    return list(map(row_check, zip(*(sheet[name] for name in _SEALED[:4]), *described, strict=True)))


def _apply(data: Dataset, sheet: pd.DataFrame, origin: Origin) -> Dataset:
    """Add a sheet's answers, its audit, and the identifiers and names of its groups."""
    require_columns(list(sheet), ["code", "proposal", "group", "decision"], origin)
    sheet = sheet.assign(**{name: "" for name in (*_GROUP_COLUMNS, "check") if name not in sheet})
    changed = _changed_cells(sheet, data)
    for name in _SEALED[:3]:
        for row in sheet.index[changed[name]]:
            raise origin.error(
                f"the {name} {quote(sheet[name][row])} is not what was written. Restore the cell; to "
                "change a group, write a decision. Sorting some columns alone parts a row.",
                row=row,
            )
    decided = sheet["decision"].str.strip() != ""
    if not decided.any() and not changed["group_name"].any():
        origin.note("no row has a decision, so no link changed.")
    present = within(sheet["code"], data.codes) & ~changed["meaning"]
    answerable = (
        present
        & (within(sheet["proposal"], data.codes) | (sheet["proposal"] == ""))
        & ~changed["proposal_meaning"]
    )
    if len(lost := sheet["code"][decided & ~answerable].unique()):
        origin.note(
            f"set aside the decisions on {count(len(lost), 'code')}, as it or its proposal has left the "
            f"study or has another description or unit now ({examples(lost, 20)})."
        )
    decisions = [
        each for row, cells in sheet[decided & answerable].iterrows() for each in _read(cells, row, origin)
    ]
    members = (
        sheet[present]
        .sort_values("proposal", key=lambda texts: texts != "", kind="stable")
        .drop_duplicates("code")
    )
    answers = pd.DataFrame(list(_answers(decisions, members, origin)), columns=["code1", "code2", "label"])
    names = [(each.group, each.argument, each.row) for each in decisions if each.word == "rename"]
    names += [
        (sheet["group"][row], sheet["group_name"][row], row) for row in sheet.index[changed["group_name"]]
    ]
    groups = pd.concat([members[_GROUP_COLUMNS], data.groups]).drop_duplicates("code")
    renamed = _new_names(names, origin)
    groups["group_name"] = list(map(renamed.get, groups["group"], groups["group_name"]))
    audits = data.audits
    if data.vocabulary is None:
        audits = _standing_rows(
            add_records(audits.assign(gone=False), sheet, decided, ~answerable, origin), data
        )
    try:
        return data.replace(same=with_answers(data.same, answers), groups=groups, audits=audits)
    except InputError as error:
        raise origin.error(str(error).removeprefix("same: ")) from error


def _standing_rows(audits: pd.DataFrame, data: Dataset) -> pd.DataFrame:
    """Drop the audited links of which an end has left or changed. A sampled one then counts as wrong."""
    gone = audits["gone"].to_numpy(bool) | ~within(audits["cluster"], data.codes)
    return withdraw_rows(audits.drop(columns="gone"), np.asarray(gone), data.decisions[:0])


def with_answers(same: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    """Both tables of answers, with each pair once. Two opposite answers are refused."""
    both = pd.concat([same, more], ignore_index=True).astype({"code1": str, "code2": str, "label": int})
    ordered = both["code1"] < both["code2"]
    pairs = both.assign(
        code1=both["code1"].where(ordered, both["code2"]), code2=both["code2"].where(ordered, both["code1"])
    )
    pairs = pairs[pairs["code1"] != pairs["code2"]].drop_duplicates()
    for first, second, _ in pairs[pairs.duplicated(["code1", "code2"])].itertuples(index=False):
        raise InputError(
            f"same: the answers contradict each other. {quote(first)} and {quote(second)} are answered to be "
            "the same, and also to be different. Correct one of those answers."
        )
    return both.loc[pairs.index]


def carry_answers(earlier: Dataset, data: Dataset, origin: Origin) -> pd.DataFrame:
    """The answers of `earlier` about codes that `data` still has, with the same description and unit."""
    same = earlier.same
    codes = pd.Index(pd.concat([same["code1"], same["code2"]]).unique())
    then, now = (meanings(each.features, codes).map(plain) for each in (earlier, data))
    if len(gone := codes[~within(codes, data.codes)]):
        origin.note(
            f"set aside the answers about {count(len(gone), 'code')} that left the study ({examples(gone)})."
        )
    changed = codes[(then != now).any(axis=1)].difference(gone)
    note_redescribed(changed, origin)
    return same[~same[["code1", "code2"]].isin([*gone, *changed]).any(axis=1)]


def _changed_cells(sheet: pd.DataFrame, data: Dataset) -> pd.DataFrame:
    """Which of each row's checksums no longer hold. A row that was added by hand has none."""
    size = len(row_check([""]))
    written, now = sheet["check"].str.strip(), pd.Series(seals(sheet, data), sheet.index, dtype=str)
    parts = {name: slice(size * number, size * (number + 1)) for number, name in enumerate(_SEALED)}
    return pd.DataFrame(
        {name: (written != "") & (written.str[part] != now.str[part]) for name, part in parts.items()}
    )


def _read(cells: pd.Series, row: int, origin: Origin) -> Iterator[Decision]:
    for text in _SEPARATOR.split(cells["decision"]):
        word, _, argument = (part.strip() for part in text.partition(":"))
        word = _SYNONYMS.get(word.lower(), word.lower())
        is_bare = word in DECISIONS and not argument
        if not (is_bare or (argument and word in ("split", *_NAMING_WORDS))):
            raise origin.error(
                f"the decision is {quote(text)}. Write one of: {'; '.join(DECISIONS)}.", row=row
            )
        if word in _PAIR_WORDS and not cells["proposal"]:
            raise origin.error(
                f"the row has no proposal, so it cannot be {word}. Write confirm, or move: GROUP.", row=row
            )
        yield Decision(word, argument, row, cells["code"], cells["proposal"], cells["group"])


def _answers(decisions: list[Decision], members: pd.DataFrame, origin: Origin) -> Iterator[Answer]:
    """What the decisions say about pairs. `members` lists each code with its group, leaders first."""
    group_of = dict(zip(members["code"], members["group"], strict=True))
    leaving = {
        each.code
        for each in decisions
        if each.word in ("split", "move")
        or (each.word == "different" and group_of.get(each.proposal) == each.group)
    }
    staying = members[~members["code"].isin(leaving)].groupby("group")["code"].agg(list).to_dict()
    parts: dict[tuple[str, str], str] = {}  # by group and label, the first code that was split off
    for each in decisions:
        own = staying.get(each.group, [])
        if each.word in _PAIR_WORDS:
            yield each.code, each.proposal, int(each.word == "same")
        elif each.word == "confirm":
            yield from ((own[0], code, 1) for code in own)
        elif each.word == "split":
            if each.argument:
                yield parts.setdefault((each.group, each.argument.casefold()), each.code), each.code, 1
            yield from ((each.code, code, 0) for code in own)
        elif each.word != "rename":
            group = group_of.get(each.argument, each.argument)
            other = [each.argument] if each.argument in leaving else staying.get(group, [])
            if not other or (group == each.group and each.argument not in leaving):
                problem = "is this row's own group" if other else "is no group or code of this sheet"
                raise origin.error(
                    f"{quote(each.argument)} {problem}. Copy another from its column.", row=each.row
                )
            if each.word == "merge":
                yield from ((other[0], code, 1) for code in own + other)
            else:
                yield each.code, each.argument if each.argument in group_of else other[0], 1
                yield from ((each.code, code, 0) for code in own[:1])
    for (group, label), code in parts.items():
        yield from ((code, other, 0) for (its, name), other in parts.items() if its == group and name < label)


def _new_names(names: list[tuple[str, str, int]], origin: Origin) -> dict[str, str]:
    chosen: dict[str, str] = {}
    for group, name, row in names:
        if chosen.setdefault(group, name) != name:
            raise origin.error(
                f"the group is named both {quote(chosen[group])} and {quote(name)}. Keep one.", row=row
            )
    return chosen
