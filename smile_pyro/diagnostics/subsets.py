"""Which codes, clusters and pairs go into ArviZ's container."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil
from torch import Tensor

from smile_pyro.diagnostics.anchors import held_out
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import as_codes, explain_unknown
from smile_pyro.formats.origin import Origin, examples, warn
from smile_pyro.models import Pairs
from smile_pyro.results.draws import PAIR_COMPONENTS, some_pairs, spread_sample
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.tables import check_count, to_numpy

MOST_NUMBERS = 2**23  # by default, in the draws of the vectors and again of the centres
MOST_PAIRS = 5000  # by default, of each likelihood


class Selection(NamedTuple):
    """Positions of codes and of clusters, pairs by component, and in words what is left out.

    `anchors` are the positions of the anchors whose labels count as observations. With `sources`, the
    selected codes' source rows count too.
    """

    rows: Tensor
    clusters: Tensor
    pairs: dict[str, Pairs]
    left_out: list[str]
    anchors: Tensor
    sources: bool


def select(
    estimate: Estimate,
    total_draws: int,
    codes: Iterable[str] | None = None,
    clusters: Iterable[str] | None = None,
    max_pairs: int | None = None,
    likelihoods: Iterable[str] | None = None,
    with_anchors: bool = False,
) -> Selection:
    """Take what is asked for, and of the rest as much as fits. Warn if the defaults leave something out.

    Only `with_anchors` can the anchors that the fit left out in turn count as observations.
    """
    assert estimate.label_logits is not None
    data, prior = estimate.data, estimate.prior
    most = max(1, MOST_NUMBERS // (total_draws * data.rank))
    rows = spread_sample(data.num_codes, most) if codes is None else _find("codes", codes, data.dataset.codes)
    if clusters is not None:
        columns = _find("clusters", clusters, prior.names)
    elif len(prior) <= most:
        columns = np.arange(len(prior))
    else:
        columns = np.sort(pd.unique(to_numpy(prior.pattern.argmax(estimate.label_logits))[rows])[:most])
    if max_pairs is not None:
        check_count("max_pairs", max_pairs, 0)
    fitted = {name: getattr(data, name) for name in PAIR_COMPONENTS if name in estimate.components}
    anchors = held_out(estimate) if with_anchors else prior.anchor[:0]
    if likelihoods is None:  # one variable, so that az.loo needs no further argument
        likelihoods = PAIR_COMPONENTS if fitted else ["anchors" if len(anchors) else "sources"]
    wanted = list(likelihoods) if isinstance(likelihoods, list | tuple | set) else [likelihoods]
    if any(name not in (*PAIR_COMPONENTS, "anchors", "sources") for name in wanted):
        raise InputError(
            f'likelihoods must be among "anchors", "sources", "similar" and "related"; it is {likelihoods!r}.'
        )
    if "anchors" in wanted and not len(anchors):
        raise InputError(
            'likelihoods names "anchors", which takes a result of fit in which some anchors share a cluster.'
        )
    anchors = anchors if "anchors" in wanted else anchors[:0]
    limit = MOST_PAIRS if max_pairs is None else max_pairs
    pairs = {name: some_pairs(each, limit * (name in wanted)) for name, each in fitted.items()}

    sizes = [("codes", len(rows), data.num_codes, codes is None)]
    sizes += [("clusters", len(columns), len(prior), clusters is None)]
    sizes += [
        (f"{name} pairs", len(pairs[name]), len(each), max_pairs is None and name in wanted)
        for name, each in fitted.items()
    ]
    cuts = {
        f"{total - kept:,} of {total:,} {name}": unasked
        for name, kept, total, unasked in sizes
        if kept < total
    }
    if unasked := [cut for cut in cuts if cuts[cut]]:
        advice = "Choose with codes=, clusters= and max_pairs=."
        warn([f"To stay small, to_arviz left out {', '.join(unasked)}. {advice}"], stacklevel=6)
    per_draw = data.rank * (len(rows) + 2 * len(columns)) + 4 * (sum(map(len, pairs.values())) + len(anchors))
    _check_memory(total_draws * per_draw * estimate.values["centers"].element_size())
    pairs = {name: each for name, each in pairs.items() if len(each)}
    return Selection(
        prior.anchor.new_tensor(rows),
        prior.anchor.new_tensor(columns),
        pairs,
        list(cuts),
        anchors,
        "sources" in wanted,
    )


def _find(argument: str, wanted: Any, known: pd.Index) -> np.ndarray:
    if isinstance(wanted, str) or not isinstance(wanted, Iterable) or not len(wanted := list(wanted)):
        raise InputError(f"{argument} must be a list of one or more names; it is {wanted!r}.")
    names = as_codes(wanted, Origin(argument), argument[:-1]).unique()
    found = known.get_indexer(names)
    if len(unknown := names[found < 0]):
        raise InputError(
            f"{argument} names {examples(unknown)}, which the result lacks. Leave those out."
            + explain_unknown(unknown, known)
        )
    return found


def _check_memory(size: int) -> None:
    if size > (available := psutil.virtual_memory().available):
        raise InputError(
            f"These draws would take {size / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB is free. "
            "Ask for fewer draws, codes, clusters or pairs."
        )
