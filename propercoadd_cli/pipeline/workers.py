"""Run pure tasks in order, on threads or on a Dask cluster."""

import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol, TypeVar

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.model.options import Options, Progress
from propercoadd_cli.pipeline.blas import one_blas_thread

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_AHEAD = 3  # tasks queued a thread: keeps threads busy behind a slow task, and few results waiting


class Pending(Protocol):
    def result(self) -> Any: ...


class Queue(NamedTuple):
    submit: Callable[[Any], Pending]
    width: Callable[[], int]  # how many tasks can run at once; a cluster's workers come and go


# From the task, what its calls share, and the threads allowed here.
Pool = Callable[[Callable[[Any, Any], Any], Any, int], AbstractContextManager[Queue]]


@dataclass(frozen=True)
class Workers:
    pool: Pool
    scratch: Path  # a folder that tasks may write to; it is removed at the end
    progress: Progress | None

    @contextmanager
    def run(
        self, stage: str, task: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item], threads: int
    ) -> Iterator[Iterator[Result]]:
        """The results of task(shared, item), in the items' order. Leaving the block ends what still runs."""
        with self.pool(task, shared, threads) as queue:
            yield self._reported(stage, len(items), _in_order(queue, items))

    def _reported(self, stage: str, total: int, results: Iterable[Result]) -> Iterator[Result]:
        report = self.progress or (lambda *_: None)
        report(stage, 0, total)
        for done, result in enumerate(results, 1):
            report(stage, done, total)
            yield result


@contextmanager
def hire(options: Options, progress: Progress | None, beside: Path = Path()) -> Iterator[Workers]:
    """Workers as the options ask. A cluster's scratch folder goes `beside` the output, where its nodes can see it."""
    with ExitStack() as stack:
        pool: Pool = _threads
        if options.scheduler is not None:
            from propercoadd_cli.pipeline.cluster import connect

            pool = stack.enter_context(connect(options.scheduler))
        parent = options.scratch or (Path(tempfile.gettempdir()) if options.scheduler is None else beside)
        try:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="propercoadd-", dir=parent.absolute()))
        except OSError as error:
            raise CoaddError(f"{parent}: cannot hold scratch files: {error.strerror}. Give --scratch FOLDER.") from None
        stack.enter_context(one_blas_thread())
        yield Workers(pool, Path(scratch), progress)


@contextmanager
def _threads(task: Callable[[Any, Any], Any], shared: Any, threads: int) -> Iterator[Queue]:
    if threads == 1:  # the caller's own, so that writing the results does not take a second core
        yield Queue(lambda item: SimpleNamespace(result=partial(task, shared, item)), lambda: 1)
        return
    executor = ThreadPoolExecutor(threads)
    try:
        yield Queue(lambda item: executor.submit(task, shared, item), lambda: threads)
    finally:
        executor.shutdown(cancel_futures=True)


def _in_order(queue: Queue, items: Iterable[Item]) -> Iterator[Any]:
    waiting: deque[Pending] = deque()
    for item in items:
        waiting.append(queue.submit(item))
        if len(waiting) >= _AHEAD * queue.width():
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()
