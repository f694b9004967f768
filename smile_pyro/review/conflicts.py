"""Decisions on one code that cannot both stand, whichever was given first."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from smile_pyro.data.checks.reviews import IMPORT
from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError
from smile_pyro.formats.origin import count, examples, quote
from smile_pyro.review.settled import reviewed_targets, within


@dataclass(frozen=True)
class Statement:
    """What one row of a sheet, or one table of the dataset, says of a code. An anchor is an `IMPORT`."""

    code: str
    decision: str
    clusters: tuple[str, ...]
    place: str

    def contradicts(self, other: "Statement") -> bool:
        """Two lists of targets agree if one holds the other. A rejection contradicts only an acceptance."""
        ours, theirs, kinds = set(self.clusters), set(other.clusters), {self.decision, other.decision}
        if "reject" in kinds:
            return len(kinds) == 2 and bool(ours & theirs)
        if kinds <= {"accept", IMPORT}:
            return not (ours <= theirs or theirs <= ours)
        return len(kinds) == 2

    def __str__(self) -> str:
        code, clusters = quote(self.code), examples(self.clusters)
        if self.decision == "reject":
            return f"rejects {clusters} for {code}"
        return f"puts {code} in {clusters}" if any(self.clusters) else f"gives {code} {quote(self.decision)}"


def statements(record: pd.DataFrame) -> list[Statement]:
    """Gather rows of ``Dataset.decisions`` that also have a ``place``."""
    given: dict[tuple[str, str, str], list[str]] = {}
    for code, decision, place, cluster in record[["code", "decision", "place", "cluster"]].to_numpy():
        given.setdefault((code, decision, place), []).append(cluster)
    return [Statement(code, kind, tuple(names), place) for (code, kind, place), names in given.items()]


def standing(data: Dataset) -> list[Statement]:
    """What a dataset says already: the reviews still in force, and its other anchors and unmatched codes."""
    record = data.decisions
    decision = record["decision"]
    record = record[
        decision.isin(["reject", "ignore"])
        | ((decision == "accept") & within(record["code"], reviewed_targets(data)["code"]))
        | ((decision == "no match") & within(record["code"], data.unmatched["code"]))
    ]
    places = [f"the earlier sheet {name}" if name else "an earlier decision" for name in record["sheet"]]
    answered = set(record["code"][record["decision"].isin(["accept", "no match"])])
    others = [Statement(code, IMPORT, (cluster,), "an anchor") for code, cluster in data.anchors.items()]
    others += [Statement(code, "no match", ("",), "the unmatched codes") for code in data.unmatched["code"]]
    return statements(record.assign(place=places)) + [each for each in others if each.code not in answered]


def conflicts(earlier: list[Statement], new: list[Statement]) -> Iterator[tuple[Statement, Statement]]:
    """Yield each of the `new` statements with every one before it that it contradicts."""
    by_code: dict[str, list[Statement]] = {}
    for each in earlier:
        by_code.setdefault(each.code, []).append(each)
    for each in sorted(new, key=lambda each: each.decision == "reject"):
        yield from zip(itertools.repeat(each), filter(each.contradicts, by_code.setdefault(each.code, [])))
        by_code[each.code].append(each)


def refuse_conflicts(earlier: list[Statement], new: list[Statement]) -> None:
    """Raise one `InputError` that lists every conflict, with the places of both sides."""
    lines = [
        f"{one.place}: it {one}. That contradicts {other.place}, which {other}."
        for one, other in conflicts(earlier, new)
    ]
    if lines:
        opening = f"The decisions have {count(len(lines), 'conflict')}. Keep one side of each."
        raise InputError("\n".join([opening, *lines]))
