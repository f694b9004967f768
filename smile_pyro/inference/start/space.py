"""The first vectors and loadings, before there are clusters.

Where the data follow the factor model, these are only a start. On real embeddings, the widest variation is
not what separates concepts. There the loadings are held at the directions that best separate the anchored
clusters, and the noise at the anchors' scatter within them.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.distributions import FactorLikelihood
from smile_pyro.distributions.conjugate import unit
from smile_pyro.inference.directions import source_directions
from smile_pyro.inference.initial import complete
from smile_pyro.inference.optimize import ON_THE_SPHERE, maximize_sites
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.start import spectral
from smile_pyro.inference.start.eigenvalues import ROWS_PER_AXIS
from smile_pyro.inference.start.folds import Folds
from smile_pyro.inference.start.moments import Moments
from smile_pyro.models import Observations, SmileModel
from smile_pyro.models.model import PAIRS
from smile_pyro.models.observations import Defaults
from smile_pyro.models.sites import Values, is_likelihood

_STEPS, _ALTERNATIONS = 60, 3
_PLENTIFUL = 3  # pairs per code and dimension, from which on pairs can fix the frame of point vectors


def first_space(model: SmileModel, data: Observations, folds: Folds, tolerance: float) -> Posterior:
    """Embed the codes. `data` are centred as the model says; those of `folds` may not be."""
    assert model.rank is not None
    data, learned = replace(data, rank=model.rank), bool(model.learn_loadings or model.composite)
    moments = folds.moments if data.sources is folds.data.sources else Moments(data, data.rank)
    spectrum = moments.spectrum(_noise(model, moments))
    values, covariance = spectral.start(
        data, spectrum, learned, spectral.has_scatter(data) and not model.composite
    )
    defaults = Defaults(
        noise="per_source" if learned and not model.composite else "correlated",
        noise_covariance=covariance,
        cluster_effects=not model.composite,
        direct=not learned,
    )
    if learned:  # the paper's estimator has its own step 1 to refine them
        vectors = values["embeddings"] if model.composite else _by_least_squares(data, values["embeddings"])
        values |= _balanced(data, vectors)
        data.free_memory()  # the noise is then per source, unless the user asks otherwise
    values["loading_scale"] = data.tensor(0.0).repeat(data.rank, data.rank)
    posterior = Posterior(
        model, replace(data, defaults=defaults), "composite" if model.composite else "map", values
    )
    if model.composite:
        posterior = _for_the_paper(posterior)
    elif not learned:
        # The data fix only the sum of the noise and the vectors' scatter, so each gets half.
        posterior = posterior.with_values({"concentration": 2 * spectrum.signal(data.rank)})
        held = {"concentration", "loading_scale", *_loadings(values)} - set(model.priors)
        posterior = replace(posterior, held=frozenset(held))
    else:
        posterior = _with_short_sources_held(posterior)
    posterior = feature_level_start(posterior, tolerance)
    directions = posterior.values["embeddings"] if learned else source_directions(posterior)
    return replace(posterior.with_values({"embeddings": directions}), directions=directions)


def feature_level_start(posterior: Posterior, tolerance: float) -> Posterior:
    """Step 1 of the paper's Algorithm 1: fit the sources and the related pairs alone, with no clusters.

    With few pairs, point vectors would overfit. They then stay at the spectral estimate with the loadings.
    """
    model = posterior.specification
    moving = model.learn_loadings and (model.composite or has_plenty_of_pairs(posterior, ["related"]))
    components = [
        name for name in posterior.likelihoods if name == "sources" or (moving and name == "related")
    ]
    posterior = complete(posterior, components)
    # A free R would take up any shear of the space. Held at slope * I, it straightens the start.
    kept = {"loading_scale", *(["related_deviation"] if moving else _loadings(posterior.values))}
    sites = {name: site for name, site in posterior.free_sites(components).items() if name not in kept}
    sites = ({"embeddings": ON_THE_SPHERE} if moving else {}) | sites
    return maximize_sites(posterior, sites, components, _STEPS, posterior.nats(tolerance) / 10)


def has_plenty_of_pairs(posterior: Posterior, kinds: Sequence[str] = PAIRS) -> bool:
    """Whether there are so many pairs that the vectors cannot fit just any coefficients."""
    pairs = sum(getattr(posterior.data, name).count for name in kinds if name in posterior.likelihoods)
    return pairs >= _PLENTIFUL * posterior.data.num_codes * posterior.data.rank


def directions_without(posterior: Posterior, folds: Folds, fold: int) -> Tensor | None:
    """The directions in a space that was estimated without a fold. None if the anchors had no part in it."""
    model, data = posterior.specification, posterior.data
    if model.learn_loadings or model.composite or model.shrinkage == 1 or not spectral.has_scatter(data):
        return None
    spectrum = folds.spectrum(fold, model.shrinkage or 1.0)
    loadings = {f"loadings/{name}": spectrum.loadings(data.rank)[span] for name, span in data.spans.items()}
    defaults = data.defaults._replace(noise_covariance=spectrum.split_noise(data.rank))
    return source_directions(posterior.with_values(loadings).with_data(defaults=defaults))


def _with_short_sources_held(posterior: Posterior) -> Posterior:
    """Hold the noise of a source with no more rows than the rank at the scale of its entries.

    Learned loadings could fit those rows exactly. If no source has ample rows, the rank itself is at fault.
    """
    sources, rank = posterior.data.sources, posterior.data.rank
    short = {f"noise/{name}": each.scale for name, each in sources.items() if each.count <= rank}
    if not short or max(each.count for each in sources.values()) < ROWS_PER_AXIS * rank:
        return posterior
    stated = complete(posterior, ["sources"]).free_sites(["sources"]).keys()
    held = (short.keys() & stated) - posterior.specification.priors.keys()
    return replace(posterior.with_values({name: short[name] for name in held}), held=frozenset(held))


def _loadings(values: Values) -> list[str]:
    return [name for name in values if name.startswith("loadings/")]


def _noise(model: SmileModel, moments: Moments) -> Tensor:
    """The covariance against which the sources' variation is measured."""
    data = moments.data
    if model.composite:
        sums = [data.block(moments.total, [name]).trace() for name in data.sources]
        return data.isotropic([torch.stack(sums).sum() / len(moments.total)] * len(sums))
    return spectral.noise_covariance(
        data, spectral.within_covariance(data, data.prior.anchor), model.shrinkage or 1.0
    )


