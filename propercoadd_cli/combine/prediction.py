"""From the sky that a stack has solved for to what each of its frames should hold."""

import numpy as np

from propercoadd_cli.combine.kernel import FilterTable, add_transform
from propercoadd_cli.combine.planes import plane
from propercoadd_cli.combine.transform import Plan, inverse_into
from propercoadd_cli.jit import compiled

# The frames' filters and amplitudes; the transforms of the sky, and of the rest of their mean; and the plan.
Model = tuple[FilterTable, np.ndarray, np.ndarray, np.ndarray, Plan]


@compiled
def predict_into(model: Model, index: int, pixels: np.ndarray) -> None:
    filters, amplitudes, sky, rest, plan = model
    transform = np.empty(sky.shape, np.complex64)
    _predict(filters, index, amplitudes[index], sky, rest, transform)
    inverse_into(transform, plan, pixels)


@compiled
def add_score_of_rest(model: Model, score: np.ndarray) -> None:
    """Add Ŝ, with no floor, of frames that hold no sky but only the rest."""
    filters, amplitudes, sky, rest, _ = model
    no_sky, transform = np.zeros(sky.shape, np.complex64), np.empty(sky.shape, np.complex64)
    for index in range(len(amplitudes)):
        _predict(filters, index, amplitudes[index], no_sky, rest, transform)
        add_transform(transform, filters, index, None, score)


@compiled
def _predict(
    filters: FilterTable, index: int, amplitude: np.float32, sky: np.ndarray, rest: np.ndarray, transform: np.ndarray
) -> None:
    response, noise = plane(filters[0][index], sky.shape, np.complex64), filters[2][index]
    if noise:
        _convolve(response, sky, amplitude, rest, plane(noise, sky.shape, np.float32), transform)
    else:
        _convolve(response, sky, amplitude, rest, None, transform)


@compiled
def _convolve(
    response: np.ndarray,
    sky: np.ndarray,
    amplitude: np.float32,
    rest: np.ndarray,
    noise: np.ndarray | None,
    transform: np.ndarray,
) -> None:
    """The `rest` is made as smooth as the frame's noise, or the filter that whitens that noise would roughen it."""
    for y in range(response.shape[0]):
        for x in range(response.shape[1]):
            h, t, unsolved = response[y, x], sky[y, x], rest[y, x]
            scale = amplitude if noise is None else amplitude * np.sqrt(min(noise[y, x], np.float32(1)))
            real, imag = h.real * t.real - h.imag * t.imag, h.real * t.imag + h.imag * t.real
            transform[y, x] = complex(real + scale * unsolved.real, imag + scale * unsolved.imag)
