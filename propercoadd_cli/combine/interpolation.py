"""An 8 x 8 tap interpolator, and what it does on average to a PSF and to noise."""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from propercoadd_cli.jit import compiled, compiled_brief

TAPS = 8
REACH = TAPS // 2
_STAMP_REACH = 8  # PSFs are small, so they can afford a longer kernel
NODE_STEP = 16  # positions are exact this many pixels apart, and linear between: good to 0.001 pixels for real optics
OUTSIDE = 4  # the flag of an output pixel that the source does not cover, beside those of model.frame

_PHASES = 2**10  # rounding to these moves a pixel by 0.0003 rms
_FRACTION_BITS = 30
_BELOW_PHASE = _FRACTION_BITS - 10
_PHASE_BINS = 32  # for averages, which change slowly with the phase
_LAG_STEPS = 64  # entries a pixel in the table of covariances
# The taps are the best for signals with a Gaussian spectrum this wide, in cycles a pixel. They are true to 0.1% up to
# 0.25, where Lanczos-4 ripples by 1%.
_SIGNAL_WIDTH = 0.07
_STAMP_TAPER = 6.0  # with _STAMP_REACH, true to 0.1% up to 0.38 cycles a pixel
_OFFSETS = np.arange(1 - REACH, REACH + 1)


def _taps_at(phases: np.ndarray) -> np.ndarray:
    """The weights of pixels `_OFFSETS` for a point `phases` beyond pixel 0: least squares, with sum 1."""

    def covariance(lag: np.ndarray) -> np.ndarray:
        return np.exp(-2 * (np.pi * _SIGNAL_WIDTH * lag) ** 2)

    system = np.ones((TAPS + 1, TAPS + 1))
    system[:TAPS, :TAPS], system[TAPS, TAPS] = covariance(_OFFSETS[:, None] - _OFFSETS), 0
    wanted = np.vstack([covariance(_OFFSETS[:, None] - phases), np.ones(len(phases))])
    return np.linalg.solve(system, wanted)[:TAPS].T


@cache
def _tap_table() -> np.ndarray:
    return np.ascontiguousarray(_taps_at(np.arange(_PHASES) / _PHASES), np.float32)