def _by_least_squares(data: Observations, vectors: Tensor) -> Tensor:
    """Regress the loadings on the vectors, and the vectors on the loadings, a few times in turn.

    A spectral vector depends on which sources hold its code, so one concept would look like several.
    """
    for _ in range(_ALTERNATIONS):
        loadings, variances = spectral.residual_variances(data, vectors)
        vectors = spectral.directions(data, torch.cat(list(loadings.values())), data.isotropic(variances))
    return vectors


def _balanced(data: Observations, vectors: Tensor) -> Values:
    """Even out the spread of the spectral vectors, and regress the loadings on them.

    The sources cannot tell a long axis of the loadings from a long axis of the vectors, so each gets half.
    """
    variances, axes = torch.linalg.eigh((vectors.T @ vectors).double())
    vectors = unit(vectors @ (axes * variances.clamp(min=1e-4 * float(variances[-1])) ** -0.25).to(vectors))
    loadings = spectral.residual_variances(data, vectors)[0]
    return {"embeddings": vectors} | {f"loadings/{name}": each for name, each in loadings.items()}


def _for_the_paper(posterior: Posterior) -> Posterior:
    """Give the pairs the weights of a joint likelihood, and hold what the paper's loss does not estimate."""
    model, data, values = posterior.specification, posterior.data, posterior.values
    nat = 2 * float(values["noise"]) ** 2 / sum(each.count * each.width for each in data.sources.values())
    weights = {"sources": 1.0, "similar": nat * data.similar.count, "related": nat * data.related.count}
    posterior = replace(
        posterior, specification=model.replace(weights=weights | dict(model.weights)), unit=nat
    )
    held = {"loading_scale", *(["related_deviation"] if model.learn_loadings else _loadings(values))}
    posterior = complete(posterior, ["sources"])
    with torch.no_grad():
        sites = [site for site in posterior.trace(components=["sources"]).values() if is_likelihood(site)]
    if all(isinstance(site["fn"], FactorLikelihood) for site in sites):  # sigma cancels in the squared loss
        held |= {name for name in values if name.startswith("noise")}
    return replace(posterior, held=frozenset(held))
