"""An audit: the likeliest proposals of one fit, ranked and shuffled before any of them was reviewed.

The ranking and the proposals never change afterwards, so later fits may learn from the audited codes.
"""

import hashlib
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smile_pyro.data.checks.reviews import confirmed_draws, redescribed
from smile_pyro.data.dataset import Dataset
from smile_pyro.formats.origin import Origin, count, examples
from smile_pyro.formats.sheets import RECORD
from smile_pyro.review.audit.bounds import looks, missed_errors
from smile_pyro.review.settled import verdicts, within

_RECORDED = ("key", "precision", "size", "batch", "rank", "draw", "probability")
_FEWEST = 20  # proposals that are worth an audit
_ERRORS_PER_BATCH, _SMALLEST_BATCH = 10, 100  # a batch would hold that many errors at the wanted precision
_MARGIN = 0.7  # no sample of a practical size vouches for proposals with more of the allowed errors than this


@dataclass(frozen=True)
class Look:
    """What an audit gives once its first `drawn` codes are reviewed, `todo` of which are still open."""

    audit: "Audit"
    drawn: int
    todo: pd.Index
    accepted: pd.DataFrame
    best_precision: float


class Audit:
    """One audit's rows of ``Dataset.audits``, and the verdicts on them so far.

    Parameters
    ----------
    proposed
        By code, the latest fit's proposal. A code whose proposal has changed is never accepted.
    """

    def __init__(self, rows: pd.DataFrame, data: Dataset, proposed: pd.Series | None = None) -> None:
        rows = rows.sort_values("rank", ignore_index=True)
        self.rows = rows.join(verdicts(data, rows))
        self.number, self.size, self.batch = (int(rows[name][0]) for name in ("audit", "size", "batch"))
        self.confirmed = np.array(sorted(confirmed_draws(rows) - set(rows["draw"])), int)
        self.acceptable = self.rows["open"].to_numpy()
        if proposed is not None:
            self.acceptable = self.acceptable & (proposed.reindex(rows["code"]).to_numpy() == rows["cluster"])
        if data.vocabulary is not None:
            self.acceptable = self.acceptable & within(rows["cluster"], data.vocabulary.concepts.index)

    @property
    def sample(self) -> pd.DataFrame:
        """The rows of the batches that are begun: those of which most rows have a verdict, and the first."""
        judged = (
            (self.rows["right"] | self.rows["wrong"]).groupby((self.rows["draw"] - 1) // self.batch).mean()
        )
        batches = max(1, int((judged >= 0.5).cummin().sum()))
        return self.rows[self.rows["draw"] <= batches * self.batch]

    def looks(self, precision: float, confidence: float, doubt: float | None = None) -> Iterator[Look]:
        """Judge the audit at each of its sizes.

        A sampled code that no review has confirmed counts as an error, even if it is blank or was lost. With
        `doubt`, the look is a forecast instead: an open code is wrong `doubt` times as often as the fit said.
        """
        rows = self.rows
        right, wrong, is_open = (rows[name].to_numpy() for name in ("right", "wrong", "open"))
        suspect = (~right).astype(float)
        if doubt is not None:
            suspect[is_open] = np.minimum(doubt * (1 - rows["probability"][is_open]), 1)
        tuned_for = 1 - _MARGIN * (1 - rows["precision"][0])
        for drawn, share in looks(self.number, self.size, self.batch).items():
            sampled = (rows["draw"] <= drawn).to_numpy()
            lost = drawn - sampled.sum() - (self.confirmed <= drawn).sum()
            found = lost + (suspect * sampled).cumsum().round().astype(int)
            errors = missed_errors(found, self.size, drawn, share * (1 - confidence), tuned_for)
            errors = (errors - (wrong & ~sampled).cumsum()).clip(min=0)
            usable = np.asarray(self.acceptable) & ~sampled
            reached = np.where(usable, 1 - errors / usable.cumsum().clip(min=1), 0)
            last = np.flatnonzero(reached >= precision - 1e-12).max(initial=-1)
            accepted = rows[usable & (rows.index <= last)].set_index("code")[["cluster", "probability"]]
            todo = pd.Index(rows["code"][sampled & is_open])
            yield Look(self, drawn, todo, accepted, float(reached.max(initial=0)))


def recorded_audits(data: Dataset, proposed: pd.Series | None = None) -> list[Audit]:
    """The audits that the dataset has a record of, the earliest first."""
    return [Audit(rows, data, proposed) for _, rows in data.audits.groupby("audit")]


def draw_audit(
    data: Dataset, table: pd.DataFrame, precision: float, batch: int | None, seed: int
) -> Audit | None:
    """Rank and shuffle the proposals of `table` that might be accepted; None if they are too few."""
    table = table[table["proposal"] != ""].sort_values("probability", ascending=False, kind="stable")
    chances = table["probability"].to_numpy()
    batch = batch or max(round(_ERRORS_PER_BATCH / (1 - precision)), _SMALLEST_BATCH)
    # Sampling codes that cannot be accepted is wasted work, but a modest fit must not leave too few.
    expected = ((1 - chances).cumsum() <= _MARGIN * (1 - precision) * np.arange(1, len(chances) + 1)).sum()
    size = int(max(expected, min((chances >= 0.5).sum(), 2 * batch)))
    if size < _FEWEST:
        return None
    rows = pd.DataFrame({"code": table.index[:size], "cluster": table["proposal"].array[:size]})
    number, batch = _next_number(data.audits), min(batch, size // 2)
    content = repr((seed, number, precision, batch, rows.to_numpy().tolist()))
    digest = hashlib.sha256(content.encode(errors="replace")).hexdigest()
    rows = rows.assign(
        probability=chances[:size].round(4),
        audit=number,
        key=f"k{digest[:10]}",
        precision=precision,
        size=size,
        batch=batch,
        rank=np.arange(1, size + 1),
        draw=np.random.default_rng(int(digest, 16)).permutation(size) + 1,
    )
    return Audit(rows, data)


def forecasts(audits: list[Audit], precision: float, confidence: float) -> list[Look]:
    """What each further look should give, if errors go on outrunning the fit's doubt as they have so far."""
    errors = expected = 1.0
    for audit in audits:
        judged = audit.sample.query("right or wrong")
        errors, expected = errors + judged["wrong"].sum(), expected + (1 - judged["probability"]).sum()
    every = (look for audit in audits for look in audit.looks(precision, confidence, errors / expected))
    return [look for look in every if len(look.todo)]


def as_records(audit: Audit) -> pd.Series:
    """By code: its row of the audit as one cell, with a checksum that ties it to the code and proposal."""
    rows = audit.rows
    texts = ("/".join(map(str, values)) for values in rows[list(_RECORDED)].itertuples(index=False))
    sealed = (_sealed(*each) for each in zip(texts, rows["code"], rows["cluster"], strict=True))
    return pd.Series(sealed, rows["code"], dtype=str)


def join_audits(audits: pd.DataFrame, earlier: pd.DataFrame, data: Dataset) -> pd.DataFrame:
    """Add the rows of `earlier` audits. Those whose code has left `data` or has changed are ``gone``."""
    gone = ~within(earlier["code"], data.codes) | redescribed(earlier, data.features)
    for number, rows in earlier.assign(gone=gone).groupby("audit"):
        audits = _with_rows(audits, rows, number)
    return audits


def add_records(
    audits: pd.DataFrame, sheet: pd.DataFrame, decided: pd.Series, gone: pd.Series, origin: Origin
) -> pd.DataFrame:
    """Add the audit that a sheet carries. One whose sample has no decision is left out, and costs nothing.

    `gone` marks the rows whose code has left the dataset or has changed.
    """
    marked = sheet["code"][sheet.get("audit", pd.Series("", sheet.index)).str.strip().str.lower() == "yes"]
    if RECORD not in sheet or "proposal" not in sheet:
        if len(marked):
            origin.note(f"its audit cannot count without the columns proposal and {RECORD}. Restore them.")
        return audits
    if (sheet[RECORD].str.strip() == "").all() and not within(marked, audits["code"]).all():
        origin.note(
            "it continues an audit that the dataset has no record of. For a guarantee, apply the earlier "
            f"sheets first; if there are none, restore the column {RECORD}."
        )
    cells = sheet.loc[sheet[RECORD].str.strip() != "", [RECORD, "code", "proposal"]]
    intact = [
        [row, code, cluster, *text.strip().split("/")[:-1]]
        for row, text, code, cluster in cells.itertuples()
        if text.strip() == _sealed(text.strip().rpartition("/")[0], code, cluster)
    ]
    table = pd.DataFrame(intact, columns=["row", "code", "cluster", *_RECORDED]).set_index("row")
    table = table.astype({name: float if name[0] == "p" else int for name in _RECORDED[1:]})
    if len(changed := cells["code"].drop(table.index).array):
        origin.note(
            f"the code, proposal or {RECORD} has changed in {count(len(changed), 'row')} "
            f"({examples(changed)}). The guarantee leaves those out."
        )
    for key, rows in table.groupby("key", sort=False):
        if key in audits["key"].array or decided[rows.index[rows["draw"] <= rows["batch"]]].any():
            audits = _with_rows(audits, rows.assign(gone=gone), 1)
            if lost := rows["size"].iloc[0] - (audits["key"] == key).sum():
                origin.note(
                    f"it lacks {count(lost, 'row')} of its audit, which the guarantee cannot accept. To keep "
                    "them, also apply a copy of the sheet with every row; it needs no decisions."
                )
    return audits


def _with_rows(audits: pd.DataFrame, rows: pd.DataFrame, least: int) -> pd.DataFrame:
    """Add rows of one audit. A new one gets the next number, and at least `least`."""
    known = audits["audit"][audits["key"].isin(rows["key"][:1])]
    rows = rows.assign(audit=known.iloc[0] if len(known) else max(_next_number(audits), least))
    rows = rows.reindex(columns=audits.columns, fill_value="")
    return pd.concat([audits, rows]).drop_duplicates(["audit", "code"])


def _next_number(audits: pd.DataFrame) -> int:
    return int(audits["audit"].to_numpy().max(initial=0)) + 1


def _sealed(text: str, code: str, cluster: str) -> str:
    return f"{text}/{zlib.crc32(repr((text, code, cluster)).encode(errors='replace')):08x}"
