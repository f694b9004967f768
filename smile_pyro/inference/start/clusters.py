"""The clusters at the start: how many to add to those that the data name, and where."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.distributions.bessel import concentration_from_resultant
from smile_pyro.distributions.conjugate import unit
from smile_pyro.errors import InputError
from smile_pyro.inference.coordinates import Coordinates, can_spread, transforms_of
from smile_pyro.inference.density import Density
from smile_pyro.inference.initial import complete
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.optimize import maximize, measure_scales
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.start.facilities import relocated
from smile_pyro.inference.start.novelty import novelty_by_bayes_factors, novelty_by_distance
from smile_pyro.inference.start.seeding import seed_centers, typical_size
from smile_pyro.inference.start.spectral import LEAST_FREEDOM
from smile_pyro.models.binding import added_clusters
from smile_pyro.models.prior import categories
from smile_pyro.models.sites import Values, log_density

# Moves can empty a cluster, but a new concept that has none must join another.
_ROOM, _LEAST_SPARE = 1.2, 8
_SHARE_STEPS = 15


def with_clusters(posterior: Posterior, suggested: Values, for_posterior: bool) -> Posterior:
    """Add the unanchored clusters, and give the mixture's sites and the labels their first values.

    The codes that look new seed them. Under a matcher all the unanchored codes do, since it is the matcher
    that says which of them are new.

    In a crowded space a new concept lies near a known one, and does not look new. So with learned loadings,
    an open number of clusters has spare ones for the new codes that may have been missed. A point
    estimate seeds them too. With `for_posterior` they start empty, under a sparse prior, and there is room
    for at least twice as many clusters as look new.
    """
    model, prior, concentration, missed = posterior.specification, posterior.prior, None, 0.0
    if model.composite:
        novelty = novelty_by_distance(posterior)
    elif model.learn_loadings and prior.num_anchored:
        novelty, concentration, missed = novelty_by_bayes_factors(posterior)
    elif model.learn_loadings:
        novelty = prior.remainder
    else:
        novelty = (
            (prior.remainder > 0).to(prior.remainder) if model.matcher else novelty_by_distance(posterior)
        )
    if model.composite or model.learn_loadings:
        sizes = _mean_sizes(posterior, novelty)
        wanted = prior.per_category(novelty) / sizes
    else:
        wanted = _count_groups(posterior, novelty > 0.5)
    seeded = counts = added_clusters(model, posterior.data, wanted)
    is_open = model.num_clusters is None and model.new_clusters is None
    if model.learn_loadings and not model.composite and is_open:
        room = _ROOM * prior.per_category(novelty.lerp(prior.remainder, missed)) / sizes
        room = room.maximum(2 * wanted + _LEAST_SPARE) if for_posterior else room
        counts = added_clusters(model, posterior.data, room.minimum(prior.per_category(prior.remainder)))
        counts = counts.maximum(seeded)
        seeded = seeded if for_posterior else counts
    if model.learn_loadings and not model.composite and for_posterior:
        kind = "sparse" if is_open else "hierarchical"
        posterior = posterior.with_data(defaults=posterior.data.defaults._replace(sizes=kind))
    added = dict(zip(categories(posterior.data.dataset), counts.tolist(), strict=True))
    model = model.replace(num_clusters=len(prior) + int(counts.sum()), new_clusters=added)
    posterior = _seeded(replace(posterior, specification=model), seeded, counts - seeded, novelty)
    if concentration is not None:
        posterior = posterior.with_values({"concentration": concentration})
    return _with_labels(posterior, suggested)


def _seeded(posterior: Posterior, counts: Tensor, empty: Tensor, novelty: Tensor) -> Posterior:
    """Add `counts` clusters to each category where its new codes lie, and some `empty` ones anywhere."""
    model, points = posterior.specification, posterior.values["embeddings"]
    learned = model.learn_loadings or model.composite
    prior = posterior.prior.with_new_clusters(torch.repeat_interleave(counts))
    centers = seed_centers(points, prior, novelty, posterior.data.name_order, uneven=not learned)
    if model.learn_loadings and not model.composite:
        centers = relocated(centers, points, prior, posterior.data.name_order)
    anywhere = torch.randn(int(empty.sum()), points.shape[1], generator=torch.Generator().manual_seed(0))
    prior = prior.with_new_clusters(torch.repeat_interleave(empty))
    centers = torch.cat([centers, unit(anywhere.to(points))])
    posterior = posterior.with_lists(prior.shortlisted(points, centers)).with_values({"centers": centers})
    if not learned:
        return posterior
    observed = _observed_concentration(posterior, len(prior) - len(anywhere))
    if not model.composite:  # take the sources' noise out of it
        strength = Messages(posterior, coupled=False, only=["sources"]).evidence.norm(dim=1).median()
        observed = 1 / (1 / observed - 1 / strength).maximum(0.2 / observed)
    return posterior.with_values({"concentration": observed})


def _with_labels(posterior: Posterior, suggested: Values) -> Posterior:
    centers, posterior = posterior.values["centers"], complete(posterior, ["mixture"], suggested)
    mixture = posterior.mixture()
    if not mixture.centers.equal(centers):
        raise InputError(
            'The mixture must state its centres as a site named "centers". To tie them together, give that '
            "site a prior that depends on your other sites."
        )
    posterior = replace(posterior, label_logits=mixture.labels_given(posterior.values["embeddings"]).logits)
    return posterior if posterior.specification.composite else with_shares(posterior)


def with_shares(posterior: Posterior) -> Posterior:
    """Fit the sites of the labels' prior, such as the clusters' sizes, to the likeliest labels.

    They go to the mode on their unconstrained scale, which a sparse prior has too.
    """
    sites = posterior.free_sites(["mixture"])
    leaves = {name: posterior.values[name].detach().requires_grad_() for name in sites}
    if not leaves or not (term := log_density(posterior.trace(leaves, ["mixture"])["labels"])).requires_grad:
        return posterior
    slopes = torch.autograd.grad(term, list(leaves.values()), allow_unused=True)
    sites = {name: sites[name] for name, slope in zip(leaves, slopes, strict=True) if slope is not None}
    density, transforms = Density(posterior, ["mixture"]), transforms_of(sites)

    def objective(values: Mapping[str, Tensor]) -> Tensor:
        maps = ((transforms[name], each) for name, each in values.items() if can_spread(sites[name]))
        return density(values) + sum(to.log_abs_det_jacobian(to.inv(x), x).sum() for to, x in maps if to)

    coordinates = Coordinates(
        posterior.values, transforms, measure_scales(lambda _: objective, posterior, sites)
    )
    return posterior.with_values(maximize(objective, coordinates, _SHARE_STEPS, 0.1))


def _observed_concentration(posterior: Posterior, fitted: int) -> Tensor:
    """The concentration of the vectors around the nearest centre, of which so many were `fitted` to them."""
    pattern, vectors = posterior.prior.pattern, posterior.values["embeddings"]
    cosines = pattern.row_max(pattern.dot(vectors, posterior.values["centers"]))
    freedom = max(len(vectors) - fitted, 1) / len(vectors)
    return concentration_from_resultant(
        1 - ((1 - cosines).mean() / freedom).clamp(1e-4, 0.9), vectors.shape[1]
    )


def _count_groups(posterior: Posterior, members: Tensor) -> Tensor:
    """By category, how many groups some codes form: by the anchored clusters' size, or the silhouette."""
    prior, points, by_name = (
        posterior.prior,
        posterior.values["embeddings"],
        posterior.data.name_order.argsort(),
    )
    counts = prior.per_category(members.to(points))
    if prior.concepts is None and (prior.anchor_counts - 1).relu().sum() >= LEAST_FREEDOM:
        anchors, clusters = prior.sides(prior.anchor_counts)[0], prior.anchored_per_category
        return counts * (clusters + 2) / (anchors + 2 * anchors.sum() / clusters.sum())
    for category in counts.nonzero()[:, 0]:
        counts[category] /= typical_size(points[by_name[(members & (prior.category == category))[by_name]]])
    return counts


def _mean_sizes(posterior: Posterior, novelty: Tensor) -> Tensor:
    """By category, the size of a new cluster: that of the named ones or, with none, by the silhouette."""
    prior, points, by_name = (
        posterior.prior,
        posterior.values["embeddings"],
        posterior.data.name_order.argsort(),
    )
    known, named = (
        prior.per_category(1 - novelty),
        torch.bincount(prior.cluster_category, minlength=prior.num_categories),
    )
    size = ((known + 2 * known[named > 0].sum() / max(len(prior), 1)) / (named + 2)).clamp(min=1)
    for category in (named == 0).nonzero()[:, 0] if posterior.specification.num_clusters is None else []:
        size[category] = typical_size(points[by_name[prior.category[by_name] == category]])
    for category in range(prior.num_categories) if prior.concepts is not None else []:
        size[category] = typical_size(points[(prior.category == category) & (novelty > 0.5)])
    return size
