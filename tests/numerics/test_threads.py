import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from diffgraph_fast.numerics.threads import one_pool


def pools():
    return {pool["num_threads"] for pool in threadpool_info() if pool.get("threading_layer") == "pthreads"}


def test_overlapping_limits_end_with_the_last_and_leave_torch_alone():
    import scipy.linalg  # noqa: F401 (its BLAS has to be loaded before the pools are listed)

    if not pools():
        pytest.skip("no BLAS here has threads of its own")
    with threadpool_limits(2, user_api="blas"):
        first, second, threads = one_pool(10), one_pool(10), torch.get_num_threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in pools() and torch.get_num_threads() == threads
        second.__exit__(None, None, None)
        assert pools() == {2}
        with one_pool(10**9):
            assert pools() == {2}
