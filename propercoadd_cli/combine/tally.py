"""What the cells add up to."""

import numpy as np

from propercoadd_cli.combine.blank import BlankSky
from propercoadd_cli.combine.cell import CellResult
from propercoadd_cli.combine.self_test import Findings
from propercoadd_cli.compiled.outliers import LEAST_EXPOSURES

_LEAST_BLANK_PIXELS = 500  # gives the noise to 4%
_ERROR_OF_ONE_BEAM = 0.55  # of SNOISE, as a share: measured on Gaussian noise
_LEAST_BLANK_BEAMS = 25  # gives SNOISE to 11%
_LEAST_BLANK_SHARE = 0.6  # between bright sources; with less, stars too faint to mask add a fifth or more to SNOISE


class Tally:
    def __init__(self, layers: int) -> None:
        self.information = np.zeros(layers)
        self.rejected = np.zeros(layers, int)
        self.findings = Findings()
        self._blank = BlankSky()
        self._covered_pixels = self._tested_pixels = 0

    def add(self, result: CellResult) -> None:
        for layer, information, rejected in result.contributions:
            self.information[layer] += information
            self.rejected[layer] += rejected
        self.findings.add(result.findings)
        self._blank = BlankSky(*np.add(self._blank, result.blank))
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
        blank = self._blank
        return float(np.sqrt(blank.pixel_squares / blank.pixels)) if blank.pixels >= _LEAST_BLANK_PIXELS else np.nan

    @property
    def snoise(self) -> float:
        """Of point-source fluxes on blank sky, over the error that F_R and P_R imply."""
        blank = self._blank
        is_enough = blank.beams >= _LEAST_BLANK_BEAMS and blank.blank_area >= _LEAST_BLANK_SHARE * blank.area
        return float(np.sqrt(blank.beam_squares / blank.beams)) if is_enough else np.nan

    @property
    def snoise_error(self) -> float:
        return self.snoise * _ERROR_OF_ONE_BEAM / float(np.sqrt(self._blank.beams or 1))
