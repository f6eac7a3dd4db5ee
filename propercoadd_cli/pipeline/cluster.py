"""A Dask cluster as a pool of workers. Its nodes read the frames from a shared file system."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.pipeline.blas import one_blas_thread
from propercoadd_cli.pipeline.workers import Pool, Queue
from propercoadd_cli.version import __version__

_CONNECT_SECONDS = 10


@contextmanager
def connect(address: str) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError:
        raise CoaddError("--scheduler needs Dask. Install it with: pip install 'propercoadd[cluster]'") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CoaddError(f"--scheduler {address}: no Dask scheduler answers there ({error}).") from None
    try:
        _check_workers(client, address)
        yield partial(_tasks, client)
    except (distributed.KilledWorker, CancelledError, distributed.comm.CommClosedError) as error:
        raise CoaddError(f"--scheduler {address}: the cluster gave up: {error}") from error
    finally:
        client.close()


def _check_workers(client: Any, address: str) -> None:
    def installed_version() -> str:  # a local function travels by value, so it runs where the package is missing
        try:
            from propercoadd_cli.version import __version__
        except ImportError:
            return "none"
        return __version__

    if not client.nthreads():
        logging.getLogger(__name__).info("Waiting for a worker to join %s", address)
        client.wait_for_workers(1)
    for worker, version in client.run(installed_version, on_error="ignore").items():
        if version != __version__:
            raise CoaddError(f"Worker {worker} has version {version} of propercoadd. Install {__version__} there.")


@contextmanager
def _tasks(client: Any, task: Callable[[Any, Any], Any], shared: Any, _threads: int) -> Iterator[Queue]:
    # As the result of a task, not as scattered data, it can be made again when the workers that hold it are lost.
    held = client.submit(_Sealed(shared), pure=False)
    yield Queue(
        lambda item: client.submit(_call, __version__, task, held, _Sealed(item), pure=False),
        lambda: sum(client.nthreads().values()) or 1,
    )


class _Sealed:
    """Hides a record from Dask, which would otherwise take it apart in search of other tasks."""

    def __init__(self, record: Any) -> None:
        self.record = record

    def __call__(self) -> "_Sealed":
        return self


def _call(version: str, task: Callable[[Any, Any], Any], shared: _Sealed, item: _Sealed) -> Any:
    if version != __version__:  # a worker that joined after the others were checked
        raise CoaddError(f"A worker has version {__version__} of propercoadd. Install {version} there.")
    with one_blas_thread():  # as in a local run, so that the pixels are the same
        return task(shared.record, item.record)
