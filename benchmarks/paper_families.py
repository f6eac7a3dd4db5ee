"""The direct sum beside the proper coadd, for the paper's three families of PSFs."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure
from scipy import fft, ndimage

from benchmarks.paper_pictures import PROPER_COLOUR, SUM_COLOUR, save, show
from propercoadd_cli.analysis.fit import fit
from propercoadd_cli.io.coadd_file import read_coadd
from propercoadd_cli.model.options import Options
from propercoadd_cli.model.psf import fit_stamp, fwhm
from propercoadd_cli.pipeline.coadd import coadd_files
from propercoadd_cli.simulate.turbulence import speckle_psf

HALF = 110  # of the PSF stamps: over four times the widest Gaussian's sigma
SHAPE = (300, 600)
STAR, PAIR = (150, 150), (445, 150)  # (x, y), 0-based
SEPARATION, FLUX_RATIO = 10, 2.5
D_OVER_R0, DIFFRACTION_LIMIT = 10, 3.0  # lambda / D, pixels


class Family(NamedTuple):
    name: str
    title: str
    psfs: Callable[[np.random.Generator], list[np.ndarray]]
    snr: float  # of the star and of the pair's primary, in the joint fit to all frames
    view: int  # pixels shown each way


def gaussian(major: float, minor: float, angle: float = 0.0) -> np.ndarray:
    y, x = np.mgrid[-HALF : HALF + 1, -HALF : HALF + 1]
    turned = (x + 1j * y) * np.exp(-1j * np.radians(angle))
    return np.exp(-0.5 * ((turned.real / major) ** 2 + (turned.imag / minor) ** 2))


def speckles(rng: np.random.Generator) -> list[np.ndarray]:
    """Each is moved to its centroid, as registering the frames would do."""
    psfs = []
    for _ in range(20):
        psf = speckle_psf(256, D_OVER_R0, DIFFRACTION_LIMIT, rng)
        for _ in range(2):  # cutting the stamp moves the centroid a little
            offset = np.array(ndimage.center_of_mass(fit_stamp(psf[1:, 1:], HALF))) - HALF
            psf = fft.ifft2(ndimage.fourier_shift(fft.fft2(psf), -offset)).real
        psfs.append(psf[1:, 1:])
    return psfs


FAMILIES = (
    Family("gaussians", "Gaussians, σ = 8, 10, 15, 18", lambda _: [gaussian(s, s) for s in (8, 10, 15, 18)], 200, 50),
    Family("ellipses", "5 × 25 ellipses, 6 angles", lambda _: [gaussian(25, 5, a) for a in range(0, 180, 30)], 200, 50),
    Family("speckles", "20 speckle patterns, D/r0 = 10", speckles, 120, 36),
)


def around(place: tuple[int, int], reach: int) -> tuple[slice, slice]:
    return slice(place[1] - reach, place[1] + reach + 1), slice(place[0] - reach, place[0] + reach + 1)


def run_family(family: Family, folder: Path, picture: Path) -> dict[str, str]:
    rng = np.random.default_rng(1)
    psfs = np.array([fit_stamp(psf, HALF) for psf in family.psfs(rng)], np.float64)
    psfs /= psfs.sum(axis=(1, 2), keepdims=True)
    flux = family.snr / np.linalg.norm(psfs)
    companion = (PAIR[0] + SEPARATION, PAIR[1])
    frames = rng.normal(size=(len(psfs), *SHAPE))
    folder.mkdir()
    for index, (frame, psf) in enumerate(zip(frames, psfs, strict=True)):
        for place, share in ((STAR, 1), (PAIR, 1), (companion, 1 / FLUX_RATIO)):
            frame[around(place, HALF)] += share * flux * psf
        header = fits.Header({"MAGZP": 25.0, "SKYLEV": 0.0, "SKYVAR": 1.0})
        hdus = [fits.PrimaryHDU(frame.astype(np.float32), header), fits.ImageHDU(psf, name="PSF")]
        fits.HDUList(hdus).writeto(folder / f"frame{index:02}.fits")

    output = folder.with_suffix(".fits")
    (summary,) = coadd_files([str(folder)], str(output), Options(align="none"))
    coadd = read_coadd(output)
    coadd_files([str(folder)], str(output), Options(align="none", regularize=0, overwrite=True))
    printed = read_coadd(output)
    star, pair = fit(coadd, [STAR[0] + 1, PAIR[0] + 1], [STAR[1] + 1, PAIR[1] + 1], alternatives=["pair"])
    direct = psfs.mean(axis=0)
    _draw(family, [direct, coadd.p_r], [frames.sum(axis=0) / np.sqrt(len(frames)), coadd.r], picture)

    information = np.sum(psfs**2)  # of the joint fit, on a unit star
    return {
        "Family": family.title,
        "FWHM, sum": f"{fwhm(direct):.1f}",
        "FWHM, proper": f"{summary.fwhm:.1f}",
        "Speed, sum": f"{len(psfs) * np.sum(direct**2) / information:.3f}",
        "Speed, proper": f"{np.median(coadd.f_r) ** 2 * np.sum(coadd.p_r**2) / information:.3f}",
        "With ε = 0": f"{np.median(printed.f_r) ** 2 * np.sum(printed.p_r**2) / information:.3f}",
        "Noise of R": f"{summary.noise:.3f}",
        "Star's flux": f"{star['flux'] / flux:.3f} ± {star['flux_err'] / flux:.3f}",
        "Separation": f"{pair['pair_sep']:.2f} ± {pair['pair_sep_err']:.2f}",
        "Companion's flux": f"{pair['pair_flux2'] / flux:.3f} ± {pair['pair_flux2_err'] / flux:.3f}",
    }


def _draw(family: Family, psfs: list[np.ndarray], images: list[np.ndarray], path: Path) -> None:
    """Both images have noise 1, and each column has one grey scale."""
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    figure.suptitle(f"{family.title} (simulated)")
    panels = figure.subplots(2, 4, width_ratios=[1, 1, 1, 1.5])
    stamps = [fit_stamp(psf, family.view) for psf in psfs]
    columns = {"PSF": stamps} | {
        name: [image[around(place, family.view)] for image in images]
        for name, place in (("star", STAR), ("pair", PAIR))
    }
    for column, (name, pictures) in enumerate(columns.items()):
        panels[0, column].set_title(name, fontsize="medium")
        for panel, image in zip(panels[:, column], pictures, strict=True):
            show(panel, image, 0 if name == "PSF" else -2, 0.85 * pictures[1].max())

    offsets = np.arange(-family.view, family.view + 1)
    for row, (name, colour) in enumerate((("direct sum", SUM_COLOUR), ("proper coadd", PROPER_COLOUR))):
        panels[row, 0].set_ylabel(name, color=colour)
        panels[0, 3].plot(offsets, 1000 * stamps[row][family.view], color=colour)
        panels[1, 3].plot(offsets, columns["pair"][row][family.view], color=colour, linewidth=1)
    panels[0, 3].set_title("central cuts", fontsize="medium")
    panels[0, 3].set_ylabel("PSF × 1000")
    panels[1, 3].set(xlabel="x (pixels)", ylabel="pair / noise")
    save(figure, path)
