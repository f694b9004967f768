"""`fit`: check the request, choose the settings, start, infer and match."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from smile_pyro.data.dataset import Dataset
from smile_pyro.data.joining import has_sites
from smile_pyro.errors import ConvergenceWarning, InputError, InputWarning
from smile_pyro.inference.checks import at_a_boundary, check_priors, check_start
from smile_pyro.inference.composite import composite_round
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.mcmc.sampling import Plan, disagreement, sampled, with_sampled_labels
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.start import earlier as earlier_fit
from smile_pyro.inference.start.folds import Folds
from smile_pyro.inference.start.memory import check_memory
from smile_pyro.inference.start.settings import choose_settings, with_matcher
from smile_pyro.inference.start.space import first_space
from smile_pyro.inference.start.steps import first_posterior
from smile_pyro.inference.start.supervision import supervised
from smile_pyro.inference.stock.custom_guide import takes_model
from smile_pyro.inference.stock.svi import fit_guide
from smile_pyro.inference.variational.rounds import variational_round
from smile_pyro.matching import updates, vocabulary
from smile_pyro.matching.doubts import OVERTURNED, overturns_sure_proposals
from smile_pyro.matching.links.earlier import only_answers_differ, with_earlier_groups
from smile_pyro.matching.links.links import Links
from smile_pyro.matching.matched import match
from smile_pyro.matching.matcher import Matcher
from smile_pyro.matching.names.matches import Earlier
from smile_pyro.models import Observations, SmileModel
from smile_pyro.models.binding import check_counts
from smile_pyro.models.observations import observe
from smile_pyro.results import sites
from smile_pyro.results.checkpoint import Checkpoint
from smile_pyro.results.estimate import finished
from smile_pyro.results.result import Result
from smile_pyro.threads import one_blas_thread, one_thread, spinning_briefly_when_busy

__all__ = ["fit"]

_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_POSTERIORS = ("meanfield", "mcmc")  # the chains start from the mean-field guide
_KEPT_SPACE = "decided_at_full_fit"  # a setting of a fit that kept the space of an earlier one
_FEW_NUMBERS = 1_000_000  # in the sources, below which more threads gain nothing
_PROGRESS_DELAY = 2.0  # seconds before a bar appears


def fit(
    data: Dataset,
    model: SmileModel | None = None,
    *,
    guide: str | Callable[..., Any] = "map",
    seed: int = 0,
    progress: bool = True,
    max_rounds: int = 100,
    tolerance: float = 1e-3,
    device: str | torch.device = "cpu",
    dtype: str | torch.dtype = "float32",
    checkpoint: str | os.PathLike[str] | None = None,
    start: Result | None = None,
) -> Result:
    """Learn one space on the sphere, and synonym clusters, for the codes of a dataset.

    Parameters
    ----------
    data : Dataset
    model : SmileModel, optional
        By default ``SmileModel()``. Settings that it leaves open are chosen from `data`.
    guide : {"map", "meanfield", "mcmc"} or callable
        A point estimate, which for `SmileModel.paper` is the paper's; a variational posterior; four Markov
        chains; or a Pyro guide of your own, which SVI trains from the point estimate.
    seed : int
        One seed gives one result, for a given machine and number of threads. On CUDA it may not.
    progress : bool
        Show a progress bar once a fit has run for two seconds.
    max_rounds : int
        The most rounds of the method, and again of a guide of your own. A chain has a sweep for each.
    tolerance : float
        A fit has converged when a round gains less than this, in nats per code and dimension. Where the
        loadings are held, the rounds only sort the codes, and stop at 10 to 30 times that gain.
        A tolerance above the default also makes the start rougher, and quicker.
    device, dtype
        Where to compute, and whether in float32 or float64.
    checkpoint : path, optional
        Keeps the state of the fit in this file. The same call again resumes from it, to the same result.
    start : Result, optional
        An earlier fit of the study, such as before a review. Its settings stand in for open ones, and its
        values are the first guesses. With no `model`, its model is used too. If little has changed, its space
        is kept. It has seen its anchors and pairs, so do not withhold those to score this fit.
        Groups of several sites' codes keep their identifiers and names.

    Warns
    -----
    ConvergenceWarning
        If a stage used up `max_rounds`, several starts disagree, or a point estimate ran to a boundary.
        ``result.converged`` is then false.
    InputWarning
        If the reviewed mappings make many sure proposals of other codes unlikely, as corrections alone do.
    """
    if start is not None and (not isinstance(start, Result) or start.settings.get("assigned")):
        raise InputError("start must be a result of fit, or of load on one.")
    is_open = model is None
    if model is None:
        model = SmileModel() if start is None else earlier_fit.reopened(start._estimate)
    _check_request(data, model, guide, seed, max_rounds, tolerance)
    if start is not None and start._links and has_sites(data):
        data = with_earlier_groups(data, start._links)
        if not data.codes.equals(start.data.codes):  # A new site needs a space, and a rank, of its own.
            model, start = model.replace(rank=None) if is_open else model, None
    data.check_linked()
    is_small = sum(table.size for table in data.sources.values()) < _FEW_NUMBERS
    with (
        one_thread() if is_small and data.vocabulary is None else spinning_briefly_when_busy(),
        one_blas_thread(),
        torch.inference_mode(False),
        tqdm(unit=" rounds", disable=not progress, delay=_PROGRESS_DELAY, miniters=0) as bar,
    ):
        like = _prototype(device, dtype)
        check_memory(data, model.rank, like)
        return _Fit(
            data, model, guide, int(seed), int(max_rounds), float(tolerance), like, checkpoint, start, bar
        ).run()


class _Fit:
    """One call of `fit`. Its steps are in `run`."""

    def __init__(
        self,
        dataset: Dataset,
        model: SmileModel,
        guide: str | Callable[..., Any],
        seed: int,
        max_rounds: int,
        tolerance: float,
        like: Tensor,
        checkpoint: str | os.PathLike[str] | None,
        start: Result | None,
        bar: tqdm,
    ) -> None:
        self.dataset, self.asked, self.guide, self.like, self.bar = dataset, model, guide, like, bar
        self.seed, self.max_rounds, self.tolerance = seed, max_rounds, tolerance
        self.method = "meanfield" if guide in _POSTERIORS else "composite" if model.composite else "map"
        self.options: dict[str, Any] = {
            "guide": guide if isinstance(guide, str) else "custom",
            "seed": seed,
            "max_rounds": max_rounds,
            "tolerance": tolerance,
            "device": str(like.device),
            "dtype": str(like.dtype).removeprefix("torch."),
        }
        origin = {} if start is None else {"start": start.centers.to_numpy()}
        self.saved = Checkpoint(checkpoint, dataset, model, self.options | origin)
        self.start, self.earlier = start, None if start is None else start._estimate
        self.reviewed: Earlier | None = None
        if start is not None:
            at_full_fit = start.settings.get(_KEPT_SPACE, earlier_fit.decided(start.data))
            if earlier_fit.can_keep_space(start._estimate, dataset, model, like, at_full_fit):
                self.options[_KEPT_SPACE] = at_full_fit
            elif updates.is_small_review(start.data, dataset, at_full_fit):
                self.reviewed = updates.earlier_matches(start._estimate.matching)
                self.options |= {_KEPT_SPACE: at_full_fit} if self.reviewed else {}

    def run(self) -> Result:
        """Choose the settings and start, infer, and match."""
        if (relinked := self._relinked()) is not None:
            return relinked
        self._announce("reading the sources" if self.dataset.vocabulary is None else "matching names")
        matches = (
            None if self.dataset.vocabulary is None else vocabulary.match(self.dataset, None, self.reviewed)
        )
        concepts = None if matches is None else vocabulary.listed_concepts(matches, self.dataset)
        with isolated(self.seed):
            tables = supervised(self.dataset, self.seed)
            kept = self._kept(tables, concepts)
            folds = Folds(kept.data if kept else self._observed(tables, concepts), self.asked.rank)
            posterior = kept or self.saved.resume(self.like) or self._start(folds)

        self.bar.set_description_str(self.method, refresh=False)
        while not posterior.converged and len(posterior.history) < self.max_rounds:
            posterior = self._round(posterior)
        variational, trained = posterior if self.method == "meanfield" else None, None
        posterior = self._with_reported_moments(posterior)
        if not isinstance(self.guide, str):
            posterior, trained = fit_guide(
                posterior, self.guide, self.seed, self.max_rounds, self.tolerance, not self.bar.disable
            )

        with isolated(self.seed):
            posterior, matching = self._with_warnings(posterior), None
            if posterior.specification.matcher:
                self._announce("matching")
                before = self.earlier.matching.model if self.earlier and self.earlier.matching else None
                posterior, matching = match(
                    posterior, matches, folds, before, _KEPT_SPACE in self.options, self.tolerance
                )
                check_priors(self.asked, [*posterior.values, *matching.model.values])
            estimate, links = finished(posterior, matching, variational), None
            if has_sites(self.dataset):
                self._announce("linking the sites")
                links = Links.from_space(self.dataset, sites.space(estimate))
            if matching and overturns_sure_proposals(matching.model):
                self.options["overturned"] = True  # so that reports and exports repeat the warning
                warnings.warn(OVERTURNED, InputWarning, stacklevel=3)
            return Result(estimate, self.options, guide=trained, links=links)

    def _relinked(self) -> Result | None:
        """The earlier fit of several sites with new answers, if nothing else differs. They move no vector."""
        start = self.start
        if start is None or start._links is None or not only_answers_differ(start.data, self.dataset):
            return None
        options = {name: each for name, each in self.options.items() if name != _KEPT_SPACE}
        same_model = self.asked in (start.specification, earlier_fit.reopened(start._estimate))
        if not (same_model and isinstance(self.guide, str) and options.items() <= start._options.items()):
            return None
        estimate = start._estimate.with_data(dataset=self.dataset)
        links = start._links.answered(self.dataset, partial(sites.space, estimate))
        return Result(estimate, start._options, summary=start._saved_summary, links=links)

    def _kept(self, tables: Dataset, concepts: pd.Series | None) -> Posterior | None:
        """The earlier posterior, after a small review of a vocabulary's mappings under the same model."""
        if self.start is None or self.reviewed is None or concepts is None or self.guide != "map":
            return None
        if any(self.options[name] != self.start._options.get(name) for name in ("guide", "device", "dtype")):
            return None
        return updates.with_decisions(self.start._estimate, self.asked, self.dataset, tables, concepts)

    def _observed(self, tables: Dataset, concepts: pd.Series | None) -> Observations:
        center = self.asked.center is not False
        data = observe(tables, self.like, normalize=self.asked.normalize, center=center, concepts=concepts)
        return replace(data, dataset=self.dataset)

    def _start(self, folds: Folds) -> Posterior:
        earlier, data = self.earlier, folds.data
        model = self.asked if earlier is None else earlier_fit.inherit(self.asked, earlier)
        check_counts(model, data)
        if earlier is not None and _KEPT_SPACE in self.options and not self.reviewed:
            space = earlier_fit.kept_space(earlier, with_matcher(model, data, Matcher(), Matcher()), data)
        else:
            self._announce("choosing the settings")
            model = self.saved.settings(partial(choose_settings, model, folds, Matcher()))
            check_memory(self.dataset, model.rank, self.like, prepared=True)
            if self.asked.center is None and not model.center:
                folds.data.free_memory()
                data = data.uncentered(self.asked.normalize)
            self._announce("embedding")
            space = first_space(model, data, folds, self.tolerance)
            space = space if earlier is None else earlier_fit.turned_onto(space, earlier)
        posterior = first_posterior(space, self.method, earlier, self.seed, self.tolerance, self._announce)
        check_start(self.asked, posterior)
        if not model.matcher:  # a matcher's sites are known only once it has run
            check_priors(self.asked, posterior.values)
        self.saved.keep(posterior)
        return posterior

    def _round(self, posterior: Posterior) -> Posterior:
        step = composite_round if self.method == "composite" else variational_round
        with isolated(self.seed + 1 + len(posterior.history)):
            posterior = step(posterior, self.tolerance, self.seed)
        self.saved.keep(posterior)
        self.bar.set_postfix(objective=posterior.history[-1]["objective"], refresh=False)
        self.bar.update()
        return posterior

    def _with_reported_moments(self, posterior: Posterior) -> Posterior:
        """From the end of the rounds to what a result reports. A matcher does this for a held space."""
        model = posterior.specification
        left_to_matcher = model.matcher and not model.learn_loadings and self.guide in ("map", "meanfield")
        if self.method == "composite" or left_to_matcher:
            return posterior
        if self.method == "map":
            with isolated(self.seed):
                return with_sampled_labels(posterior, self.tolerance)
        if self.guide == "mcmc":
            plan = Plan.for_mcmc(self.max_rounds)
        else:
            plan = Plan.for_correction(posterior, self.max_rounds, self.tolerance)
        self.bar.unit = " sweeps"
        self.bar.set_description_str("sampling" if plan.exact else "correcting the moments", refresh=False)
        self.bar.set_postfix_str("", refresh=False)
        self.bar.total = self.bar.n + plan.chains * plan.sweeps
        return sampled(posterior, plan, self.seed, self.bar.update)

    def _with_warnings(self, posterior: Posterior) -> Posterior:
        """Warn if the fit has not converged, or has run to a boundary."""
        if not posterior.converged:
            message = (
                f"The fit did not converge in {self.max_rounds} rounds. See result.history, and raise "
                "max_rounds."
            )
        elif how := disagreement(posterior):
            advice = "raise max_rounds" if self.guide == "mcmc" else 'fit with guide="mcmc"'
            message = f"The fit's starts disagree: {how}. Their draws are pooled. To be surer, {advice}."
        elif posterior.method == "map" and (stuck := at_a_boundary(posterior)):
            message = (
                f"The point estimate of {', '.join(stuck)} has run to a boundary, where the density may have "
                'no mode, as for a hierarchical scale. Fit with guide="meanfield", or give it a prior that '
                "avoids the boundary."
            )
        else:
            return posterior
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return replace(posterior, converged=False)

    def _announce(self, step: str) -> None:
        self.bar.set_description_str(step, refresh=False)
        self.bar.update(0)


