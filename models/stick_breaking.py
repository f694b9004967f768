"""Cluster sizes by stick-breaking, as in a Dirichlet process: a few large clusters, and many small ones."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

import smile_pyro as smile
from smile_pyro.models import Mixture, Observations


def break_stick(name: str, anchors: Tensor) -> Tensor:
    """Each cluster breaks off a part of what is left, given the anchors. The last takes the rest."""
    if len(anchors) == 1:
        return torch.ones_like(anchors)
    alpha = 1 if anchors.any() else 1 + len(anchors) / 4  # leaves about 2% to the last of many found clusters
    later = anchors.sum() - anchors.cumsum(0)
    parts = pyro.sample(name, dist.Beta(1 + anchors[:-1], alpha + later[:-1]).to_event(1))
    return pad(parts, (0, 1), value=1.0) * pad((1 - parts).cumprod(0), (1, 0), value=1.0)


class StickBreaking(Mixture):
    """Each category has a stick for its anchored clusters, and another for those that are found."""

    def sample_shares(self, data: Observations) -> tuple[Tensor, Tensor]:
        prior = data.prior
        new = pyro.sample("new_share", dist.Beta(data.tensor([2.0] * prior.num_categories), 2.0).to_event(1))
        shares, counts = torch.zeros_like(prior.anchor_counts), torch.zeros_like(prior.anchor_counts)
        for category, share in enumerate(new):
            own = (prior.cluster_category == category).nonzero()[:, 0]
            sides = own[own < prior.num_anchored], own[own >= prior.num_anchored]
            unanchored = ((prior.category == category) & (prior.anchor < 0)).sum()
            lengths = (1 - share, share) if all(map(len, sides)) else (1, 1)
            for side, clusters, length in zip(("anchored", "found"), sides, lengths, strict=True):
                if len(clusters):
                    anchors = prior.anchor_counts[clusters]
                    pieces = break_stick(f"sticks/{side}{category}", anchors)
                    shares = shares.index_copy(0, clusters, length * pieces)
                    counts = counts.index_copy(0, clusters, (anchors.sum() + length * unanchored) * pieces)
        return shares, counts


model = smile.SmileModel(mixture=StickBreaking())

if __name__ == "__main__":
    size = {"num_codes": 160, "num_clusters": 8, "rank": 4, "width": 12, "center_mean": 0, "pair_share": 0}
    data, truth = smile.simulate(**size, anchored_share=0.5, uniform_prior=False, from_model=True, noise=0.3)
    # Thin the clusters out, so that the kth keeps at most 40 / k codes.
    place = truth.clusters.groupby(truth.clusters).cumcount()
    data = data.subset(place.index[place < 40 / (1 + truth.clusters.factorize()[0])])
    result = smile.fit(data, model.replace(rank=4, num_clusters=8, normalize=False))
    print("Parts of the stick:", result.parameters["sticks"]["found0"].round(2))
    print("Sizes:", result.clusters.value_counts().filter(like="new:").sort_index().to_dict())
