"""What the cells add up to."""

import numpy as np

from propercoadd_cli.combine.cell import CellResult
from propercoadd_cli.combine.screen import LEAST_EXPOSURES

_LEAST_BLANK_PIXELS = 500  # gives the noise to 3%


class Tally:
    def __init__(self, layers: int) -> None:
        self.information = np.zeros(layers)
        self.rejected = np.zeros(layers, int)
        self._blank_pixels, self._blank_squares = 0, 0.0
        self._covered_pixels = self._tested_pixels = 0

    def add(self, result: CellResult) -> None:
        for layer, information, rejected in zip(result.layers, result.information, result.rejected, strict=True):
            self.information[layer] += information
            self.rejected[layer] += rejected
        self._blank_pixels += result.blank_pixels
        self._blank_squares += result.blank_squares
        self._covered_pixels += int(np.count_nonzero(result.cell.nframes))
        self._tested_pixels += int(np.count_nonzero(result.cell.nframes >= LEAST_EXPOSURES))

    @property
    def shares(self) -> np.ndarray:
        return self.information / (self.information.sum() or 1)

    @property
    def untested_share(self) -> float:
        """Of the pixels that have data, those with too few exposures for rejection."""
        return 1 - self._tested_pixels / (self._covered_pixels or 1)

    @property
    def noise(self) -> float:
        """Of R on blank sky."""
        enough = self._blank_pixels >= _LEAST_BLANK_PIXELS
        return float(np.sqrt(self._blank_squares / self._blank_pixels)) if enough else np.nan
