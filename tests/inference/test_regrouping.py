"""Merges and splits against a sum over every labelling, and the sources' kernel against refits."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from pyro.distributions import Normal
from scipy import stats
from scipy.special import betaln, gammaln, i0

import smile_pyro as smile
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.mcmc.chain import Chain
from smile_pyro.inference.mcmc.evidence import Quadratic
from smile_pyro.inference.mcmc.gibbs import counted_members, gibbs_run
from smile_pyro.inference.mcmc.splits import regrouped
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.binding import unfitted
from smile_pyro.models.sizes import Sizes

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")

COPIES = 1000  # each is a category, with clusters 0 and 1 anchored by codes 0 and 1, and two other clusters
ANGLES = np.array([0.0, 2.0, 0.5, 0.9, 1.3, 3.0])
SAID = 4 * np.stack([np.cos(ANGLES), np.sin(ANGLES)], 1)
LABELLINGS = np.array([(0, 1, *each) for each in itertools.product(range(4), repeat=4)])
SHAPES = np.array([3.0, 3.0, 2.0, 2.0])


def free_counts(labels):
    return (labels[:, 2:, None] == np.arange(4)).sum(1)


def exact_chances():
    """A beta-binomial between the two sides, a Dirichlet-multinomial within each, and uniform centres."""
    counts = free_counts(LABELLINGS)
    sides = counts.reshape(-1, 2, 2).sum(2)
    logs = betaln(*(2 + sides.T)) + gammaln(SHAPES + counts).sum(1) - gammaln(sides + np.array([6, 4])).sum(1)
    natural = np.einsum("lik,ir->lkr", LABELLINGS[..., None] == np.arange(4), SAID)
    chances = np.exp(logs) * i0(np.linalg.norm(natural, axis=2)).prod(1)
    return chances / chances.sum()


def test_the_move_keeps_the_exact_distribution_of_the_labels():
    names = np.array([[f"{copy:04}:{code}" for code in range(6)] for copy in range(COPIES)])
    data = smile.Dataset(
        {"plane": pd.DataFrame(np.tile(SAID, (COPIES, 1)), names.ravel())},
        features=pd.DataFrame({"code": names.ravel(), "category": [each[:4] for each in names.ravel()]}),
        anchors=pd.Series(names[:, :2].ravel(), names[:, :2].ravel()),
    )
    model = smile.SmileModel(2, new_clusters={each[:4]: 2 for each in names[:, 0]})
    state = Posterior(model, unfitted(model, data, torch.zeros(0)), "map", {})
    prior, rng, chances = state.prior, np.random.default_rng(0), exact_chances()
    clusters = prior.cluster_category.argsort(stable=True).view(COPIES, 4)
    assert (data.codes == names.ravel()).all()
    assert prior.anchor.view(COPIES, 6)[:, :2].equal(clusters[:, :2])

    start = rng.choice(LABELLINGS, COPIES, p=chances)
    shares = rng.gamma(SHAPES + free_counts(start)).reshape(COPIES, 2, 2)
    sizes = shares / shares.sum(2, keepdims=True) * rng.gamma([6, 4], size=(COPIES, 2))[..., None]
    place = clusters.flatten().argsort()
    labels, sizes = clusters.gather(1, torch.tensor(start)).flatten(), torch.tensor(sizes).flatten()[place]
    state, said = state.with_values({"labels": labels, "sizes": sizes.float()}), data.sources["plane"]
    with isolated(0):
        for _ in range(8):
            counts = torch.bincount(state.values["labels"][prior.anchor < 0], minlength=len(prior)).float()
            given = counts, torch.tensor(said.to_numpy()).float(), torch.zeros(len(prior), 2)
            state = state.with_values(regrouped(state, Sizes(prior, "learned"), *given))
    end = (place[state.values["labels"]] % 4).view(COPIES, 6).numpy()

    assert ((end < 2) != (start < 2)).any(1).mean() > 0.5  # codes went to and from the anchored clusters
    numbers = (end[:, 2:] * 4 ** np.arange(3, -1, -1)).sum(1)
    bins = np.cumsum(COPIES * chances >= 5) * (COPIES * chances >= 5)  # rare ones are pooled
    assert (
        stats.chisquare(
            np.bincount(bins[numbers], minlength=bins.max() + 1), COPIES * np.bincount(bins, chances)
        ).pvalue
        > 0.001
    )
    new = 2 + (LABELLINGS >= 2).sum(1)
    assert float(state.values["new_share"].mean()) == pytest.approx(chances @ new / 8, abs=0.02)


@pytest.fixture(scope="module")
def study():
    sizes = {"num_codes": 120, "num_clusters": 6, "rank": 8, "width": 30, "num_sources": 2, "pair_share": 0}
    data, truth = smile.simulate(
        **sizes, center_mean=0, anchored_share=5 / 6, withheld_share=0.3, from_model=True, noise=0.7
    )
    model = smile.SmileModel(8, 6, normalize=False, learn_loadings=True)
    return smile.fit(data, model, tolerance=0.1, progress=False)._estimate, truth


def test_a_new_concept_that_was_merged_into_an_anchored_cluster_is_split_off(study):
    point, truth = study
    is_new = torch.tensor(~truth.clusters.isin(point.prior.names).to_numpy())
    centers = point.values["centers"].clone()
    centers[-1] *= -1
    with isolated(0):
        labels = gibbs_run(point.with_values({"centers": centers}), 25)[0]
    assert (labels[0, is_new] < 5).all()
    assert (labels[-1] == 5).equal(is_new)


def test_each_kernel_is_read_at_the_loadings_of_the_other_rows(study):
    """The loadings' prior is the normal one whose covariance is the regression's, less that of its noise."""
    point, linear, gram = study[0], 0, 0
    for name, source in point.data.sources.items():
        vectors, noise = source.select(point.values["embeddings"]).double(), point.values[f"noise/{name}"]
        rows, inverse = source.vectors.double() / noise, (vectors.T @ vectors).inverse()
        loadings = rows.T @ vectors @ inverse
        precision = (loadings.T @ loadings / source.width - inverse).inverse()
        assert torch.linalg.eigvalsh(precision).min() > 0
        left_out, whole = (
            rows[first:].T @ vectors[first:] @ (vectors[first:].T @ vectors[first:] + precision).inverse()
            for first in (1, 0)
        )
        assert source.rows[0] == 0
        linear, gram = linear + rows[0] @ left_out, gram + whole.T @ whole

    # The kernel has the exact slope where the code's rows point.
    at = torch.linalg.solve(gram + 8 * torch.eye(8), linear)
    at, kernel = at / at.norm(), Quadratic.leave_one_out(point)
    axes, precision = kernel.axes.double(), kernel.precision[0]
    np.testing.assert_allclose(
        kernel.linear[0] - axes @ (precision * (at @ axes)), linear - gram @ at, atol=0.01
    )


@pytest.mark.parametrize(
    "change", [{"priors": {"loadings/source1": Normal(0.0, 1.0)}}, {"sources": smile.Sources("correlated")}]
)
def test_loadings_that_a_regression_of_one_table_would_miss_are_not_refitted(study, change):
    point = study[0]
    assert (
        Quadratic.leave_one_out(replace(point, specification=point.specification.replace(**change))) is None
    )


@pytest.fixture(scope="module")
def with_exclusions():
    """The 30 codes of a new concept are unmatched, and 20 others are known not to be in one cluster."""
    names = np.array([f"{number:02}" for number in range(70)])
    rows = np.repeat(np.eye(3), [30, 10, 30], 0) + 0.03 * np.random.default_rng(0).normal(size=(70, 3))
    data = smile.Dataset(
        {"space": pd.DataFrame(rows, names)},
        anchors=pd.Series(["a", "b"], names[[0, 30]]),
        prior=pd.DataFrame({"code": names[1:21], "cluster": "b", "probability": 0.0}),
        unmatched=pd.DataFrame({"code": names[40:]}),
    )
    model = smile.SmileModel(3, 3, learn_loadings=True, calibration=False)
    return smile.fit(data, model, guide="meanfield", max_rounds=2, progress=False)._estimate.variational


def test_codes_say_nothing_of_the_shares_of_clusters_that_they_could_not_take(with_exclusions):
    state = with_exclusions
    labels, sizes, draws = state.likeliest, Sizes(state.prior, "learned"), []
    assert labels.tolist() == [0] * 30 + [1] * 10 + [2] * 30
    with isolated(0):
        for _ in range(4000):
            state = state.with_values(
                sizes.redrawn(state.values, counted_members(state, state.mixture(), labels))
            )
            draws.append(
                (state.values["new_share"][0], state.values["sizes"][0] / state.values["sizes"][:2].sum())
            )
    new, first = grid = np.stack(np.meshgrid(*2 * [(np.arange(400) + 0.5) / 400]))
    a, b = (1 - new) * first, (1 - new) * (1 - first)
    density = stats.beta.pdf(new, 2, 2) * stats.beta.pdf(first, 3, 3) * a**29 * b**9 / (1 - b) ** 20
    np.testing.assert_allclose(np.mean(draws, 0), (grid * density).sum((1, 2)) / density.sum(), atol=0.035)


def test_the_block_moves_leave_out_no_term_of_the_exclusions(with_exclusions):
    with isolated(0):
        chain = Chain(with_exclusions, 10)
        for _ in range(5):
            chain.sweep(2)
            assert chain.tests["blocks"].chance > 0.99
