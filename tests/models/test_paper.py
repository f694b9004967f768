"""`SmileModel.paper` against a transcription of the paper's four losses, loop by loop."""

import math

import mpmath
import numpy as np
import pandas as pd
import pytest
import torch
from pyro.infer import Trace_ELBO
from torch.nn.functional import normalize

import smile_pyro as smile
from smile_pyro.models.sites import log_density

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")
WEIGHTS = {"sources": 1.0, "mixture": 0.3, "similar": 0.05, "related": 0.02}


@pytest.fixture(scope="module")
def result():
    data = smile.simulate(
        num_codes=24,
        num_clusters=4,
        rank=3,
        width=(5, 4, 7),
        pair_share=0.2,
        uniform_prior=False,
        anchored_share=0.5,
    ).data
    rng, names = np.random.default_rng(0), [*data.anchors.unique(), "soft1", "soft2"]
    free = data.codes.difference(data.anchors.index)[2:]  # two codes have no prior, and one has half of one
    rows = [
        (code, name, chance / (2 if code == free[0] else 1))
        for code in free
        for name, chance in zip(rng.permutation(names)[:3], rng.dirichlet([2, 2, 2]), strict=True)
    ]
    data = data.replace(prior=pd.DataFrame(rows, columns=["code", "cluster", "probability"]))
    return smile.fit(data, smile.SmileModel.paper(3, 4, weights=WEIGHTS), dtype="float64", max_rounds=2)


def transcription(result, values):
    data, vectors, centers = result.data, values["embeddings"], values["centers"]
    at, names, kappa = data.codes.get_loc, result.centers.index, float(values["concentration"])
    prior = torch.zeros(len(data), len(names), dtype=torch.float64)
    for code, cluster in data.anchors.items():
        prior[at(code), names.get_loc(cluster)] = 1
    for code, cluster, chance in data.prior.itertuples(index=False):
        prior[at(code), names.get_loc(cluster)] = chance
    prior += (1 - prior.sum(1, keepdim=True)) / len(names)

    errors = [
        (
            normalize(torch.tensor(row, dtype=torch.float64), dim=0)
            - values[f"loadings/{name}"] @ vectors[at(code)]
        )
        .square()
        .mean()
        for name, table in data.sources.items()
        for code, row in zip(table.index, table.to_numpy(), strict=True)
    ]
    log_constant = float(mpmath.log(kappa**0.5 / (2 * mpmath.pi) ** 1.5 / mpmath.besseli(0.5, kappa)))
    mixture = [
        (prior[i].clamp(min=1e-300).log() + log_constant + kappa * centers @ vectors[i]).logsumexp(0)
        for i in range(len(data))
    ]

    def bernoulli(logit, label):
        return torch.sigmoid(logit if label else -logit)

    similar = [
        sum(
            bernoulli(values["similar_intercept"] + values["similar_slope"] * centers[a] @ centers[b], label)
            * prior[at(first), a]
            * prior[at(second), b]
            for a in range(len(names))
            for b in range(len(names))
        ).log()
        for first, second, label in data.similar.itertuples(index=False)
    ]
    deviation = values["related_deviation"]
    matrix = values["related_slope"] * torch.eye(3, dtype=torch.float64) + (deviation + deviation.T) / 2
    related = [
        bernoulli(
            values["related_intercept"] + vectors[at(first)] @ matrix @ vectors[at(second)], label
        ).log()
        for first, second, label in data.related.itertuples(index=False)
    ]
    means = [torch.stack(each).mean() for each in (errors, mixture, similar, related)]
    return dict(zip(WEIGHTS, (means[0], -means[1] / kappa, -means[2], -means[3]), strict=True))


def test_the_four_losses(result):
    expected = transcription(result, result.guide())
    assert result.losses == pytest.approx({name: float(loss) for name, loss in expected.items()}, rel=1e-7)


def test_gradients_at_an_arbitrary_point(result):
    generator, values = torch.Generator().manual_seed(1), result.guide()
    free = [name for name in values if name not in ("concentration", "noise")]
    for name in free:
        moved = values[name] + 0.3 * torch.randn(values[name].shape, generator=generator, dtype=torch.float64)
        values[name] = (
            normalize(moved, dim=1) if name in ("embeddings", "centers") else moved
        ).requires_grad_()
    values["concentration"] = torch.tensor(12.0, dtype=torch.float64)
    ours = -sum(log_density(site) for site in result._estimate.trace(values).values())
    expected = sum(WEIGHTS[name] * loss for name, loss in transcription(result, values).items())
    leaves = [values[name] for name in free]
    torch.testing.assert_close(torch.autograd.grad(ours, leaves), torch.autograd.grad(expected, leaves))


def test_pyro_loss_is_the_weighted_sum_plus_the_stated_constant(result):
    variance = float(result.parameters["noise"]) ** 2
    expected = sum(WEIGHTS[name] * loss for name, loss in result.losses.items())
    constant = variance * math.log(2 * math.pi * variance)
    assert Trace_ELBO().loss(result.model, result.guide) == pytest.approx(expected + constant, rel=1e-7)


def test_scores_are_the_cosine_and_the_cosine_weighted_by_r(result):
    from smile_pyro.evaluation.metrics import cosine

    pairs, matrix = result.data.related, result.parameters["related_matrix"]
    np.testing.assert_allclose(matrix, matrix.T)
    np.testing.assert_allclose(
        result.relatedness(pairs), cosine(result.embeddings, pairs, related_matrix=matrix)
    )
    if result.parameters["similar_slope"] > 0:
        np.testing.assert_allclose(result.similarity(pairs), cosine(result.embeddings, pairs))
