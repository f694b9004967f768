"""Train a Pyro guide of the user's by SVI, from a point estimate."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from tqdm.auto import tqdm

from smile_pyro.distributions.conjugate import unit
from smile_pyro.errors import InputError
from smile_pyro.inference.collapsed import TINY
from smile_pyro.inference.composite import e_step
from smile_pyro.inference.coordinates import transform_of
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.posterior import Posterior, as_joint
from smile_pyro.inference.stock.custom_guide import CustomGuide
from smile_pyro.inference.stock.standardized import sample_sites

_STEPS = 50  # per round
_STANDARDIZED_RATE, _RAW_RATE = 0.1, 0.02
_PLATEAUS = 3  # each but the last divides the rates by 3
_DRIFT = 0.4  # of Adam's top speed; noise alone gives about _STEPS ** -0.5
_SUMMARY_DRAWS = 200


def fit_guide(
    posterior: Posterior,
    guide: Callable[..., Any],
    seed: int,
    max_rounds: int,
    tolerance: float,
    progress: bool,
) -> tuple[Posterior, Callable[[], Any]]:
    """Return the posterior that summarises the trained guide, and that guide with its parameters bound.

    A round is a plateau if its mean loss is no lower than the last one's, beyond the tolerance and the noise,
    and no parameter is still moving steadily one way. The fit has converged at the third plateau.
    """
    with isolated(seed), poutine.block():
        posterior = _as_powers(as_joint(posterior, "svi"))
        trained = CustomGuide(posterior, guide)
        optimizer = _optimizer(trained)
        rows, plateaus, previous = [], 0, math.inf
        for _ in tqdm(range(max_rounds), "svi", unit=" rounds", disable=not progress, delay=2.0):
            losses, drift = _round(trained, optimizer)
            error = float(losses.std() / math.sqrt(_STEPS))
            rows.append({"stage": "svi", "objective": float(losses.mean()), "standard_error": error})
            gain, previous = previous - losses.mean(), losses.mean()
            exact = trained.points == set(trained.sites)  # with no noise, the loss alone decides
            if gain < posterior.nats(tolerance) + (0 if exact else error) and (exact or drift < _DRIFT):
                plateaus += 1
                if plateaus == _PLATEAUS:
                    break
                for group in optimizer.param_groups:
                    group["lr"] /= 3
        posterior = replace(posterior, history=(*posterior.history, *rows), converged=plateaus == _PLATEAUS)
        return _summarize(posterior, trained), trained.finished()


def _as_powers(posterior: Posterior) -> Posterior:
    """State the paper's weights as the powers that they imply."""
    model = posterior.specification
    weights = dict(model.weights) | {name: posterior.power(name) for name in posterior.components}
    return (
        replace(posterior, specification=model.replace(weights=weights, composite=False))
        if model.composite
        else posterior
    )


def _optimizer(guide: CustomGuide) -> torch.optim.Optimizer:
    """Adam, with a group for each parameter.

    Adam moves every element at the same speed, so a parameter with many elements for each latent coordinate,
    such as a covariance's factor, is slowed down.
    """
    size = sum(site["value"].numel() for site in guide.sites.values())
    groups = []
    for name, value in guide.parameters.items():
        rate = _STANDARDIZED_RATE if name in guide.standardized else _RAW_RATE
        if value.requires_grad and value.numel():
            groups.append({"params": [value], "lr": rate * min(1, size / value.numel()) ** 0.5})
    if not groups:
        raise InputError("guide has nothing to train. Give it a pyro.param, or leave a site out of it.")
    return torch.optim.Adam(groups, betas=(0.9, 0.99))


def _round(guide: CustomGuide, optimizer: torch.optim.Optimizer) -> tuple[np.ndarray, float]:
    """Take some steps. Returns their losses, and the highest drift of a parameter."""
    before = [group["params"][0].detach().clone() for group in optimizer.param_groups]
    losses = np.empty(_STEPS)
    for step in range(_STEPS):
        loss = Trace_ELBO().differentiable_loss(guide.model, guide)
        if not loss.isfinite():
            raise InputError(
                f"guide: the loss is {loss.item()}. Start its parameters from start[site], and keep its "
                "draws within each site's support."
            )
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        losses[step] = loss.item()
    speeds = [
        float((group["params"][0].detach() - start).square().mean().sqrt()) / (group["lr"] * _STEPS)
        for group, start in zip(optimizer.param_groups, before, strict=True)
    ]
    return losses, max(speeds)


def _summarize(posterior: Posterior, guide: CustomGuide) -> Posterior:
    """Average draws of the guide: each site on its unconstrained scale, and the label probabilities."""
    count = 1 if guide.points == set(guide.sites) else _SUMMARY_DRAWS
    transforms = {name: transform_of(site) for name, site in guide.sites.items() if name not in guide.points}
    means = dict.fromkeys(transforms, posterior.data.tensor(0.0))
    probabilities = posterior.data.tensor(0.0)
    with torch.no_grad():
        for _ in range(count):
            values = posterior.values | {name: value.detach().clone() for name, value in guide().items()}
            probabilities = (
                probabilities + e_step(posterior.with_values(values)).membership.probabilities / count
            )
            for name, transform in transforms.items():
                means[name] = (
                    means[name] + (transform.inv(values[name]) if transform else values[name]) / count
                )
    values |= {name: (transform or unit)(means[name]) for name, transform in transforms.items()}
    held = guide.model.posterior.held & sample_sites(posterior).keys()
    posterior = e_step(replace(posterior, values=values, held=held, evidence=None, scales={}))
    assert posterior.terms is not None and posterior.label_logits is not None
    logits = probabilities.clamp(min=TINY).log()
    terms = posterior.terms | {"sources": posterior.terms["sources"] + logits - posterior.label_logits}
    return replace(posterior, label_logits=logits, terms=terms)
