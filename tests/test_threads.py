"""A fit guards against a busy machine, and leaves the threads as it found them."""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import smile_pyro as smile
from smile_pyro import fitting, threads


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(("few_numbers", "expected"), [(10**6, 1), (0, 3)])
def test_only_a_small_fit_takes_one_thread(noisy_study, three_threads, monkeypatch, few_numbers, expected):
    monkeypatch.setattr(fitting, "_FEW_NUMBERS", few_numbers)
    seen, before = [], threading.active_count()

    def failing(data, latent):
        seen.append(torch.get_num_threads())
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        smile.fit(noisy_study.data, smile.SmileModel(4, 8, sources=failing), progress=False)
    assert seen == [expected] and torch.get_num_threads() == 3
    assert threading.active_count() <= before + 1  # tqdm keeps a monitor


def test_a_fit_that_ends_before_another_thread_s_gets_its_threads_back(three_threads):
    other = threads.one_thread()
    with ThreadPoolExecutor(1) as pool:
        with threads.one_thread():
            pool.submit(other.__enter__).result()
        assert torch.get_num_threads() == 3
        pool.submit(other.__exit__, None, None, None).result()
        assert pool.submit(torch.get_num_threads).result() == 3


def test_numpy_takes_one_thread_until_the_last_of_two_fits_ends():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if "numpy.libs" in each["filepath"]}

    if not counts():
        pytest.skip("this NumPy brings no BLAS of its own")
    first, second = threads.one_blas_thread(), threads.one_blas_thread()
    with threadpool_limits(2, "blas"):
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert counts() == {1}
        assert counts() == {2}


@pytest.mark.skipif(sys.platform != "linux", reason="only GNU's OpenMP counts its threads")
def test_openmp_has_spare_threads_only_while_the_machine_is_busy(three_threads, monkeypatch):
    def reaches(condition):  # threads start and end in their own time
        return any(condition(psutil.Process().num_threads()) or time.sleep(0.01) for _ in range(3000))

    others = {"processors": 6}
    monkeypatch.setattr(threads, "_processors", lambda: list(range(6)))
    monkeypatch.setattr(threads, "_others_seconds", lambda: others["processors"] * time.monotonic())
    before = psutil.Process().num_threads()
    with threads.spinning_briefly_when_busy():
        assert reaches(lambda count: count >= before + 1 + 3 * 3)
        others["processors"] = 0
        assert reaches(lambda count: count <= before + 1)
    assert reaches(lambda count: count <= before)
