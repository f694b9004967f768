"""How similar, or how related, two codes are."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from smile_pyro.data.checks.tables import pair_positions
from smile_pyro.distributions import VonMisesFisherMixture
from smile_pyro.distributions.conjugate import unit
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import explain_unknown
from smile_pyro.inference.handlers import isolated
from smile_pyro.models import Latent, Pairs
from smile_pyro.results.draws import pair_site
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.tables import check_count, to_numpy

KINDS = {"similarity": "similar", "relatedness": "related"}


def scorer(estimate: Estimate, component: str) -> Callable[[Pairs], Tensor]:
    """The score of pairs under ``"similar"`` or ``"related"``.

    The built-in components give a cosine in the metric that their pairs taught, which is the plain cosine if
    there were none. The default relatedness gives log-odds instead, and so does a component of the user's.
    """
    vectors, matrix = estimate.values["embeddings"], estimate.values.get(f"{component}_matrix")
    if matrix is not None and not matrix.any():
        return lambda pairs: pairs.inner(vectors)
    if matrix is None or component not in estimate.scored_by_cosine:
        return lambda pairs: traced_log_odds(estimate, component, pairs)
    # An indefinite matrix has no real root, so its negative eigenvalues count as 0.
    spectrum, axes = torch.linalg.eigh(matrix.double())
    if spectrum[-1] > 0:
        vectors = unit(vectors @ (axes * spectrum.relu().sqrt()).to(vectors))
    return lambda pairs: pairs.inner(vectors)


def traced_log_odds(estimate: Estimate, component: str, pairs: Pairs) -> Tensor:
    """The log-odds that a component gives the labels of pairs."""
    model = estimate.specification
    asked = replace(
        estimate.with_data(**{component: pairs}),
        specification=model.replace(weights={**model.weights, component: 1.0}),
    )
    with isolated(0), torch.no_grad():
        mixture = VonMisesFisherMixture(estimate.values["centers"], 1.0, estimate.prior.given)
        sites = asked.trace(
            None, [component], Latent(estimate.values["embeddings"], mixture, estimate.membership)
        )
        if (site := pair_site(sites, component, pairs)) is not None:
            return site["fn"].log_prob(torch.ones_like(pairs.label)) - site["fn"].log_prob(pairs.label * 0)
    raise InputError(
        f"The {component} component observes no site with one label per pair, so it cannot score."
    )


def score_positions(
    estimate: Estimate,
    component: str,
    first: np.ndarray,
    second: np.ndarray,
    relation: np.ndarray | None = None,
    score: Callable[[Pairs], Tensor] | None = None,
) -> np.ndarray:
    """Score pairs given as positions. With no `relation`, a pair gets its highest score of any relation."""
    if not len(first):
        return np.empty(0)
    order, like = np.argsort(first, kind="stable"), estimate.prior.anchor
    fitted: Pairs = getattr(estimate.data, component)
    ends = like.new_tensor(first[order]), like.new_tensor(second[order])
    label, score = fitted.label.new_zeros(len(first)), score or scorer(estimate, component)
    if relation is not None:
        relations = [like.new_tensor(relation[order])]
    else:
        relations = [torch.full_like(ends[0], each) for each in range(max(1, len(fitted.relations)))]
    best = torch.stack([score(Pairs(*ends, label, each, fitted.relations)) for each in relations]).amax(0)
    return to_numpy(best.double())[np.argsort(order)]


def relation_numbers(estimate: Estimate, component: str, pairs: Any) -> np.ndarray | None:
    """Number the ``relation`` column of a table as the fit did, if both have one."""
    known = getattr(estimate.data, component).relations
    if not isinstance(pairs, pd.DataFrame) or "relation" not in pairs or len(known) < 2:
        return None
    numbers = known.get_indexer(pairs["relation"].fillna("").astype(str))
    if (numbers < 0).any():
        unknown = pairs["relation"].iloc[numbers.argmin()]
        raise InputError(
            f"pairs names the relation {unknown!r}, but the fit had {list(known)}. Use one of those."
        )
    return numbers


def score_table(estimate: Estimate, by: str, pairs: Any) -> pd.Series:
    """Score each row of a ``code1, code2`` table or file."""
    first, second = pair_positions(estimate.data.dataset.codes, pairs, "pairs")
    scores = score_positions(estimate, KINDS[by], first, second, relation_numbers(estimate, KINDS[by], pairs))
    aligned = isinstance(pairs, pd.DataFrame) and len(pairs) == len(scores)
    return pd.Series(scores, pairs.index if aligned else None, name=by)


def neighbors(estimate: Estimate, code: str, top: int, by: str) -> pd.DataFrame:
    """The other codes that score highest with `code`."""
    dataset = estimate.data.dataset
    check_count("top", top)
    if by not in KINDS:
        raise InputError(f'by must be "similarity" or "relatedness"; it is {by!r}.')
    if not isinstance(code, str) or code not in dataset.codes:
        hint = explain_unknown(pd.Index([str(code)], dtype=str), dataset.codes)
        raise InputError(f"The result has no code {code!r}. Give one of embeddings.index, as text.{hint}")
    position = dataset.codes.get_loc(code)
    others = np.delete(np.arange(len(dataset)), position)
    scores = score_positions(estimate, KINDS[by], np.full_like(others, position), others)
    best = np.argsort(-scores, kind="stable")[:top]
    return dataset.features.iloc[others[best]].assign(**{by: scores[best]}).reset_index()
