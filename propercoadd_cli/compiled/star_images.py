"""Many stars drawn between pixels. A star is a row (flux, x, y)."""

import numpy as np

from propercoadd_cli.compiled import _loops

TAPS = 8  # each way, of the tapered sinc that moves a PSF. It is true to 1e-4 up to a third of a cycle a pixel


class PsfStars:
    """A star is flux * response * PSF, out to its own reach. Each pixel follows the PSF of its own cell.

    `cells` has a row (x0, x1, y0, y1) for each of the `planes`, within the image `response`.
    """

    def __init__(self, planes: np.ndarray, cells: np.ndarray, response: np.ndarray) -> None:
        if len(planes) != len(cells) or cells.min() < 0 or (cells[:, [3, 1]] > response.shape).any():
            raise ValueError("each PSF needs a cell within the image")
        self._longest_reach = planes.shape[1] // 2 + 1
        padded = np.pad(planes, [(0, 0), (TAPS + 1, TAPS + 1), (TAPS + 1, TAPS + 1)])
        self._arrays = _floats(padded), np.ascontiguousarray(cells, np.int64), _floats(response)

    def subtract(self, image: np.ndarray, left: int, bottom: int, stars: np.ndarray, reach: np.ndarray) -> None:
        """Take the stars out of the float64 `image`, which starts at pixel (left, bottom)."""
        _loops.subtract_psf_stars(image, left, bottom, *self._checked(stars, reach), *self._arrays)

    def normal_equations(
        self, groups: np.ndarray, stars: np.ndarray, reach: np.ndarray, residual: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """JᵀJ, Jᵀ residual and Jᵀ variance J for each row of `groups`, a list of stars.

        The columns of J are each star's shape at unit flux, and its slopes in x and in y.
        """
        if not residual.shape == variance.shape == self._arrays[2].shape:
            raise ValueError("the images differ in shape")
        if groups.min() < 0 or groups.max() >= len(stars):
            raise ValueError("a group names a star that does not exist")
        size = 3 * groups.shape[1]
        curvature, scatter = np.zeros((2, len(groups), size, size))
        gradient = np.zeros((len(groups), size))
        given = np.ascontiguousarray(groups, np.int64), *self._checked(stars, reach), *self._arrays
        _loops.psf_stars_normal_equations(*given, _floats(residual), _floats(variance), curvature, gradient, scatter)
        return curvature, gradient, scatter

    def _checked(self, stars: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if stars.shape != (len(reach), 3) or not np.isfinite(stars[:, 1:]).all():
            raise ValueError("each star needs a flux, a finite place and a reach")
        return _floats(stars), np.clip(reach, 0, self._longest_reach).astype(np.int64)


def add_profiles(
    image: np.ndarray, stars: np.ndarray, fwhm: np.ndarray, form: np.ndarray, reach: float, profile: np.ndarray
) -> None:
    """Add flux / fwhm² * profile[dᵀ form d] to a float32 `image`, where d is a pixel's offset from a star in FWHMs.

    The table `profile` is linear between its entries, and must end within `reach` FWHMs.
    """
    _loops.add_profile_stars(image, _floats(np.column_stack([stars, fwhm])), _floats(form), reach, _floats(profile))


def _floats(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float64)
