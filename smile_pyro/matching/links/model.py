"""The matcher of two codes: a logistic regression on their features, as a Pyro model."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy.optimize import Bounds, minimize
from scipy.special import expit
from torch import Tensor

from smile_pyro.matching.links.arrays import pair_blocks
from smile_pyro.matching.links.features import FEATURES

PRIOR = Path(__file__).with_name("prior.csv")
_PRECISE = {"ftol": 1e-13, "maxcor": 50}  # with which L-BFGS-B finds each weight to five decimals


def link_prior(text_model: bool) -> pd.DataFrame:
    """What ``benchmarks/sites_prior.py`` learned from public studies, with a text model or without.

    By feature: the ``mean`` of its weight's normal prior, the ``sign`` that the weight must keep (0 for
    either), and its covariance with each other weight. The weights vary together: a study whose groups are
    coarse forgives every difference between names more, so a few answers teach them all.
    """
    table = pd.read_csv(PRIOR, index_col="feature")
    return table[table["text_model"] == text_model].loc[list(FEATURES), ["mean", "sign", *FEATURES]]


@dataclass(frozen=True, eq=False)
class LinkModel:
    """Whether two codes are the same, given their features. Calling it runs the Pyro model.

    Attributes
    ----------
    mean, covariance : Tensor [features], [features, features]
        Of the weights' prior.
    features : Tensor [answered pairs, features]
    same, worth : Tensor [answered pairs]
        Each pair's answer, and how many independent answers it counts as.
    offset : Tensor [answered pairs]
        The log of how much likelier the pair was to be answered if its codes are the same.
    """

    mean: Tensor
    covariance: Tensor
    features: Tensor
    same: Tensor
    worth: Tensor
    offset: Tensor

    def __call__(self) -> None:
        weights = pyro.sample("link_weights", dist.MultivariateNormal(self.mean, self.covariance))
        if len(self.same):
            with pyro.plate("answers", len(self.same)), pyro.poutine.scale(scale=self.worth):
                logits = (weights * self.features).sum(-1) + self.offset
                pyro.sample("same", dist.Bernoulli(logits=logits), obs=self.same)


class Weights(NamedTuple):
    """The normal approximation to the posterior of the weights."""

    mean: np.ndarray
    covariance: np.ndarray

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        """Each pair's probability, averaged over the weights by MacKay's approximation."""
        parts = []
        for part in pair_blocks(len(features)):
            rows = features[part].astype(float)
            variance = ((rows @ self.covariance) * rows).sum(axis=1)
            parts.append(expit(rows @ self.mean / np.sqrt(1 + np.pi * variance / 8)))
        return np.concatenate(parts)


def link_model(
    prior: pd.DataFrame, features: np.ndarray, same: np.ndarray, worth: np.ndarray, offset: np.ndarray
) -> LinkModel:
    """The model of these answered pairs, in float64."""
    arrays = (prior["mean"], prior[prior.index], features, same, worth, offset)
    return LinkModel(*(torch.tensor(np.array(each, float)) for each in arrays))


def fit_weights(model: LinkModel, signs: np.ndarray | int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mode among the weights that keep their signs, and the covariance of Laplace's method.

    By weight, `signs` has 1 if it may not be negative, -1 if it may not be positive, and otherwise 0.
    People answer the doubtful pairs, among which a difference between names may go with "same" by chance.
    A weight that followed them past zero would rank unlike names above equal ones.
    """

    def loss(weights: Tensor) -> Tensor:
        given = pyro.poutine.condition(model, {"link_weights": weights})
        return -torch.as_tensor(pyro.poutine.trace(given).get_trace().log_prob_sum())

    def with_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = torch.autograd.functional.vjp(loss, torch.tensor(weights))
        return value.item(), gradient.numpy()

    bounds = Bounds(np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf))
    mode = minimize(with_gradient, model.mean.numpy(), jac=True, bounds=bounds, options=_PRECISE).x
    curvature = torch.autograd.functional.hessian(loss, torch.tensor(mode), vectorize=True)
    return mode, np.linalg.inv(curvature.numpy())
