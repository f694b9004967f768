"""The search for neighbours, exact and through the index, against brute force."""

import pytest
import torch
from torch.nn.functional import normalize

from smile_pyro.distributions import search
from smile_pyro.distributions.search import Search, nearest


@pytest.fixture
def draw():
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(*shape, generator=generator, dtype=torch.float64)


@pytest.fixture
def indexed_early(monkeypatch):
    if not search.CAN_INDEX:
        pytest.skip("the search is always exact here")
    monkeypatch.setattr(search, "INDEXED_REFERENCES", 1000)
    monkeypatch.setattr(search, "INDEXED_QUERIES", 100)


@pytest.mark.parametrize("count", [20, 2500])
def test_nearest_is_exact_within_groups(draw, count):
    queries, references = draw(30, 4), draw(count, 4)
    groups, keys = (
        (torch.arange(30) % 2, torch.arange(count) % 2),
        (torch.arange(30) % 7, torch.arange(count) % 7),
    )
    products, positions = nearest(queries, references, 12, *groups, keys)
    allowed = (groups[0][:, None] == groups[1]) & (keys[0][:, None] != keys[1])
    expected = (queries @ references.T).masked_fill(~allowed, -torch.inf).topk(12)
    torch.testing.assert_close(products, expected.values)
    assert positions[products.isfinite()].equal(expected.indices[products.isfinite()])


@pytest.mark.usefixtures("indexed_early")
@pytest.mark.parametrize("rank", [5, 33, 71])
def test_the_index_finds_the_neighbours_in_clustered_data_alike_each_time(draw, rank):
    """The first group is large enough for an index, and the second is not."""
    centers = normalize(draw(300, rank))
    references = normalize(centers.repeat(10, 1) + 0.3 * draw(3000, rank) / rank**0.5)
    groups, codes = (torch.arange(3000) % 300 >= 250).long(), torch.arange(3000)
    searches = [Search(references, groups, groups) for _ in range(2)]
    first, second = (each.nearest(references, 8, groups, (codes, codes)) for each in searches)
    assert list(searches[0]._indexes) == [0] and first[1].equal(second[1])

    allowed = (groups[:, None] == groups) & (codes[:, None] != codes)
    products = (references @ references.T).masked_fill(~allowed, -torch.inf)
    torch.testing.assert_close(first[0], products.gather(1, first[1]))
    found = (products.topk(8).indices[..., None] == first[1][:, None]).any(2)
    assert found[groups == 1].all() and found[groups == 0].double().mean() > 0.98


@pytest.mark.usefixtures("indexed_early")
def test_a_few_queries_are_not_worth_an_index(draw):
    references, groups = normalize(draw(2000, 16)), torch.zeros(2000, dtype=torch.long)
    few = Search(references, groups, groups[:50])
    positions = few.nearest(references[:50], 20, groups[:50])[1]
    assert not few._indexes and positions.equal((references[:50] @ references.T).topk(20).indices)


@pytest.mark.usefixtures("indexed_early")
@pytest.mark.parametrize("distinct", [40, 800])
def test_copies_of_a_reference_crowd_out_no_neighbour(draw, distinct):
    copied = torch.arange(3000).where(torch.arange(3000) < distinct, torch.arange(3000) % 10)
    references, groups = normalize(draw(distinct, 6))[copied], torch.zeros(3000, dtype=torch.long)
    products, positions = nearest(references, references, 8, groups, groups)
    exact = references @ references.T
    torch.testing.assert_close(products, exact.gather(1, positions))
    assert (positions.sort().values.diff() > 0).all()
    assert torch.isclose(products, exact.topk(8).values).double().mean() > 0.99
