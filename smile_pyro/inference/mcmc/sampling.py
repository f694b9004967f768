"""Run several chains, pool their draws, and say whether they agree."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from pyro.ops.stats import split_gelman_rubin
from torch import Tensor

from smile_pyro.inference.collapsed import Centers, pull_of
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.mcmc.alignment import renamed, renamings, rotated
from smile_pyro.inference.mcmc.chain import Chain
from smile_pyro.inference.mcmc.gibbs import affordable_sweeps, gibbs_run
from smile_pyro.inference.mcmc.moments import label_counts, with_frequencies, with_moments
from smile_pyro.inference.mcmc.starts import can_restart, restarted
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.moves import with_centers_at
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.variational.rounds import with_reported_labels
from smile_pyro.models.sites import Values

_CHAINS = 4
_WARM_SHARE, _MOST_BURN_IN = 0.25, 100
_POINT_SWEEPS, _ROUGH = 100, 0.01  # Gibbs sweeps at a point estimate, up to this tolerance
_EXACT_PASSES = 3  # of the block moves in a sweep, for each that a lenient chain makes
_GIBBS_SWEEPS = 3  # for each sweep of a lenient chain
_FIRST_TUNING, _TUNING, _TUNE_EVERY = 6, 3, 6
# The sweeps that adapt the proposals to the state. They grow ever rarer, so a long run has no bias.
_RENEWALS = {25 * 2**power for power in range(20)}
_FULL_SIZE, _FEWEST_SWEEPS = 20_000, 20  # beyond so many codes times rank, the correction gets shorter
_MOST_KEPT, _FEWEST_KEPT = 2**24, 12  # numbers in all the draws of the sites; draws
_ENOUGH_DRAWS = 100  # to give co-assignments, and to compare chains
_HIGHEST_R_HAT, _MOST_DISPUTED = 1.1, 0.1


class Plan(NamedTuple):
    """How many chains to run, of how many sweeps with the warm-up, and whether their tests are exact."""

    chains: int
    sweeps: int
    exact: bool

    @classmethod
    def for_mcmc(cls, max_rounds: int) -> "Plan":
        """Four chains, each with a sweep for every round."""
        return cls(_CHAINS, max(max_rounds, 6), True)

    @classmethod
    def for_correction(cls, posterior: Posterior, max_rounds: int, tolerance: float) -> "Plan":
        """At the defaults of `fit`, 120 sweeps, or 30 from each of four starts if clusters have no anchor.

        A large study or a rough fit gets one shorter chain.
        """
        asked = min(max_rounds, max(1, 0.1 / max(tolerance, 1e-12)))  # 100 at the defaults
        affordable = asked * _FULL_SIZE / posterior.values["embeddings"].numel()
        effort = min(asked, max(affordable, _FEWEST_SWEEPS))
        if effort >= 80 and can_restart(posterior):
            return cls(_CHAINS, round(0.3 * effort), False)
        return cls(1, max(round(1.2 * effort), 2), False)


class _Run(NamedTuple):
    """One chain after its warm-up: each sweep's labels and statistics, and the sites at those `kept`."""

    labels: Tensor
    statistics: Values
    kept: Tensor
    draws: Values


def sampled(guide: Posterior, plan: Plan, seed: int, tick: Callable[[], object]) -> Posterior:
    """The posterior that some chains find from a fitted guide. `tick` is called after each sweep.

    Only exact chains leave their draws of the sites in it.
    """
    runs, restarts = [], can_restart(guide)
    for number in range(plan.chains):
        with isolated(seed + 1009 * number):
            start = restarted(guide, number - 1) if number and restarts else guide
            runs.append(
                _run(Chain(start, min(plan.sweeps, _MOST_BURN_IN)), plan, guide.values["embeddings"], tick)
            )
    with isolated(seed):
        posterior, labels = with_reported_labels(guide), torch.cat([each.labels for each in runs]).long()
        numbers = renamings(labels, posterior)
        labels = numbers.gather(1, labels)
        kept = torch.cat([each.kept + number * len(each.labels) for number, each in enumerate(runs)])
        draws = {name: torch.cat([each.draws[name] for each in runs]) for name in runs[0].draws}
        draws = renamed(draws, numbers[kept])
        posterior = with_moments(posterior, draws, labels)
    if plan.exact or len(labels) >= _ENOUGH_DRAWS:
        posterior = replace(posterior, label_draws=labels.int().unflatten(0, (plan.chains, -1)))
    if not plan.exact:
        return posterior
    draws["labels"] = labels[kept]
    statistics = {
        name: torch.stack([each.statistics[name][each.kept] for each in runs]) for name in runs[0].statistics
    }
    by_chain = {name: each.unflatten(0, (plan.chains, -1)) for name, each in draws.items()}
    return replace(posterior, method="mcmc", draws=by_chain, statistics=statistics)


