"""What a reviewer may write as a decision, and what it means."""

import difflib
import re
from collections.abc import Iterable, Mapping
from functools import cached_property

from smile_pyro.data.checks.reviews import plain
from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.errors import InputError
from smile_pyro.formats.origin import examples, quote
from smile_pyro.formats.sheets import PROPOSALS
from smile_pyro.review.seals import check_unchanged, part, release_check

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
            started = {self._outright(each) for decision in decisions for each in self._parts(decision)}
            self.names = clusters | started - {""}

    def read(self, cells: Mapping[str, str]) -> dict[str, list[str]]:
        """By kind (``accept``, ``reject``, ``no match``, ``ignore``), the clusters that a row speaks of."""
        meaning: dict[str, list[str]] = {}
        for column in ("decision", "decision_2"):
            if cells.get(column, "").strip():
                for each in self._parts(cells[column]):
                    kind, clusters = self._interpret(each, cells)
                    meaning[kind] = list(dict.fromkeys([*meaning.get(kind, []), *clusters]))
        if len(final := meaning.keys() - {"reject"}) > 1:
            raise InputError(f"the decision says both {' and '.join(sorted(final))}. Keep one.")
        return meaning

    def _parts(self, decision: str) -> list[str]:
        """Split at a joint, unless the whole is one name: names hold such characters too."""
        outright = self._outright(decision)
        if self._find(outright or decision):
            return [decision]
        splits = [[each.strip() for each in re.split(joint, decision)] for joint in _JOINTS]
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
            if retired := self._retired(outright or decision, cells):
                return "accept", [retired]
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
        if self.vocabulary is not None and (named := self._concepts.get(plain(text))):
            return named
        return [name for name in bracketed if name in self.names][:1]

    def _retired(self, text: str, cells: Mapping[str, str]) -> str:
        """The concept that a text may have named when the sheet was written; "" if it is a slip.

        A vocabulary may drop a concept without a trace. So if it has changed since, any text may be one.
        """
        if self.vocabulary is None:
            return ""
        bracketed = re.fullmatch(r".*\[([^\[\]]+)\]", text, re.DOTALL)
        for name in (plain(text), *([plain(bracketed[1])] if bracketed else [])):
            if name in self._retired_concepts:
                return self._retired_concepts[name]
        if release := part(cells.get("check", ""), "vocabulary"):
            is_slip = release == self._release or difflib.get_close_matches(text.lower(), _WORDS, 1, 0.8)
            return "" if is_slip else text
        return text if bracketed or ("0" in _shape(text) and _shape(text) in self._shapes) else ""

    @cached_property
    def _retired_concepts(self) -> dict[str, str]:
        """By name or identifier, the concepts that the vocabulary lists as retired or non-standard."""
        assert self.vocabulary is not None
        concepts, names = (self.vocabulary.retired[column].tolist() for column in ("concept", "name"))
        return dict(zip(map(plain, names + concepts), concepts * 2, strict=True))

    @cached_property
    def _release(self) -> str:
        return release_check(self.vocabulary)

    @cached_property
    def _shapes(self) -> set[str]:
        return set(map(_shape, self.names))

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
            kind, advice = "concept", "Find the concept with search, or empty the cell."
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
                zip(map(plain, names.tolist()), names.index.tolist(), strict=True)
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


def _word(text: str) -> tuple[str, tuple[str, ...]] | None:
    return _WORDS.get(re.sub(r"[\s_]|(?<=[a-z])-(?=[a-z])", "", text.lower()))


def _shape(identifier: str) -> str:
    return re.sub(r"[0-9]+", "0", identifier)


def _as_number(text: str) -> float | None:
    return float(text) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text) else None
