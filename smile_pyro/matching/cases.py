"""The codes that the matcher judges, each with its candidate clusters."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from smile_pyro.distributions.factor import Memo
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.models.sites import Values

MATCHED, HIDDEN, UNMATCHED, OPEN = range(4)


@dataclass(frozen=True, eq=False)
class Cases:
    """Codes with their candidate anchored clusters. Those whose outcome is known come first.

    Attributes
    ----------
    codes, kind : LongTensor, shape (cases,)
        `MATCHED` is an anchor that is left out, and `HIDDEN` one whose whole cluster is, so that it looks
        new. `UNMATCHED` codes were reviewed and had no match, and `OPEN` ones were not reviewed.
    clusters, valid : Tensor, shape (cases, candidates)
    features : dict of Tensor, shape (cases, candidates)
        What is known of each candidate that the generative model does not describe.
    surroundings : dict of Tensor, shape (cases,)
        The same of each code.
    terms : dict of Tensor, shape (cases, candidates)
        From the generative model: the log of the mixture's prior, and each likelihood's log Bayes factor.
    """

    codes: Tensor
    kind: Tensor
    clusters: Tensor
    valid: Tensor
    features: Values = field(default_factory=dict)
    surroundings: Values = field(default_factory=dict)
    terms: Values = field(default_factory=dict)

    def parts(self) -> dict:
        """The attributes by name."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @classmethod
    def join(cls, tables: list["Cases"]) -> "Cases":
        """Put several tables together, in the order of their kinds."""

        def together(parts: list) -> Any:
            if isinstance(parts[0], dict):
                return {key: torch.cat([each[key] for each in parts]) for key in parts[0]}
            return torch.cat(parts)

        parts = {name: together([getattr(each, name) for each in tables]) for name in tables[0].parts()}
        joined = cls(**parts)
        return joined[joined.kind.argsort(stable=True)]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Tensor | slice) -> "Cases":
        def cut(part: Tensor | Values) -> Tensor | Values:
            return {key: each[rows] for key, each in part.items()} if isinstance(part, dict) else part[rows]

        return Cases(**{name: cut(part) for name, part in self.parts().items()})  # type: ignore[arg-type]

    @cached_property
    def decided(self) -> "Cases":
        """The cases whose outcome is known."""
        return self[: int((self.kind != OPEN).sum())]

    def as_pattern(self, shape: tuple[int, int]) -> tuple[Pattern, Tensor]:
        """The valid candidates as entries of a table of codes by clusters, and the entry of each."""
        return Pattern.merge(
            self.codes[:, None].expand_as(self.valid)[self.valid], self.clusters[self.valid], shape
        )

    def stack(self, names: tuple[str, ...]) -> Tensor:
        """Some features side by side; shape (cases, candidates, features).

        Each feature is one run in memory, which halves the time of a product with the weights.
        """
        stacked = self._stacks.get(names, lambda: torch.stack([self.features[name] for name in names]))
        return stacked.movedim(0, -1)

    @cached_property
    def _stacks(self) -> Memo:
        return Memo()
