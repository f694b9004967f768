"""A relatedness matrix for each relation type, so that "treats" and "causes" can use different directions."""

import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import smile_pyro as smile
from smile_pyro.models import Latent, Observations


def relation_matrices(data: Observations, latent: Latent) -> None:
    pairs = data.related
    logits = torch.zeros_like(pairs.label)
    for number, name in enumerate(pairs.relations):
        intercept = pyro.sample(f"relation_intercept/{name}", dist.Normal(data.tensor(0.0), 5.0))
        prior = dist.Normal(data.tensor(0.0), 3.0).expand([data.rank, data.rank]).to_event(2)
        entries = pyro.sample(f"relation_entries/{name}", prior)
        matrix = pyro.deterministic(f"relation_matrix/{name}", (entries + entries.T) / 2)
        logits = logits.where(pairs.relation != number, intercept + pairs.inner(latent.embeddings, matrix))
    with pyro.plate("related_pairs", len(pairs)):
        pyro.sample("related", dist.Bernoulli(logits=logits), obs=pairs.label)


model = smile.SmileModel(related=relation_matrices)

if __name__ == "__main__":
    # One seed gives the same codes twice: once related when alike, once when opposite.
    size = {"num_codes": 100, "num_clusters": 8, "rank": 3, "width": 12, "center_mean": 0, "noise": 0.5}
    size |= {"num_similar": 0, "num_related": 1000, "loading_mean": 0, "from_model": True}
    alike, opposite = (smile.simulate(**size, related_matrix=r).data for r in (4, -4))
    tables = [alike.related.assign(relation="alike"), opposite.related.assign(relation="opposite")]
    data = alike.replace(related=pd.concat(tables))
    result = smile.fit(data, model.replace(rank=3, num_clusters=8))
    for name, matrix in result.parameters["relation_matrix"].items():
        print(f"{name}: mean eigenvalue {matrix.trace() / 3:+.1f}, drawn with 4 or -4")
