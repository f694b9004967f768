"""One Markov chain. A sweep runs the moves of `Blocks`, and then a trajectory of all sites but the labels.

On a trajectory, a vector is an offset from the mode of ``q(V | z, mu, theta)``, in units of that factor's
width. So it follows its centre and the concentration, which it would otherwise hold in place.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smile_pyro.distributions import shards
from smile_pyro.inference.coordinates import Coordinates, direction_of, transforms_of
from smile_pyro.inference.density import total
from smile_pyro.inference.mcmc.blocks import Blocks
from smile_pyro.inference.mcmc.evidence import Evidence, Quadratic
from smile_pyro.inference.mcmc.gibbs import center_messages, gibbs_run, sizes_hook
from smile_pyro.inference.mcmc.langevin import Langevin, Metropolis
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sites import Values, log_density

_LENIENT_STEPS, _EXACT_STEPS = 4, 16  # of a trajectory; exact steps are about a third as long
_SPHERE_STEP = 0.2  # the longest step of a row on the sphere, and the spread of the row's length
_LONGEST_STEP = 3.0  # of any other site, in the guide's standard deviations
_TRAJECTORIES_TAKEN, _BLOCKS_TAKEN = 0.75, 0.6  # the rates of acceptance that tuning aims at
_FORGIVEN = 0.05  # nats for each coordinate, in a lenient test


class Chain:
    """A chain that starts at a mean-field guide. Its trajectories' test is lenient until `make_exact`.

    Parameters
    ----------
    burn_in : int
        How many sweeps of `gibbs_run` choose the first labels and centres.

    Attributes
    ----------
    particle : Langevin
        Its position holds the offsets of the sites that have a spread, and then those of the vectors.
    tests : dict of Metropolis
        By move. Their sizes are the share of the blocks that get a proposal, and the length of a step.
    """

    def __init__(self, posterior: Posterior, burn_in: int) -> None:
        self.posterior, sites, scales = posterior, posterior.free_sites(), posterior.scales
        self._hook, start = sizes_hook(posterior), gibbs_run(posterior, burn_in)[1]
        self._fixed = {
            name: start.values[name] for name in ("labels", *(self._hook.sites if self._hook else ()))
        }
        self._read(posterior)
        transforms = transforms_of({name: sites[name] for name in scales if name not in self._fixed})
        on_sphere = [name for name, each in transforms.items() if each is None]
        widths = dict.fromkeys(on_sphere, posterior.data.tensor(_SPHERE_STEP))
        self.coordinates = Coordinates(posterior.values, transforms, scales | widths)
        self.lengths = [*self.coordinates.sizes, self._natural.numel()]

        steps = self._natural.new_ones(sum(self.lengths))
        self._longest = _LONGEST_STEP * steps
        self._offsets(self._longest).fill_(1)
        for name in on_sphere:
            self._shared(steps)[name].copy_((1 + (_SPHERE_STEP / scales[name][..., None]) ** 2).rsqrt())
            self._shared(self._longest)[name].fill_(1)
        self._members = posterior.membership.pattern.column_sum(posterior.membership.probabilities)
        # An empty centre takes the longest step, which is the spread that this many members would leave it.
        said = center_messages(posterior, posterior.mixture(), None, Evidence(self._sources, self._messages))
        self._few = 1 / (said.norm(dim=1).mean() * _SPHERE_STEP**2)
        self._shared(steps)["centers"].copy_((1 + self._members[:, None] / self._few).rsqrt())
        position = self._with_mixture(steps * self._noise(), start.values)
        self.particle = Langevin(self._log_density, position, steps, self._noise)
        self._scale_to_members()
        self._steps = _LENIENT_STEPS
        self.tests = {
            "blocks": Metropolis(1.0, _BLOCKS_TAKEN, 1.0),
            "trajectory": Metropolis(1.0, _TRAJECTORIES_TAKEN, max(1.0, _FORGIVEN * len(steps))),
        }

    @property
    def labels(self) -> Tensor:
        """Each code's present label."""
        return self._fixed["labels"]

    def make_exact(self) -> None:
        """From now on, test trajectories exactly. Steps must shrink as the fourth root of the dimension."""
        self.tests["trajectory"] = Metropolis(2.5 * sum(self.lengths) ** -0.25, _TRAJECTORIES_TAKEN, 1.0)
        self._steps = _EXACT_STEPS

    def sweep(self, passes: int) -> None:
        """Make so many passes of the block moves, and then follow a trajectory."""
        prior = self.posterior.prior
        if (prior.anchor < 0).any():  # anchors hold their centres still, and one pass is then enough
            self._move_blocks(passes if len(prior) > prior.num_anchored else 1)
        self.particle.move(self._steps, self.tests["trajectory"].size, self.tests["trajectory"])

    def tune(self, iterations: int) -> None:
        """Set the length of each site's steps."""
        self.particle.tune(self.lengths, iterations, self._longest)

    @torch.no_grad()
    def state(self) -> Posterior:
        """The guide's posterior with the present value of each site that is sampled, the labels too."""
        position = self.particle.point.position
        values = self.coordinates.values(self._shared(position)) | self._fixed
        vectors = self._vectors(self.posterior.mixture(values).given(self.labels), self._offsets(position))[0]
        return self.posterior.with_values(values | {"embeddings": vectors})

    def renew_messages(self) -> None:
        """Read the messages again, since the space slowly turns. They only shape the proposals."""
        self._read(state := self.state())
        self._go_to(state)

    def _read(self, state: Posterior) -> None:
        self._sources = Quadratic.of_sources(state)
        self._messages = Messages(state, only=state.likelihoods[1:]).evidence
        self._center_prior = Messages(state).center_prior
        self._natural = Evidence(self._sources, self._messages).natural

    def _move_blocks(self, passes: int) -> None:
        with torch.no_grad():
            start = self.state()
            sites = start.trace()
            evidence = Evidence(Quadratic.of_gaussian_sources(start, sites) or self._sources, self._messages)
            blocks = Blocks(start, sites, evidence, self._center_prior, self._hook)
            lost = blocks.run(passes, self.tests["blocks"].size)
        if self.tests["blocks"](lost):
            self._go_to(start.with_values(blocks.values))
            self._scale_to_members()

    def _go_to(self, state: Posterior) -> None:
        """Put the particle at a state that differs only in what `Blocks` moves."""
        self._fixed = {name: state.values[name] for name in self._fixed}
        position = self._with_mixture(self.particle.point.position, state.values)
        mode, width = self._factor(state.mixture().given(self.labels))
        length = (width * self.posterior.data.by_name(torch.randn_like(width))).exp()
        self._offsets(position).copy_((state.values["embeddings"] * length[:, None] - mode) / width[:, None])
        self.particle.point = self.particle.at(position)

    def _with_mixture(self, position: Tensor, values: Values) -> Tensor:
        """A position with the centres and the concentration of `values`."""
        position = position.clone()
        for name, offsets in self._shared(position).items():
            if name in ("centers", "concentration"):
                offsets.copy_(self.coordinates.offset_of(name, values[name], offsets))
        return position

    def _shared(self, vector: Tensor) -> Values:
        return self.coordinates.split(vector[: -self.lengths[-1]])

    def _offsets(self, vector: Tensor) -> Tensor:
        return vector[-self.lengths[-1] :].view_as(self._natural)

    def _noise(self) -> Tensor:
        noise = self._natural.new_empty(sum(self.lengths)).normal_()
        self._offsets(noise).copy_(self.posterior.data.by_name(self._offsets(noise)))
        return noise

    def _factor(self, prior: Any) -> tuple[Tensor, Tensor]:
        """The mode and the width of each vector's factor, from its von Mises-Fisher prior."""
        natural = self._natural + self.posterior.power("mixture") * prior.concentration[:, None] * prior.loc
        return normalize(natural, dim=1), (natural.norm(dim=1) + 4 * natural.shape[1]).rsqrt()

    def _vectors(self, prior: Any, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors at some offsets, and for each code the log Jacobian of that map."""
        mode, width = self._factor(prior)
        vectors, log_jacobian = direction_of(mode + width[:, None] * offsets, width)
        return vectors, log_jacobian + mode.shape[1] * width.log()

    def _log_density(self, position: Tensor) -> Tensor:
        """The joint log density at the present labels."""
        changed = shards.replicated({"position": position})
        values, log_jacobian = self.coordinates.with_jacobian(self._shared(changed["position"]))
        terms = [log_jacobian]

        def vectors(prior: Any) -> Tensor:
            found, jacobian = self._vectors(prior, self._offsets(changed["position"]))
            terms.append(jacobian.sum(dtype=torch.float64))
            return found

        sites = self.posterior.trace(values | self._fixed | {"embeddings": vectors})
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
