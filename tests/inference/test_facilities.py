import pytest
import torch
from torch.nn.functional import normalize

import smile_pyro as smile
from smile_pyro.inference.start.facilities import greedy_choice, relocated
from smile_pyro.models.prior import ClusterPrior


@pytest.mark.parametrize("seed", range(5))
def test_the_lazy_choice_is_that_of_computing_every_gain_at_every_step(seed):
    rows = torch.randn(108, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    points, candidates = normalize(rows, dim=1).split([100, 8])
    cosines, served = points @ candidates.T, points[:, 0]
    best, expected = served, []
    for _ in range(6):
        expected.append(int((cosines - best[:, None]).relu().sum(0).argmax()))
        best = best.maximum(cosines[:, expected[-1]])
    assert greedy_choice(points, candidates, served, 6) == expected


def test_a_new_concept_beside_an_anchored_one_gets_the_seed_that_another_had_to_spare():
    data, truth = smile.simulate(
        num_codes=200, num_clusters=4, rank=4, anchored_share=0.5, withheld_share=0.2, uniform_prior=False
    )
    centers = torch.eye(4, dtype=torch.float64)
    centers[3] = normalize(centers[0] + 0.35 * centers[3], dim=0)  # 19 degrees from the first
    prior = ClusterPrior.from_dataset(data, centers)
    names = prior.names.append(truth.centers.index.difference(prior.names))
    noise = torch.randn(200, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    points = normalize(centers[names.get_indexer(truth.clusters[data.codes])] + 0.05 * noise, dim=1)
    prior = prior.with_new_clusters(torch.zeros(2, dtype=torch.long))

    found = relocated(centers[[0, 1, 2, 2]], points, prior, torch.arange(200))
    assert prior.num_anchored == 2 and found[:2].equal(centers[:2])
    assert ((found[2:] @ centers[2:].T).amax(0) > 0.995).all()
