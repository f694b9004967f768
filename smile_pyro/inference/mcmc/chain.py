"""One Markov chain: its state, and its two moves.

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
from smile_pyro.inference.density import Density, total
from smile_pyro.inference.label_terms import label_log_likelihoods
from smile_pyro.inference.mcmc.langevin import Langevin, Metropolis
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.variational.rounds import label_logits
from smile_pyro.models.sites import Values, log_density

_STEPS = 5  # of a trajectory
_TEMPER = 0.7  # of the labels' proposal, so that it also tries what looks unlikely
_SPHERE_STEP = 0.2  # the longest step of a row on the sphere, and the spread of the row's length
_LONGEST_STEP = 3.0  # of any other site, in the guide's standard deviations
_FORGIVEN = 0.05  # nats for each coordinate or code, in a lenient test


class Chain:
    """A chain that starts at a mean-field guide. Unless it is `exact`, its tests are lenient.

    Attributes
    ----------
    labels : LongTensor, shape (codes,)
    particle : Langevin
        Its position holds the offsets of the sites that have a spread, and then those of the vectors.
    trajectories, relabellings : Metropolis
        Their sizes are the length of a step, and the share of the codes that try another label.
    """

    def __init__(self, posterior: Posterior, exact: bool) -> None:
        assert posterior.label_logits is not None
        self.posterior, sites, scales = posterior, posterior.free_sites(), posterior.scales
        self.evidence = self._next_evidence = Messages(posterior).evidence
        transforms = transforms_of({name: sites[name] for name in scales})
        on_sphere = [name for name, each in transforms.items() if each is None]
        widths = dict.fromkeys(on_sphere, posterior.data.tensor(_SPHERE_STEP))
        self.coordinates = Coordinates(posterior.values, transforms, scales | widths)
        self.sizes = [*self.coordinates.sizes, self.evidence.numel()]
        self.labels = self._drawn(posterior.label_logits)

        position = self.evidence.new_zeros(sum(self.sizes))
        steps, self._longest = position + 1, position + _LONGEST_STEP
        self._offsets(position).copy_(self._offsets(self._noise()))
        self._offsets(self._longest).fill_(1)
        for name in on_sphere:
            self._shared(steps)[name].copy_((1 + (_SPHERE_STEP / scales[name][..., None]) ** 2).rsqrt())
            self._shared(self._longest)[name].fill_(1)
        self.particle = Langevin(self._log_density, position, steps, self._noise)
        self._members = posterior.membership.pattern.column_sum(posterior.membership.probabilities)
        # How many members tell a centre as much as the longest step allows for.
        self._few = (self._members.sum() / posterior.center_concentration.sum() / _SPHERE_STEP**2).clamp(
            max=2
        )
        self._scale_to_members()

        def leniency(count: int) -> float:
            return 1.0 if exact else max(1.0, _FORGIVEN * count)

        first_length = 2 * (leniency(len(position)) / len(position)) ** 0.25  # the usual rule for HMC
        self.trajectories = Metropolis(first_length, 0.8, leniency(len(position)))
        self.relabellings = Metropolis(1.0, 0.6, leniency(len(self.labels)))

    def sweep(self) -> None:
        """Move the labels with their vectors, and then everything else."""
        if (self.posterior.prior.anchor < 0).any():
            self._move_labels()
        self.particle.move(_STEPS, self.trajectories.size, self.trajectories)

    def tune(self, iterations: int) -> None:
        """Set the length of each site's steps."""
        self.particle.tune(self.sizes, iterations, self._longest)

    @torch.no_grad()
    def values(self) -> Values:
        """The present value of each site that is sampled, but for the labels."""
        values = self.coordinates.values(self._shared(self.particle.point.position))
        return values | {"embeddings": self._placed(self.posterior.mixture(values), self.labels)[0]}

    def renew_evidence(self) -> None:
        """Follow the space as it slowly turns, by taking the vectors' offsets from newer messages.

        They are those of the last call but one. Messages that were read at the present state would favour it.
        """
        state, position = self.posterior.with_values(self.values()), self.particle.point.position.clone()
        self.evidence, self._next_evidence = self._next_evidence, Messages(state).evidence
        mode, width = self._factor(state.mixture().given(self.labels))
        length = (width * self._offsets(self._noise())[:, 0]).exp()
        self._offsets(position).copy_((state.values["embeddings"] * length[:, None] - mode) / width[:, None])
        self.particle.point = self.particle.at(position)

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

    def _factor(self, prior: Any) -> tuple[Tensor, Tensor]:
        """The mode and the width of each vector's factor, from its von Mises-Fisher prior."""
        natural = self.evidence + self.posterior.power("mixture") * prior.concentration[:, None] * prior.loc
        return normalize(natural, dim=1), (natural.norm(dim=1) + 4 * natural.shape[1]).rsqrt()

    def _vectors(self, prior: Any, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors at some offsets, and for each code the log Jacobian of that map."""
        mode, width = self._factor(prior)
        vectors, log_jacobian = direction_of(mode + width[:, None] * offsets, width)
        return vectors, log_jacobian + mode.shape[1] * width.log()

    def _placed(self, mixture: VonMisesFisherMixture, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors under some labels, and each code's log prior density of its label and its offset."""
        prior = mixture.given(labels)
        vectors, log_jacobian = self._vectors(prior, self._offsets(self.particle.point.position))
        log_prior = mixture.labels.log_prob(labels) + prior.log_prob(vectors)
        return vectors, self.posterior.power("mixture") * log_prior + log_jacobian

    def _log_density(self, position: Tensor) -> Tensor:
        """The joint log density at the present labels."""
        changed = shards.replicated({"position": position})
        values, log_jacobian = self.coordinates.with_jacobian(self._shared(changed["position"]))
        terms = [log_jacobian]

        def vectors(prior: Any) -> Tensor:
            found, jacobian = self._vectors(prior, self._offsets(changed["position"]))
            terms.append(jacobian.sum(dtype=torch.float64))
            return found

        sites = self.posterior.trace(values | {"labels": self.labels, "embeddings": vectors})
        terms += [log_density(site) for name, site in sites.items() if name not in self.posterior.held]
        return total(terms, changed)

    def _scale_to_members(self) -> None:
        """What belongs to a cluster is known the better, and takes the shorter steps, the more members it has."""
        members = torch.bincount(self.labels, minlength=len(self._members))
        for name, steps in self._shared(self.particle.scales).items():
            if steps.shape[:1] == members.shape:
                few = self._few if name == "centers" else 1.0
                steps.movedim(0, -1).mul_(((self._members + few) / (members + few)).sqrt())
        self._members = members.to(self._members)

    def _move_labels(self) -> None:
        """Offer codes another label each, with the vector that goes with it.

        Each code takes or leaves its offer by an estimate of what that gains. A last test of the whole move
        corrects for the estimates' error (delayed acceptance). There is none if the sources are Gaussian, and
        no pair joins two codes that have an offer.
        """
        start, pattern, old = self.particle.point, self.posterior.prior.pattern, self.labels
        state = self.posterior.with_values(self.coordinates.values(self._shared(start.position)))
        mixture, codes = state.mixture(), torch.arange(len(old), device=old.device)
        logits = _TEMPER * label_logits(state, mixture, self.evidence, mixture.centers)
        new = self._drawn(logits).where(self._uniform() < self.relabellings.size, old)
        odds = logits[pattern.find(codes, new)] - logits[pattern.find(codes, old)]
        (here, before), (there, after) = self._placed(mixture, old), self._placed(mixture, new)

        # The estimates are taken at a state that the way back would choose too.
        halfway = (here + there) / 2
        between = state.with_values({"labels": new.where(odds > 0, old), "embeddings": halfway})
        leaf = halfway.clone().requires_grad_()
        slope = torch.autograd.grad(Density(between, state.likelihoods)({"embeddings": leaf}), leaf)[0]
        tried, entry = Pattern.merge(codes.repeat(2), torch.cat([old, new]), pattern.shape)
        direct = sum(label_log_likelihoods(between, tried).values(), here.new_zeros(len(tried)))
        gain = (slope * (there - here)).sum(1) + after - before + direct[entry].view(2, -1).diff(dim=0)[0]

        taken = (new != old) & (self._uniform().log() < gain - odds)
        if not taken.any():
            return
        self.labels = new.where(taken, old)
        end = self.particle.at(start.position)
        if self.relabellings(float(gain[taken].sum()) - (end.log_density - start.log_density)):
            self.particle.point = end
            self._scale_to_members()
        else:
            self.labels = old
