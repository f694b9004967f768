"""The model's joint density given the labels, in coordinates that a sampler can cross, and the labels' move.

A vector is an offset from the mode of ``q(V | z, mu)``, in units of that distribution's width. So it follows
its centre, the concentration and its label, each of which it would otherwise hold in place.
"""

from dataclasses import replace

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import normalize

from smile_pyro.distributions import Membership, VonMisesFisherMixture, shards
from smile_pyro.distributions.bessel import log_normalizer
from smile_pyro.distributions.mixture import SparseCategorical
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.inference.density import Density
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.spread.layout import Layout
from smile_pyro.models.joint.bound import BoundModel, Site, Values, log_density
from smile_pyro.models.model import FEATURE_LEVEL

_MOST_LINKED = 300
_TEMPER = 0.6  # of the labels' proposal, so that it also tries what the fit thought unlikely


class Joint:
    """The density of the vectors, the centres and some further `sites` of an integrated estimate.

    Attributes
    ----------
    entries : LongTensor, shape (codes,)
        Each code's present label, as a position in the short lists.
    precision : Tensor
        What a typical member adds to the concentration of its centre.
    """

    def __init__(self, estimate: Estimate, sites: dict[str, Site]) -> None:
        self.estimate, self.pattern = estimate, estimate.prior.pattern
        self.model = replace(estimate.model, evidence=None, integrated=False, labeled=False, pooled=True)
        self.origin, self.evidence = estimate.values["embeddings"], estimate.evidence.posterior.vectors
        offsets = torch.randn_like(self.origin)
        real = {"type": "sample", "fn": dist.Normal(offsets, 1.0)}
        sites = sites | {"centers": estimate.sites(())["centers"], "embeddings": real}
        self.layout = Layout(sites, estimate.values | {"embeddings": offsets}, _MOST_LINKED)
        assert estimate.label_logits is not None
        self.relabel(self._draw(estimate.label_logits))

        kappa, strength = estimate.mixture().concentration.mean(), self.evidence.norm(dim=1)
        self.precision = (kappa * strength / (kappa + strength)).mean() + 1
        squares = self.origin.square().sum(0) + 1
        self._firmness = self.precision / (squares[:, None] + squares) / 4

    def _draw(self, logits: Tensor) -> Tensor:
        labels = SparseCategorical(self.pattern, logits).sample()
        return self.pattern.find(torch.arange(len(labels), device=labels.device), labels)

    def relabel(self, entries: Tensor) -> None:
        """Exchange the labels."""
        self.entries, self.labels = entries, self.pattern.columns[entries]
        self.membership = Membership.from_labels(self.labels, self.estimate.values["centers"])

    def _mixture(self, values: Values) -> tuple[VonMisesFisherMixture, list[Site], BoundModel]:
        """The mixture, its own sites, and a model that does not state them again."""
        sites = self.model.trace(values | {"embeddings": self.origin}, ["mixture"])
        mixture = sites.pop("embeddings")["fn"]
        given = replace(self.model, specification=self.model.specification.replace(mixture=lambda _: mixture))
        return mixture, list(sites.values()), given

    def _place(
        self, mixture: VonMisesFisherMixture, entries: Tensor, offsets: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The vectors, by stereographic projection, and each code's log prior density of label and offset."""
        labels, rank, origin = self.pattern.columns[entries], offsets.shape[1], self.origin
        kappa, exact = mixture.concentration, mixture.concentration.double()
        peak = (log_normalizer(exact, rank) + exact).to(kappa)  # the two gradients all but cancel
        if kappa.numel() > 1:
            kappa, peak = kappa[labels], peak[labels]
        centers = mixture.centers.index_select(0, labels)
        natural = self.evidence + kappa[..., None] * centers
        mode, width = normalize(natural, dim=1), (natural.norm(dim=1, keepdim=True) + rank).rsqrt()
        tangent = width * (offsets - (offsets * origin).sum(1, keepdim=True) * origin)
        middle = normalize(origin + mode, dim=1)
        tangent = tangent - 2 * (tangent * middle).sum(1, keepdim=True) * middle  # carried over to the mode
        shrink = 1 / (1 + tangent.square().sum(1, keepdim=True) / 4)
        vectors = shrink * (tangent + 2 * mode) - mode
        log_prior = mixture.prior.probabilities[entries].clamp(min=1e-30).log()
        log_prior = log_prior + peak - kappa * (vectors - centers).square().sum(1) / 2
        return vectors, log_prior + (rank - 1) * (width * shrink)[:, 0].log()

    def __call__(self, point: Tensor) -> Tensor:
        """The log density. It keeps the `vectors` that it was evaluated at.

        Turning the whole space changes no likelihood, so a spring holds the frame to the estimate's.
        """
        free, total = self.layout.constrain(shards.replicated({"point": point})["point"])
        values = self.estimate.values | free
        mixture, sites, given = self._mixture(values)
        vectors, log_prior = self._place(mixture, self.entries, free["embeddings"])
        traced = given.trace(
            values | {"embeddings": vectors}, (*FEATURE_LEVEL, "similar"), membership=self.membership
        )
        sites += [site for name, site in traced.items() if name != "embeddings"]
        overlap, self.vectors = self.origin.T @ vectors, vectors.detach()
        total = total + log_prior.sum() - (self._firmness * (overlap - overlap.T).square()).sum()
        return shards.mean(total + torch.stack([log_density(site) for site in sites]).sum())

    def move_labels(self, point: Tensor) -> Tensor:
        """Propose a label for every code, with the vector that goes with it, and accept each by Metropolis.

        What the likelihoods gain comes from their gradient halfway, which is exact for Gaussian sources.
        The similar pairs' term is the estimate's. Returns each entry's chance of being the label now.
        Under `neighbors` the labels are a cut part of the model, and are just drawn from their posterior.
        """
        pattern, rank = self.pattern, self.origin.shape[1]
        if self.estimate.model.neighbors:
            self.relabel(self._draw(self.estimate.membership.probabilities.log()))
            return self.estimate.membership.probabilities
        free = self.layout.constrain(point)[0]
        values = self.estimate.values | free
        mixture, _, given = self._mixture(values)
        similar = self.estimate.evidence.terms.get("similar", torch.zeros_like(mixture.prior.probabilities))
        proposal = _TEMPER * (similar + _collapsed(pattern, mixture, self.evidence, rank))
        old, new = self.entries, self._draw(proposal)
        (here, before), (there, after) = (
            self._place(mixture, each, free["embeddings"]) for each in (old, new)
        )
        halfway = ((here + there) / 2).requires_grad_()
        density = Density(replace(given, pooled=False), values, FEATURE_LEVEL, membership=self.membership)
        gain = (torch.autograd.grad(density({"embeddings": halfway}), halfway)[0] * (there - here)).sum(1)
        rest = similar - proposal
        chance = (gain + after - before + rest[new] - rest[old]).clamp(max=0).exp().nan_to_num(0)
        self.relabel(torch.where(torch.rand_like(chance) < chance, new, old))
        return torch.zeros_like(rest).index_add(0, new, chance).index_add(0, old, 1 - chance)


def _collapsed(pattern: Pattern, mixture: VonMisesFisherMixture, evidence: Tensor, rank: int) -> Tensor:
    """The log-odds of the labels, with each vector integrated out against ``exp(evidence'V)``."""
    kappa = mixture.per_entry(mixture.concentration.double())
    squares = evidence.double().square().sum(1)[pattern.rows] + kappa.square()
    lengths = (squares + 2 * kappa * pattern.dot(evidence, mixture.centers)).clamp(min=1e-12).sqrt()
    logits = mixture.per_entry(log_normalizer(mixture.concentration.double(), rank)) - log_normalizer(
        lengths, rank
    )
    return (logits - pattern.row_max(logits)[pattern.rows]).to(evidence) + mixture.prior.probabilities.log()
