"""What each likelihood says of a code's label directly, with the other codes' labels held.

Nothing is known of a likelihood but its sites. One with a term for each code is run once for each label that
is tried. One with a term for each pair is run on a set of codes that share no pair, and then on the next set,
unless it offers the hook `PairTerms`.
"""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor
from torch.distributions import Independent
from torch.nn.functional import pad

from smile_pyro.distributions import FactorLikelihood, shards
from smile_pyro.distributions.particles import particle_shape
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models import Observations
from smile_pyro.models.model import PAIRS
from smile_pyro.models.observations import CODES_PLATE
from smile_pyro.models.sites import Site, Values, component_of, has_density, log_terms

_TERMS_AT_ONCE = 2**17


@torch.no_grad()
def label_log_likelihoods(
    posterior: Posterior,
    tried: Pattern,
    values: Mapping[str, Tensor] | None = None,
    likelihoods: Collection[str] | None = None,
) -> Values:
    """The log-likelihood of each code's data if it were in each of some clusters.

    Parameters
    ----------
    tried : Pattern, shape (codes, clusters)
    values : dict of Tensor, optional
        In place of the posterior's own, and of its likeliest ``labels``.

    Returns
    -------
    dict of Tensor, shape (entries of `tried`,)
        By likelihood, leaving out those that do not read the labels. A code with one entry gets 0.
    """
    values = {"labels": posterior.likeliest} | posterior.values | dict(values or {})
    slot = torch.arange(len(tried), device=tried.rows.device) - tried.offsets[tried.rows]
    varied, found = tried.offsets.diff() > 1, {}
    if not varied.any():
        return {}
    # A row for each place on the lists: the label that every code tries there, or else its own.
    trials = values["labels"].repeat(int(slot.max()) + 1, 1).index_put((slot, tried.rows), tried.columns)
    for name in posterior.likelihoods if likelihoods is None else likelihoods:
        latent = posterior.latent(values)
        sites = [each for each in posterior.trace(values, [name], latent).values() if has_density(each)]
        if latent.labels_were_read:
            table = _by_running(posterior, values, name, sites, trials, varied)
            for site in (each for each in sites if "pair_terms" in each["infer"]):
                table += _by_hook(site, values["labels"], trials, varied)
            found[name] = (shards.mean(table) * varied)[slot, tried.rows]
    return found


