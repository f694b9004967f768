"""What a reviewer may write as a decision, and what it means."""

import difflib
import re
import unicodedata
import zlib
from collections.abc import Iterable, Mapping
from functools import cached_property

from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.errors import InputError
from smile_pyro.formats.origin import examples, quote

PROPOSALS = ("proposal", "proposal_2", "proposal_3")
DECISIONS = {
    "accept": "The code belongs to the proposal.",
    "accept 2": "It belongs to proposal_2.",
    "accept 3": "It belongs to proposal_3.",
    "reject": "The proposal is wrong. The code is asked about again.",
    "reject all": "Every proposal of the row is wrong. The code is asked about again.",
    "no match": "No concept or cluster fits the code.",
    "ignore": "The code need not be mapped.",
    "accept + accept 2": "It has several targets. Join any of these with +, or put one in decision_2.",
    "NAME": "It belongs to the concept or existing cluster of that name or identifier.",
    "cluster: NAME": "It belongs to the cluster of that name, which is started if it does not exist.",
}
# By word: its kind, and the columns that it speaks of.
_WORDS = {
    **dict.fromkeys(["accept", "accept1", "yes"], ("accept", PROPOSALS[:1])),
    "accept2": ("accept", PROPOSALS[1:2]),
    "accept3": ("accept", PROPOSALS[2:]),
    **dict.fromkeys(["reject", "no"], ("reject", PROPOSALS[:1])),
    "rejectall": ("reject", PROPOSALS),
    **dict.fromkeys(["nomatch", "unmatched"], ("no match", ())),
    "ignore": ("ignore", ()),
}
_CHECKED = ("code", *PROPOSALS)
_JOINTS = (r"\s\+\s", r"\|", ";", r"\+")
_OUTRIGHT = re.compile(r"\s*cluster\s*: ?(.*)", re.IGNORECASE | re.DOTALL)
_MOST_COMPARED = 50_000  # names among which a misspelt one is looked for


