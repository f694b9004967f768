"""Time one loss and gradient against the same model written the obvious way in Pyro.

python benchmarks/gradient.py [--quick] [--repeats 3]

The problem is random, with the sizes of the paper's application. 70% of the codes are anchored, and each of
the others has a prior of its own over ten clusters. Pairs join anchored codes, as in the paper, and then any
codes, so that half of the similar pairs need their labels summed out. Both models have the paper's four
likelihoods and the package's priors, and run in float32 without validation. Every site gets a gradient.
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor
from torch.nn.functional import normalize

from smile_pyro import Dataset, SmileModel
from smile_pyro.distributions.bessel import log_normalizer
from smile_pyro.inference.density import Density
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.initial import complete
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models import Observations
from smile_pyro.models.observations import observe
from smile_pyro.models.sites import Values

ANCHORED_SHARE, PRIOR_LENGTH = 0.7, 10


@dataclass(frozen=True)
class Sizes:
    codes: int
    clusters: int
    rank: int
    pairs: int  # of each kind
    sources: tuple[tuple[int, int], ...]  # rows and width


# 6% of all pairs are labelled, and 58% of those are for training.
PAPER = Sizes(7448, 1900, 60, 965_000, ((3638, 1500), (5379, 1500), (7448, 768), (7448, 1024)))
QUICK = Sizes(200, 40, 8, 2000, ((100, 20), (200, 12)))


def draw_problem(sizes: Sizes, paired_share: float) -> Observations:
    """Random data whose pairs join the first `paired_share` of the codes. The anchored codes come first."""
    rng = np.random.default_rng(0)
    codes = pd.Index([f"code{number}" for number in range(sizes.codes)])
    anchored, known = round(ANCHORED_SHARE * sizes.codes), round(ANCHORED_SHARE * sizes.clusters)
    sources = {
        f"source{number}": pd.DataFrame(
            rng.standard_normal((rows, width), np.float32), codes[rng.permutation(sizes.codes)[:rows]]
        )
        for number, (rows, width) in enumerate(sizes.sources)
    }
    preference = rng.random((sizes.codes - anchored, sizes.clusters))
    rows = np.arange(len(preference))
    preference[rows, known + rows % (sizes.clusters - known)] = -1  # so that every cluster is on some list
    prior = {
        "code": codes[anchored:].repeat(PRIOR_LENGTH),
        "cluster": preference.argsort(1)[:, :PRIOR_LENGTH].ravel().astype(str),
        "probability": rng.dirichlet(np.ones(PRIOR_LENGTH), len(rows)).ravel(),
    }
    first, second = np.triu_indices(round(paired_share * sizes.codes), 1)

    def pairs() -> pd.DataFrame:
        drawn, labels = rng.choice(len(first), sizes.pairs, replace=False), rng.integers(2, size=sizes.pairs)
        return pd.DataFrame({"code1": codes[first[drawn]], "code2": codes[second[drawn]], "label": labels})

    data = Dataset(
        sources,
        anchors=pd.Series(rng.permutation(anchored) % known, codes[:anchored]).astype(str),
        prior=pd.DataFrame(prior),
        similar=pairs(),
        related=pairs(),
    )
    return replace(observe(data, torch.zeros(0), normalize=True, center=False), rank=sizes.rank)


def obvious_model(data: Observations, prior: Tensor, embeddings: Tensor, centers: Tensor) -> None:
    """The paper's equations as they stand, with `prior` a dense codes x clusters matrix.

    Pyro has no von Mises-Fisher distribution, so the unit vectors are arguments and the mixture a factor.
    The centres' uniform prior is a constant, which neither side counts.
    """
    rank = data.rank
    concentration = pyro.sample("concentration", dist.LogNormal(math.log(10 * rank), 2.0))
    components = log_normalizer(concentration, rank) + concentration * embeddings @ centers.T
    pyro.factor("embeddings", (prior.log() + components).logsumexp(1))

    noise = pyro.sample("noise", dist.HalfNormal(2 * max(source.scale for source in data.sources.values())))
    for name, source in data.sources.items():
        entries = dist.Normal(0.0, 3 * source.scale).expand([source.width, rank]).to_event(2)
        mean = embeddings[source.rows] @ pyro.sample(f"loadings/{name}", entries).T
        pyro.sample(f"source/{name}", dist.Normal(mean, noise).to_event(2), obs=source.vectors)

    pairs = data.similar
    intercept = pyro.sample("similar_intercept", dist.Normal(0.0, 5.0))
    slope = pyro.sample("similar_slope", dist.Normal(5.0, 5.0))
    chance = prior @ torch.sigmoid(intercept + slope * centers @ centers.T) @ prior.T
    pyro.sample("similar", dist.Bernoulli(chance[pairs.first, pairs.second]).to_event(1), obs=pairs.label)

    pairs = data.related
    intercept = pyro.sample("related_intercept", dist.Normal(0.0, 5.0))
    slope = pyro.sample("related_slope", dist.Normal(5.0, 5.0))
    deviation = pyro.sample("related_deviation", dist.Normal(0.0, 10.0).expand([rank, rank]).to_event(2))
    matrix = slope * torch.eye(rank) + (deviation + deviation.T) / 2
    logits = intercept + ((embeddings @ matrix)[pairs.first] * embeddings[pairs.second]).sum(1)
    pyro.sample("related", dist.Bernoulli(logits=logits).to_event(1), obs=pairs.label)


def evaluate(density: Callable[[Values], Tensor], values: Values) -> tuple[float, float, tuple[Tensor, ...]]:
    """The seconds taken, the log density and its gradients."""
    leaves = {name: value.clone().requires_grad_() for name, value in values.items()}
    start = time.perf_counter()
    total = density(leaves)
    gradients = torch.autograd.grad(total, list(leaves.values()))
    return time.perf_counter() - start, total.item(), gradients


def compare(data: Observations, repeats: int) -> str:
    model = SmileModel.paper(data.rank, len(data.prior), composite=False)
    start = {
        "embeddings": normalize(torch.randn(data.num_codes, data.rank)),
        "centers": normalize(torch.randn(len(data.prior), data.rank)),
        "concentration": torch.tensor(50.0),
        "loading_scale": torch.zeros(data.rank, data.rank),
    }
    posterior = complete(Posterior(model, data, "svi", start, held=frozenset({"loading_scale"})))
    values = {name: each for name, each in posterior.values.items() if name != "loading_scale"}
    pattern, probabilities = data.prior()
    prior = torch.zeros(pattern.shape).index_put((pattern.rows, pattern.columns), probabilities)

    def obvious(leaves: Values) -> Tensor:
        sites = dict(leaves)
        directions = sites.pop("embeddings"), sites.pop("centers")
        trace = poutine.trace(poutine.condition(obvious_model, sites)).get_trace(data, prior, *directions)
        return trace.log_prob_sum()

    density = Density(posterior)
    first_call = evaluate(density, values)[0]
    # Taking turns exposes both to the same load on the machine.
    runs = [(evaluate(density, values), evaluate(obvious, values)) for _ in range(repeats)]
    (fast, value, gradients), (slow, expected, references) = (
        min(side, key=lambda run: run[0]) for side in zip(*runs, strict=True)
    )
    value_error = abs(value / expected - 1)
    gradient_error = max(float((a - b).norm() / b.norm()) for a, b in zip(gradients, references, strict=True))
    errors = f"relative difference {value_error:.0e} in value and at most {gradient_error:.0e} in a gradient"
    if not (value_error < 1e-5 and gradient_error < 1e-2):
        raise SystemExit(f"The two models disagree: {errors}.")
    return (
        f"obvious {slow:.3f} s, smile_pyro {fast:.3f} s, {slow / fast:.1f}x faster\n"
        f"  first call, which builds the indices, {first_call:.3f} s; {errors}"
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a tiny problem, to check the script")
    parser.add_argument("--repeats", type=int, default=3, help="the best of this many is shown")
    options = parser.parse_args(arguments)
    sizes = QUICK if options.quick else PAPER
    print(
        f"{sizes.codes:,} codes, {sizes.clusters:,} clusters, rank {sizes.rank}, {sizes.pairs:,} pairs of "
        f"each kind, sources {', '.join(f'{rows:,} x {width:,}' for rows, width in sizes.sources)}; "
        f"threads: {torch.get_num_threads()}"
    )
    for name, paired_share in (("anchored codes", ANCHORED_SHARE), ("any codes", 1.0)):
        with isolated(0):
            print(f"Pairs of {name}: {compare(draw_problem(sizes, paired_share), options.repeats)}")


if __name__ == "__main__":
    main()
