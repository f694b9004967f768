"""`sample_nuts`: the exact posterior of a small problem, as the reference for a guide."""

import warnings
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from smile_pyro.data.checks.tables import pair_positions
from smile_pyro.errors import ConvergenceWarning, InputError, InputWarning
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.mcmc.alignment import rotated
from smile_pyro.inference.posterior import as_joint
from smile_pyro.inference.stock.nuts import Chain, Draw
from smile_pyro.inference.stock.standardized import sample_sites
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.result import Result
from smile_pyro.results.tables import check_count, membership, to_numpy

__all__ = ["Samples", "sample_nuts"]

_MOST_CODES = 300
_MOST_COORDINATES = 5000


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """What `sample_nuts` drew.

    Attributes
    ----------
    draws : dict of ndarray, shape (chains, draws, ...)
        By site. Codes and clusters are in the result's order, and ``labels`` are positions of clusters.
    statistics : dict of ndarray, shape (chains, draws)
        ``diverging`` and ``step_size``.
    """

    draws: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    _estimate: Estimate = field(kw_only=True)
    _together: np.ndarray = field(kw_only=True)

    def membership(self, top: int | None = 5) -> pd.DataFrame:
        """The table ``code, cluster, probability``. Clusters with no anchor can swap names between draws."""
        return membership(self._estimate, top)

    def coassignment(self, pairs: Any) -> pd.Series:
        """For each row of a ``code1, code2`` table or file, the probability of sharing a cluster."""
        chances = self._together[*pair_positions(self._estimate.data.dataset.codes, pairs, "pairs")]
        aligned = isinstance(pairs, pd.DataFrame) and len(pairs) == len(chances)
        return pd.Series(chances, pairs.index if aligned else None, name="coassignment")

    def to_arviz(self, **selection: Any) -> Any:
        """The chains in ArviZ's container. The keywords and the groups are those of `Result.to_arviz`."""
        from smile_pyro.diagnostics.arviz import from_draws

        return from_draws(self._estimate, self.draws, sample_stats=self.statistics, **selection)

    def __repr__(self) -> str:
        (chains, draws), divergences = self.statistics["diverging"].shape, self.statistics["diverging"].sum()
        return f"Samples: {chains} x {draws} draws, {divergences} divergent, of {', '.join(self.draws)}"


def sample_nuts(
    result: Result,
    *,
    draws: int = 500,
    warmup: int = 200,
    chains: int = 2,
    hold_points: bool = True,
    target_acceptance: float = 0.8,
    seed: int = 0,
    progress: bool = True,
) -> Samples:
    """Sample the posterior of a result's model by NUTS. It takes at most 300 codes and 5,000 coordinates.

    The settings and the values of ``pyro.param`` statements stay as they were fitted.

    Parameters
    ----------
    result : Result
        Gives the model, the data and the start.
    draws, warmup, chains : int
        The draws kept in each chain, those before them that tune the step size, and the number of chains.
    hold_points : bool
        Hold the sites that are arrays, such as the loadings, but for the vectors and the centres. If false,
        every site is sampled, which mixes more slowly, and each draw is rotated onto the result's vectors.
    target_acceptance : float
        Closer to 1 gives shorter steps and fewer divergences.

    Warns
    -----
    ConvergenceWarning
        If a kept draw diverged. No warning is no proof of convergence: read R-hat from `Samples.to_arviz`.
    """
    _check_request(result, target_acceptance)
    for name, value, least in (
        ("draws", draws, 1),
        ("warmup", warmup, 0),
        ("chains", chains, 1),
        ("seed", seed, 0),
    ):
        check_count(name, value, least)
    with isolated(int(seed)):
        estimate = as_joint(result._estimate, "map")
        if estimate.specification.learn_loadings and not hold_points:  # their scale has a posterior too
            estimate = replace(estimate, held=estimate.held - {"loading_scale"})
        sites = {
            name: site
            for name, site in sample_sites(estimate).items()
            if name not in estimate.held
            and (not (hold_points and site["value"].dim()) or name in ("embeddings", "centers"))
        }
        size = sum(site["value"].numel() for site in sites.values())
        if len(result.data) > _MOST_CODES or size > _MOST_COORDINATES:
            raise InputError(
                f"result has {len(result.data):,} codes and {size:,} coordinates to sample; NUTS takes at "
                f"most {_MOST_CODES} and {_MOST_COORDINATES:,}. Fit data.subset(codes) at a low rank, or use "
                'fit(guide="mcmc").'
            )
        if estimate.specification.matcher:
            warnings.warn(
                "result's label probabilities are calibrated by its matcher, but NUTS samples the generative "
                "model alone. To compare like with like, fit SmileModel(matcher=False).",
                InputWarning,
                stacklevel=2,
            )
        kept: list[Draw] = []
        for number in range(chains):
            states = Chain(estimate, sites).run(warmup, draws, float(target_acceptance))
            bar = tqdm(states, f"chain {number + 1}", warmup + draws, disable=not progress, delay=2.0)
            kept += list(bar)[warmup:]
    if divergences := sum(each.diverging for each in kept):
        warnings.warn(
            f"{divergences} of {len(kept)} draws diverged, so they may be biased. Raise target_acceptance.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return _collect(estimate, kept, (chains, draws))


def _check_request(result: Any, target_acceptance: Any) -> None:
    if not isinstance(result, Result):
        raise InputError(f"result must be what fit or load returned, not {type(result).__name__}.")
    if result.settings.get("assigned"):
        raise InputError("This result came from assign. Sample the fitted result instead.")
    if result.settings["weights"]["mixture"] == 0:
        raise InputError("NUTS samples clusters. Fit a model that gives the mixture a weight above 0.")
    if not isinstance(target_acceptance, Real) or not 0 < float(target_acceptance) < 1:
        raise InputError(f"target_acceptance must lie between 0 and 1; it is {target_acceptance!r}.")


def _collect(estimate: Estimate, kept: list[Draw], shape: tuple[int, int]) -> Samples:
    pattern = estimate.prior.pattern
    together, table = np.zeros((pattern.shape[0], pattern.shape[0])), np.zeros(pattern.shape)
    for each in kept:
        table[to_numpy(pattern.rows), to_numpy(pattern.columns)] = to_numpy(each.membership.probabilities)
        together += table @ table.T / len(kept)
    np.fill_diagonal(together, 1.0)
    logits = torch.stack([each.membership.probabilities for each in kept]).mean(0).log()

    states = [rotated(each.values, estimate.values["embeddings"]) for each in kept]
    draws = {name: to_numpy(torch.stack([state[name] for state in states])) for name in states[0]}
    return Samples(
        {name: values.reshape(*shape, *values.shape[1:]) for name, values in draws.items()},
        {
            name: np.reshape([getattr(each, name) for each in kept], shape)
            for name in ("diverging", "step_size")
        },
        _estimate=replace(estimate, label_logits=logits),
        _together=together.clip(max=1),
    )
