"""The four components of SMILE. Each is a callable that makes ordinary Pyro statements.

The mixture takes the observations and returns the distribution of the codes' vectors. The other three take
the observations and the latent state, and state a likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from smile_pyro.distributions import FactorLikelihood, Membership, VonMisesFisherMixture
from smile_pyro.distributions.mixture import UniformDirections
from smile_pyro.distributions.pairs import ClusterPairs
from smile_pyro.errors import InputError
from smile_pyro.models.observations import Observations, Pairs, Source


class Latent:
    """The latent state that the likelihoods share.

    Attributes
    ----------
    embeddings : Tensor, shape (codes, rank)
        V.
    centers : Tensor, shape (clusters, rank)
        mu.
    labeled : bool
        Whether the labels (z) are variables of the model. Under the Delta guide they are summed out.
    """

    def __init__(
        self, embeddings: Tensor, mixture: VonMisesFisherMixture, membership: Membership | None
    ) -> None:
        self.embeddings, self.centers, self.labeled = embeddings, mixture.centers, membership is not None
        self._mixture, self._membership = mixture, membership

    @cached_property
    def code_centers(self) -> Tensor:
        """Each code's centre, shape (codes, rank): the expected one when the labels are summed out."""
        return (self._membership or self._mixture.responsibilities(self.embeddings)).average(self.centers)


Likelihood = Callable[[Observations, Latent], None]


def uniform_directions(data: Observations, count: int) -> dist.TorchDistribution:
    """The uniform distribution of `count` unit vectors of the shared space, as one event."""
    return UniformDirections(data.tensor(0.0).expand(count, data.rank))


@dataclass(frozen=True)
class Sources:
    """The factor model: a source's row is its loadings times the code's vector, plus noise.

    Parameters
    ----------
    noise : {"correlated", "per_source", "isotropic"}
        A covariance over all the sources' columns, estimated from the scatter of the anchors within their
        clusters; a variance for each source; or, as in the paper, one variance.
    degrees_of_freedom : float, optional
        Student-t rows in place of Gaussian ones. Correlation is then kept within each source only, so that a
        wrong row in one source does not discredit the code's rows in the others.
    """

    noise: str = "correlated"
    degrees_of_freedom: float | None = None

    def __post_init__(self) -> None:
        _check_choice("Sources(noise=)", self.noise, "correlated", "per_source", "isotropic")
        _check_scale("Sources(degrees_of_freedom=)", self.degrees_of_freedom, positive=True)

    def __call__(self, data: Observations, latent: Latent) -> None:
        loadings = {}
        for name, source in data.sources.items():
            entry = dist.Normal(0.0, 3 * source.scale)
            loadings[name] = pyro.sample(
                f"loadings/{name}", entry.expand([source.width, data.rank]).to_event(2)
            )

        groups = self.groups(data)
        noises = self._noise(data, groups)
        for names, source in groups.items():
            likelihood = FactorLikelihood(
                source.select(latent.embeddings),
                source.memo.get("loadings", _stack, *(loadings[name] for name in names)),
                noises[names],
                self.degrees_of_freedom,
                source.memo,
            )
            with pyro.plate(f"rows/{'+'.join(names)}", len(source.rows)):
                pyro.sample(f"source/{'+'.join(names)}", likelihood, obs=source.vectors)

    def groups(self, data: Observations) -> dict[tuple[str, ...], Source]:
        """The tables that each get a likelihood site, by the names of their sources."""
        if self.noise == "correlated" and self.degrees_of_freedom is None:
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
            return torch.cat(
                [source.scale.square().expand(source.width) for source in data.sources.values()]
            ).diag()

        def factor(names: tuple[str, ...], covariance: Tensor) -> Tensor:
            columns = torch.cat([data.spans[name] for name in names])
            return torch.linalg.cholesky(covariance.index_select(0, columns).index_select(1, columns))

        covariance = pyro.param("noise_covariance", unexplained)
        return {
            names: data.memo.get(("noise", names), partial(factor, names), covariance) for names in groups
        }


def _stack(*parts: Tensor) -> Tensor:
    return torch.cat(parts) if len(parts) > 1 else parts[0]


@dataclass(frozen=True)
class Mixture:
    """The von Mises-Fisher mixture, with a prior over the clusters for each code.

    Parameters
    ----------
    concentration : {"common", "per_cluster"}
        One kappa, as in the paper, or one for each cluster, drawn towards a common value.
    sizes : {"learned", "even"}
        How a code's remaining prior is spread over its category: by learned cluster sizes and a learned
        share of codes outside the anchored clusters, or evenly.
    """

    concentration: str = "common"
    sizes: str = "learned"

    def __post_init__(self) -> None:
        _check_choice("Mixture(concentration=)", self.concentration, "common", "per_cluster")
        _check_choice("Mixture(sizes=)", self.sizes, "learned", "even")

    def __call__(self, data: Observations) -> VonMisesFisherMixture:
        centers = self.sample_centers(data)
        concentration = pyro.sample(
            "concentration", dist.LogNormal(data.tensor(math.log(10 * data.rank)), 2.0)
        )
        if self.concentration == "per_cluster":
            spread = dist.LogNormal(data.tensor(0.0), 0.3).expand([len(centers)]).to_event(1)
            concentration = concentration * pyro.sample("concentration_ratio", spread)
        learned = self.sizes == "learned" and data.prior.is_open
        return VonMisesFisherMixture(
            centers, concentration, data.prior(self._shares(data) if learned else None)
        )

    def sample_centers(self, data: Observations) -> Tensor:
        """State the site ``centers``. Override this to give the centres a prior."""
        return pyro.sample("centers", uniform_directions(data, len(data.prior)))

    def _shares(self, data: Observations) -> Tensor:
        prior, count = data.prior, int(data.prior.category.max()) + 1
        sizes = pyro.sample("sizes", dist.Gamma(2 + prior.anchor_counts, 1.0).to_event(1))
        new = pyro.sample("new_share", dist.Beta(data.tensor(2.0), 2.0).expand([count]).to_event(1))
        group = prior.cluster_category + count * (
            torch.arange(len(prior), device=sizes.device) >= prior.num_anchored
        )

        def normalized(values: Tensor, within: Tensor) -> Tensor:
            return values / values.new_zeros(2 * count).index_add(0, within, values)[within]

        return normalized(normalized(sizes, group) * torch.cat([1 - new, new])[group], prior.cluster_category)


