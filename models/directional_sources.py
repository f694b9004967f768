"""A von Mises-Fisher source likelihood: a row is a direction, scattered around that of ``W V``."""

import math

import pyro
import pyro.distributions as dist
from torch.nn.functional import normalize

import smile_pyro as smile
from smile_pyro.distributions import VonMisesFisher
from smile_pyro.models import Latent, Observations


def directional_sources(data: Observations, latent: Latent) -> None:
    for name, source in data.sources.items():
        # Sites named loadings/NAME start from the spectral estimate.
        entries = dist.Normal(0.0, 3 * source.scale).expand([source.width, data.rank]).to_event(2)
        loadings = pyro.sample(f"loadings/{name}", entries)
        usual = data.tensor(math.log(source.width))
        concentration = pyro.sample(f"source_concentration/{name}", dist.LogNormal(usual, 1.0))
        direction = normalize(source.select(latent.embeddings) @ loadings.T, dim=-1)
        with pyro.plate(f"rows/{name}", len(source.rows)):
            pyro.sample(f"source/{name}", VonMisesFisher(direction, concentration), obs=source.vectors)


# Rows stay at unit length only if they are not centred.
model = smile.SmileModel(sources=directional_sources, center=False)

if __name__ == "__main__":
    size = {"num_codes": 100, "num_clusters": 8, "rank": 3, "width": 20, "center_mean": 0, "pair_share": 0}
    data, truth = smile.simulate(**size, loading_mean=0, source_concentration=60)
    result = smile.fit(data, model.replace(rank=3, num_clusters=8))
    for name, concentration in result.parameters["source_concentration"].items():
        print(f"{name}: concentration {concentration:.0f}, drawn with 60")
