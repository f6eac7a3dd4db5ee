"""The frame in brief: statistics of blocks of 4 x 4 pixels, and tiles of such blocks."""

from __future__ import annotations

from dataclasses import dataclass
from math import gcd

import numpy as np

from propercoadd_cli.compiled.sky import BLOCK, summarise_blocks
from propercoadd_cli.model.mesh import Mesh

LARGEST_TILE = 32
TILES_ACROSS = 24  # small frames get smaller tiles, so that a galaxy still stands out from the sky around it
RUN = 17  # blocks in a row that crowding is judged on
CROWDED_SKEW = 1.4  # the upper quartile's distance from the median over the lower one's
CROWDED_SPREAD = 1.6  # the upper quartile of the scatter over the lower; white noise has 1.3
SIGMA_PER_MEDIAN = 1.4826  # of the sizes of Gaussian deviations
_CURVES = np.array([[1, -1, -1, 1], [1, -3, 3, -1]]) / np.sqrt([[4], [20]])  # orthonormal, and to straight lines
RIPPLES = np.kron(_CURVES, _CURVES).T


@dataclass(frozen=True)
class Tiling:
    """Square tiles that cover a frame. The last ones may reach beyond it."""

    frame_shape: tuple[int, int]
    size: int  # pixels, a multiple of BLOCK

    @classmethod
    def of(cls, shape: tuple[int, int], finest_scale: float | None = None) -> Tiling:
        size = min(LARGEST_TILE, min(shape) / TILES_ACROSS, (finest_scale or np.inf) / 2)
        return cls(shape, BLOCK * max(2, int(size // BLOCK)))

    @property
    def shape(self) -> tuple[int, int]:
        return -(-self.frame_shape[0] // self.size), -(-self.frame_shape[1] // self.size)

    @property
    def blocks_a_side(self) -> int:
        return self.size // BLOCK

    def mesh(self, tiles: np.ndarray) -> Mesh:
        centre = (self.size - 1) / 2
        return Mesh(tiles.astype(np.float64), centre, centre, self.size, self.size)

    def on_tiles(self, mesh: Mesh) -> np.ndarray:
        return self._sample(mesh, self.size, np.float64)

    def on_blocks(self, mesh: Mesh) -> np.ndarray:
        return self._sample(mesh, BLOCK, np.float32)

    def spread(self, tiles: np.ndarray) -> np.ndarray:
        """Give each block the value of its tile."""
        return tiles.repeat(self.blocks_a_side, 1).repeat(self.blocks_a_side, 0)

    def sums(self, blocks: np.ndarray) -> np.ndarray:
        (rows, columns), side = self.shape, self.blocks_a_side
        strips = blocks.reshape(rows, side, -1).sum(axis=1)
        return strips.reshape(rows, columns, side).sum(axis=2, dtype=np.float64)

    def means(self, blocks: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each tile's weighted mean, 0 where it has no weight, and its weight."""
        total = self.sums(weights)
        return self.sums(blocks * weights) / np.where(total > 0, total, 1), total

    def quantiles(self, blocks: np.ndarray, usable: np.ndarray, *shares: float) -> list[np.ndarray]:
        """Quantiles of each tile's usable blocks; NaN where it has none."""
        (rows, columns), side = self.shape, self.blocks_a_side
        grouped = np.where(usable, blocks, np.float32(np.inf)).reshape(rows, side, columns, side).swapaxes(1, 2)
        ranked = np.sort(grouped.reshape(rows * columns, -1))
        count, tile = self.sums(usable).ravel(), np.arange(rows * columns)
        picks = [ranked[tile, (share * count).astype(int)].astype(np.float64) for share in shares]
        return [np.where(count > 0, pick, np.nan).reshape(rows, columns) for pick in picks]

    def _sample(self, mesh: Mesh, step: int, dtype: type) -> np.ndarray:
        y, x = (np.arange(0, count * self.size, step) + (step - 1) / 2 for count in self.shape)
        return np.full((len(y), len(x)), mesh.median, dtype) if mesh.is_constant else mesh.on_lattice(x, y, dtype)


@dataclass(frozen=True)
class Blocks:
    """Statistics of each block's good pixels, as float32 maps of whole tiles. All are 0 where it has none."""

    tiling: Tiling
    count: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray  # standard deviation about the block's own mean, so blind to the sky's shape
    peak: np.ndarray
    freedom: int = BLOCK**2 - 1  # of the scatter of a whole block

    @classmethod
    def of(cls, image: np.ndarray, flags: np.ndarray | None, tiling: Tiling) -> Blocks:
        maps = summarise_blocks(image, flags, tuple(count * tiling.blocks_a_side for count in tiling.shape))
        return cls(tiling, maps[0], maps[1], maps[2], maps[3])

    @property
    def is_by_ripple(self) -> bool:
        return self.freedom == RIPPLES.shape[1]

    @property
    def is_crowded(self) -> bool:
        """Whether most blocks hold starlight: their means then have a long upper tail, and their scatter varies."""
        runs = self.count.size // RUN
        whole, means, scatters = (
            sample(plane.ravel()[: runs * RUN].reshape(runs, RUN)) for plane in (self.count, self.mean, self.scatter)
        )
        chosen = (whole == BLOCK**2).all(axis=1) & (scatters > 0).all(axis=1)
        if np.count_nonzero(chosen) < RUN:
            return False
        (low, middle, high), (calm, _, rough) = (np.sort(run[chosen]).T[[4, 8, 12]] for run in (means, scatters))
        return median(high - middle) > CROWDED_SKEW * median(middle - low) and median(rough / calm) > CROWDED_SPREAD

    def by_ripple(self, image: np.ndarray) -> Blocks:
        """With the scatter taken from the finest ripple of whole blocks, which stars hardly reach."""
        scatter, whole = np.zeros_like(self.scatter), self.count == BLOCK**2
        rows, columns = (side // BLOCK for side in image.shape)
        for row in range(rows):
            strip = image[row * BLOCK : (row + 1) * BLOCK, : columns * BLOCK]
            scatter[row, :columns] = ripple(strip.reshape(BLOCK, columns, BLOCK).swapaxes(0, 1))
        return Blocks(self.tiling, self.count * whole, self.mean, scatter * whole, self.peak, RIPPLES.shape[1])


def ripple(blocks: np.ndarray) -> np.ndarray:
    """The noise that blocks of pixels show once all that is straight along their rows or columns is taken off."""
    return np.sqrt(np.mean((blocks.reshape(-1, BLOCK**2) @ RIPPLES) ** 2, axis=1))


def sample(values: np.ndarray, count: int = 300) -> np.ndarray:
    """At least `count` entries, evenly spaced; all if there are no more."""
    return values[:: max(1, len(values) // count)]


def sample_places(marked: np.ndarray, count: int = 300) -> np.ndarray:
    """About `count` of the marked entries or more, evenly spread, as indices into the flattened map."""
    step = int(np.count_nonzero(marked)) // (2 * count) | 1
    while gcd(step, marked.shape[1]) > 1:  # else the sample would keep to some of the columns
        step -= 2
    places = step * np.flatnonzero(marked.ravel()[::step])
    return sample(places if len(places) else np.flatnonzero(marked), count)


def median(values: np.ndarray) -> float:
    """The upper median, several times faster than numpy's on short arrays."""
    ranked = values.flatten()
    ranked.partition(values.size // 2)
    return float(ranked[values.size // 2])


def row_medians(rows: np.ndarray, empty: float) -> np.ndarray:
    """The upper median of each row without its NaNs, or `empty` where it has nothing else."""
    counts = rows.shape[1] - np.isnan(rows).sum(axis=1)
    return np.where(counts > 0, np.sort(rows)[np.arange(len(rows)), counts // 2], empty)


def robust_scatter(values: np.ndarray) -> float:
    """The standard deviation about zero of the Gaussian bulk of `values`."""
    return SIGMA_PER_MEDIAN * median(np.abs(values))
