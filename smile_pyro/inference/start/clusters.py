"""The clusters at the start: how many to add to those that the data name, and where."""

from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.distributions.bessel import concentration_from_resultant
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.search import nearest
from smile_pyro.errors import InputError
from smile_pyro.inference.initial import complete
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.moves import regroup, settled
from smile_pyro.inference.optimize import maximize_sites
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.start.seeding import seed_centers, typical_size
from smile_pyro.inference.start.spectral import LEAST_FREEDOM
from smile_pyro.models.binding import added_clusters
from smile_pyro.models.prior import categories
from smile_pyro.models.sites import Values, log_density

_SPARE = 1.25  # moves can empty a cluster, but a new concept that has none must join an anchored one
_REGROUPINGS, _SHARE_STEPS = 8, 15


def with_clusters(posterior: Posterior, suggested: Values) -> Posterior:
    """Add the unanchored clusters, and give the mixture's sites and the labels their first values.

    A code's `novelty` is how likely it is to be in no anchored cluster, and the novel codes seed the new
    ones. Under a matcher all the unanchored codes do, since it is the matcher that says which of them are
    new.
    """
    model, prior = posterior.specification, posterior.prior
    if model.composite:
        novelty = _novelty_by_distance(posterior)
        wanted = prior.per_category(novelty) / _mean_sizes(posterior, novelty)
    elif model.learn_loadings:
        novelty, wanted = _novelty_by_bayes_factors(posterior)
    else:
        novelty = (
            (prior.remainder > 0).to(prior.remainder) if model.matcher else _novelty_by_distance(posterior)
        )
        wanted = _count_groups(posterior, novelty > 0.5)
    counts = added_clusters(model, posterior.data, wanted)
    added = dict(zip(categories(posterior.data.dataset), counts.tolist(), strict=True))
    model = model.replace(num_clusters=len(prior) + int(counts.sum()), new_clusters=added)
    return _seeded(replace(posterior, specification=model), counts, novelty, suggested)


def _seeded(posterior: Posterior, counts: Tensor, novelty: Tensor, suggested: Values) -> Posterior:
    model, points = posterior.specification, posterior.values["embeddings"]
    prior, learned = (
        posterior.prior.with_new_clusters(torch.repeat_interleave(counts)),
        model.learn_loadings or model.composite,
    )
    centers = seed_centers(points, prior, novelty, posterior.data.name_order, uneven=not learned)
    posterior = posterior.with_lists(prior.shortlisted(points, centers)).with_values({"centers": centers})
    if learned:
        posterior = posterior.with_values({"concentration": _observed_concentration(posterior)})
    posterior = complete(posterior, ["mixture"], suggested)
    if not posterior.mixture().centers.equal(centers):
        raise InputError(
            'The mixture must state its centres as a site named "centers". To tie them together, give that '
            "site a prior that depends on your other sites."
        )
    posterior = replace(posterior, label_logits=posterior.mixture().labels_given(points).logits)
    return posterior if model.composite else with_shares(posterior)


def with_shares(posterior: Posterior) -> Posterior:
    """Fit the sites of the labels' prior, such as the clusters' sizes, to the likeliest labels."""
    sites = posterior.free_sites(["mixture"])
    leaves = {name: posterior.values[name].detach().requires_grad_() for name in sites}
    if not leaves or not (term := log_density(posterior.trace(leaves, ["mixture"])["labels"])).requires_grad:
        return posterior
    slopes = torch.autograd.grad(term, list(leaves.values()), allow_unused=True)
    sites = {name: sites[name] for name, slope in zip(leaves, slopes, strict=True) if slope is not None}
    return maximize_sites(posterior, sites, ["mixture"], _SHARE_STEPS, 0.1)


def _observed_concentration(posterior: Posterior) -> Tensor:
    """The concentration of the vectors around the nearest centre that each may take."""
    pattern, vectors, centers = (
        posterior.prior.pattern,
        posterior.values["embeddings"],
        posterior.values["centers"],
    )
    freedom = max(len(vectors) - len(centers), 1) / len(vectors)
    spread = ((1 - pattern.row_max(pattern.dot(vectors, centers))).mean() / freedom).clamp(1e-4, 0.9)
    return concentration_from_resultant(1 - spread, vectors.shape[1])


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