def _by_hook(site: Site, labels: Tensor, trials: Tensor, varied: Tensor) -> Tensor:
    """A site's terms by its hook; shape (trials, codes)."""
    pairs, at_labels = site["infer"]["pair_terms"]
    weights = torch.ones_like(pairs.label) * site["scale"] * (True if site["mask"] is None else site["mask"])
    by_code, count = trials.T.contiguous(), len(trials)
    table = weights.new_zeros(by_code.shape)
    for own, other in ((pairs.first, pairs.second), (pairs.second, pairs.first)):
        # A pair's trials come one after another, and so find its other end's centre in the cache.
        for kept in varied[own].nonzero()[:, 0].split(max(_TERMS_AT_ONCE // count, 1)):
            tried = by_code[own[kept]].flatten()
            partners, observed = (
                each.repeat_interleave(count) for each in (labels[other[kept]], site["value"][kept])
            )
            ends = (tried, partners) if own is pairs.first else (partners, tried)
            table.index_add_(0, own[kept], weights[kept, None] * at_labels(*ends, observed).view(-1, count))
    return table.T


def _by_running(
    posterior: Posterior, values: Values, name: str, sites: list[Site], trials: Tensor, varied: Tensor
) -> Tensor:
    """The terms of the sites that have no hook; shape (trials, codes)."""
    table = posterior.data.tensor(0.0).repeat(trials.shape)
    plain = [site for site in sites if "pair_terms" not in site["infer"]]
    owners = {site["name"]: ends for site in plain if (ends := owners_of(site, posterior.data))}
    for moving in (
        _independent_sets([each for each in owners.values() if len(each) == 2], varied) if owners else ()
    ):
        for row, trial in zip(table, trials, strict=True):
            traced = posterior.trace(values | {"labels": trial.where(moving, values["labels"])}, [name])
            for site, ends in owners.items():
                terms = terms_by_owner(traced[site], ends)
                for codes in ends:
                    row.index_add_(0, codes, terms.where(moving[codes], 0).to(row))
    return table


def terms_by_owner(site: Site, ends: tuple[Tensor, ...]) -> Tensor:
    """The log density that belongs to each code, or each pair, of the site's `owners_of`."""
    terms = log_terms(_by_term(site))
    return terms if terms.shape == ends[0].shape else terms.reshape(-1, len(ends[0])).sum(0)


def _by_term(site: Site) -> Site:
    """The same site with a term for each row, if `to_event` has joined its rows into one event."""
    is_joined = isinstance(site["fn"], Independent) and not site["fn"].batch_shape
    return {**site, "fn": site["fn"].to_event(-1)} if is_joined else site


def owners_of(site: Site, data: Observations) -> tuple[Tensor, ...]:
    """The code, or the two codes, that each term of a site belongs to. Empty if that cannot be told."""
    codes = (torch.arange(data.num_codes, device=data.prior.anchor.device),)
    if any(frame.name == CODES_PLATE for frame in site["cond_indep_stack"]):
        return codes
    if "pair_terms" in site["infer"]:
        return (listed := site["infer"]["pair_terms"].pairs).first, listed.second
    if isinstance(site["fn"], FactorLikelihood) and site["fn"].codes is not None:
        return (site["fn"].codes,)
    site = _by_term(site)
    value, component = site["value"], component_of(site)
    shape = particle_shape(site["fn"].batch_shape, value.shape[: value.dim() - site["fn"].event_dim])
    pairs = {name: (getattr(data, name).first, getattr(data, name).second) for name in PAIRS}
    rows = [(each.rows,) for name, each in data.sources.items() if site["name"].endswith(f"/{name}")]
    options = [pairs[component], codes] if component in PAIRS else [*rows, codes, *pairs.values()]
    return next((ends for ends in options if shape[-1:] == (len(ends[0]),)), ())


def _independent_sets(pairs: list[tuple[Tensor, ...]], varied: Tensor) -> list[Tensor]:
    """Masks that share out the `varied` codes, so that no pair has both its codes in one."""
    if not pairs:
        return [varied]
    first, second = (torch.cat(shards.gather(torch.cat(ends))) for ends in zip(*pairs, strict=True))
    # Each set takes every waiting code that comes before all its waiting partners, until none can join.
    place = torch.randperm(len(varied), generator=torch.Generator().manual_seed(0)).to(first)
    later = torch.where(place[first] > place[second], first, second)
    sets, left = [], varied
    while left.any():
        chosen, waiting = torch.zeros_like(left), left
        while waiting.any():
            chosen = chosen | waiting.index_fill(0, later[waiting[first] & waiting[second]], False)
            waiting = (waiting & ~chosen).index_fill(
                0, torch.cat([first[chosen[second]], second[chosen[first]]]), False
            )
        sets.append(chosen)
        left = left & ~chosen
    return sets


@torch.no_grad()
def unread_sites(posterior: Posterior) -> list[str]:
    """The sites that depend on the labels, and whose terms belong to no particular code."""
    other, found = {"labels": pad(posterior.likeliest[1:], (0, 1), value=len(posterior.prior) - 1)}, []
    for name in posterior.likelihoods:
        latent = posterior.latent(posterior.values)
        sites = posterior.trace(None, [name], latent)
        for key, site in (posterior.trace(other, [name]) if latent.labels_were_read else {}).items():
            is_read = not has_density(site) or owners_of(site, posterior.data)
            if not is_read and not log_terms(site).equal(log_terms(sites[key])):
                found.append(key)
    return found
