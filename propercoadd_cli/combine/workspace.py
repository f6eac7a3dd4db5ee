"""Memory that each thread keeps from cell to cell. Fresh pages would cost a tenth of a run's time."""

import threading
from math import prod

import numpy as np


class Workspace(threading.local):
    def __init__(self) -> None:
        self._floats = np.empty(0, np.float32)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()

    def empty(self, shape: tuple[int, ...]) -> np.ndarray:
        """A float32 array that is valid until this thread asks for the next."""
        if len(self._floats) < prod(shape):
            self._floats = np.empty(0, np.float32)  # or both would be held at once
            self._floats = np.empty(prod(shape), np.float32)
        return self._floats[: prod(shape)].reshape(shape)
