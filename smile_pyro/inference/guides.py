"""The Pyro guide of an estimate: Delta, or mean-field if the estimate has a spread."""

from contextlib import ExitStack
from functools import cached_property

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import ReshapeTransform

from smile_pyro.distributions import VonMisesFisher
from smile_pyro.distributions.mixture import SparseCategorical
from smile_pyro.distributions.particles import without_plate
from smile_pyro.inference.density import unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.spread.layout import bijection
from smile_pyro.models.joint.bound import Site, Values, is_latent


class _FittedLabels(SparseCategorical):
    """Labels with constant probabilities. No gradient is lost, so every ELBO may take them as pathwise."""

    has_rsample = True
    rsample = SparseCategorical.sample


class Guide:
    """A guide that takes no arguments and uses no global parameters.

    The mean-field form is ``q(theta) prod_k q(mu_k) prod_i q(z_i) q(V_i | z_i, mu)``. The other sites (theta)
    are normal on their unconstrained scales, and the small ones are correlated: each is stated given those
    before it.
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
                    values[name] = pyro.sample(name, self._factor(name, values))
        return {name: value.clone() for name, value in values.items()}  # an optimiser may start from them

    def draw_shared(self, count: int) -> Values:
        """Draw the centres and theta, less the sites that have no spread; shapes (count, ...)."""
        drawn: Values = {}
        for name in self._sites:
            if name == "centers" or name in self._scales:
                factor = self._factor(name, drawn)
                given = name in self._linked and self._linked[name].start
                drawn[name] = factor.sample(() if given else (count,))
        return drawn

    @cached_property
    def _scales(self) -> Values:
        """Those that fit their sites. After `assign`, a site may have another shape."""
        scales, fitting = {} if self.estimate.spread is None else self.estimate.spread.scales, {}
        for name in (name for name in self._sites if name in scales):
            transform, shape = bijection(self._sites[name]), self.estimate.values[name].shape
            if scales[name].shape == (shape[:-1] if transform is None else transform.inverse_shape(shape)):
                fitting[name] = scales[name]
        return fitting

    @cached_property
    def _linked(self) -> dict[str, slice]:
        """Where each correlated site is in `_root`."""
        spans, start = {}, 0
        for name, scales in self._scales.items():
            if self.estimate.spread is not None and name in self.estimate.spread.correlations:
                spans[name], start = slice(start, start + scales.numel()), start + scales.numel()
        return spans

    @cached_property
    def _root(self) -> tuple[Tensor, Tensor]:
        """The Cholesky factor of the correlated sites' covariance, and their regression on earlier ones."""
        assert self.estimate.spread is not None
        rows = torch.cat([self.estimate.spread.correlations[name] for name in self._linked]).double()
        scales = torch.cat([self._scales[name].flatten() for name in self._linked])
        identity = torch.eye(len(rows)).to(rows)
        root = scales[:, None] * torch.linalg.cholesky(rows @ rows.T + 1e-9 * identity)
        own = torch.block_diag(*(root[span, span] for span in self._linked.values()))
        return root.to(scales), torch.linalg.solve_triangular(root, root - own, upper=False, left=False).to(
            scales
        )

    def _free(self, name: str, value: Tensor) -> Tensor:
        transform = bijection(self._sites[name])
        assert transform is not None
        return transform.inv(value)

    def _factor(self, name: str, drawn: Values) -> dist.TorchDistribution:
        site, value, spread = self._sites[name], self.estimate.values[name], self.estimate.spread
        depth = site["fn"].event_dim
        if spread is not None and name == "centers":
            return VonMisesFisher(value, spread.center_concentration).to_event(depth - 1)
        if name not in self._scales:
            return dist.Delta(value, event_dim=depth)
        scales, transform = self._scales[name], bijection(site)
        if transform is None:
            return VonMisesFisher(value, scales**-2).to_event(depth - 1)
        if name not in self._linked:
            normal = dist.Normal(transform.inv(value), scales).to_event(scales.dim() - value.dim() + depth)
            return dist.TransformedDistribution(normal, [transform])
        span, (root, regression), mean = self._linked[name], self._root, transform.inv(value).flatten()
        for earlier, other in self._linked.items():
            if other.start < span.start:
                offset = self._free(earlier, drawn[earlier]) - self._free(
                    earlier, self.estimate.values[earlier]
                )
                lead = offset.shape[: offset.dim() - self._scales[earlier].dim()]
                mean = mean + offset.reshape(*lead, -1) @ regression[span, other].T
        if not scales.dim():
            return dist.TransformedDistribution(
                dist.Normal(mean[..., 0], root[span.start, span.start]), [transform]
            )
        joint = dist.MultivariateNormal(mean, scale_tril=root[span, span])
        return dist.TransformedDistribution(
            joint, [ReshapeTransform(joint.event_shape, scales.shape), transform]
        )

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
        if spread.looseness is not None:
            length = length / (1 + length * spread.looseness[rows])
        return VonMisesFisher(unit(natural), length)

    def losses(self) -> dict[str, float]:
        """Minus the ELBO from one draw, by component, with the guide's log density as ``entropy``."""
        with torch.no_grad(), poutine.block():
            trace = poutine.trace(self).get_trace()
        drawn = self.estimate.values | dict(trace.nodes["_RETURN"]["value"] or {})
        losses = {
            name: -value
            for name, value in self.estimate.model.log_densities(drawn, self.estimate.held).items()
        }
        return losses | {"entropy": float(trace.log_prob_sum())}
