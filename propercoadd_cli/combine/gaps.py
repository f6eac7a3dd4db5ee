"""Where each frame of a cell is missing, and the mean of the frames that are not."""

from collections.abc import Sequence

import numpy as np

from propercoadd_cli.combine.layer import Patch, even_depth, no_pixels
from propercoadd_cli.jit import compiled
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import SATURATED

_FULL_WEIGHT = np.float32(0.8)  # a pixel with this share of its patch's depth counts in full; the loss is under 1%

Rejected = list[np.ndarray | None]  # for each patch a mask, or None


def common_depth(patches: Sequence[Patch]) -> np.ndarray:
    """The depth of a patch that needs no fill. Frames that all end at one edge, as registered ones do, need none."""
    first = patches[0]
    shared = len(patches) > 1 and all(patch.depth is first.depth for patch in patches)
    return first.depth if shared else even_depth(first.shape, Box.of(first.shape))


class Gaps:
    def __init__(self, patches: Sequence[Patch], rejected: Rejected) -> None:
        shape = patches[0].shape
        information = sum(patch.information for patch in patches)
        total, weight, real = np.zeros((3, *shape), np.float32)
        self.weights: list[np.ndarray] = []  # of each frame's own pixels against the fill
        self.common = common_depth(patches)
        nothing, whole_share, whole_weight = no_pixels(shape), 0.0, 0.0
        for patch, outliers in zip(patches, rejected, strict=True):
            own, share, amplitude = self.common, patch.information / information, np.float32(patch.amplitude)
            if outliers is None and patch.depth is own:
                _add_whole(patch.pixels, amplitude, total)
                whole_share, whole_weight = whole_share + share, whole_weight + patch.amplitude**2
            else:
                own, out = np.empty(shape, np.float32), nothing if outliers is None else outliers
                _add_partial(patch.pixels, patch.depth, out, amplitude, np.float32(share), own, total, weight, real)
            self.weights.append(own)
        weight += np.float32(whole_weight) * self.common
        real += np.float32(whole_share) * self.common
        self.missing = np.maximum(1 - real, 0)  # the share of the information that has to be filled in
        self._real, self._weight = real, weight / np.float32(sum(patch.amplitude**2 for patch in patches))
        self.has_data = weight > 0
        self.mean = total / (weight + ~self.has_data)  # as flux
        if not self.has_data.all():
            places = np.flatnonzero(~self.has_data)
            at_least, guess = np.zeros((2, len(places)), np.float32)
            for patch in (patch for patch in patches if patch.depth is not self.common):
                _add_to_guess(patch.pixels.ravel(), patch.flags.ravel(), places, patch.amplitude, at_least, guess)
            guess /= np.float32(sum(patch.amplitude**2 for patch in patches))
            self.mean.ravel()[places] = np.where(at_least > 0, at_least, guess)

    def is_whole(self, index: int) -> bool:
        return self.weights[index] is self.common

    def lacking(self, share: float, where: tuple[slice, slice]) -> np.ndarray:
        """Where there is data, but over `share` of it is missing. A blurred frame has more weight than information."""
        return (np.minimum(self._real[where], self._weight[where]) < 1 - share) & self.has_data[where]

    def mismatch(self, where: tuple[slice, slice]) -> float:
        """How much the sharpness of the real frames differs from that of all, at the most, as a share."""
        real, weight = self._real[where][::4, ::4], self._weight[where][::4, ::4]
        return float((abs(real - weight) / np.maximum(weight, np.float32(1e-6))).max())


@compiled
def _add_whole(pixels: np.ndarray, amplitude: np.float32, total: np.ndarray) -> None:
    for y in range(pixels.shape[0]):
        for x in range(pixels.shape[1]):
            total[y, x] += amplitude * pixels[y, x]


@compiled
def _add_partial(
    pixels: np.ndarray,
    depth: np.ndarray,
    outliers: np.ndarray,
    amplitude: np.float32,
    share: np.float32,
    own: np.ndarray,
    total: np.ndarray,
    weight: np.ndarray,
    real: np.ndarray,
) -> None:
    for y in range(pixels.shape[0]):
        for x in range(pixels.shape[1]):  # two loops: with more arrays in one, the compiler does not vectorise
            own[y, x] = min(depth[y, x] / _FULL_WEIGHT, np.float32(not outliers[y, x]))
            real[y, x] += share * own[y, x]
        for x in range(pixels.shape[1]):
            total[y, x] += own[y, x] * amplitude * pixels[y, x]
            weight[y, x] += own[y, x] * amplitude * amplitude


@compiled
def _add_to_guess(
    pixels: np.ndarray, flags: np.ndarray, places: np.ndarray, amplitude: float, at_least: np.ndarray, guess: np.ndarray
) -> None:
    """Where no frame is good: the highest saturated value, or else what the neighbours suggested."""
    for k in range(len(places)):
        guess[k] += amplitude * pixels[places[k]]
        if flags[places[k]] & SATURATED:
            at_least[k] = max(at_least[k], pixels[places[k]] / amplitude)
