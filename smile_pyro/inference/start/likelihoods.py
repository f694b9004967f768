"""The first values of the likelihoods' own sites, and the prior scale of the pairs' matrices."""

from dataclasses import replace

import torch

from smile_pyro.distributions import shards
from smile_pyro.inference.initial import complete
from smile_pyro.inference.optimize import maximize_sites
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.start.space import has_plenty_of_pairs
from smile_pyro.models import Pairs
from smile_pyro.models.model import PAIRS
from smile_pyro.models.sites import Values, is_likelihood, log_density

_SCALES = (0.0, 1.5, 4.0, 10.0)
_STEPS, _TRIAL_STEPS = 40, 25
_LEAST_GAIN = 1e-4  # nats per observation and step
_LEAST_PAIRS, _ENOUGH_PAIRS, _MOST_PAIRS, _HELD_SHARE = 50, 200, 200_000, 0.15


def with_likelihoods(
    posterior: Posterior, suggested: Values, earlier: Posterior | None, tolerance: float
) -> Posterior:
    """Fit the sites of every likelihood but the sources', at the first vectors, centres and labels.

    A held space has a high rank for the number of pairs, and its vectors could fit any matrix. There the
    pairs' sites are fitted where the sources alone point and, unless pairs are plentiful, then held.
    """
    model, data = posterior.specification, posterior.data
    is_held = not (model.learn_loadings or model.composite)
    for name in posterior.likelihoods[1:]:
        if earlier is not None and name in PAIRS and name in earlier.likelihoods:
            posterior = _with_scale(posterior, name, getattr(earlier.data.defaults, f"{name}_scale"))
        posterior = complete(posterior, [name], suggested)
        if is_held and name == "similar":
            posterior = posterior.with_data(similar=_between_anchors(posterior))
        if is_held and name in PAIRS and (earlier is None or name not in earlier.likelihoods):
            posterior = _with_best_scale(posterior, name, tolerance)
        posterior = _fitted(posterior, name, _STEPS, tolerance).with_data(similar=data.similar)
    if not is_held or has_plenty_of_pairs(posterior):
        return posterior
    return replace(
        posterior, held=posterior.held | (posterior.free_sites(PAIRS).keys() - model.priors.keys())
    )


def _fitted(posterior: Posterior, name: str, steps: int, tolerance: float) -> Posterior:
    count = getattr(posterior.data, name).count if name in PAIRS else posterior.data.num_codes
    components = ["mixture", name] if posterior.method == "composite" else [name]
    gain = max(_LEAST_GAIN, tolerance / 10) * count * posterior.unit
    return maximize_sites(posterior, posterior.free_sites([name]), components, steps, gain)


def _between_anchors(posterior: Posterior) -> Pairs:
    """The similar pairs of two anchors, if there are enough. Other codes' first labels are too often wrong.

    A component without the hook `PairTerms` may hold tables of its own for the pairs, and gets them all.
    """
    pairs, anchored = posterior.data.similar, posterior.prior.anchor >= 0
    with torch.no_grad():
        sites = [site for site in posterior.trace(components=["similar"]).values() if is_likelihood(site)]
    known = pairs.subset(anchored[pairs.first] & anchored[pairs.second])
    usable = _ENOUGH_PAIRS <= known.count < pairs.count and all(
        "pair_terms" in site["infer"] for site in sites
    )
    return known if usable else pairs


def _with_scale(posterior: Posterior, name: str, scale: float) -> Posterior:
    defaults = posterior.data.defaults._replace(**{f"{name}_scale": scale})  # type: ignore[arg-type]
    zeros = {f"{name}_deviation": posterior.data.tensor(0.0).repeat(posterior.data.rank, posterior.data.rank)}
    return complete(posterior.with_data(defaults=defaults), [name], zeros)


def _with_best_scale(posterior: Posterior, name: str, tolerance: float) -> Posterior:
    """Raise the scale for as long as that predicts the pairs of held-out clusters better.

    Whole clusters are held out, because a pair whose two clusters were seen together is too easy.
    """
    data, best = posterior.data, _with_scale(posterior, name, 0.0)
    if best.free_sites([name]).keys() == _with_scale(posterior, name, 1.0).free_sites([name]).keys():
        return posterior  # the component has a scale of its own, or none
    pairs: Pairs = getattr(data, name)
    generator = torch.Generator().manual_seed(0)
    hidden = (torch.rand(len(posterior.prior), generator=generator) < _HELD_SHARE).to(pairs.first.device)
    held_out = hidden[posterior.likeliest[pairs.first]] | hidden[posterior.likeliest[pairs.second]]
    chance = data.by_name(data.tensor(torch.rand(data.num_codes, generator=generator)))
    used = (chance[pairs.first] + chance[pairs.second]) % 1 * pairs.count < _MOST_PAIRS
    training, test = pairs.subset(used & ~held_out), pairs.subset(used & held_out)
    if min(training.count, test.count) < _LEAST_PAIRS or not all(shards.gather(len(training) * len(test))):
        return best
    trial, highest = best.with_data(**{name: training}), -torch.inf
    for scale in _SCALES:
        trial = _fitted(_with_scale(trial, name, scale), name, _TRIAL_STEPS, tolerance)
        with torch.no_grad():
            score = float(shards.mean(log_density(trial.with_data(**{name: test}).trace(None, [name])[name])))
        if score < highest + 1:
            break
        best, highest = trial, score
    return best.with_data(**{name: pairs})
