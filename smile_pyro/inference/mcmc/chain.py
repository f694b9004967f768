"""One Markov chain: its state, and its three moves.

A vector is kept as an offset from the mode of ``q(V | z, mu, theta)``, in units of that factor's width. So it
follows its centre, the concentration and its label, each of which it would otherwise hold in place.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smile_pyro.distributions import VonMisesFisherMixture, shards
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.inference.coordinates import Coordinates, direction_of, transforms_of
from smile_pyro.inference.density import Density, total
from smile_pyro.inference.label_terms import label_log_likelihoods
from smile_pyro.inference.mcmc.gibbs import center_factor, drawn_labels, gibbs_run
from smile_pyro.inference.mcmc.langevin import Langevin, Metropolis
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.variational.rounds import label_logits
from smile_pyro.models.sites import Site, Values, log_density

_STEPS = 4  # of a trajectory
_TEMPER = 0.7  # of the labels' proposal, so that it also tries what looks unlikely
_SPHERE_STEP = 0.2  # the longest step of a row on the sphere, and the spread of the row's length
_LONGEST_STEP = 3.0  # of any other site, in the guide's standard deviations
_TRAJECTORIES_TAKEN, _OFFERS_TAKEN = 0.75, 0.6  # the rates of acceptance that tuning aims at
_FORGIVEN = 0.05  # nats for each coordinate or code, in a lenient test


class Chain:
    """A chain that starts at a mean-field guide. Its tests are lenient until `make_exact` is called.

    Parameters
    ----------
    burn_in : int
        How many sweeps of `gibbs_run` choose the first labels and centres.

    Attributes
    ----------
    labels : LongTensor, shape (codes,)
    particle : Langevin
        Its position holds the offsets of the sites that have a spread, and then those of the vectors.
    tests : dict of Metropolis
        By move. Their sizes are the shares of the codes and of the centres that get an offer, and the length
        of a trajectory's steps.
    """

    def __init__(self, posterior: Posterior, burn_in: int) -> None:
        self.posterior, sites, scales = posterior, posterior.free_sites(), posterior.scales
        messages = Messages(posterior)
        self.evidence = self._next_evidence = messages.evidence
        self._center_prior = messages.center_prior
        transforms = transforms_of({name: sites[name] for name in scales})
        on_sphere = [name for name, each in transforms.items() if each is None]
        widths = dict.fromkeys(on_sphere, posterior.data.tensor(_SPHERE_STEP))
        self.coordinates = Coordinates(posterior.values, transforms, scales | widths)
        self.sizes = [*self.coordinates.sizes, self.evidence.numel()]
        labels, centers = gibbs_run(posterior, burn_in)
        self.labels = labels[-1]

        steps = self.evidence.new_ones(sum(self.sizes))
        self._longest = _LONGEST_STEP * steps
        self._offsets(self._longest).fill_(1)
        for name in on_sphere:
            self._shared(steps)[name].copy_((1 + (_SPHERE_STEP / scales[name][..., None]) ** 2).rsqrt())
            self._shared(self._longest)[name].fill_(1)
        position = steps * self._noise()
        self._shared(position)["centers"].copy_((centers - posterior.values["centers"]) / _SPHERE_STEP)
        self.particle = Langevin(self._log_density, position, steps, self._noise)
        self._members = posterior.membership.pattern.column_sum(posterior.membership.probabilities)
        # An empty centre takes the longest step, which is the spread that this many members would leave it.
        self._few = (self._members.sum() / posterior.center_concentration.sum() / _SPHERE_STEP**2).clamp(
            max=2
        )
        self._scale_to_members()

        self.tests = {
            "labels": Metropolis(1.0, _OFFERS_TAKEN, max(1.0, _FORGIVEN * len(self.labels))),
            "centers": Metropolis(1.0, _OFFERS_TAKEN, max(1.0, _FORGIVEN * len(self._members))),
            "trajectory": Metropolis(1.0, _TRAJECTORIES_TAKEN, max(1.0, _FORGIVEN * len(steps))),
        }

    def make_exact(self) -> None:
        """From now on, test each move exactly. Steps must then shrink as the fourth root of the dimension."""
        self.tests = {name: Metropolis(each.size, _OFFERS_TAKEN, 1.0) for name, each in self.tests.items()}
        self.tests["trajectory"] = Metropolis(2.5 * sum(self.sizes) ** -0.25, _TRAJECTORIES_TAKEN, 1.0)

    def sweep(self) -> None:
        """Move the labels and then the centres, each with their vectors; and then all but the labels."""
        if (self.posterior.prior.anchor < 0).any():
            self._move_labels()
        if len(self.posterior.prior) > self.posterior.prior.num_anchored:  # trajectories serve the others
            self._move_centers()
        self.particle.move(_STEPS, self.tests["trajectory"].size, self.tests["trajectory"])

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
        """What belongs to a cluster is known better, and takes shorter steps, the more members it has."""
        members = torch.bincount(self.labels, minlength=len(self._members))
        for name, steps in self._shared(self.particle.scales).items():
            if steps.shape[:1] == members.shape:
                few = self._few if name == "centers" else 1.0
                steps.movedim(0, -1).mul_(((self._members + few) / (members + few)).sqrt())
        self._members = members.to(self._members)

    def _move_labels(self) -> None:
        """Offer codes another label each, with the vector that goes with it.

        The offer comes from the code's message, and is taken or left as `_take` describes.
        """
        start, pattern, old = self.particle.point, self.posterior.prior.pattern, self.labels
        state = self.posterior.with_values(self.coordinates.values(self._shared(start.position)))
        mixture, codes = state.mixture(), torch.arange(len(old), device=old.device)
        logits = _TEMPER * label_logits(state, mixture, self.evidence, mixture.centers)
        new = drawn_labels(state, logits).where(self._uniform() < self.tests["labels"].size, old)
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
        if taken.any() and self._take("labels", new.where(taken, old), start.position, gain[taken].sum()):
            self._scale_to_members()

    def _move_centers(self) -> None:
        """Offer centres a draw from their members' messages. An empty cluster's is from its prior."""
        position, labels = self.particle.point.position.clone(), self.labels
        state = self.posterior.with_values(self.coordinates.values(self._shared(position)))
        mixture, old = state.mixture(), state.values["centers"]
        factor = center_factor(state, mixture, labels, self.evidence, self._center_prior)
        offered = torch.rand_like(old[:, :1]) < self.tests["centers"].size
        new = factor.sample().where(offered, old)
        here, before = self._placed(mixture, labels)
        there, after = self._placed(state.mixture({"centers": new}), labels)

        def others(site: Site) -> Tensor:  # the vectors' own density is in `before` and `after`
            return log_density(site).detach() if site["name"] == "embeddings" else log_density(site)

        halfway = {
            "embeddings": (here + there).requires_grad_() / 2,
            "centers": (old + new).requires_grad_() / 2,
        }
        density = Density(state.with_values({"labels": labels}), None, others)
        of_vectors, of_centers = torch.autograd.grad(density(halfway), list(halfway.values()))
        by_code = (of_vectors * (there - here)).sum(1) + after - before
        gain = (of_centers * (new - old)).sum(1).index_add(0, labels, by_code)

        taken = offered[:, 0] & (
            torch.rand_like(gain).log() < gain - factor.log_prob(new) + factor.log_prob(old)
        )
        offsets = self._shared(position)["centers"]
        length = (self.coordinates.origin["centers"] + _SPHERE_STEP * offsets).norm(dim=1, keepdim=True)
        offsets += taken[:, None] * (new - old) * length / _SPHERE_STEP
        if taken.any():
            self._take("centers", labels, position, gain[taken].sum())

    def _take(self, move: str, labels: Tensor, position: Tensor, expected: Tensor) -> bool:
        """Go to a state that is `expected` to gain so many nats, if a test of that estimate's error allows.

        Each offer was taken or left on its own, by an estimate of its gain that the way back would share.
        This test of the whole move makes up for the estimates' error (delayed acceptance). There is no error
        if the sources are Gaussian and no pair joins two codes that have an offer.
        """
        start, before, self.labels = self.particle.point, self.labels, labels
        end = self.particle.at(position)
        accepted = self.tests[move](float(expected) - (end.log_density - start.log_density))
        self.particle.point, self.labels = (end, labels) if accepted else (start, before)
        return accepted
