"""The one model behind rejection and filling: the sky T that best explains all good pixels.

T minimises  Σ_j Σ_pixels trust_j (M_j - F_j P_j ⊗ T)²  +  Σ_pixels stiffness T²,  where the second sum is the prior.

The frames' PSFs are sums of a few principal components, so a step of conjugate gradients takes a few transforms
however many frames there are. The unknown is T whitened like R. For that the equations of a stack without gaps are the
identity; with any gaps they are symmetric and positive definite, so the steps converge.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from propercoadd_cli.combine.fourier import central_stamp, stamp_transform
from propercoadd_cli.combine.stack import Coverage, Stack
from propercoadd_cli.compiled.cutout import bridge, largest_nearby
from propercoadd_cli.compiled.fft import irfft2, next_side, rfft2
from propercoadd_cli.compiled.stack import NO_CLIPPING, Clipping, project_residuals, subtract_gaps, trimmed_mean

_PSF_MISFIT = 0.03  # rms share of the PSFs that their components may leave out; fluxes err by about its square
_MOST_COMPONENTS = 8  # enough for seeing, ellipticity and shifts; bounds the time for speckles
_RIDGE = 1e-3  # at a stiffness of 1, frequencies with a lower |P̂_R|² are not solved for
_NARROW_GAP = 2  # pixels; a PSF reaches across twice as many, so steps need not be lengthened there
_MOST_STEPS = 30  # bounds the time where float32 cannot meet the tolerance


class Prediction(NamedTuple):
    """Frame j should hold Σ_k loadings[j, k] modes[k]."""

    loadings: np.ndarray
    modes: np.ndarray

    @classmethod
    def blank(cls, stack: Stack) -> "Prediction":
        return cls(np.zeros((len(stack), 0), np.float32), np.zeros((0, *stack.shape), np.float32))


class SkyModel:
    """Each method takes the stack's weights as they are when it is called."""

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        self._loadings, self._components = _principal_components(stack.flux_scale[:, None, None] * stack.psf)
        self._images: np.ndarray | None = None  # T as each component sees it, and last as the prior does

    @cached_property
    def light(self) -> np.ndarray:
        """The `mean`, but nowhere below zero or a saturated frame's value."""
        return np.maximum(self.mean, self._stack.lower_limit)

    def modelled_psfs(self) -> np.ndarray:
        """The frames' PSFs as `estimate` gives a lone star back: without the other components, or the finest detail."""
        side = self._components.shape[1]
        filters = np.array([stamp_transform(own, (next_side(side),) * 2) for own in self._components])
        power = np.sum(abs(filters) ** 2, axis=0)
        kept = [central_stamp(own, side // 2) for own in filters * power / (power + _RIDGE * power[0, 0])]
        return np.tensordot(self._loadings / self._stack.flux_scale[:, None], kept, 1)

    def estimate(self, clipping: Clipping = NO_CLIPPING) -> Prediction:
        """T so far. At first that is the direct solution, with the `mean` standing in for gaps and what is clipped."""
        if self._images is None:
            stack, scales = self._stack, self._stack.flux_scale[:, None]
            sums = project_residuals(stack.pixels, stack.weight, scales, self.mean[None], self._loadings, clipping)
            means = (share * self.mean for share in stack.flux_scale @ self._loadings)
            images = np.empty((len(sums) + 1, *stack.shape), np.float32)
            self._images = self._from_sky(self._to_sky(map(np.add, sums, means)), images)
        return Prediction(self._loadings, self._images[:-1])

    def solve(self, coverage: Coverage, stiffness: np.ndarray, tolerance: np.ndarray) -> Prediction:
        """Step until no pixel of T is off by more than its `tolerance`, in sigmas of R."""
        stack = self._stack
        misfits = project_residuals(stack.pixels, stack.weight, *self.estimate(), self._loadings)
        assert self._images is not None
        # Where frames are missing the equations are weaker by the share that is left, so steps are longer by as much.
        share = np.where(coverage.frames > 0, coverage.share, np.float32(1))
        stride = 1 / largest_nearby(share, _NARROW_GAP)
        stiffness, allowed = stiffness * share, tolerance / np.sqrt(stride)

        gradient = irfft2(self._to_sky([*misfits, -stiffness * self._images[-1]]))
        direction, last = np.zeros_like(gradient), np.inf
        images, seen = np.empty((2, *self._images.shape), np.float32)
        for _ in range(_MOST_STEPS):
            if (abs(gradient) <= allowed).all():
                break
            step = stride * gradient
            size = float(np.vdot(gradient, step))
            direction, last = step + size / last * direction, size
            seen[:] = self._from_sky(rfft2(direction), images)
            subtract_gaps(seen, stack.weight, coverage.gaps, self._loadings, images[:-1])
            seen[-1] *= stiffness
            curvature = irfft2(self._to_sky(seen))
            length = size / float(np.vdot(direction, curvature))
            gradient -= length * curvature
            images *= length
            self._images += images
        return self.estimate()

    @cached_property
    def mean(self) -> np.ndarray:
        """The flux in each pixel, roughly: without what only one frame shows, and bridged where there is none."""
        mean = trimmed_mean(self._stack.pixels, self._stack.weight, self._stack.flux_scale)
        bridge(mean, (mean == 0).view(np.uint8))
        return mean

    @cached_property
    def _filters(self) -> list[np.ndarray]:
        """From the whitened sky to its images."""
        filters = [stamp_transform(component, self._stack.shape) for component in self._components]
        power = np.sum([abs(own) ** 2 for own in filters], axis=0)
        ridge = _RIDGE * power[0, 0]
        whitener = (1 / np.sqrt(power + ridge)).astype(np.complex64)
        return [own * whitener for own in (*filters, ridge**0.5)]

    @cached_property
    def _transposed_filters(self) -> list[np.ndarray]:
        return [own.conj() for own in self._filters]

    def _from_sky(self, sky_hat: np.ndarray, images: np.ndarray) -> np.ndarray:
        for own, image in zip(self._filters, images, strict=True):
            irfft2(own * sky_hat, image)
        return images

    def _to_sky(self, images: Iterable[np.ndarray]) -> np.ndarray:
        """The transpose of `_from_sky`. The prior's image may be left out."""
        sky_hat = np.zeros_like(self._filters[0])
        for own, image in zip(self._transposed_filters, images, strict=False):
            image_hat = rfft2(image)
            image_hat *= own
            sky_hat += image_hat
        return sky_hat


def _principal_components(stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal loadings [frame, component], and the components' stamps."""
    rows = stamps.reshape(len(stamps), -1).astype(np.float64)
    powers, vectors = np.linalg.eigh(rows @ rows.T)
    count = np.count_nonzero(powers.cumsum() > _PSF_MISFIT**2 * powers.sum())
    loadings = np.ascontiguousarray(vectors[:, ::-1][:, : min(count, _MOST_COMPONENTS)], np.float32)
    return loadings, np.tensordot(loadings.T, stamps, 1)
