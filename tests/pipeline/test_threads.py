"""Just so many threads work, results and faults come in order, and the host keeps its settings."""

import threading

import numpy  # noqa: F401 (loads a BLAS)
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from propercoadd_cli import Options
from propercoadd_cli.pipeline.blas import one_blas_thread
from propercoadd_cli.pipeline.workers import hire


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_just_so_many_threads_work(threads):
    def task(all_busy, item):
        all_busy.wait()
        return item, threading.current_thread()

    barrier, before = threading.Barrier(threads, timeout=60), threading.active_count()
    with hire(Options(), None) as workers, workers.run("", task, barrier, range(4 * threads), threads) as results:
        items, used = zip(*results, strict=True)
    assert items == tuple(range(4 * threads)) and len(set(used)) == threads
    assert threading.active_count() <= before


@pytest.mark.parametrize("threads", [1, 2])
def test_a_fault_waits_for_its_turn_and_ends_the_work(threads):
    def task(begun, item):
        begun.append(item)
        return 1 / (item - 1)

    begun = []
    with hire(Options(), None) as workers, workers.run("", task, begun, range(100), threads) as results:
        assert next(results) == -1
        with pytest.raises(ZeroDivisionError):
            next(results)
    assert len(begun) < 10


def test_the_blas_limit_holds_until_its_last_user_leaves():
    def counts():
        return {library["num_threads"] for library in threadpool_info()}

    with threadpool_limits(2):
        before, first, second = counts(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert counts() <= {1}
        assert counts() == before
