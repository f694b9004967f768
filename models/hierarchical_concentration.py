"""A concentration for each cluster, around a common value: some concepts are tight, and others loose.

This is the non-centred form, written out. ``Mixture("per_cluster")`` is the centred form of the same prior.
"""

import math

import numpy as np
import pyro
import pyro.distributions as dist

import smile_pyro as smile
from smile_pyro.distributions import VonMisesFisherMixture
from smile_pyro.models import Mixture, Observations


class HierarchicalConcentration(Mixture):
    def __call__(self, data: Observations) -> VonMisesFisherMixture:
        centers, zero = self.sample_centers(data), data.tensor(0.0)
        common = pyro.sample("concentration", dist.LogNormal(zero + math.log(10 * data.rank), 2.0))
        scale = pyro.sample("concentration_scale", dist.HalfNormal(zero + 1))
        offsets = pyro.sample("offsets", dist.Normal(zero, 1.0).expand([len(data.prior)]).to_event(1))
        concentration = pyro.deterministic("kappa", common * (scale * offsets).exp(), event_dim=1)
        return VonMisesFisherMixture(centers, concentration, data.prior(*self.sample_shares(data)))


model = smile.SmileModel(mixture=HierarchicalConcentration())

if __name__ == "__main__":
    # A study drawn from the variant. Narrow priors fix what matters: a wide range, and clear sources.
    size = {"num_codes": 200, "num_clusters": 8, "rank": 4, "width": 12, "num_sources": 1, "pair_share": 0}
    like = smile.simulate(**size, anchored_share=1).data
    fixed = {"concentration": 40.0, "concentration_scale": 1.3, "noise/source1": 0.1, "loading_scale": 0.0}
    priors = {name: dist.Normal(value, 1e-3) for name, value in fixed.items()}
    data, truth = smile.simulate(model=model.replace(rank=4, priors=priors), like=like)

    result = smile.fit(data, model.replace(rank=4, normalize=False, learn_loadings=True, matcher=False))
    print("True concentrations:  ", np.round(truth.sites["kappa"]))
    print("Fitted concentrations:", np.round(result.parameters["kappa"]))
