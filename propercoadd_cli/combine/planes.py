"""Hand all of a cell's frames to one compiled loop, so that the GIL changes hands once.

If the loop takes them a part at a time, what they share, such as a sum, stays in the cache. The frames go by address:
numba's own lists are slow to build and to load. `np.asarray` is avoided, as it makes numba load scipy.linalg.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from propercoadd_cli.jit import compiled, compiled_brief

PART = 8192  # values of each plane at a time; long enough to be read ahead, and a dozen fit into the cache


def addresses(planes: Sequence[np.ndarray], shape: tuple[int, ...], dtype: type = np.float32) -> np.ndarray:
    """Where the planes lie in memory. The caller must hold on to them for as long as it uses this."""
    kind = np.dtype(dtype)
    if [plane for plane in planes if plane.shape != shape or plane.dtype != kind or not plane.flags.carray]:
        raise ValueError(f"not all planes are contiguous and writable, with the shape {shape} and the type {kind}")
    return np.array([_address(plane) for plane in planes], np.intp)


@compiled_brief
def _address(plane: np.ndarray) -> int:
    """Python's ways to ask take twice as long, and a cell asks a thousand times."""
    return plane.ctypes.data


def _as_pointer(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.intp), generate


_pointer: Any = intrinsic(_as_pointer)


@compiled
def floats(address: int, start: int, count: int) -> np.ndarray:
    """A part of a float32 plane."""
    part: np.ndarray = carray(_pointer(address + 4 * start), count, np.float32)
    return part


@compiled
def marks(address: int, start: int, count: int) -> np.ndarray:
    """A part of a bool plane."""
    part: np.ndarray = carray(_pointer(address + start), count, np.bool_)
    return part


@compiled
def plane(address: int, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """A whole one."""
    whole: np.ndarray = carray(_pointer(address), shape, dtype)
    return whole
