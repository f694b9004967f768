"""What the rest of the model says about a vector or a centre, read off the traced log density."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from smile_pyro.inference.density import Density, message
from smile_pyro.inference.estimate import Estimate
from smile_pyro.models.joint.bound import SHARES, Site, is_likelihood, log_density
from smile_pyro.models.model import FEATURE_LEVEL
from smile_pyro.models.sources import OF_SOURCES, Sources


class Messages:
    """Natural parameters of von Mises-Fisher kernels, ``exp(h'x)``, each read when it is first needed.

    Where the loadings are held, a code's sources pin some directions down far better than others, and a
    kernel that is matched at its fitted vector would point at its own cluster. Labels are then judged at the
    codes' `directions`, which no cluster has moved.
    """

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self._at = None if estimate.model.specification.learn_loadings else estimate.directions

    @cached_property
    def sources(self) -> Tensor:
        """What a code's sources say of its vector; shape (codes, rank)."""
        estimate, at, model = self._estimate, self._at, self._estimate.model
        if at is None:
            return vector_evidence(estimate, ("sources",))

        def along(*_: Tensor) -> Tensor:
            return at * vector_evidence(estimate, ("sources",), at).norm(dim=1, keepdim=True)

        if type(component := model.specification.sources) is not Sources or model.composite:
            return along()
        space = [each for name, each in sorted(estimate.values.items()) if name.startswith(OF_SOURCES)]
        return model.data.memo.get((component, model.weight("sources"), len(space)), along, at, *space)

    @cached_property
    def related(self) -> Tensor:
        """What its related pairs say."""
        return vector_evidence(self._estimate, ("related",), self._at)

    @cached_property
    def vectors(self) -> Tensor:
        """The two together, in units of the mixture's weight."""
        return (self.sources + self.related) / (self._estimate.model.weight("mixture") or 1.0)

    @cached_property
    def of_members(self) -> Tensor:
        """What a code tells of its centre by."""
        return self.sources + self.related if self._at is None else self.sources

    @cached_property
    def center_prior(self) -> Tensor:
        """What its prior says of each centre; shape (clusters, rank)."""

        def prior(site: Site) -> Tensor:
            return site["value"].new_zeros(()) if is_likelihood(site) else log_density(site)

        model, values = self._estimate.model, self._estimate.values
        return message(Density(model, values, [SHARES], prior), "centers", values["centers"])

    @cached_property
    def center_pairs(self) -> Tensor:
        """What the similar pairs say."""
        model, values = self._estimate.model, self._estimate.values
        if "similar" not in model.active:
            return torch.zeros_like(values["centers"])
        return message(Density(model, values, ["similar"]), "centers", values["centers"])

    @cached_property
    def center_certainty(self) -> Tensor:
        """What the two add to a centre's concentration; shape (clusters,)."""
        along = (self.center_pairs * self._estimate.values["centers"]).sum(1)
        return self.center_prior.norm(dim=1) + along.relu()


def vector_evidence(
    estimate: Estimate, components: tuple[str, ...] = FEATURE_LEVEL, at: Tensor | None = None
) -> Tensor:
    """What some components say about each vector, as a natural parameter in nats."""
    model, vectors = estimate.model, estimate.values["embeddings"] if at is None else at
    if not set(components) & set(model.active):
        return torch.zeros_like(vectors)
    blur = model.evidence.blur if model.evidence and model.integrated and at is None else None
    density = Density(replace(model, integrated=blur is not None), estimate.values, components)
    natural = message(density, "embeddings", vectors) / (model.unit if model.composite else 1.0)
    return natural if blur is None else natural / blur.resultant[:, None]
