"""The generative model of the paper's section 2, as one Pyro program."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyro

from smile_pyro.distributions import VonMisesFisherMixture
from smile_pyro.errors import InputError
from smile_pyro.models.latent import Latent
from smile_pyro.models.observations import Observations
from smile_pyro.models.sites import Component
from smile_pyro.models.subsampling import run_whole

if TYPE_CHECKING:
    from smile_pyro.models.model import SmileModel


def generate(model: "SmileModel", data: Observations, only: Collection[str] | None = None) -> None:
    """Draw each code's label and vector from the mixture, and observe every likelihood, or `only` some."""
    data = data.for_one_run()
    with Component("mixture", model.priors):
        mixture = state_mixture(model, data)  # centres, concentration, and each code's prior over clusters
        with data.each_code():
            labels = pyro.sample("labels", mixture.labels)
            embeddings = pyro.sample("embeddings", mixture.given(labels))
    observe_all(model, data, Latent(embeddings, mixture, labels), only)


def observe_all(
    model: "SmileModel", data: Observations, latent: Latent, only: Collection[str] | None = None
) -> None:
    """Run the likelihoods: the sources, the similar pairs, the related pairs, and the user's own."""
    for name, likelihood in model.all_likelihoods(data).items():
        if only is None or name in only:
            with Component(name, model.priors):
                run_whole(likelihood, data, latent)


def state_mixture(model: "SmileModel", data: Observations) -> VonMisesFisherMixture:
    """Run the mixture component, and check what it returns."""
    mixture = model.mixture(data)
    if not isinstance(mixture, VonMisesFisherMixture):
        raise InputError(f"mixture must return a VonMisesFisherMixture; it returned {mixture!r}.")
    return mixture


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """`generate` with its data bound: a Pyro model that takes no arguments. `SmileModel.bind` makes one."""

    specification: "SmileModel"
    data: Observations

    def __call__(self) -> None:
        generate(self.specification, self.data)

    def __repr__(self) -> str:
        data, names = self.data, ", ".join(self.specification.all_likelihoods(self.data))
        sizes = f"{data.num_codes:,} codes in {len(data.prior):,} clusters, at rank {data.rank}"
        return f"Pyro model of {sizes}, with the likelihoods {names}"
