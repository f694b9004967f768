"""The steps of the start, in order."""

from collections.abc import Callable
from dataclasses import replace

from smile_pyro.inference.initial import complete
from smile_pyro.inference.posterior import Posterior, as_joint
from smile_pyro.inference.start.clusters import with_clusters
from smile_pyro.inference.start.concepts import with_concepts
from smile_pyro.inference.start.earlier import suggestions
from smile_pyro.inference.start.likelihoods import with_likelihoods
from smile_pyro.inference.start.settling import settle
from smile_pyro.inference.variational.rounds import first_guide


def first_posterior(
    space: Posterior,
    method: str,
    earlier: Posterior | None,
    seed: int,
    tolerance: float,
    announce: Callable[[str], None],
) -> Posterior:
    """From the vectors of `first_space` to the state in which the rounds of `method` begin."""
    suggested = {} if earlier is None else suggestions(earlier)
    announce("seeding the clusters")
    posterior = with_clusters(with_concepts(space), suggested, for_posterior=method == "meanfield")
    announce("fitting the likelihoods")
    posterior = complete(with_likelihoods(posterior, suggested, earlier, tolerance), suggested=suggested)
    if posterior.method == "composite":
        posterior = replace(settle(posterior, tolerance), held=posterior.held - {"related_deviation"})
        if method == "composite":
            return posterior
        posterior = replace(posterior, held=posterior.held - {"loading_scale"})
    return first_guide(as_joint(posterior, method), seed)
