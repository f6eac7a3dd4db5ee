"""The one pass over all frames: the paper's sums, kept apart for stretches of time whose scatter gives the errors."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft

from propercoadd_cli.combine.formulas import ProperSum
from propercoadd_cli.errors import CoaddError
from propercoadd_cli.model.options import Progress
from propercoadd_cli.model.speckle import Cube
from propercoadd_cli.speckle.spectrum import Band, find_band, frequencies, stripes
from propercoadd_cli.speckle.stream import Stream

STRETCHES = 16
FLUX_FREQUENCIES = np.s_[:, 1:4, 1:4]  # low enough for every PSF to pass, and blind to the bias level


@dataclass
class Stretch:
    """Sums over consecutive frames M_j with responses H_j, not yet divided by the noise."""

    own: np.ndarray  # Σ |M̂|²: both Ŝ and its noise spectrum where each frame is its own PSF
    power: np.ndarray  # Σ |Ĥ|²; 0 where no PSFs are known
    score: np.ndarray  # Σ Ĥ* M̂
    frames: int


@dataclass
class Sums:
    light: np.ndarray  # Σ M
    stretches: list[Stretch] = field(default_factory=list)
    fluxes: list[float] = field(default_factory=list)  # M̂(0) of each frame
    response: float = 0.0  # Σ Ĥ(0)
    bias: float = 0.0  # Σ of the levels removed
    rejected: int = 0

    @property
    def frames(self) -> int:
        return len(self.fluxes)

    @property
    def own(self) -> np.ndarray:
        return np.sum([stretch.own for stretch in self.stretches], axis=0, dtype=float)

    @cached_property
    def band(self) -> Band:
        """Of the frames' own power."""
        return find_band(np.array([stretch.own for stretch in self.stretches]), self.light.shape)


def add_up(stream: Stream, psfs: Cube | None, progress: Progress) -> Sums:
    sums = Sums(np.zeros(stream.shape))
    ends = np.linspace(0, len(stream), min(STRETCHES, len(stream)) + 1).round().astype(int).tolist()
    for start, stop in zip(ends[:-1], ends[1:], strict=True):
        stretch = _add_stretch(sums, stream, psfs, start, stop, progress)
        if stretch.frames:
            sums.stretches.append(stretch)
    progress("Adding frames", len(stream), len(stream))
    if sums.frames:
        striped = stripes(sums.own, stream.window) / sums.frames
        for stretch in sums.stretches:
            stretch.own -= striped * stretch.frames
    return sums


def _add_stretch(sums: Sums, stream: Stream, psfs: Cube | None, start: int, stop: int, progress: Progress) -> Stretch:
    shape, before = (stream.shape[0], stream.shape[1] // 2 + 1), sums.frames
    own, known = ProperSum(shape), ProperSum(shape)
    for batch in stream.batches(start, stop):
        progress("Adding frames", int(batch.indices[0]), len(stream))
        images = stream.transform(batch.target)
        for image in images:
            own.add(image, image)
        responses = _responses(psfs, batch.indices, images, stream) if psfs else None
        if batch.reference is not None:
            responses = stream.transform(batch.reference)
        if responses is not None:
            for image, response in zip(images, responses, strict=True):
                known.add(image, response)
            sums.response += float(responses[:, 0, 0].real.sum())
        sums.light += batch.target.sum(axis=0)
        sums.fluxes += images[:, 0, 0].real.tolist()
        sums.bias += float(batch.bias.sum())
        sums.rejected += batch.rejected
    return Stretch(own.variance, known.variance, known.S_hat, sums.frames - before)


def _responses(psfs: Cube, indices: np.ndarray, images: np.ndarray, stream: Stream) -> np.ndarray:
    """F_j P̂_j, with F_j up to a common factor: the frame's amplitude over its PSF's, at the lowest frequencies."""
    first = int(indices[0])
    stamps = psfs.read(first, int(indices[-1]) + 1)[indices - first]
    totals = stamps.sum(axis=(1, 2))
    if not (sound := np.isfinite(totals) & (totals > 0)).all():
        raise CoaddError(f"PSF {indices[np.argmin(sound)] + 1} has no light, or pixels with no value.")
    stamps /= totals[:, None, None]
    # A PSF larger than the frame is cut to it.
    y0, x0 = (max(own // 2 - side // 2, 0) for own, side in zip(stamps.shape[1:], stream.shape, strict=True))
    stamps = stamps[:, y0 : y0 + stream.shape[0], x0 : x0 + stream.shape[1]]
    fy, fx = frequencies(stream.shape)
    centred = np.exp(2j * np.pi * (fy * (stamps.shape[1] // 2) + fx * (stamps.shape[2] // 2))).astype(np.complex64)
    transforms = fft.rfft2(stamps, stream.shape) * centred
    seen, unit = (np.linalg.norm(each[FLUX_FREQUENCIES], axis=(1, 2)) for each in (images, transforms))
    return transforms * (seen / unit)[:, None, None]
