"""Run the chain, and give a posterior the moments that it found."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from smile_pyro.distributions.bessel import mean_resultant
from smile_pyro.distributions.conjugate import approximate_concentration, unit
from smile_pyro.inference.collapsed import TINY
from smile_pyro.inference.correction.chain import Chain
from smile_pyro.inference.guides import vectors_given
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sites import Values

_STEPS_PER_ROUND, _FEWEST_STEPS = 6, 100
_FULL_SIZE = 20_000  # codes times rank, beyond which the run gets shorter
_WARM_SHARE = 0.2
_FIRST_TUNING, _TUNING, _TUNE_EVERY, _RELABEL_EVERY = 6, 3, 60, 3
_GUIDE_STEPS = 10  # that the guide itself counts as, so that a run of a few steps changes little
_MOST_CORRELATED = 300  # coordinates


def chain_length(posterior: Posterior, max_rounds: int, tolerance: float) -> int:
    """600 steps at the defaults of `fit`, and fewer in a large study or a rough fit."""
    wanted = _STEPS_PER_ROUND * min(max_rounds, max(1, 0.1 / max(tolerance, 1e-12)))
    return round(
        min(wanted, max(wanted * _FULL_SIZE / posterior.values["embeddings"].numel(), _FEWEST_STEPS))
    )


def corrected(posterior: Posterior, steps: int) -> Posterior:
    """The posterior with the moments of a chain of this many steps. Its labels must have their terms."""
    chain, warm = Chain(posterior), round(_WARM_SHARE * steps)
    moments, chances = _Moments(chain, steps - warm), posterior.membership.probabilities
    for number in range(steps):
        if number <= warm and number % _TUNE_EVERY == 0:
            chain.tune(_TUNING if number else _FIRST_TUNING)
        if number % _RELABEL_EVERY == 0 and (posterior.prior.anchor < 0).any():
            chances = chain.move_labels()
        position = chain.particle.position
        chain.particle.step()
        if number >= warm:
            moments.add(position, chances)
    return moments.as_posterior()


class _Moments:
    """Sums over the states of a chain, in which the guide counts as a few steps."""

    def __init__(self, chain: Chain, count: int) -> None:
        self.chain, self.count, self.seen, posterior = chain, count, 0, chain.posterior
        self.total, coordinates = count + _GUIDE_STEPS, chain.coordinates
        self.first, self.second = (coordinates.zeros().double() for _ in range(2))
        # The smallest sites come first in the position, and their correlations are kept.
        self.linked = torch.cat(
            [
                torch.full((size,), coordinates.transforms[name] is not None and int(end) <= _MOST_CORRELATED)
                for name, size, end in zip(
                    coordinates.origin, coordinates.sizes, np.cumsum(coordinates.sizes), strict=True
                )
            ]
        ).to(self.first.device)
        self.products = self.first.new_zeros(int(self.linked.sum()), int(self.linked.sum()))
        spheres = ["embeddings", *(name for name, each in coordinates.transforms.items() if each is None)]
        self.sums = {name: _GUIDE_STEPS * _mean_under(posterior, name).double() for name in spheres}
        self.drifts = {name: torch.zeros_like(each) for name, each in self.sums.items()}
        self.labels, self.label_draws = _GUIDE_STEPS * posterior.membership.probabilities, []  # type: ignore[var-annotated]

    def add(self, position: Tensor, chances: Tensor) -> None:
        offsets = position[: len(self.first)].double()
        self.first, self.second, self.labels = (
            self.first + offsets,
            self.second + offsets.square(),
            self.labels + chances,
        )
        self.products += offsets[self.linked, None] * offsets[self.linked]
        for name, sums in self.sums.items():
            sums.add_(self.chain.values[name])
            self.drifts[name].add_(self.chain.values[name], alpha=np.sign(self.count - 1 - 2 * self.seen))
        if self.seen % _RELABEL_EVERY == 0:
            self.label_draws.append(self.chain.labels.int())
        self.seen += 1

    def _length(self, name: str) -> Tensor:
        """The length of each row's posterior mean.

        Half the difference between the run's two halves is about the error of its mean. A short run both
        lacks that much spread, and misses the true mean by it.
        """
        squares = self.sums[name].square().sum(-1) - 2 * self.drifts[name].square().sum(-1)
        return (squares / self.total**2).clamp(1e-4, 1 - 1e-9).sqrt()

    def as_posterior(self) -> Posterior:
        posterior, coordinates, like = self.chain.posterior, self.chain.coordinates, self.chain.evidence
        variances = (self.second - self.first.square() / self.count + _GUIDE_STEPS) / self.total
        values = coordinates.values(coordinates.split((self.first / self.total).to(like)))
        scales = {
            name: each * coordinates.scales[name]
            for name, each in coordinates.split(variances.sqrt().to(like)).items()
        }
        for name, sums in self.sums.items():
            values[name] = unit(sums).to(like)
            scales[name] = approximate_concentration(self._length(name), sums.shape[-1]).rsqrt().to(like)
        del scales["embeddings"]
        posterior = replace(posterior.with_values(values), scales=scales, correlations=self._correlations())

        assert posterior.terms is not None and posterior.label_logits is not None
        logits = (self.labels / self.total).clamp(min=TINY).log()
        # What the correction changes is put down to the sources, whose loadings are now integrated out.
        terms = posterior.terms | {"sources": posterior.terms["sources"] + logits - posterior.label_logits}
        draws = torch.stack(self.label_draws) if len(self.label_draws) >= 100 else None
        posterior = replace(
            posterior,
            evidence=Messages(posterior).evidence,
            label_logits=logits,
            terms=terms,
            label_draws=draws,
        )
        return replace(posterior, extra_variance=self._extra_variance(posterior))

    def _correlations(self) -> Values:
        first, coordinates = self.first[self.linked], self.chain.coordinates
        covariance = (
            self.products
            - first[:, None] * first / self.count
            + _GUIDE_STEPS * torch.eye(len(first)).to(first)
        )
        root = (torch.linalg.cholesky(covariance) / covariance.diagonal().sqrt()[:, None]).to(
            self.chain.evidence
        )
        sizes = {name: each.numel() for name, each in coordinates.split(self.linked).items() if each.all()}
        return dict(zip(sizes, root.split(list(sizes.values())), strict=False))

    def _extra_variance(self, posterior: Posterior) -> Tensor:
        """Each vector's variance along an axis in the run, beyond that of its label and its centre."""
        (pattern, probabilities), vectors = posterior.membership, posterior.values["embeddings"]
        kept = (probabilities > 1e-4).nonzero()[:, 0]
        rows, rank = pattern.rows[kept], vectors.shape[1]
        given = vectors_given(
            posterior.with_values({"cluster_concentration": posterior.mixture().concentration}),
            pattern.columns[kept],
            rows,
        )
        cosines = (given.loc * vectors[rows]).double().sum(1) * mean_resultant(
            given.concentration.double(), rank
        )
        explained = cosines.new_zeros(len(vectors)).index_add(0, rows, probabilities[kept] * cosines)
        return (2 * (explained - self._length("embeddings")) / (rank - 1)).relu().to(vectors)


def _mean_under(posterior: Posterior, name: str) -> Tensor:
    rows = posterior.values[name]
    if name not in posterior.scales:
        return rows
    return rows * mean_resultant(posterior.scales[name] ** -2, rows.shape[-1])[..., None]
