"""The kernel keeps within the caller's limit on threads, and leaves that limit as it was."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from gpg.runtime import blas, threads
from gpg.source import source_digest
from gpg.studies.sweep import cluster


def blas_threads():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "permitted_cores", lambda: 2)
    with threadpool_limits(2):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads that can be set")
        yield


def test_the_kernel_follows_the_callers_limit_and_not_its_own():
    def portions():
        strides = []
        threads.in_threads(lambda first, stride: strides.append(stride), 1e9)
        return len(strides)

    with blas.without_blas_threads():
        assert (blas_threads(), portions() > 1) == ({1}, True)
    with threadpool_limits(1):
        assert portions() == 1
        with blas.without_blas_threads():
            assert portions() == 1
    assert portions() > 1


def test_a_point_on_a_cluster_takes_one_core(monkeypatch):
    monkeypatch.setattr(cluster, "evaluate", lambda _: (threads.thread_count(), blas_threads()))
    assert cluster._evaluate_remotely(source_digest(), pickle.dumps(())) == (1, {1})
    assert (threads.thread_count(), blas_threads()) == (2, {2})


def test_runs_that_overlap_in_two_threads_restore_blas():
    with ExitStack() as later, ThreadPoolExecutor(1) as other:
        with blas.without_blas_threads():
            other.submit(later.enter_context, blas.without_blas_threads()).result()
            assert other.submit(threads.thread_count).result() == 2
        other.submit(later.close).result()
        assert other.submit(blas_threads).result() == blas_threads() == {2}
