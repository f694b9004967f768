"""What a `Result` of several sites answers from its links."""

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd
from scipy import sparse

from smile_pyro.data.checks.tables import pair_positions
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import as_codes, explain_unknown, positions
from smile_pyro.formats.origin import Origin, count, examples, warn
from smile_pyro.matching.links.codes import Space
from smile_pyro.matching.links.links import Links
from smile_pyro.matching.links.recoding import Recoder
from smile_pyro.results import tables
from smile_pyro.results.estimate import Estimate

_EXPLAINED = 10  # candidates of a code, besides those that are likelier than not
_NEGLIGIBLE = 1e-3  # a probability


def required(links: Links | None, method: str) -> Links:
    """The links of a result, or the error that says how to get some."""
    if links is None:
        raise InputError(
            f"{method} is for a fit of several sites. Build the study with Dataset.from_sites, or give its "
            "features the column site."
        )
    return links


def coassignment(links: Links, pairs: Any) -> pd.Series:
    """See ``Result.coassignment``."""
    first, second = pair_positions(links.data.codes, pairs, "pairs")
    index = pairs.index if isinstance(pairs, pd.DataFrame) else None
    return pd.Series(links.probability(first, second), index, name="coassignment")


def harmonize(links: Links, events: pd.DataFrame | str | os.PathLike[str], site: str) -> pd.DataFrame:
    """See ``Result.harmonize``."""
    recoder = Recoder(links.table, site, Origin("events"))
    if not isinstance(events, pd.DataFrame):
        from smile_pyro.data.sites.events import open_events  # This loads DuckDB.

        with open_events(events, ["code"]) as table:
            events = pd.concat([batch.to_pandas() for batch in table.batches()], ignore_index=True)
    recoded = recoder.recode(events)
    recoder.note_outcomes()
    warn(recoder.origin.notes, stacklevel=4)
    return recoded


def explain(links: Links, code: str | Iterable[str]) -> pd.DataFrame:
    """See ``Result.explain``."""
    codes, origin = links.data.codes, Origin("code")
    wanted = as_codes(
        list(code) if isinstance(code, Iterable) and not isinstance(code, str) else [code], origin
    )
    asked = positions(codes, wanted)
    if len(unknown := wanted[asked < 0]):
        raise origin.error(f"the study lacks {examples(unknown)}.{explain_unknown(unknown, codes)}")
    pairs = links.candidates.reset_index(names="row")
    ends = (
        pairs.rename(columns={own: "own", other: "other"})
        for own, other in (("first", "second"), ("second", "first"))
    )
    rows = pd.concat([each[each["own"].isin(asked)] for each in ends], ignore_index=True)
    rows["order"] = pd.Index(pd.unique(asked)).get_indexer(rows["own"])
    rows = rows.sort_values(["order", "probability"], ascending=[True, False], kind="stable")
    rows = rows[(rows.groupby("own").cumcount() < _EXPLAINED) | (rows["probability"] >= 0.5)]
    other = links.table.iloc[rows["other"]].reset_index(drop=True)
    table = pd.DataFrame(
        {"code": codes[rows["own"]], "cluster": other["group"], "probability": rows["probability"].array}
    )
    return table.join(links.explain(rows["row"].to_numpy())).assign(
        nearest=other["code"], nearest_name=other["description"]
    )


def described(links: Links) -> dict[str, str]:
    """The lines about the groups in a result's description."""
    sites = links.table.groupby("group")["site"].nunique()
    rows = {
        "groups": f"{len(sites):,}, of which {(sites > 1).sum():,} are at two sites or more; see crosswalk()"
    }
    if links.data.vocabulary is None:
        answers = len(links.data.same) + len(links.data.anchors)
        basis = f"taught by {count(answers, 'answer')}" if answers else "from the prior of its weights"
        rows["probabilities"] = f"of pairs: the matcher's, {basis}"
    return rows


def space(estimate: Estimate) -> Space:
    """What the matcher of two codes takes from the posterior."""
    entries, prior = tables.ranked_entries(estimate), estimate.prior
    entries = entries[(entries["column"] < prior.num_anchored) & (entries["probability"] >= _NEGLIGIBLE)]
    cells, shape = (entries["row"], entries["column"]), (estimate.data.num_codes, max(prior.num_anchored, 1))
    concepts = sparse.csr_array((entries["probability"].to_numpy(), cells), shape)
    return Space(tables.to_numpy(estimate.values["embeddings"]), concepts)