def _novelty_by_bayes_factors(posterior: Posterior) -> tuple[Tensor, Tensor]:
    """Cluster the unanchored codes, then split and merge. Also returns each category's count."""
    prior, model = posterior.prior, posterior.specification
    if not prior.is_open or (model.num_clusters and not len(prior)):
        return prior.remainder, prior.per_category(prior.remainder)
    is_open = prior.remainder > 0
    counts = (2 * _count_groups(posterior, is_open)).ceil().long().minimum(prior.per_category(is_open.long()))
    sources_only = model.replace(weights=dict.fromkeys(posterior.likelihoods[1:], 0), priors={})
    trial = _seeded(replace(posterior, specification=sources_only), counts, prior.remainder, {})
    messages = Messages(trial)
    trial = settled(
        with_true_concentration(trial, messages.evidence), messages.evidence, messages.center_prior
    )
    for _ in range(_REGROUPINGS):
        if (regrouped := regroup(trial, messages.evidence, messages.center_prior)) is None:
            break
        trial = regrouped
    is_new = trial.likeliest >= len(prior)
    occupied = trial.prior.cluster_category[trial.likeliest[is_new].unique()]
    return is_new.to(prior.remainder), _SPARE * torch.bincount(occupied, minlength=prior.num_categories) + 1


def with_true_concentration(posterior: Posterior, evidence: Tensor) -> Posterior:
    """Take the sources' noise out of a concentration that was measured on point vectors."""
    if (
        observed := posterior.values.get("concentration")
    ) is None or "concentration" in posterior.specification.priors:
        return posterior
    variance = (1 / observed - 1 / evidence.norm(dim=1).median()).maximum(0.2 / observed)
    return posterior.with_values({"concentration": 1 / variance})


def _novelty_by_distance(posterior: Posterior) -> Tensor:
    """Near 1 for the unanchored codes furthest from every anchored centre, and near 0 for the others.

    As many count as far as the new clusters would hold at the mean size, or half if their number is open.
    """
    prior, points, count = (
        posterior.prior,
        posterior.values["embeddings"],
        posterior.specification.num_clusters,
    )
    anchors = (prior.anchor >= 0).nonzero()[:, 0]
    sums = points.new_zeros(prior.num_anchored, points.shape[1]).index_add(
        0, prior.anchor[anchors], points[anchors]
    )
    rows, centers = prior.remainder.nonzero()[:, 0], unit(sums if prior.concepts is None else prior.concepts)
    cosine = nearest(points[rows], centers, 1, prior.category[rows], prior.cluster_category[: len(centers)])[
        0
    ][:, 0]
    far = len(rows) / 2 if count is None else len(points) * (1 - len(prior) / count)
    novelty = (10 * (far - cosine.argsort(stable=True).argsort()) / max(len(rows), 1)).sigmoid()
    return prior.remainder * prior.remainder.index_copy(
        0, rows, novelty.where(cosine.isfinite(), 1).to(points)
    )


def _mean_sizes(posterior: Posterior, novelty: Tensor) -> Tensor:
    """By category, the size of a new cluster: that of the named ones or, with none, by the silhouette."""
    prior, points = posterior.prior, posterior.values["embeddings"]
    known, named = (
        prior.per_category(1 - novelty),
        torch.bincount(prior.cluster_category, minlength=prior.num_categories),
    )
    size = ((known + 2 * known[named > 0].sum() / max(len(prior), 1)) / (named + 2)).clamp(min=1)
    for category in (named == 0).nonzero()[:, 0] if posterior.specification.num_clusters is None else []:
        size[category] = typical_size(points[prior.category == category])
    for category in range(prior.num_categories) if prior.concepts is not None else []:
        size[category] = typical_size(points[(prior.category == category) & (novelty > 0.5)])
    return size
