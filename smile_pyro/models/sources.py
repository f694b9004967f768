"""The factor model of the sources: the paper's equation 1."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from smile_pyro.distributions import FactorLikelihood
from smile_pyro.distributions.factor import CorrelatedRows
from smile_pyro.distributions.particles import particle_shape
from smile_pyro.distributions.sparse import select_rows
from smile_pyro.models.checks import check_choice, check_scale
from smile_pyro.models.latent import Latent
from smile_pyro.models.observations import Defaults, Observations, Source
from smile_pyro.models.sites import NO_MODE, Site, component_of, is_likelihood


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
        loadings, form = _sample_loadings(data), self.noise or data.defaults.noise
        groups = self.groups(data)
        noises = _sample_noise(data, form, groups)
        held = select_rows(latent.embeddings, *(each.rows for each in groups.values()))
        for (names, source), vectors in zip(groups.items(), held, strict=True):
            likelihood = FactorLikelihood(
                vectors,
                source.memo.get("loadings", _stack, *(loadings[name] for name in names)),
                noises[names],
                self.degrees_of_freedom,
                source.memo,
                codes=source.rows,
            )
            with pyro.plate(f"rows/{'+'.join(names)}", len(source.rows)):
                pyro.sample(f"source/{'+'.join(names)}", likelihood, obs=source.vectors)

    def groups(self, data: Observations) -> dict[tuple[str, ...], Source]:
        """The tables that each get a likelihood site, by the names of their sources."""
        if (self.noise or data.defaults.noise) == "correlated" and self.degrees_of_freedom is None:
            return data.stacks()
        return {(name,): source for name, source in data.sources.items()}

    def filled_in(self, defaults: Defaults) -> "Sources":
        """The same component, with its open options as the fit chose them."""
        return replace(self, noise=self.noise or defaults.noise)


def source_sites(
    data: Observations, sites: Mapping[str, Site]
) -> Iterator[tuple[Site, tuple[str, ...], Source]]:
    """The sites ``source/NAME``, or ``source/NAME+NAME`` for several, with the tables observed."""
    for name, site in sites.items():
        if component_of(site) == "sources" and is_likelihood(site):
            single = {(each,): source for each, source in data.sources.items() if name == f"source/{each}"}
            for names, source in (single or data.stacks()).items():
                if name == f"source/{'+'.join(names)}" and site["value"].shape == source.vectors.shape:
                    yield site, names, source


def _sample_loadings(data: Observations) -> dict[str, Tensor]:
    """The rows of all the loadings share a covariance, whose Cholesky factor has a site of its own.

    Under a fixed vague prior nearly all the mass lies at huge loadings, and a posterior squeezes the vectors
    together to make room for them. Learning the covariance removes that pull.
    """
    entries = dist.Normal(data.tensor(0.0), 1.0).expand([data.rank, data.rank]).to_event(2)
    root = data.memo.get("root", _triangular, pyro.sample("loading_scale", entries, infer=NO_MODE.copy()))
    return {
        name: pyro.sample(f"loadings/{name}", CorrelatedRows(3 * source.scale * root, source.width))
        for name, source in data.sources.items()
    }


def _triangular(entries: Tensor) -> Tensor:
    diagonal = entries.diagonal(0, -2, -1).exp()
    return diagonal.diag_embed() + entries.tril(-1) * diagonal.unsqueeze(-2) / entries.shape[-1] ** 0.5


def _sample_noise(
    data: Observations, form: str, groups: dict[tuple[str, ...], Source]
) -> dict[tuple[str, ...], Tensor]:
    """For each table, a standard deviation or the Cholesky factor of a covariance."""
    if form == "isotropic":
        scale = torch.stack([source.scale for source in groups.values()]).max()
        return dict.fromkeys(groups, pyro.sample("noise", dist.HalfNormal(2 * scale)))
    if form == "per_source":
        return {
            (name,): pyro.sample(f"noise/{name}", dist.HalfNormal(2 * source.scale))
            for name, source in data.sources.items()
        }
    covariance = data.defaults.noise_covariance
    if covariance is None:  # before a fit, nothing has been explained
        covariance = data.isotropic(source.scale.square() for source in data.sources.values())
    return {names: data.noise_factor(covariance, names) for names in groups}


def _stack(*parts: Tensor) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    particles = particle_shape(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*particles, -1, -1) for part in parts], -2)
