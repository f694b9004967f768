"""The chain's partitions against a sum over every labelling, with quadrature on the circle.

Each category is a copy of one small study, so a short chain gives many draws.
"""

import functools
import itertools

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import expit, gammaln

import smile_pyro as smile
from smile_pyro.distributions import FactorLikelihood, VonMisesFisherMixture
from smile_pyro.inference.directions import source_directions
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.mcmc import blocks
from smile_pyro.inference.mcmc.chain import Chain
from smile_pyro.inference.mcmc.evidence import Evidence, Quadratic

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")

COPIES, CLUSTERS, KAPPA, KAPPA_SPREAD, SLOPE = 60, 3, 6.0, 0.2, 1.5
LOADINGS, ANGLES = np.array([[4.0, 1.0], [0.0, 1.5]]), np.array([0.0, 0.5, 1.6, 2.2])
GRID = np.linspace(0, 2 * np.pi, 36, endpoint=False)


def circle(angles):
    return np.stack([np.cos(angles), np.sin(angles)], -1)


ROWS = circle(ANGLES) @ LOADINGS.T


def sources(data, latent):
    rows = data.sources["plane"]
    fixed = data.tensor(LOADINGS), data.tensor(1.0)
    with data.each_code():
        pyro.sample("rows", FactorLikelihood(latent.embeddings, *fixed, codes=rows.rows), obs=rows.vectors)


def mixture(data):
    built_in = smile.Mixture(sizes="sparse")
    centers, pi = built_in.sample_centers(data), data.prior(*built_in.sample_shares(data))
    kappa = pyro.sample("concentration", dist.LogNormal(data.tensor(KAPPA).log(), KAPPA_SPREAD))
    return VonMisesFisherMixture(centers, kappa, pi)


def similar(data, latent):
    logits = SLOPE * data.similar.inner(latent.code_centers)
    pyro.sample("similar", dist.Bernoulli(logits=logits).to_event(1), obs=data.similar.label)


@pytest.fixture(scope="module")
def guide():
    names = [f"{copy}:{code}" for copy in range(COPIES) for code in range(4)]
    data = smile.Dataset(
        {"plane": pd.DataFrame(np.tile(ROWS, (COPIES, 1)), names)},
        features=pd.DataFrame({"code": names, "category": [name.partition(":")[0] for name in names]}),
        similar=pd.DataFrame(
            {
                "code1": names[1::4] * 2,
                "code2": names[2::4] + names[3::4],
                "label": [1] * COPIES + [0] * COPIES,
            }
        ),
    )
    parts = {"sources": sources, "mixture": mixture, "similar": similar, "normalize": False, "center": False}
    counts = {str(copy): CLUSTERS for copy in range(COPIES)}
    model = smile.SmileModel(2, new_clusters=counts, learn_loadings=True, calibration=False, **parts)
    result = smile.fit(data, model, guide="meanfield", max_rounds=1, progress=False)
    return result._estimate.variational


def likelihood(labels, kappa):
    """Of one copy's rows and its pairs, with the vectors and the centres integrated out."""
    of_vectors = np.exp(-0.5 * ((ROWS[:, None] - circle(GRID) @ LOADINGS.T) ** 2).sum(-1))
    of_centers = of_vectors @ stats.vonmises.pdf(GRID[:, None] - GRID, kappa)
    own = np.indices([len(GRID)] * CLUSTERS)[list(labels)]
    cosines = np.cos(GRID[own[1]] - GRID[own[2:]])
    pairs = expit(SLOPE * cosines[0]) * expit(-SLOPE * cosines[1])
    return (pairs * np.prod([row[at] for row, at in zip(of_centers, own, strict=True)], 0)).mean()


