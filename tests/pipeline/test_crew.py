"""The caller is one of the threads, and faults and signals reach it."""

import threading

import pytest

from propercoadd_cli.pipeline.crew import Crew


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_just_so_many_threads_work_and_the_caller_is_one(threads):
    all_busy = threading.Barrier(threads, timeout=60)

    def task(item):
        all_busy.wait()
        return item, threading.current_thread()

    crew, before = Crew(task, threads), threading.active_count()
    tickets = [crew.submit(item) for item in range(4 * threads)]
    assert threading.active_count() - before <= threads - 1
    tickets[-1].result()
    items, workers = zip(*(ticket.result() for ticket in tickets), strict=True)
    crew.dismiss()
    assert items == tuple(range(4 * threads))
    assert len(set(workers)) == threads and threading.current_thread() in workers


def test_a_fault_waits_for_its_turn():
    crew = Crew(lambda item: 1 / item, 1)
    faulty, sound = crew.submit(0), crew.submit(4)
    assert sound.result() == 0.25
    with pytest.raises(ZeroDivisionError):
        faulty.result()


def test_a_signal_ends_the_work_at_once():
    begun = []

    def task(item):
        begun.append(item)
        raise KeyboardInterrupt

    crew = Crew(task, 1)
    tickets = [crew.submit(item) for item in range(3)]
    with pytest.raises(KeyboardInterrupt):
        tickets[-1].result()
    crew.dismiss()
    assert not crew.run_next() and begun == [0]