def with_sampled_labels(point: Posterior, tolerance: float) -> Posterior:
    """A point estimate with sampled label probabilities, and the unanchored centres that those give.

    The rounds' own probabilities are too sure where clusters have no anchor. A rough fit, a large study and a
    held space get leave-one-out probabilities instead, which mend part of that.
    """
    point, burn_in = with_reported_labels(point), _POINT_SWEEPS // 5
    is_affordable = tolerance <= _ROUGH and affordable_sweeps(point, _POINT_SWEEPS) >= 2 * burn_in
    if not (is_affordable and point.specification.learn_loadings and point.power("mixture")):
        return point
    labels = gibbs_run(point, _POINT_SWEEPS)[0][burn_in:]
    point = with_frequencies(point, renamings(labels, point).gather(1, labels))
    messages, first = Messages(point), point.prior.num_anchored
    # The vectors are kept, since one label may have stood for different groups in different draws.
    pull = pull_of(point, point.mixture())
    natural = Centers.given(point.membership, messages.evidence, pull, messages.to_centers).natural
    return with_centers_at(point, torch.arange(first, len(natural), device=natural.device), natural[first:])


def _run(chain: Chain, plan: Plan, frame: Tensor, tick: Callable[[], object]) -> _Run:
    warm, sites = round(_WARM_SHARE * plan.sweeps), (*chain.posterior.scales, "embeddings")
    most = max(_MOST_KEPT // sum(chain.lengths), _FEWEST_KEPT) // plan.chains
    kept = range(0, plan.sweeps - warm, -((warm - plan.sweeps) // most))
    is_cheap = len(chain.posterior.likelihoods) == 1  # with only sources, a block move runs no component
    labels, statistics, draws = [], [], []
    for number in range(-warm, plan.sweeps - warm):
        if plan.exact and number == -(warm // 2):  # lenient tests get through the burn-in sooner
            chain.make_exact()
        if number == -warm or (number < -(warm // 2) and (number + warm) % _TUNE_EVERY == 0):
            chain.tune(_FIRST_TUNING if number == -warm else _TUNING)
        if number + warm + 1 in _RENEWALS:
            chain.renew_messages()
        for test in chain.tests.values():
            test.tuning = number < 0
        chain.sweep((_EXACT_PASSES if plan.exact else 1) * (2 if is_cheap else 1))
        if number >= 0:
            labels.append(chain.labels.int())
            chances = [each.chance for each in chain.tests.values()]
            statistics.append((chain.particle.point.log_density, chain.tests["trajectory"].size, *chances))
        if number in kept:
            values = chain.state().values
            draws.append(rotated({name: values[name] for name in sites}, frame))
        tick()
    if not plan.exact:  # so short a chain has moved too few labels to count their frequencies
        labels += gibbs_run(chain.state(), _GIBBS_SWEEPS * plan.sweeps)[0].int().unbind()
    names = ("lp", "step_size", "label_acceptance_rate", "acceptance_rate")
    return _Run(
        torch.stack(labels),
        dict(zip(names, torch.tensor(statistics, dtype=torch.float64).T.to(frame.device), strict=True)),
        torch.tensor(kept, device=frame.device),
        {name: torch.stack([each[name] for each in draws]) for name in draws[0]},
    )


def partition_summaries(labels: Tensor, clusters: int) -> Values:
    """Of each draw of the labels, what no renaming of the clusters changes; shapes ``labels.shape[:-1]``."""
    ones, count = torch.ones_like(labels, dtype=torch.float64), labels.shape[-1]
    sizes = ones.new_zeros(*labels.shape[:-1], clusters).scatter_add(-1, labels.long(), ones)
    return {
        "occupied_clusters": (sizes > 0).sum(-1),
        "coassigned_share": (sizes * (sizes - 1)).sum(-1) / max(count * (count - 1), 1),
    }


def disagreement(posterior: Posterior) -> str | None:
    """In words, how the chains disagree, if they do: on codes' clusters or, for exact chains, by R-hat."""
    if (labels := posterior.label_draws) is None or len(labels) < 2:
        return None
    shares = torch.stack([label_counts(posterior, each.long()) for each in labels]) / labels.shape[1]
    split = (shares.amax(0) >= 0.9) & (shares.amin(0) <= 0.1)
    disputed = float((posterior.prior.pattern.row_sum(split.to(shares)) > 0).sum())
    if disputed > _MOST_DISPUTED * (open_codes := int((posterior.prior.anchor < 0).sum())):
        return f"for {disputed:.0f} of {open_codes} codes, one is sure of a cluster that another rules out"
    scalars = {name: each for name, each in posterior.draws.items() if each.dim() == 2}
    scalars |= partition_summaries(labels, len(posterior.prior)) if posterior.draws else {}
    r_hat = {
        name: float(split_gelman_rubin(each.double()))
        for name, each in scalars.items()
        if each.shape[1] >= 4 and each.double().std() > 0
    }
    worst = max(r_hat, key=r_hat.__getitem__, default=None)
    return f"R-hat is {r_hat[worst]:.2f} for {worst}" if worst and r_hat[worst] > _HIGHEST_R_HAT else None
