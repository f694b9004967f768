"""The Pyro guide of a fit: the mean-field family, or a point mass."""

from contextlib import ExitStack
from functools import cached_property

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from smile_pyro.distributions import VonMisesFisher
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.mixture import SparseCategorical
from smile_pyro.inference.coordinates import transform_of
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sites import Site, Values, is_latent


class Guide:
    """A guide that takes no arguments and uses no global parameters.

    After a mean-field fit it is ``q(theta) prod_k q(mu_k) prod_i q(z_i) q(V_i | z_i, mu, theta)``, the family
    whose ELBO the fit raised. After any other fit, each factor is a point mass.
    """

    def __init__(self, posterior: Posterior, reported: Posterior | None = None) -> None:
        self.posterior, self._reported = posterior, reported or posterior

    def draw_shared(self, count: int) -> Values:
        """Draw every site but the labels and the vectors, with the spread that the result reports."""
        return draw_shared(self._reported, self._sites, count)

    def __call__(self) -> Values:
        """State every latent site that is not held, and return the values."""
        values: Values = {}
        plates: dict[str, pyro.plate] = {}
        for name, site in self._sites.items():
            factor = self._factor(site, values) if self.posterior.method == "meanfield" else self._point(site)
            with ExitStack() as stack:
                for frame in (each for each in site["cond_indep_stack"] if each.vectorized):
                    if frame.name not in plates:
                        plates[frame.name] = pyro.plate(frame.name, frame.size, dim=frame.dim)
                    stack.enter_context(plates[frame.name])
                values[name] = pyro.sample(name, factor)
        return {name: value.clone() for name, value in values.items()}  # an optimiser may start from them

    def _factor(self, site: Site, drawn: Values) -> dist.TorchDistribution:
        posterior, name, depth = self.posterior, site["name"], site["fn"].event_dim
        if name == "labels":
            return _FittedLabels(posterior.prior.pattern, posterior.label_logits)  # type: ignore[arg-type]
        if name == "embeddings":
            prior = posterior.mixture(drawn).given(drawn["labels"])
            natural = (
                posterior.evidence + posterior.power("mixture") * prior.concentration[..., None] * prior.loc
            )
            return VonMisesFisher(unit(natural), natural.norm(dim=-1))
        if not has_scale(posterior, site):
            return self._point(site)
        value, scale, transform = posterior.values[name], posterior.scales[name], transform_of(site)
        if transform is None:
            return VonMisesFisher(value, scale**-2).to_event(depth - 1)
        normal = dist.Normal(transform.inv(value), scale).to_event(scale.dim() - value.dim() + depth)
        return dist.TransformedDistribution(normal, [transform])

    def _point(self, site: Site) -> dist.TorchDistribution:
        return dist.Delta(site["value"], event_dim=site["fn"].event_dim)

    @cached_property
    def _sites(self) -> dict[str, Site]:
        with isolated(0), torch.no_grad():
            sites = self.posterior.trace()
        free = {name: site for name, site in sites.items() if name not in self.posterior.held}
        return {name: site for name, site in free.items() if site["type"] == "sample" and is_latent(site)}


class _FittedLabels(SparseCategorical):
    """Labels with constant probabilities. No gradient is lost, so every ELBO may take them as pathwise."""

    has_rsample = True
    rsample = SparseCategorical.sample


def has_scale(posterior: Posterior, site: Site) -> bool:
    """Whether the posterior has a spread for a site. After `assign`, a site may have another shape."""
    if (scale := posterior.scales.get(site["name"])) is None:
        return False
    transform, value = transform_of(site), site["value"]
    return scale.shape == (value.shape[:-1] if transform is None else transform.inverse_shape(value.shape))


def draw_shared(posterior: Posterior, sites: dict[str, Site], count: int) -> Values:
    """Draw those of some sites that have a spread, with their correlations; shapes (count, ...)."""
    width = max([0, *(rows.shape[1] for rows in posterior.correlations.values())])
    common, drawn = torch.randn(count, width).to(posterior.values["centers"]), {}
    for name, site in ((name, site) for name, site in sites.items() if has_scale(posterior, site)):
        value, scale, transform = posterior.values[name], posterior.scales[name], transform_of(site)
        if transform is None:
            drawn[name] = VonMisesFisher(value, scale**-2).sample((count,))
            continue
        rows = posterior.correlations.get(name)
        noise = scale.new_empty(count, scale.numel()).normal_() if rows is None else common @ rows.T
        drawn[name] = transform(transform.inv(value) + scale * noise.view(count, *scale.shape))
    return drawn


def vectors_given(
    posterior: Posterior, labels: Tensor, rows: Tensor | slice = slice(None), centers: Tensor | None = None
) -> VonMisesFisher:
    """The posterior of the vectors at `rows`, given their labels. Without `centers`, their spread is added.

    The uncertainty of the concentration and of the loadings enters as each vector's `extra_variance`.
    """
    assert posterior.evidence is not None
    pull = (posterior.power("mixture") * posterior.values["cluster_concentration"]).expand(
        len(posterior.prior)
    )[labels]
    table = posterior.values["centers"] if centers is None else centers
    chosen = table.expand(*labels.shape[:-1], -1, -1).take_along_dim(labels[..., None], -2)
    natural = posterior.evidence[rows] + pull[..., None] * chosen
    length = natural.norm(dim=-1)
    if centers is None:
        length = length / (
            1 + pull.square() / (length * posterior.center_concentration[labels]).clamp(min=1e-12)
        )
    if posterior.extra_variance is not None:
        length = length / (1 + length * posterior.extra_variance[rows])
    return VonMisesFisher(unit(natural), length)