def _check_request(data: Any, model: Any, guide: Any, seed: Any, max_rounds: Any, tolerance: Any) -> None:
    if not isinstance(data, Dataset):
        raise InputError(
            f"data must be a Dataset, not {type(data).__name__}. Build one with Dataset(sources={{...}}) or "
            "read_study(folder)."
        )
    if not isinstance(model, SmileModel):
        raise InputError(f"model must be SmileModel(...) or SmileModel.paper(...); it is {model!r}.")
    if not callable(guide) and guide not in ("map", *_POSTERIORS):
        raise InputError(f'guide must be "map", "meanfield", "mcmc" or a Pyro guide; it is {guide!r}.')
    if callable(guide):
        takes_model(guide)  # refuses an unusable one before the point estimate is spent
    if guide in _POSTERIORS and model.weights.get("mixture") == 0:
        raise InputError(f'guide="{guide}" is a posterior over clusters. Give the mixture a weight above 0.')
    for name, value, least in (("seed", seed, 0), ("max_rounds", max_rounds, 1)):
        if not isinstance(value, Integral) or not least <= int(value) < 2**62:
            raise InputError(f"{name} must be a whole number of at least {least}; it is {value!r}.")
    if not isinstance(tolerance, Real) or not 0 <= float(tolerance) < math.inf:
        raise InputError(f"tolerance must be a finite number of 0 or more; it is {tolerance!r}.")


def _prototype(device: Any, dtype: Any) -> torch.Tensor:
    """An empty tensor that carries the device and the dtype."""
    name = np.dtype(dtype).name if isinstance(dtype, type) else str(dtype).removeprefix("torch.")
    if name not in _DTYPES:
        raise InputError(f'dtype must be "float32" or "float64"; it is {dtype!r}.')
    try:
        like = torch.zeros(1, dtype=_DTYPES[name], device=device)
        like.double().item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f'device {device!r} cannot be used here ({error}). Try "cpu".') from error
    return like[:0]
