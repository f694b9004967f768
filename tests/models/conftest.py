"""Tests that run Pyro's own tools get a private, seeded state."""

import pyro
import pytest
import torch


@pytest.fixture(autouse=True)
def private_state():
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        yield