def interpolate(
    source: np.ndarray, flags: np.ndarray, nodes: np.ndarray, origin: tuple[float, float], shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Sample `source` and its `flags` where `nodes` say: (x, y) for every NODE_STEP-th output pixel.

    `origin` is the (x, y) of the source's first pixel. A point takes the flags of the pixel below and left of it. One
    whose taps leave the source is 0 and OUTSIDE.
    """
    image, image_flags = np.empty(shape, np.float32), np.empty(shape, np.uint8)
    _interpolate(source, flags, nodes, origin, _tap_table(), image, image_flags)
    return image, image_flags


@cache
def node_positions(size: int) -> np.ndarray:
    return np.arange(0.0, size + NODE_STEP, NODE_STEP)


@compiled
def between_nodes(values: np.ndarray, image: np.ndarray) -> None:
    """Take the values at the image's nodes linearly to every pixel."""
    lines = np.empty((len(values), image.shape[1]), image.dtype)
    for i in range(len(values)):
        for x in range(image.shape[1]):
            left, right = values[i, x // NODE_STEP], values[i, x // NODE_STEP + 1]
            lines[i, x] = left + (right - left) * np.float32(x % NODE_STEP / NODE_STEP)
    for y in range(image.shape[0]):
        below, above, part = lines[y // NODE_STEP], lines[y // NODE_STEP + 1], np.float32(y % NODE_STEP / NODE_STEP)
        for x in range(image.shape[1]):
            image[y, x] = below[x] + (above[x] - below[x]) * part


def phase_shares(positions: np.ndarray) -> np.ndarray:
    """How `positions` along one axis are spread over the sub-pixel phases."""
    bins = np.rint(positions * _PHASE_BINS).astype(int) % _PHASE_BINS
    return np.bincount(bins, minlength=_PHASE_BINS) / len(positions)


@cache
def _covariance_table() -> np.ndarray:
    """The covariance of two samples of white noise: (phase bin of the first, lag to the second)."""
    first = np.arange(_PHASE_BINS) / _PHASE_BINS
    second = first[:, None] + np.arange(-TAPS * _LAG_STEPS, TAPS * _LAG_STEPS + 1) / _LAG_STEPS
    whole = np.floor(second).astype(int)
    second_taps = _taps_at((second - whole).ravel()).reshape(*second.shape, TAPS)
    padded = np.pad(_taps_at(first), ((0, 0), (TAPS, TAPS + 1)))
    shared = padded[np.arange(_PHASE_BINS)[:, None, None], whole[..., None] + TAPS + np.arange(TAPS)]
    return (shared * second_taps).sum(axis=2)


def mean_covariance(shares: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The covariance of interpolated white noise at `lags` along one axis of the source."""
    table = shares @ _covariance_table()
    return np.interp(lags * _LAG_STEPS + TAPS * _LAG_STEPS, np.arange(len(table)), table, left=0, right=0)


def _stamp_kernel(lags: np.ndarray) -> np.ndarray:
    """A PSF between its pixels. A plain sinc, or a phase ramp, would draw long spikes from every sharp star."""
    inside = np.maximum(1 - (lags / _STAMP_REACH) ** 2, 0)
    return np.sinc(lags) * np.exp(_STAMP_TAPER * (np.sqrt(inside) - 1)) * (inside > 0)


def with_border(stamp: np.ndarray, border: int) -> np.ndarray:
    """Room for the light that moves outward, and for the taps around a tiny stamp's core."""
    wider = np.empty((2 * (max(len(stamp) // 2, _STAMP_REACH + 1) + border) + 1,) * 2, np.float32)
    _centre(np.ascontiguousarray(stamp, np.float32), wider)
    return wider


@compiled_brief
def _centre(stamp: np.ndarray, wider: np.ndarray) -> None:
    border = (len(wider) - len(stamp)) // 2
    for y in range(len(wider)):
        for x in range(len(wider)):
            wider[y, x] = 0
    for y in range(len(stamp)):
        line = wider[y + border, border:]
        for x in range(len(stamp)):
            line[x] = stamp[y, x]


def shifted(stamp: np.ndarray, fraction: tuple[float, float]) -> np.ndarray:
    """The stamp moved along by a fraction (x, y) of a pixel."""
    across, down = _stamp_kernel(np.arange(-_STAMP_REACH, _STAMP_REACH + 1) - np.array(fraction)[:, None])
    moved = np.empty(stamp.shape, np.float32)
    _spread(stamp, (across / across.sum()).astype(np.float32), (down / down.sum()).astype(np.float32), 1, 0, moved)
    return moved


def mean_response(shares: np.ndarray) -> np.ndarray:
    """A point as the interpolator shows it on average, at every half pixel."""
    return (shares @ _response_table()).astype(np.float32)


def responded(stamp: np.ndarray, across: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The stamp blurred by a `mean_response` along each axis, at every half pixel, with a border for the taps."""
    fine = np.empty((2 * len(stamp) - 1 + TAPS,) * 2, np.float32)
    _spread(stamp, across, down, 2, REACH, fine)
    return fine


@compiled
def _spread(stamp: np.ndarray, across: np.ndarray, down: np.ndarray, steps: int, border: int, out: np.ndarray) -> None:
    """Convolve a square stamp onto pixels `steps` times as fine, and leave zeros in the border of `out`."""
    reach, side = len(across) // 2, len(out) - 2 * border
    lines = np.zeros((len(stamp), side + 2 * reach), np.float32)
    for y in range(len(stamp)):
        for x in range(len(stamp)):
            line, value = lines[y, steps * x :], stamp[y, x]
            for tap in range(len(across)):
                line[tap] += value * across[tap]
    for y in range(len(out)):
        for x in range(len(out)):
            out[y, x] = 0
    for y in range(len(stamp)):
        for row in range(max(steps * y - reach, 0), min(steps * y + reach + 1, side)):
            weight, line, target = down[row - steps * y + reach], lines[y, reach:], out[row + border, border:]
            for x in range(side):
                target[x] += weight * line[x]


@cache
def _response_table() -> np.ndarray:
    """A point as the interpolator shows it: (phase bin, lag in half pixels)."""
    phases = np.arange(_PHASE_BINS) / _PHASE_BINS
    lags = np.arange(-2 * (_STAMP_REACH + REACH), 2 * (_STAMP_REACH + REACH) + 1) / 2
    return (_stamp_kernel(lags[:, None, None] + _OFFSETS - phases[:, None]) * _taps_at(phases)).sum(axis=2).T


def _block_code(_: Any, source: Any, corner: Any, width: Any, table: Any, down: Any, across: Any) -> Any:
    """table[down] @ (the 8 x 8 pixels from `corner` of the flattened source) @ table[across], a row to a register.

    Written out because numba does not vectorise loops this short.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, index = ir.VectorType(ir.FloatType(), TAPS), context.get_value_type(types.intp)
        pixels, taps = (context.make_array(signature.args[k])(context, builder, values[k]).data for k in (0, 3))
        pixels = builder.gep(pixels, [values[1]])
        down_taps, across_taps = (builder.gep(taps, [builder.mul(phase, index(TAPS))]) for phase in values[4:])

        def load_row(pointer: Any) -> Any:
            return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=4)

        def shuffle(value: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(ir.IntType(32), TAPS), lanes))

        terms = []
        for tap in range(TAPS):
            weight = builder.load(builder.gep(down_taps, [index(tap)]))
            weights = shuffle(builder.insert_element(vector(ir.Undefined), weight, ir.IntType(32)(0)), [0] * TAPS)
            row = load_row(builder.gep(pixels, [builder.mul(values[2], index(tap))]))
            terms.append(builder.fmul(row, weights, flags=("contract",)))
        while len(terms) > 1:  # in pairs, so that no addition waits for more than three others
            terms = [builder.fadd(a, b, flags=("contract",)) for a, b in zip(terms[::2], terms[1::2], strict=True)]
        total = builder.fmul(terms[0], load_row(across_taps))
        for distance in (4, 2, 1):
            total = builder.fadd(total, shuffle(total, [lane ^ distance for lane in range(TAPS)]))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float32(source, types.intp, types.intp, table, types.intp, types.intp), generate


_weighted_block: Any = intrinsic(_block_code)


@compiled
def _interpolate(
    source: np.ndarray,
    flags: np.ndarray,
    places: np.ndarray,
    origin: tuple[float, float],
    table: np.ndarray,
    image: np.ndarray,
    image_flags: np.ndarray,
) -> None:
    nodes = np.empty(places.shape, np.int64)  # the corners of the taps' blocks, in fixed point: pixel, then phase
    for axis in range(2):
        for i in range(places.shape[1]):
            for j in range(places.shape[2]):
                nodes[axis, i, j] = (
                    places[axis, i, j] - origin[axis] - (REACH - 1 - 0.5 / _PHASES)
                ) * 2**_FRACTION_BITS
    width, flat_flags = source.shape[1], flags.ravel()[(REACH - 1) * (source.shape[1] + 1) :]
    rows, columns = np.uintp(len(source) - TAPS), np.uintp(width - TAPS)
    for y in range(image.shape[0]):
        i, t, line, line_flags = y // NODE_STEP, y % NODE_STEP, image[y], image_flags[y]
        for j in range((len(line) + NODE_STEP - 1) // NODE_STEP):
            u = nodes[0, i, j] + (nodes[0, i + 1, j] - nodes[0, i, j]) * t // NODE_STEP
            v = nodes[1, i, j] + (nodes[1, i + 1, j] - nodes[1, i, j]) * t // NODE_STEP
            du = (nodes[0, i, j + 1] + (nodes[0, i + 1, j + 1] - nodes[0, i, j + 1]) * t // NODE_STEP - u) // NODE_STEP
            dv = (nodes[1, i, j + 1] + (nodes[1, i + 1, j + 1] - nodes[1, i, j + 1]) * t // NODE_STEP - v) // NODE_STEP
            for x in range(np.uintp(j * NODE_STEP), np.uintp(min((j + 1) * NODE_STEP, len(line)))):
                column, row = u >> _FRACTION_BITS, v >> _FRACTION_BITS
                if np.uintp(column) <= columns and np.uintp(row) <= rows:  # unsigned, so negative ones fail too
                    corner = row * width + column
                    down, across = (v >> _BELOW_PHASE) & (_PHASES - 1), (u >> _BELOW_PHASE) & (_PHASES - 1)
                    line[x] = _weighted_block(source, corner, width, table, down, across)
                    line_flags[x] = flat_flags[np.uintp(corner)]
                else:
                    line[x], line_flags[x] = 0, OUTSIDE
                u += du
                v += dv
