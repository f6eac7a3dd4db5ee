"""One simulated frame, calibrated, beside its truth."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from propercoadd_cli.measure.frame import measure_frame
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import Frame, Pixels
from propercoadd_cli.model.options import Options
from propercoadd_cli.simulate.stack import SimulatedFrame, StackSpec, simulate_stack


class Scene(NamedTuple):
    frame: SimulatedFrame
    x: np.ndarray
    y: np.ndarray
    flux: np.ndarray  # stored units

    @property
    def image(self):
        return self.frame.image

    def match(self, stars):
        """For each listed star, the distance to the nearest true one and that one's index."""
        return cKDTree(np.c_[self.x, self.y]).query(np.c_[stars.x, stars.y])


def scene(fwhm=3.0, shape=(400, 460), **knobs):
    knobs = {"transparency": (1, 1), "sky": (300, 300), "star_density": 600} | knobs
    stack = simulate_stack(StackSpec(frames=1, shape=shape, fwhm=(fwhm, fwhm), dither=0, **knobs))
    return Scene(stack[0], stack.truth.x, stack.truth.y, stack.truth.flux)


def measured_frame(image, options=None, flags=None, sigma=None, **given):
    pixels = Pixels(np.array(image, np.float32), flags, None if sigma is None else sigma.astype(np.float32))
    return measure_frame(Frame("frame.fits", image.shape, None, **given), pixels, options or Options())


def full(mesh, shape):
    return mesh.on_box(Box.of(shape)).astype(float)


def noise(shape=(400, 460), seed=1):
    return np.random.default_rng(seed).standard_normal(shape)


def endless_moffat(fwhm, beta, half, dx=0.0, dy=0.0):
    """The middle of a Moffat profile whose light, out to infinity, is 1."""
    core = fwhm**2 / (4 * (2 ** (1 / beta) - 1))
    y, x = np.ogrid[-half : half + 1, -half : half + 1]
    return (beta - 1) / (np.pi * core) * (1 + ((x - dx) ** 2 + (y - dy) ** 2) / core) ** -beta


def through_pixels(fwhm, x, y, beta=3.5):
    """The share of a Moffat star's light in square pixels whose centres lie at these columns and rows from it."""
    within = np.arange(-3, 4) / 7
    x, y = ((np.asarray(axis)[:, None] + within).ravel() for axis in (x, y))
    core = fwhm**2 / (4 * (2 ** (1 / beta) - 1))
    light = (beta - 1) / (np.pi * core) * (1 + (x**2 + y[:, None] ** 2) / core) ** -beta
    return light.reshape(-1, 7, len(x) // 7, 7).mean(axis=(1, 3))
