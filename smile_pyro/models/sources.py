"""The factor model of the sources: the paper's equation 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from smile_pyro.distributions import FactorLikelihood
from smile_pyro.distributions.particles import particle_shape
from smile_pyro.distributions.sparse import select_rows
from smile_pyro.models.checks import check_choice, check_scale
from smile_pyro.models.latent import Latent
from smile_pyro.models.observations import Observations, Source

NOISE_COVARIANCE = "noise_covariance"  # an empirical-Bayes value, which no optimiser moves
OF_SOURCES = ("noise", "loadings/")  # how the names of the component's sites begin


@dataclass(frozen=True)
class Sources:
    """The factor model: a source's row is its loadings times the code's vector, plus noise.

    Parameters
    ----------
    noise : {"correlated", "per_source", "isotropic"}, optional
        A covariance over all the sources' columns, estimated from the scatter of the anchors within their
        clusters; a variance for each source; or, as in the paper, one variance. By default it is correlated
        where the loadings are held, and per source where they are learned.
    degrees_of_freedom : float, optional
        Student-t rows in place of Gaussian ones. Correlation is then kept within each source only, so that a
        wrong row in one source does not discredit the code's rows in the others.
    """

    noise: str | None = None
    degrees_of_freedom: float | None = None

    def __post_init__(self) -> None:
        check_choice("Sources(noise=)", self.noise, "correlated", "per_source", "isotropic", None)
        check_scale("Sources(degrees_of_freedom=)", self.degrees_of_freedom, positive=True)

    def __call__(self, data: Observations, latent: Latent) -> None:
        loadings = {}
        for name, source in data.sources.items():
            entry = dist.Normal(0.0, 3 * source.scale)
            loadings[name] = pyro.sample(
                f"loadings/{name}", entry.expand([source.width, data.rank]).to_event(2)
            )

        groups = self.groups(data)
        noises = self._noise(data, groups)
        partly = {names: each.rows for names, each in groups.items() if len(each.rows) < data.num_codes}
        held = dict(zip(partly, select_rows(latent.embeddings, *partly.values()), strict=True))
        for names, source in groups.items():
            likelihood = FactorLikelihood(
                held.get(names, latent.embeddings),
                source.memo.get("loadings", _stack, *(loadings[name] for name in names)),
                noises[names],
                self.degrees_of_freedom,
                source.memo,
            )
            with pyro.plate(f"rows/{'+'.join(names)}", len(source.rows)):
                pyro.sample(f"source/{'+'.join(names)}", likelihood, obs=source.vectors)

    def groups(self, data: Observations) -> dict[tuple[str, ...], Source]:
        """The tables that each get a likelihood site, by the names of their sources."""
        if self.noise in ("correlated", None) and self.degrees_of_freedom is None:
            return data.stacks()
        return {(name,): source for name, source in data.sources.items()}

    def _noise(
        self, data: Observations, groups: dict[tuple[str, ...], Source]
    ) -> dict[tuple[str, ...], Tensor]:
        if self.noise == "isotropic":
            scale = torch.stack([source.scale for source in groups.values()]).max()
            return dict.fromkeys(groups, pyro.sample("noise", dist.HalfNormal(2 * scale)))
        if self.noise == "per_source":
            return {
                (name,): pyro.sample(f"noise/{name}", dist.HalfNormal(2 * source.scale))
                for name, source in data.sources.items()
            }

        def unexplained() -> Tensor:
            return data.isotropic(source.scale.square() for source in data.sources.values())

        def factor(names: tuple[str, ...], covariance: Tensor) -> Tensor:
            return torch.linalg.cholesky(data.block(covariance, names))

        covariance = pyro.param(NOISE_COVARIANCE, unexplained)
        return {
            names: data.memo.get(("noise", names), partial(factor, names), covariance) for names in groups
        }


def pooled_loadings(data: Observations, values: Mapping[str, Tensor]) -> Tensor:
    """The log density of the ``loadings/NAME`` among `values`, with their rows' covariance integrated out.

    Under a fixed vague prior, nearly all the mass lies at huge loadings, and the posterior squeezes the
    vectors together to make room for them. This matrix-t factor cancels that volume. A mode has no volume,
    and needs no such factor.
    """
    parts = [
        values[key] / source.scale
        for name, source in data.sources.items()
        if (key := f"loadings/{name}") in values and values[key].shape == (source.width, data.rank)
    ]
    stacked = torch.cat([data.tensor(0.0).expand(0, data.rank), *parts]).double()
    return -len(stacked) / 2 * (stacked.T @ stacked + torch.eye(data.rank).to(stacked)).logdet()


def _stack(*parts: Tensor) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    particles = particle_shape(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*particles, -1, -1) for part in parts], -2)