@functools.cache
def exact_posterior():
    """One copy's co-assignments as a function of log kappa, and the mean of log kappa.

    All the copies share the scalar sites. The labels are Dirichlet-multinomial over the clusters in use.
    """
    labellings = np.array(list(itertools.product(range(CLUSTERS), repeat=4)))
    counts = (labellings[..., None] == np.arange(CLUSTERS)).sum(1)
    levels = (np.arange(60) + 0.5) / 60
    shape = 1 / (stats.halfnorm.ppf(levels)[:, None, None] ** 2 + 1e-3)
    share, prior = stats.beta.ppf(levels, 2, 2)[:, None], 0
    for used in map(np.array, itertools.product([False, True], repeat=CLUSTERS)):
        chance = share ** used.sum() * (1 - share) ** (~used).sum()
        used = used if used.any() else ~used  # if all are next to nothing, their shares are as usual
        by_cluster = (gammaln(shape[..., None] + counts) - gammaln(shape[..., None])).sum(-1)
        dirichlet = np.exp(by_cluster + gammaln(used.sum() * shape) - gammaln(used.sum() * shape + 4))
        prior = prior + chance * dirichlet * (counts[:, ~used].sum(1) == 0)
    scores = np.linspace(-4, 4, 11)
    kappas = KAPPA * np.exp(KAPPA_SPREAD * scores)
    joint = prior[:, :, None] * np.array(
        [[likelihood(each, kappa) for each in labellings] for kappa in kappas]
    )
    total = joint.sum(-1, keepdims=True)
    posterior = (joint / total * (total / total.max()) ** COPIES).sum((0, 1)) * stats.norm.pdf(scores)[
        :, None
    ]
    posterior /= posterior.sum()
    given_kappa = posterior / posterior.sum(1, keepdims=True)
    together = np.tensordot(given_kappa, labellings[:, None] == labellings[..., None], 1)
    return CubicSpline(np.log(kappas), together), posterior.sum(1) @ np.log(kappas)


def drawn(guide, sweeps):
    """The values of an exact chain's sites after each sweep, but for a burn-in."""
    with isolated(0):
        chain, draws = Chain(guide, 20), []
        chain.tune(4)
        chain.make_exact()
        for _ in range(sweeps):
            chain.sweep(3)
            draws.append(chain.state().values)
    return draws[30:]


@pytest.mark.parametrize("regrouping", [False, True])
def test_partitions_have_their_exact_probabilities(guide, regrouping, monkeypatch):
    """Given the drawn concentrations, whose slow drift would otherwise be most of the Monte Carlo error."""
    if not regrouping:
        monkeypatch.setattr(blocks, "regrouped", lambda *_: {})
    order = guide.data.dataset.codes.get_indexer([f"{a}:{b}" for a in range(COPIES) for b in range(4)])
    draws = drawn(guide, 130)
    labels = torch.stack([each["labels"] for each in draws])[:, order].view(-1, 4).numpy()
    found = (labels[:, None] == labels[..., None]).mean(0)
    exact = exact_posterior()[0](np.log([each["concentration"] for each in draws])).mean(0)
    np.testing.assert_allclose(found, exact, atol=0.04)


@pytest.mark.slow  # the copies share the concentration, so they add no draws of it
def test_the_concentration_has_its_exact_mean(guide):
    found = np.log([each["concentration"] for each in drawn(guide, 600)]).mean()
    assert found == pytest.approx(exact_posterior()[1], abs=0.06)


def test_the_kernel_of_heavy_tailed_sources_peaks_near_each_direction():
    data = smile.simulate(num_codes=90, num_clusters=6, rank=3, width=8, num_sources=2, center_mean=0).data
    model = smile.SmileModel(3, 6, sources=smile.Sources("correlated", 4.0), learn_loadings=False)
    point = smile.fit(data, model, max_rounds=1, tolerance=1, progress=False)._estimate
    kernel = Quadratic.of_sources(point)
    modes = Evidence(kernel, torch.zeros_like(kernel.linear)).natural
    assert torch.cosine_similarity(modes, source_directions(point)).min() > 0.5


def test_the_kernel_of_gaussian_sources_is_their_likelihood(guide):
    """By the hook, and by finite differences for the two codes whose precisions are above the floor."""
    with isolated(0):
        kernels = {4: Quadratic.of_sources(guide), 2: Quadratic.by_differences(guide)}
    points, rows = circle(np.linspace(0, 2 * np.pi, 2000)), guide.data.sources["plane"].vectors.numpy()
    for count, kernel in kernels.items():
        exact = -0.5 * ((rows[:count, None] - points @ LOADINGS.T) ** 2).sum(-1)
        axes, linear, precision = (each.numpy() for each in kernel)
        ours = linear[:count] @ points.T - 0.5 * precision[:count] @ (points @ axes).T ** 2
        np.testing.assert_allclose(np.diff(ours), np.diff(exact), atol=1e-3)
        evidence = Evidence(kernel, torch.zeros_like(kernel.linear))
        modes = evidence.natural / evidence.strength[:, None]
        np.testing.assert_allclose(modes[:count], points[exact.argmax(1)], atol=0.01)
