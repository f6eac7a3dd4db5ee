"""Small stamps of a stack, each fitted with its frame's PSF and a level."""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.combine.stack import Stack, brightness

_STEPS = 3  # from the nearest pixel, they find a star's place to a hundredth of one
_LOBES = 4  # of the sinc that moves a PSF
_NUDGE = 0.01  # pixels


class StarFits(NamedTuple):
    """One value a stamp. Noise counts the photons, where a gain is known."""

    flux: np.ndarray
    error: np.ndarray  # huge where the stamp has no good pixel
    misfit: np.ndarray  # what is left over beyond the noise, as a share of the star's S/N
    offset: np.ndarray  # rows (y, x), from the stamp's centre


def stamps(planes: np.ndarray, where: np.ndarray, radius: int) -> np.ndarray:
    """Around each row (frame, y, x)."""
    frame, y, x = where.T[..., None, None]
    steps = np.arange(-radius, radius + 1)
    return planes[frame, y + steps[:, None], x + steps]


def stamp_radius(stack: Stack) -> int:
    """Nearly two FWHMs of the sharpest frame, as far as the margin and the PSFs' stamps reach."""
    beam = float((stack.flux_scale / np.sqrt(stack.information)).min())
    return max(min(round(beam) + 1, stack.cell.x0, stack.cell.y0, stack.psf.shape[1] // 2 - _LOBES), 1)


def fit_stars(
    stack: Stack, where: np.ndarray, radius: int, offset: np.ndarray | None = None, *, masked: bool = True
) -> StarFits:
    """A star at each row (frame, y, x). An `offset` that is given is held. Unless `masked`, all pixels count."""
    frame, count = where[:, 0], len(where)
    pixels = stamps(stack.pixels, where, radius).reshape(count, -1)
    weight = stamps(stack.weight, where, radius).reshape(count, -1) if masked else np.ones_like(pixels)
    share = weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-9)
    centre = stack.psf.shape[1] // 2
    reach = min(radius + _LOBES, centre)
    near = slice(centre - reach, centre + reach + 1)
    psf = stack.psf[frame, near, near]
    lags = np.arange(-radius, radius + 1)[:, None] - np.arange(-reach, reach + 1)

    def levelled(images: np.ndarray) -> np.ndarray:
        return images - np.sum(share * images, axis=-1, keepdims=True)

    def moved(offset: np.ndarray) -> np.ndarray:
        taps = np.arange(-radius - reach, radius + reach + 1) - offset[..., None]
        taps = np.sinc(taps) * np.maximum(1 - (taps / (2 * _LOBES)) ** 2, 0) ** 3
        matrices = taps.astype(np.float32).take(lags + radius + reach, axis=-1)
        images = matrices[..., 0, :, :] @ psf @ matrices[..., 1, :, :].swapaxes(-1, -2)
        return images.reshape(*offset.shape[:-1], -1)

    pixels = levelled(pixels)
    if offset is None:
        offset = np.zeros((count, 2))
        for _ in range(_STEPS):
            terms = levelled(moved(offset + np.array([[[0, 0]], [[_NUDGE, 0]], [[0, _NUDGE]]])))
            terms[1:] = (terms[1:] - terms[0]) / _NUDGE
            terms = terms.swapaxes(0, 1)
            weighted = terms * weight[:, None]
            solved = np.linalg.solve(weighted @ terms.swapaxes(1, 2) + 1e-12 * np.eye(3), weighted @ pixels[..., None])
            offset += np.clip(solved[:, 1:, 0] / np.maximum(solved[:, 0], 1e-9), -1, 1)
    star = moved(offset)
    model = levelled(star)
    information = np.maximum(np.sum(weight * model**2, axis=1, dtype=np.float64), 1e-18)
    amplitude = np.sum(weight * model * pixels, axis=1) / information
    flux = amplitude / stack.flux_scale[frame]
    photons = np.nan_to_num(stack.photon_noise[frame]) * np.maximum(flux, 0)
    noise = np.sum((weight > 0) * (1 + (photons / brightness(psf))[:, None] * star), axis=1)
    excess = np.maximum(np.sum(weight * (pixels - amplitude[:, None] * model) ** 2, axis=1) - noise, 0)
    misfit = np.sqrt(excess / np.maximum(amplitude**2 * information, 1e-18))
    return StarFits(flux, np.sqrt((1 + photons) / information) / stack.flux_scale[frame], misfit, offset)


def fit_in_every_frame(
    stack: Stack, places: np.ndarray, radius: int, offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fluxes and their errors as [star, frame], for rows (y, x) of `places`.

    The errors allow for aliasing: one frame's grid cannot hold a sharp star between its pixels.
    """
    where = np.column_stack([np.tile(np.arange(len(stack)), len(places)), places.repeat(len(stack), axis=0)])
    fits = fit_stars(stack, where, radius, offset.repeat(len(stack), axis=0))
    flux, error = fits.flux.reshape(len(places), -1), fits.error.reshape(len(places), -1)
    at_nyquist = abs((stack.psf @ np.resize(np.array([1, -1], np.float32), stack.psf.shape[2])).sum(axis=1)).max()
    return flux, np.hypot(error, at_nyquist**2 * np.median(flux, axis=1, keepdims=True))
