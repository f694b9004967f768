"""Centres tied by a hierarchy: a small cluster borrows its direction from the others under its parent."""

import pandas as pd
import pyro
import pyro.distributions as dist
from torch import Tensor

import smile_pyro as smile
from smile_pyro.distributions import VonMisesFisher
from smile_pyro.models import Mixture, Observations, uniform_directions


class HierarchicalCenters(Mixture):
    """`parents` maps cluster names to parent names. Any other cluster keeps the uniform prior."""

    def __init__(self, parents: pd.Series) -> None:
        super().__init__()
        self.parents = parents

    def sample_centers(self, data: Observations) -> Tensor:
        parent, names = pd.factorize(self.parents.reindex(data.prior.names), sort=True)  # -1 for none
        directions = pyro.sample("parent_directions", uniform_directions(data, len(names)))
        tightness = pyro.sample("tightness", dist.Gamma(data.tensor(2.0), 0.2 / data.rank))
        prior = VonMisesFisher(directions[parent], tightness * data.tensor(parent >= 0))
        return pyro.sample("centers", prior.to_event(1))


if __name__ == "__main__":
    size = {"num_codes": 100, "num_clusters": 20, "rank": 4, "width": 30, "center_mean": 0, "pair_share": 0}
    data, truth = smile.simulate(**size, anchored_share=1, source_concentration=200)
    parents = truth.centers.idxmax(axis=1)  # each cluster's nearest axis stands in for its chapter
    model = smile.SmileModel(rank=4, mixture=HierarchicalCenters(parents))
    result = smile.fit(data, model)
    print(f"Centres gather around their parents with concentration {result.parameters['tightness']:.1f}")
