"""Where each frame of a cell is missing, and the mean of the frames that are not."""

from collections.abc import Sequence

import numpy as np

from propercoadd_cli.combine.layer import Patch, even_depth, no_pixels
from propercoadd_cli.combine.nearby import largest_nearby
from propercoadd_cli.combine.planes import PART, addresses, floats, marks
from propercoadd_cli.jit import compiled
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import SATURATED

_FULL_WEIGHT = np.float32(0.8)  # a pixel with this share of its patch's depth counts in full; the loss is under 1%
_NARROW_REACH = 7  # pixels; a narrow gap is at most twice as wide
_SOURCE_SIGMA = np.float32(4.5)  # in the mean; noise seldom reaches that in a cell's gaps

Rejected = list[np.ndarray | None]  # for each patch a mask, or None


def masks_of(rejected: Rejected, shape: tuple[int, int]) -> list[np.ndarray]:
    return [no_pixels(shape) if outliers is None else outliers for outliers in rejected]


def common_depth(patches: Sequence[Patch]) -> np.ndarray:
    """The depth of a patch that needs no fill. Frames that all end at one edge, as registered ones do, need none."""
    first = patches[0]
    shared = len(patches) > 1 and all(patch.depth is first.depth for patch in patches)
    return first.depth if shared else even_depth(first.shape, Box.of(first.shape))


class Gaps:
    def __init__(self, patches: Sequence[Patch], rejected: Rejected) -> None:
        shape = patches[0].shape
        self.common = common_depth(patches)
        self.weights = [  # of each frame's own pixels against the fill
            self.common if outliers is None and patch.depth is self.common else np.empty(shape, np.float32)
            for patch, outliers in zip(patches, rejected, strict=True)
        ]
        # `missing` is the share of the information that has to be filled in, and `mean` is in units of flux.
        self.missing, self.mean, self._real, self._weight = (np.empty(shape, np.float32) for _ in range(4))
        masks = masks_of(rejected, shape)
        information = np.array([patch.information for patch in patches])
        _weigh(
            addresses([patch.pixels for patch in patches], shape),
            addresses([patch.depth for patch in patches], shape),
            addresses(masks, shape, bool),
            addresses(self.weights, shape),
            np.array([[patch.amplitude for patch in patches], information / information.sum()]),
            self.common.ravel(),
            (self.missing.ravel(), self.mean.ravel(), self._real.ravel(), self._weight.ravel()),
        )
        self._all_weight = np.float32(sum(patch.amplitude**2 for patch in patches))
        self.has_data = self._weight > 0
        if not self.has_data.all():
            places = np.flatnonzero(~self.has_data)
            at_least, guess = np.zeros((2, len(places)), np.float32)
            for patch in (patch for patch in patches if patch.depth is not self.common):
                _add_to_guess(patch.pixels.ravel(), patch.flags.ravel(), places, patch.amplitude, at_least, guess)
            guess /= self._all_weight
            self.mean.ravel()[places] = np.where(at_least > 0, at_least, guess)

    @property
    def are_none(self) -> bool:
        return all(weight is self.common for weight in self.weights)

    def is_whole(self, index: int) -> bool:
        return self.weights[index] is self.common

    def narrow_on_sources(self, least: float) -> np.ndarray:
        """Where a dead column, a trail or the like takes more than the `least` share of a source. Not on a rim."""
        if self.are_none:
            return no_pixels(self.mean.shape)
        left, rest = np.minimum(self._real, self._weight), np.float32(1 - least)
        found = (left < rest) & (self.mean * np.sqrt(self._weight * self._all_weight) > _SOURCE_SIGMA)
        if found.any():
            found &= left < -rest * largest_nearby(-largest_nearby(left, _NARROW_REACH), _NARROW_REACH)
        return found

    def lacking(self, share: float, where: tuple[slice, slice]) -> np.ndarray:
        """Where there is data, but over `share` of it is missing. A blurred frame has more weight than information."""
        return (np.minimum(self._real[where], self._weight[where]) < 1 - share) & self.has_data[where]

    def mismatch(self) -> np.ndarray:
        """How much the sharpness of the real frames differs from that of all, as a share."""
        mismatch = np.empty_like(self._real)
        _compare_shares(self._real.ravel(), self._weight.ravel(), mismatch.ravel())
        return mismatch


@compiled
def _compare_shares(real: np.ndarray, weight: np.ndarray, mismatch: np.ndarray) -> None:
    for k in range(len(mismatch)):
        mismatch[k] = abs(real[k] - weight[k]) / max(weight[k], np.float32(1e-6))


@compiled
def _weigh(
    images: np.ndarray,
    depths: np.ndarray,
    masks: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
    common: np.ndarray,
    planes: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """`scales` has a row of amplitudes and one of shares. A whole patch is one whose weights are its depth."""
    all_weight, whole_weight, whole_share = 0.0, 0.0, 0.0
    for k in range(len(images)):
        is_whole = weights[k] == depths[k]
        all_weight += scales[0, k] ** 2
        whole_weight, whole_share = whole_weight + is_whole * scales[0, k] ** 2, whole_share + is_whole * scales[1, k]
    for start in range(0, len(common), PART):
        size, shared = min(PART, len(common) - start), common[start:]
        missing, total, real, weight = planes[0][start:], planes[1][start:], planes[2][start:], planes[3][start:]
        for x in range(size):  # with more arrays in one loop, the compiler does not vectorise
            total[x] = 0
            real[x], weight[x] = np.float32(whole_share) * shared[x], np.float32(whole_weight) * shared[x]
        for k in range(len(images)):
            pixels, amplitude = floats(images[k], start, size), np.float32(scales[0, k])
            if weights[k] == depths[k]:
                for x in range(size):
                    total[x] += amplitude * pixels[x]
                continue
            depth, out = floats(depths[k], start, size), marks(masks[k], start, size)
            own, share = floats(weights[k], start, size), np.float32(scales[1, k])
            for x in range(size):
                own[x] = min(depth[x] / _FULL_WEIGHT, np.float32(not out[x]))
                real[x] += share * own[x]
            for x in range(size):
                total[x] += own[x] * amplitude * pixels[x]
                weight[x] += own[x] * amplitude * amplitude
        for x in range(size):
            total[x] /= weight[x] if weight[x] > 0 else np.float32(1)
            weight[x] /= np.float32(all_weight)
        for x in range(size):
            missing[x] = max(np.float32(1) - real[x], np.float32(0))


@compiled
def _add_to_guess(
    pixels: np.ndarray, flags: np.ndarray, places: np.ndarray, amplitude: float, at_least: np.ndarray, guess: np.ndarray
) -> None:
    """Where no frame is good: the highest saturated value, or else what the neighbours suggested."""
    for k in range(len(places)):
        guess[k] += amplitude * pixels[places[k]]
        if flags[places[k]] & SATURATED:
            at_least[k] = max(at_least[k], pixels[places[k]] / amplitude)
