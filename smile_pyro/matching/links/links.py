"""`Links`: what a fit of several sites says about its codes."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import pandas as pd

from smile_pyro.data.checks.answers import PairAnswers
from smile_pyro.data.dataset import Dataset
from smile_pyro.matching.links import groups
from smile_pyro.matching.links.codes import Space, has_text_model
from smile_pyro.matching.links.comparison import Compared, compare_codes
from smile_pyro.matching.links.model import link_prior
from smile_pyro.matching.links.probabilities import PairProbabilities


class Links(PairProbabilities):
    """The probabilities of pairs, and the groups that follow. All of it is worked out when first needed."""

    @classmethod
    def from_space(cls, data: Dataset, space: Space) -> "Links":
        """Compare the codes of a study, given the posterior of its generative model."""
        return cls(data, compare_codes(data, space, PairAnswers(data)), link_prior(has_text_model(data)))

    def answered(self, data: Dataset, space: Callable[[], Space]) -> "Links":
        """The links of the same codes under other answers.

        Answers teach the weights, which is quick. The codes are compared anew only where so few pairs
        align the sites' sources that the answers matter to that too.
        """
        compared, answers = self.compared, PairAnswers(data)
        if compared.is_outdated(answers):
            compared = compare_codes(data, space(), answers)
        signs = link_prior(has_text_model(data))["sign"]  # The prior of an older result has none.
        return Links(data, compared, self.prior.assign(sign=signs))

    @classmethod
    def unpack(cls, packed: dict[str, Any], data: Dataset) -> "Links":
        """The inverse of `pack`."""
        return cls(data, Compared(**packed["compared"]), pd.DataFrame(packed["prior"]).set_index("feature"))

    def pack(self) -> dict[str, Any]:
        """Plain values and arrays. They hold the prior, so that a later release gives the same links."""
        return {"compared": self.compared._asdict(), "prior": self.prior.reset_index().to_dict("list")}

    @cached_property
    def table(self) -> pd.DataFrame:
        """The crosswalk, with the position of each code's ``leader``."""
        return groups.crosswalk(self)

    def crosswalk(self) -> pd.DataFrame:
        """See ``Result.crosswalk``."""
        return self.table.drop(columns="leader")