@dataclass(frozen=True)
class Similar:
    """Similar pairs: logistic in the inner product of the two codes' centres.

    Parameters
    ----------
    scale : float, optional
        The prior standard deviation of a symmetric matrix added to ``slope * I``, which learns the directions
        that matter to similarity. 0 is the paper's form. By default it is chosen on held-out pairs.
    labels : {"posterior", "prior"}
        How labels are summed out under the Delta guide: by each code's expected centre given its vector, or,
        as in the paper, exactly, under the prior.
    """

    scale: float | None = None
    labels: str = "posterior"

    def __post_init__(self) -> None:
        _check_scale("Similar(scale=)", self.scale)
        _check_choice("Similar(labels=)", self.labels, "posterior", "prior")

    def __call__(self, data: Observations, latent: Latent) -> None:
        pairs = data.similar
        intercept, matrix = _coefficients("similar", data, self.scale)
        if self.labels == "prior" and not latent.labeled:
            reduce = partial(_cluster_pairs, data)
            reduced = pairs.memo.get(
                "reduced", reduce, data.prior.given.probabilities, data.prior.cluster_category
            )
            logits = reduced.logits(latent.centers @ matrix, latent.centers, intercept)
        else:
            logits = intercept + pairs.inner(latent.code_centers, matrix)
        _observe("similar", pairs, logits)


def _cluster_pairs(data: Observations, *_: Tensor) -> ClusterPairs:
    return data.prior.cluster_pairs(data.similar.first, data.similar.second)


@dataclass(frozen=True)
class Related:
    """Related pairs: logistic in ``V_i' R V_j``, where R is ``slope * I`` plus a symmetric matrix.

    Parameters
    ----------
    scale : float, optional
        The prior standard deviation of that matrix's entries. With few pairs R stays near a multiple of the
        identity. By default it is chosen on held-out pairs.
    direct : bool, optional
        Also weigh each source's own cosine of the two codes, which keeps what a source knows of relatedness
        beyond the shared space. By default this is on when that space was chosen to separate clusters.
    score : {"log_odds", "cosine"}
        What ``Result.relatedness`` gives: the log-odds or, as in the paper, the R-weighted cosine.
    """

    scale: float | None = None
    direct: bool | None = None
    score: str = "log_odds"

    def __post_init__(self) -> None:
        _check_scale("Related(scale=)", self.scale)
        _check_choice("Related(direct=)", self.direct, None, True, False)
        _check_choice("Related(score=)", self.score, "log_odds", "cosine")

    def __call__(self, data: Observations, latent: Latent) -> None:
        pairs = data.related
        intercept, matrix = _coefficients("related", data, self.scale)
        logits = intercept + pairs.inner(latent.embeddings, matrix)
        if self.direct:
            weight = dist.Normal(data.tensor(0.0), 5.0).expand([len(data.spans)]).to_event(1)
            cosines = pairs.memo.get("cosines", partial(data.source_cosines, pairs))
            logits = logits + cosines @ pyro.sample("related_direct", weight)
        _observe("related", pairs, logits)


def _coefficients(name: str, data: Observations, scale: float | None) -> tuple[Tensor, Tensor]:
    intercept = pyro.sample(f"{name}_intercept", dist.Normal(data.tensor(0.0), 5.0))
    slope = pyro.sample(f"{name}_slope", dist.Normal(data.tensor(5.0), 5.0))
    matrix = slope.expand(data.rank).diag()
    if scale != 0:
        entries = dist.Normal(data.tensor(0.0), scale or 1.0).expand([data.rank, data.rank]).to_event(2)
        deviation = pyro.sample(f"{name}_deviation", entries)
        matrix = matrix + (deviation + deviation.T) / 2
    return intercept, pyro.deterministic(f"{name}_matrix", matrix)


def _observe(name: str, pairs: Pairs, logits: Tensor) -> None:
    with pyro.plate(f"{name}_pairs", len(pairs)):
        pyro.sample(name, dist.Bernoulli(logits=logits), obs=pairs.label)


def _check_choice(argument: str, value: object, *choices: object) -> None:
    if value not in choices:
        raise InputError(f"{argument} must be one of {', '.join(map(repr, choices))}; it is {value!r}.")


def _check_scale(argument: str, value: object, positive: bool = False) -> None:
    valid = isinstance(value, Real) and 0 <= float(value) < math.inf and not (positive and value == 0)
    if value is not None and not valid:
        wanted = "above 0" if positive else "of 0 or more"
        raise InputError(f"{argument} must be a finite number {wanted}, or None; it is {value!r}.")
