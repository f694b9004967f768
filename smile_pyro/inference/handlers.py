"""The Pyro handlers that a method wraps around the model."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from smile_pyro.distributions import FactorLikelihood, shards
from smile_pyro.distributions.mixture import SummedOut
from smile_pyro.errors import InputError
from smile_pyro.models.model import PAIRS
from smile_pyro.models.observations import Observations
from smile_pyro.models.sites import Site, component_of, is_deterministic, is_likelihood

_TURNS = threading.RLock()  # Pyro has one stack of handlers for the whole process, so threads take turns


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Run with a private random stream, with gradients and without Pyro's checks, then restore all three."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with (
        _TURNS,
        torch.inference_mode(False),
        torch.enable_grad(),
        pyro.validation_enabled(False),
        torch.random.fork_rng(devices),
    ):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[n] for n in devices)):
            generator.manual_seed(seed)
        yield


class Substitute(Messenger):
    """Give latent sites and params their values. A value may be a function of the site's distribution."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values = values

    def _pyro_sample(self, msg: Any) -> None:
        if not msg["is_observed"] and (value := self.values.get(msg["name"])) is not None:
            msg["value"] = value(msg["fn"]) if callable(value) else value

    def _pyro_param(self, msg: Any) -> None:
        msg["value"] = self.values.get(msg["name"], msg["value"])


class Powers(Messenger):
    """Raise each component's likelihood to its power. A power of 0 masks it."""

    def __init__(self, powers: Mapping[str, float]) -> None:
        self.powers = powers

    def _pyro_sample(self, msg: Any) -> None:
        if is_likelihood(msg):
            if power := self.powers.get(component_of(msg), 1.0):
                msg["scale"] = msg["scale"] * power
            else:
                msg["mask"] = False


class SumOutLabels(Messenger):
    """Take the site ``labels`` away, so that the vectors' distribution is the whole mixture."""

    def __init__(self, log_factors: Tensor | None = None) -> None:
        self.labels = SummedOut(log_factors)

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] == "labels":
            msg["value"], msg["stop"] = self.labels, True


class CompositeLoss(Messenger):
    """Turn the log-likelihoods into minus the paper's four losses, and mask the priors.

    `unit` is what one nat adds to the loss: the paper's ``c = 2 sigma^2 / (N r_l)``. A likelihood that the
    paper does not have is scaled by it.
    """

    def __init__(self, data: Observations, unit: float) -> None:
        self.data, self.unit = data, unit

    def _pyro_sample(self, msg: Any) -> None:
        if is_likelihood(msg):
            msg["scale"] = msg["scale"] / self.divisor(msg)
        elif not poutine.util.site_is_subsample(msg):
            msg["mask"] = False

    def divisor(self, site: Site) -> Tensor | float:
        """What a site's log-likelihood is divided by."""
        component, distribution = component_of(site), site["fn"]
        if site["name"] == "embeddings":
            kappa = distribution.concentration
            return self.data.num_codes * kappa.mean(-1, keepdim=kappa.dim() > 1)
        if component in PAIRS:
            return getattr(self.data, component).count
        if isinstance(distribution, FactorLikelihood) and not distribution.correlated:
            rows = sum(each.count for each in self.data.sources.values())
            return rows * distribution.event_shape[0] / (2 * distribution.noise.square())
        return 1 / self.unit


class Sharded(Messenger):
    """Scale a process's rows or pairs up as Pyro does a subsample: the processes' mean is then the whole."""

    def _pyro_sample(self, msg: Any) -> None:
        if poutine.util.site_is_subsample(msg) or (component := component_of(msg)) not in ("sources", *PAIRS):
            return
        plates = [frame.name for frame in msg["cond_indep_stack"]]
        shared_out = any(name.startswith("rows/") or name == f"{component}_pairs" for name in plates)
        if shared_out != is_likelihood(msg) and not is_deterministic(msg):
            raise InputError(
                f"The site {msg['name']!r} cannot be shared out among processes. State the {component} "
                "likelihood, and no latent site, in a plate named rows/NAME, similar_pairs or related_pairs."
            )
        if shared_out:
            msg["scale"] = msg["scale"] * shards.size()
