"""When glibc keeps freed memory and when it gives it back. With another C library these do nothing."""

import ctypes
from contextlib import suppress

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8  # glibc's numbers for these settings
_LARGEST_KEPT = 20 * 2**20  # bytes; frames of over 2048 x 2048 pixels go back to the system at once
_THREAD_HEAP = 64 * 2**20  # the size of a thread's heap: with less padding, each is unmapped whenever it is empty
# Threads share so many heaps, the main thread's among them. The padding of the others is never given back, so a heap
# for each of the first pass's many threads would lie idle beside the second pass's few.
_HEAPS = 3


def keep_freed_memory() -> None:
    """Page faults on fresh memory are dear. This holds for the whole process, so only the commands ask for it."""
    _call("mallopt", _MMAP_THRESHOLD, _LARGEST_KEPT)
    _call("mallopt", _TRIM_THRESHOLD, 4 * _THREAD_HEAP)
    _call("mallopt", _TOP_PAD, _THREAD_HEAP)
    _call("mallopt", _ARENA_MAX, _HEAPS)


def release_freed_memory() -> None:
    """After a pass, so that what its threads held does not add to the next one's."""
    _call("malloc_trim", 0)


def _call(function: str, *arguments: int) -> None:
    with suppress(OSError, AttributeError, TypeError):
        getattr(ctypes.CDLL(None), function)(*arguments)
