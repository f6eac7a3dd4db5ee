"""Hand all of a cell's frames to one compiled loop, which goes through them a part at a time.

What the frames share, such as a sum, then stays in the cache. numba's own lists are slow to build and to load.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from propercoadd_cli.jit import compiled

PART = 8192  # values of each plane at a time; long enough to be read ahead, and a dozen fit into the cache


def addresses(planes: Sequence[np.ndarray], shape: tuple[int, ...], dtype: type = np.float32) -> np.ndarray:
    """Where the planes lie in memory. The caller must hold on to them for as long as it uses this."""
    if not all(plane.shape == shape and plane.dtype == dtype and plane.flags.c_contiguous for plane in planes):
        raise ValueError(f"not all planes are contiguous, of shape {shape} and of type {dtype.__name__}")
    return np.array([plane.ctypes.data for plane in planes], np.intp)


def _as_pointer(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.intp), generate


_pointer: Any = intrinsic(_as_pointer)


@compiled
def floats(address: int, start: int, count: int) -> np.ndarray:
    """A part of a float32 plane."""
    return np.asarray(carray(_pointer(address + 4 * start), count, np.float32))


@compiled
def marks(address: int, start: int, count: int) -> np.ndarray:
    """A part of a bool plane."""
    return np.asarray(carray(_pointer(address + start), count, np.bool_))
