"""Threads that run tasks, the caller's among them.

A caller that only took the results would be one thread more than the cores, and stall the others when it displaces
one that holds the GIL.
"""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple


class Crew:
    def __init__(self, task: Callable[[Any], Any], threads: int) -> None:
        self._task = task
        self._waiting: deque[tuple[Any, Future[Any]]] = deque()
        self._helpers = ThreadPoolExecutor(threads - 1) if threads > 1 else None

    def submit(self, item: Any) -> "Ticket":
        future: Future[Any] = Future()
        self._waiting.append((item, future))
        if self._helpers:
            self._helpers.submit(self.run_next)
        return Ticket(self, future)

    def run_next(self) -> bool:
        """Run the oldest task that nobody has begun, if there is one."""
        try:
            item, future = self._waiting.popleft()
        except IndexError:
            return False
        try:
            future.set_result(self._task(item))
        except BaseException as error:
            future.set_exception(error)
            if not isinstance(error, Exception):  # a fault is told in its turn, but a signal does not wait
                raise
        return True

    def dismiss(self) -> None:
        """Drop the tasks not yet begun, and wait for the others."""
        self._waiting.clear()
        if self._helpers:
            self._helpers.shutdown(cancel_futures=True)


class Ticket(NamedTuple):
    crew: Crew
    future: Future[Any]

    def result(self) -> Any:
        while not self.future.done() and self.crew.run_next():
            pass
        return self.future.result()
