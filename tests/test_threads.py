"""A small fit runs on one thread, and leaves torch's setting as it found it."""

import pytest
import torch

import smile_pyro as smile


def test_a_small_fit_takes_one_thread_and_restores_the_setting(noisy_study):
    seen, before = [], torch.get_num_threads()

    def failing(data, latent):
        seen.append(torch.get_num_threads())
        raise ZeroDivisionError

    torch.set_num_threads(3)
    try:
        with pytest.raises(ZeroDivisionError):
            smile.fit(noisy_study.data, smile.SmileModel(4, 8, sources=failing))
        assert seen == [1] and torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)
