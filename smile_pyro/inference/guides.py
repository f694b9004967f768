"""The Pyro guide of an estimate: Delta, or mean-field if the estimate has a spread."""

from contextlib import ExitStack
from functools import cached_property

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from smile_pyro.distributions import VonMisesFisher
from smile_pyro.distributions.mixture import SparseCategorical
from smile_pyro.distributions.particles import without_plate
from smile_pyro.inference.density import transform_of, unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.models.bound import Site, Values, is_latent


class _FittedLabels(SparseCategorical):
    """Labels with constant probabilities. No gradient is lost, so every ELBO may take them as pathwise."""

    has_rsample = True
    rsample = SparseCategorical.sample


class Guide:
    """A guide that takes no arguments and uses no global parameters.

    The mean-field form is ``q(scalars) prod_k q(mu_k) prod_i q(z_i) q(V_i | z_i, mu)``. Sites with more than
    one element, such as the loadings and R's deviation, stay point estimates.
    """

    def __init__(self, estimate: Estimate) -> None:
        self.estimate = estimate

    @cached_property
    def _sites(self) -> dict[str, Site]:
        sites = {name: site for name, site in self.estimate.sites().items() if name not in self.estimate.held}
        return {name: site for name, site in sites.items() if site["type"] == "sample" and is_latent(site)}

    def __call__(self) -> Values:
        """State every latent site that is not held, and return the values."""
        estimate, values, plates = self.estimate, {}, {}
        for name, site in self._sites.items():
            with ExitStack() as stack:
                for frame in site["cond_indep_stack"]:
                    if frame.vectorized:
                        if frame.name not in plates:
                            plates[frame.name] = pyro.plate(frame.name, frame.size, dim=frame.dim)
                        stack.enter_context(plates[frame.name])
                if name == "embeddings" and estimate.spread is not None:
                    assert estimate.label_logits is not None
                    labels = _FittedLabels(estimate.prior.pattern, estimate.label_logits)
                    values["labels"] = pyro.sample("labels", labels)
                    centers = without_plate(values["centers"], 2)
                    values[name] = pyro.sample(name, self.vectors_given(values["labels"], centers=centers))
                else:
                    values[name] = pyro.sample(name, self._factor(name, site))
        return {name: value.clone() for name, value in values.items()}  # an optimiser may start from them

    def _factor(self, name: str, site: Site) -> dist.TorchDistribution:
        value, spread, depth = self.estimate.values[name], self.estimate.spread, site["fn"].event_dim
        if spread is not None and name == "centers":
            return VonMisesFisher(value, spread.center_concentration).to_event(depth - 1)
        if spread is not None and name in spread.scales and (transform := transform_of(site)) is not None:
            normal = dist.Normal(transform.inv(value), spread.scales[name])
            return dist.TransformedDistribution(normal, [transform]).to_event(depth)
        return dist.Delta(value, event_dim=depth)

    @cached_property
    def _pull(self) -> Tensor:
        """The concentration with which each cluster draws its members."""
        concentration = self._sites["embeddings"]["fn"].concentration
        return (self.estimate.model.weight("mixture") * concentration).expand(len(self.estimate.prior))

    def vectors_given(
        self, labels: Tensor, rows: Tensor | slice = slice(None), centers: Tensor | None = None
    ) -> VonMisesFisher:
        """``q(V | z, mu)`` of the codes at `rows`. Without `centers`, their spread adds to a vector's."""
        spread, pull = self.estimate.spread, self._pull[labels]
        assert spread is not None
        table = self.estimate.values["centers"] if centers is None else centers
        chosen = table.expand(*labels.shape[:-1], -1, -1).take_along_dim(labels[..., None], -2)
        natural = spread.evidence[rows] + pull[..., None] * chosen
        length = natural.norm(dim=-1)
        if centers is None:
            length = length / (
                1 + pull.square() / (length * spread.center_concentration[labels]).clamp(min=1e-12)
            )
        return VonMisesFisher(unit(natural), length)

    def losses(self) -> dict[str, float]:
        """Minus the ELBO from one draw, by component, with the guide's log density as ``entropy``."""
        with torch.no_grad(), poutine.block():
            trace = poutine.trace(self).get_trace()
        drawn = self.estimate.values | dict(trace.nodes["_RETURN"]["value"] or {})
        losses = {name: -value for name, value in self.estimate.model.log_densities(drawn).items()}
        return losses | {"entropy": float(trace.log_prob_sum())}
