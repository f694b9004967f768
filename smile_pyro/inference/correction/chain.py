"""A Markov chain through the joint density: Langevin steps given the labels, and Metropolis steps for them.

A vector is kept as an offset from the mode of ``q(V | z, mu, theta)``, in units of that factor's width. So it
follows its centre, the concentration and its label, each of which it would otherwise hold in place.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smile_pyro.distributions import VonMisesFisherMixture, shards
from smile_pyro.distributions.mixture import SparseCategorical
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.inference.coordinates import Coordinates, direction_of, transforms_of
from smile_pyro.inference.correction.langevin import Langevin
from smile_pyro.inference.density import Density, by_component, total
from smile_pyro.inference.label_terms import label_log_likelihoods
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.variational.rounds import label_logits
from smile_pyro.models.sites import Values

_TEMPER = 0.6  # of the labels' proposal, so that it also tries what looks unlikely
_SPHERE_STEP = 0.2  # the longest step of a row on the sphere, and the spread of the row's length
_LONGEST_STEP = 3.0  # of any other site, in the guide's standard deviations


class Chain:
    """The state of a chain that starts at a mean-field posterior.

    Attributes
    ----------
    coordinates : Coordinates
        Of the sites that have a spread, the smallest first. The vectors' offsets follow them in the position.
    labels : LongTensor, shape (codes,)
    values : dict of Tensor
        Where the density was last evaluated, the vectors included.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.evidence, data = posterior, Messages(posterior).evidence, posterior.data
        sites, scales = posterior.free_sites(), posterior.scales
        transforms = transforms_of(
            {name: sites[name] for name in sorted(scales, key=lambda name: scales[name].numel())}
        )
        on_sphere = {name: data.tensor(_SPHERE_STEP) for name, each in transforms.items() if each is None}
        self.coordinates = Coordinates(posterior.values, transforms, scales | on_sphere)
        self.sizes = [*self.coordinates.sizes, self.evidence.numel()]
        self.labels, self.values = (
            self._drawn(posterior.membership.probabilities.log()),
            dict(posterior.values),
        )

        position, steps, longest = (
            self.evidence.new_full((sum(self.sizes),), each) for each in (0, 1, _LONGEST_STEP)
        )
        self._offsets(position).copy_(self._offsets(self._noise()))
        self._offsets(longest).fill_(1)
        for name in on_sphere:
            self._shared(steps)[name].copy_((scales[name] / _SPHERE_STEP).clamp(max=1)[..., None])
            self._shared(longest)[name].fill_(1)
        self.particle, self._longest = Langevin(self.log_density, position, steps, self._noise), longest
        sizes = posterior.membership.pattern.column_sum(posterior.membership.probabilities)
        self._per_member = (posterior.center_concentration.sum() / sizes.sum()).clamp(min=1)
        self._center_steps = self._shared(steps)["centers"][:, :1].clone()
        self._adapt_to_members()

        # With learned loadings, turning the whole space changes nothing. A spring keeps it in the guide's
        # frame.
        squares = posterior.values["embeddings"].square().sum(0) + 1
        self._spring = (
            self._per_member / (squares[:, None] + squares) / 4
            if posterior.specification.learn_loadings
            else None
        )

    def _shared(self, vector: Tensor) -> Values:
        return self.coordinates.split(vector[: -self.sizes[-1]])

    def _offsets(self, vector: Tensor) -> Tensor:
        return vector[-self.sizes[-1] :].view_as(self.evidence)

    def _noise(self) -> Tensor:
        noise = self.evidence.new_empty(sum(self.sizes)).normal_()
        self._offsets(noise).copy_(self.posterior.data.by_name(self._offsets(noise)))
        return noise

    def _uniform(self) -> Tensor:
        return self.posterior.data.by_name(torch.rand_like(self.evidence[:, 0]))

    def _drawn(self, logits: Tensor) -> Tensor:
        pattern = self.posterior.prior.pattern
        return pattern.columns[SparseCategorical(pattern, logits).entries_at(self._uniform())]

    def _vectors(self, prior: Any, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors at some offsets, and for each code the log Jacobian of that map."""
        natural = self.evidence + self.posterior.power("mixture") * prior.concentration[:, None] * prior.loc
        rank = natural.shape[1]
        width = (natural.norm(dim=1) + 4 * rank).rsqrt()
        vectors, log_jacobian = direction_of(normalize(natural, dim=1) + width[:, None] * offsets, width)
        return vectors, log_jacobian + rank * width.log()

    def log_density(self, position: Tensor) -> Tensor:
        """The joint log density at the present labels."""
        changed = shards.replicated({"position": position})
        values, log_jacobian = self.coordinates.with_jacobian(self._shared(changed["position"]))
        terms = [log_jacobian]

        def vectors(prior: Any) -> Tensor:
            values["embeddings"], jacobian = self._vectors(prior, self._offsets(changed["position"]))
            terms.append(jacobian.sum(dtype=torch.float64))
            return values["embeddings"]

        sites = self.posterior.trace(values | {"labels": self.labels, "embeddings": vectors})
        if self._spring is not None:
            overlap = self.posterior.values["embeddings"].T @ values["embeddings"]
            terms.append(-(self._spring * (overlap - overlap.T).square()).sum(dtype=torch.float64))
        self.values = {name: each.detach() for name, each in values.items()}
        return total([*terms, *by_component(self.posterior, sites).values()], changed)

    def tune(self, iterations: int) -> None:
        """Set the length of each site's steps."""
        self.particle.tune(self.sizes, iterations, self._longest)

    def _adapt_to_members(self) -> None:
        """A centre's steps go with its number of members."""
        members = torch.bincount(self.labels, minlength=len(self.posterior.prior))[:, None]
        wanted = ((self._per_member * (members + 2)).rsqrt() / _SPHERE_STEP).clamp(max=1)
        self._shared(self.particle.steps)["centers"].mul_(wanted / self._center_steps).clamp_(max=1)
        self._center_steps = wanted

    def move_labels(self) -> Tensor:
        """Propose a label for every code, with the vector that goes with it, and accept each by Metropolis.

        All the codes move at once, each judged with the others held. What the likelihoods of the vectors gain
        comes from their gradient halfway, which is exact for Gaussian sources. Returns the chance of each
        listed label being the code's now.
        """
        position, pattern = self.particle.position, self.posterior.prior.pattern
        state = self.posterior.with_values(self.coordinates.values(self._shared(position)))
        mixture, codes = state.mixture(), torch.arange(len(self.labels), device=position.device)
        proposal = _TEMPER * label_logits(state, mixture, self.evidence, mixture.centers)
        old, new = self.labels, self._drawn(proposal)
        (here, before), (there, after) = (self._placed(mixture, each) for each in (old, new))
        state = state.with_values({"labels": old, "embeddings": here})

        halfway = ((here + there) / 2).requires_grad_()
        slope = torch.autograd.grad(Density(state, state.likelihoods)({"embeddings": halfway}), halfway)[0]
        tried, entry = Pattern.merge(codes.repeat(2), torch.cat([old, new]), pattern.shape)
        direct = sum(label_log_likelihoods(state, tried).values(), here.new_zeros(len(tried)))[entry].view(
            2, -1
        )
        listed = pattern.find(codes, old), pattern.find(codes, new)
        gain = (slope * (there - here)).sum(1) + after - before + direct[1] - direct[0]
        chance = (gain + proposal[listed[0]] - proposal[listed[1]]).clamp(max=0).exp().nan_to_num(0)
        self.labels = torch.where(self._uniform() < chance, new, old)
        self._adapt_to_members()
        return torch.zeros_like(proposal).index_add(0, listed[1], chance).index_add(0, listed[0], 1 - chance)

    def _placed(self, mixture: VonMisesFisherMixture, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors under some labels, and each code's log prior density of its label and its offset."""
        prior = mixture.given(labels)
        vectors, log_jacobian = self._vectors(prior, self._offsets(self.particle.position))
        log_prior = mixture.labels.log_prob(labels) + prior.log_prob(vectors)
        return vectors, self.posterior.power("mixture") * log_prior + log_jacobian
