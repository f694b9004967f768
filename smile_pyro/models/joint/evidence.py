"""What a round reads off the components, and the model then takes as given."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from smile_pyro.distributions.factor import Memo
from smile_pyro.distributions.integrated import Blur, Posterior
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.models.neighbors import WeightPriors

MATCHED, HIDDEN, UNMATCHED, OPEN = range(4)


@dataclass(frozen=True, eq=False)
class Cases:
    """Codes with their candidate anchored clusters. Those whose outcome is known come first.

    Attributes
    ----------
    codes, kind : LongTensor, shape (cases,)
        `MATCHED` is an anchor that is left out, and `HIDDEN` one whose whole cluster is, so that it looks
        new. `UNMATCHED` codes were reviewed, and `OPEN` ones were not.
    clusters, valid : Tensor, shape (cases, candidates)
    features, surroundings : dict of Tensor
        See `Neighborhood`.
    optimism : Tensor, shape (cases, candidates)
        How much higher the cosine to the centre is than in a space that was estimated without the case.
    """

    codes: Tensor
    kind: Tensor
    clusters: Tensor
    valid: Tensor
    features: dict[str, Tensor]
    surroundings: dict[str, Tensor]
    optimism: Tensor
    _memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @classmethod
    def join(cls, parts: list["Cases"]) -> "Cases":
        """Put several tables together, in the order of their kinds."""

        def together(name: str) -> Tensor | dict[str, Tensor]:
            each = [getattr(part, name) for part in parts]
            if isinstance(each[0], dict):
                return {key: torch.cat([table[key] for table in each]) for key in each[0]}
            return torch.cat(each)

        joined = cls(**{name: together(name) for name in FIELDS})  # type: ignore[arg-type]
        return joined[joined.kind.argsort(stable=True)]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Tensor | slice) -> "Cases":
        def cut(part: Tensor | dict[str, Tensor]) -> Tensor | dict[str, Tensor]:
            return {key: each[rows] for key, each in part.items()} if isinstance(part, dict) else part[rows]

        return Cases(**{name: cut(getattr(self, name)) for name in FIELDS})  # type: ignore[arg-type]

    @cached_property
    def decided(self) -> "Cases":
        """The cases whose outcome is known."""
        return self[: int((self.kind != OPEN).sum())]

    def places(self, pattern: Pattern) -> tuple[Tensor, Tensor]:
        """For each entry of the lists, its code's case, and its slot there or else the number of slots."""

        def find(*_: Tensor) -> tuple[Tensor, Tensor]:
            asked = (self.kind >= UNMATCHED).nonzero()[:, 0]
            case = asked.new_zeros(pattern.shape[0]).index_copy(0, self.codes[asked], asked)[pattern.rows]
            entry = pattern.find(self.codes[asked, None], self.clusters[asked]).where(self.valid[asked], -1)
            slot = torch.full_like(case, self.valid.shape[1])
            return case, slot.index_put((entry[entry >= 0],), (entry >= 0).nonzero()[:, 1])

        return self._memo.get("places", find, pattern.rows, pattern.columns)

    def stack(self, names: tuple[str, ...]) -> Tensor:
        """Some features side by side; shape (cases, candidates, features)."""
        return self._memo.get(names, lambda: torch.stack([self.features[name] for name in names], -1))


FIELDS = ("codes", "kind", "clusters", "valid", "features", "surroundings", "optimism")


@dataclass(frozen=True, eq=False)
class Design:
    """How a study's outcomes came about, and the priors that go with that.

    Attributes
    ----------
    sampled : bool
        The anchors are a sample of the codes that have a cluster, and hidden clusters stand in for new ones.
        Otherwise an outcome is taken as it would be for any code with the same evidence.
    powers : dict
        By likelihood, the mode and the shape of the gamma prior of its power. A shape of 0 fixes it at the
        mode, and any other power is 1.
    weights : WeightPriors
    incomplete : bool
        The outcomes are matches alone, or nearly. Codes that had none may have been left out of the record.
    """

    sampled: bool
    powers: dict[str, tuple[float, float]]
    weights: WeightPriors
    incomplete: bool = False


@dataclass(frozen=True, eq=False)
class Evidence:
    """Constants of the model, which each round reads afresh.

    They cut the model in two. Outcomes teach the powers and the neighbours' weights but do not move the
    space, and the space does not outvote the outcomes.

    Attributes
    ----------
    design : Design
    cases : Cases
    terms : dict of Tensor, shape (entries,)
        By likelihood, the log Bayes factor of each cluster on a code's list against a cluster of its own.
    case_terms : dict of Tensor, shape (cases, candidates)
        The same for the cases, and the mixture's term.
    posterior : Posterior
    scores : Tensor, shape (2, cases), optional
        The log-odds that a decided case is a match, and the factor that turns that chance into the best
        candidate's probability.
    blur : Blur, optional
        The vectors' spread, if a likelihood of the vectors has sites to learn and so must allow for it.
    """

    design: Design
    cases: Cases
    terms: dict[str, Tensor]
    case_terms: dict[str, Tensor]
    posterior: Posterior
    scores: Tensor | None = None
    blur: Blur | None = None

    def with_labels(self, probabilities: Tensor) -> "Evidence":
        """Exchange the label probabilities."""
        old = self.posterior
        labels = old.labels._replace(probabilities=probabilities)
        return replace(self, posterior=Posterior(labels, old.vectors, old.centers))
