"""The coadd of arrays that already share a grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from propercoadd_cli.combine.cell import combine_cell
from propercoadd_cli.combine.cells import plan_cells
from propercoadd_cli.combine.job import Job
from propercoadd_cli.combine.layer import Layer
from propercoadd_cli.combine.tally import Tally
from propercoadd_cli.errors import CoaddError
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import Coadd, Exposure
from propercoadd_cli.model.frame import BAD, Pixels
from propercoadd_cli.model.layout import Warp
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.options import DEFAULT_REGULARIZE
from propercoadd_cli.model.psf import CellPsf, PolynomialPsf, fit_stamp, fwhm


@dataclass(frozen=True)
class ArrayWindows:
    """A frame that is held in memory. `mask` is true, or not zero, on bad pixels."""

    image: np.ndarray
    mask: np.ndarray | None = None

    def read(self, box: Box) -> Pixels:
        part = self.image[box.slices]
        image = np.array(np.ma.getdata(part), np.float32, order="C")
        bad = ~np.isfinite(image)
        image[bad] = 0
        bad |= np.ma.getmaskarray(part)
        if self.mask is not None:
            bad |= self.mask[box.slices] != 0
        return Pixels(image, bad * np.uint8(BAD))


def coadd_arrays(
    images: Sequence[np.ndarray],
    psfs: Sequence[np.ndarray],
    variances: Sequence[float],
    flux_scales: Sequence[float] | None = None,
    *,
    masks: Sequence[np.ndarray | None] | None = None,
    gains: Sequence[float | None] | None = None,
    reject: bool = True,
    regularize: float = DEFAULT_REGULARIZE,
) -> Coadd:
    """Coadd registered images whose sky is already subtracted.

    Image j is flux_scales[j] * (T convolved with psfs[j]) + white noise of variance variances[j]. A PSF is centred at
    [ny // 2, nx // 2] and is normalised here. Masks are true on bad pixels; pixels that are not finite are bad too.
    Gains, in electrons per unit, let later fits count the sources' own photon noise.
    """
    count = len(images)
    if not count:
        raise CoaddError("images: there is none to coadd")
    if not 0 <= regularize < np.inf:
        raise CoaddError(f"regularize is {regularize}; give 0 or more")
    flux_scales = [1.0] * count if flux_scales is None else flux_scales
    masks, gains = [None] * count if masks is None else masks, [None] * count if gains is None else gains
    lengths = {"psfs": psfs, "variances": variances, "flux_scales": flux_scales, "masks": masks, "gains": gains}
    for name, values in lengths.items():
        if np.isscalar(values) or len(values) != count:
            raise CoaddError(f"{name}: give one for each of the {count} images")
    shape = np.shape(images[0])
    layers = tuple(
        _layer(f"image {j}", shape, images[j], psfs[j], variances[j], flux_scales[j], masks[j], gains[j])
        for j in range(count)
    )
    return coadd_layers(layers, (shape[0], shape[1]), reject, regularize)


def coadd_layers(layers: tuple[Layer, ...], shape: tuple[int, int], reject: bool, regularize: float) -> Coadd:
    """Coadd in this thread and keep the result in memory."""
    job = Job(layers, plan_cells(shape, layers), reject, regularize)
    r, f_r = np.zeros((2, *shape), np.float32)
    mask, nframes = np.zeros(shape, np.uint8), np.zeros(shape, np.int32)
    tally, psfs, photon_noise = Tally(len(layers)), [], []
    for box in job.plan.boxes:
        result = combine_cell(job, box)
        tally.add(result)
        cell = result.cell
        r[box.slices], f_r[box.slices], mask[box.slices], nframes[box.slices] = (
            cell.r,
            cell.f_r,
            cell.mask,
            cell.nframes,
        )
        psfs.append(cell.psf)
        photon_noise.append(cell.photon_noise)
    if not f_r.any():
        raise CoaddError("images: every pixel is masked or not finite")
    inputs = tuple(
        Exposure(
            f"image {j}",
            flux_scale=layer.flux_scale,
            variance=layer.noise.median**2,
            gain=layer.gain or np.nan,
            fwhm=fwhm(layer.psf.at(*Box.of(layer.shape).centre)),
            share=float(tally.shares[j]),
            rejected=int(tally.rejected[j]),
        )
        for j, layer in enumerate(layers)
    )
    cell_psfs = CellPsf(np.array(psfs), np.array(job.plan.boxes), np.array(photon_noise))
    held = [f_r[box.slices].any() for box in job.plan.boxes]
    p_r = CellPsf(cell_psfs.planes[held], cell_psfs.boxes[held], cell_psfs.photon_noise[held]).at(*Box.of(shape).centre)
    planes = r, f_r, p_r, cell_psfs, mask, nframes
    return Coadd(*planes, inputs, noise=tally.noise, snoise=tally.snoise, snoise_error=tally.snoise_error)


def _layer(
    name: str,
    shape: tuple[int, ...],
    image: np.ndarray,
    psf: np.ndarray,
    variance: float,
    flux_scale: float,
    mask: np.ndarray | None,
    gain: float | None,
) -> Layer:
    image, psf = np.asanyarray(image), np.asarray(psf, np.float64)
    if image.ndim != 2 or image.shape != shape or not image.size:
        raise CoaddError(f"{name}: its shape is {image.shape}; give two-dimensional images of one shape")
    if mask is not None and np.shape(mask) != shape:
        raise CoaddError(f"{name}: its mask is {np.shape(mask)} but the image {shape}")
    if psf.ndim != 2 or not np.isfinite(psf).all() or psf.sum() <= 0:
        raise CoaddError(f"{name}: its PSF must be a finite two-dimensional array with a positive sum")
    for quantity, value in {
        "variance": variance,
        "flux scale": flux_scale,
        "gain": 1 if gain is None else gain,
    }.items():
        if np.ndim(value) or not 0 < value < np.inf:
            raise CoaddError(f"{name}: its {quantity} must be one positive number")
    odd = np.pad(psf, [(0, 1 - side % 2) for side in psf.shape])
    return Layer(
        ArrayWindows(image, None if mask is None else np.asarray(mask)),
        (shape[0], shape[1]),
        sky=Mesh.constant(0),
        noise=Mesh.constant(variance**0.5),
        psf=PolynomialPsf.constant(fit_stamp(odd, max(odd.shape) // 2)).refined(),
        warp=Warp(np.eye(2), np.zeros(2)),
        bounds=Box.of(shape),
        flux_scale=float(flux_scale),
        gain=gain,
    )