class Interpreter:
    """Reads the decisions of one sheet.

    Parameters
    ----------
    clusters
        The names that exist, in the dataset or among the sheet's proposals.
    decisions
        Every decision of the sheet, as one may start a cluster that another names.
    """

    def __init__(self, clusters: set[str], vocabulary: Vocabulary | None, decisions: Iterable[str]) -> None:
        self.vocabulary = vocabulary
        self.names = clusters if vocabulary is None else clusters | set(vocabulary.concepts.index.tolist())
        if vocabulary is None:
            started = {self._outright(part) for decision in decisions for part in self._parts(decision)}
            self.names = clusters | started - {""}

    def read(self, cells: Mapping[str, str]) -> dict[str, list[str]]:
        """By kind (``accept``, ``reject``, ``no match``, ``ignore``), the clusters that a row speaks of."""
        meaning: dict[str, list[str]] = {}
        for column in ("decision", "decision_2"):
            if cells.get(column, "").strip():
                for part in self._parts(cells[column]):
                    kind, clusters = self._interpret(part, cells)
                    meaning[kind] = list(dict.fromkeys([*meaning.get(kind, []), *clusters]))
        if len(final := meaning.keys() - {"reject"}) > 1:
            raise InputError(f"the decision says both {' and '.join(sorted(final))}. Keep one.")
        return meaning

    def _parts(self, decision: str) -> list[str]:
        """Split at a joint, unless the whole is one name: names hold such characters too."""
        outright = self._outright(decision)
        if self._find(outright or decision):
            return [decision]
        splits = [[part.strip() for part in re.split(joint, decision)] for joint in _JOINTS]
        splits = [parts for parts in splits if len(parts) > 1 and all(parts)]
        for parts in splits:
            if all(
                _word(each) or self._outright(each) or (not outright and self._find(each)) for each in parts
            ):
                return parts
        understood = [parts for parts in splits if any(_word(each) or self._find(each) for each in parts)]
        return understood[0] if understood and not outright else [decision]

    def _interpret(self, decision: str, cells: Mapping[str, str]) -> tuple[str, list[str]]:
        decision = decision if decision in self.names else decision.strip()
        word, outright = _word(decision), self._outright(decision)
        if decision in self.names and (word or outright):
            other = "'accept 1', 'Reject' or another spelling" if word else "another spelling of 'cluster:'"
            raise InputError(
                f"{quote(decision)} is both a decision and the name of a cluster. For the cluster write "
                f"{quote('cluster: ' + decision)}; for the decision, use {other}."
            )
        if word:
            kind, columns = word
            for column in columns:
                check_unchanged(cells, column)
            clusters = [cells[column] for column in columns if cells.get(column)]
            if columns and not clusters:
                raise InputError(
                    f"the decision is {quote(decision)}, but the row has no {columns[0]}. Change it."
                )
            return kind, clusters
        if outright in self.names:
            return "accept", [outright]
        if not (found := self._find(outright or decision)):
            raise self._unknown(outright or decision)
        if len(found) > 1:
            raise InputError(
                f"{quote(decision)} is a name of the concepts {examples(found, 8)}. Write an identifier."
            )
        if decision in self.names and len(alike := self._numbers.get(_as_number(decision), [])) > 1:
            raise InputError(
                f"a spreadsheet may have changed the decision {quote(decision)}, as the clusters "
                f"{examples(alike)} are one number. Write 'cluster: ' and the name."
            )
        return "accept", found

    def _find(self, text: str) -> list[str]:
        """The clusters that a text gives by identifier, by name, or as ``name [identifier]``."""
        stripped = text.strip()
        bracketed = [
            stripped[found.end() : -1] for found in re.finditer(r"\[", stripped) if stripped[-1] == "]"
        ]
        for name in (text, stripped):
            if name in self.names:
                return [name]
        if self.vocabulary is not None and (named := self._concepts.get(_plain(text))):
            return named
        return [name for name in bracketed if name in self.names][:1]

    def _outright(self, decision: str) -> str:
        """The NAME of ``cluster: NAME``, or "". Outer spaces count only if a cluster has them."""
        match = _OUTRIGHT.fullmatch(decision)
        return "" if match is None else match[1] if match[1] in self.names else match[1].strip()

    def _unknown(self, decision: str) -> InputError:
        known = self.names if self.vocabulary is None else self._concepts
        close = difflib.get_close_matches(
            decision, [*DECISIONS, *(known if len(known) < _MOST_COMPARED else ())], 1
        )
        kind, advice = "cluster", "To start a cluster, write 'cluster: ' and its name."
        if self.vocabulary is not None:
            kind, advice = "concept", "Find the concept with search; if it was retired, empty the cell."
        return InputError(
            f"the decision {quote(decision)} is neither a {kind}'s name nor one of "
            f"{', '.join(list(DECISIONS)[:7])}. {f'Is it {quote(close[0])}? ' if close else ''}{advice}"
        )

    @cached_property
    def _concepts(self) -> dict[str, list[str]]:
        """The concepts of each name. A preferred name goes before the same text as another's synonym."""
        assert self.vocabulary is not None
        found: dict[str, list[str]] = {}
        for names in (self.vocabulary.names.set_index("concept")["name"], self.vocabulary.concepts["name"]):
            level: dict[str, list[str]] = {}
            for name, concept in dict.fromkeys(
                zip(map(_plain, names.tolist()), names.index.tolist(), strict=True)
            ):
                level.setdefault(name, []).append(concept)
            found |= level
        return found

    @cached_property
    def _numbers(self) -> dict[float | None, list[str]]:
        numbers: dict[float | None, list[str]] = {}
        for name in sorted(self.names):
            if (number := _as_number(name)) is not None:
                numbers.setdefault(number, []).append(name)
        return numbers


def row_check(texts: Iterable[str]) -> str:
    """A checksum of each of a row's code and proposals, in a form that no spreadsheet takes for a number."""
    return "".join(f"x{zlib.crc32(text.encode()) % 16**6:06x}" for text in texts)


def check_unchanged(cells: Mapping[str, str], column: str) -> None:
    """Compare a cell with its checksum. A row that was added by hand has none."""
    check, text = cells.get("check", "").strip(), cells.get(column, "")
    size, place = len(row_check([""])), _CHECKED.index(column)
    if not check or check[size * place : size * (place + 1)] == row_check([text]):
        return
    if column not in cells:
        raise InputError(
            f"the column {column} is missing, and the decision needs it. Restore it and its name."
        )
    raise InputError(
        f"the {column} {quote(text)} is not what was written. A spreadsheet that opens a CSV turns "
        "250.10 into 250.1 and 042 into 42, and sorting some columns alone parts a row. Restore the "
        "cell, or empty the row's check if the change is meant. The xlsx sheet keeps codes as text."
    )


def _word(text: str) -> tuple[str, tuple[str, ...]] | None:
    return _WORDS.get(re.sub(r"[\s_]|(?<=[a-z])-(?=[a-z])", "", text.lower()))


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _as_number(text: str) -> float | None:
    return float(text) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text) else None
