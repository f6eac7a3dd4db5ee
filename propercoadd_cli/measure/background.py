"""Which sky and noise a frame gets: what its files state, held against what its pixels show."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from propercoadd_cli.errors import UnusableFrame
from propercoadd_cli.measure.blocks import BLOCK, Blocks, Tiling, median, ripple, sample_places
from propercoadd_cli.measure.dead import covering_boxes, dark_edges, flat_patches
from propercoadd_cli.measure.given import check_sky, check_variance, noise_differs
from propercoadd_cli.measure.noise import Noise, compare, hidden_share, measure_noise, scaled, smooth_plane
from propercoadd_cli.measure.readout import remove_readout
from propercoadd_cli.measure.sky import Sky, confirm_sky, measure_sky
from propercoadd_cli.measure.surface import fill_gaps
from propercoadd_cli.model.bands import Band, describe, with_bands
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.claims import UNCONTESTED
from propercoadd_cli.model.frame import Frame, Pixels
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.options import Options

FEWEST_BLOCKS = 4
ONE_VALUE = "all or nearly all pixels have one value, so there is no noise; check that the right extension is read"
FEWEST_TO_CHECK = 200  # blank pixels; fewer are likely the wings of a source, and cannot overrule a stated noise
ROUNDS = 2  # of masking and fitting; one is enough to check a given sky
STAR_WIDTHS = 15  # a sky with ripples finer than this many FWHM would take in the faint stars
SMOOTHEST_NOISE = 0.02  # the finest ripple of the pixels over their scatter; white noise has 1
SMOOTHEST_STARS = 0.3
FAINTEST_NOISE = 1e-4  # of the stated one; what varies less is the far wings of model stars on a sky of 0


class Background(NamedTuple):
    frame: Frame
    blocks: Blocks
    usable: np.ndarray  # of the blocks
    sky: Sky  # as measured; stars are sought above it, whatever is subtracted in the end
    noise: Mesh  # good enough to find stars with
    stated: Mesh | None  # the noise by the frame's keyword or plane
    is_keyword: bool
    is_noiseless: bool
    dead: tuple[Box, ...]
    bands: tuple[Band, ...]  # the readout's pattern, which `blocks` and `sky` are free of

    def final_sky(self, options: Options, fwhm: float) -> tuple[Mesh, str, tuple[str, ...]]:
        """The sky to subtract, its origin and any warning."""
        sky, origin, warnings = self._smooth_sky(options, fwhm)
        return with_bands(sky, self.bands), origin + describe(self.bands), warnings

    def levels(self, options: Options) -> Mesh | None:
        """What matching the skies takes, for a measured one that may hold light or leave a gradient."""
        medians, is_needed = self.sky.medians, options.background == "constant" or not self.sky.is_gradient
        if medians is None or not is_needed:
            return None
        # A tile with no pixels shows just the sky, at the light of the nearest one that has some.
        sky = self.blocks.tiling.on_tiles(self.sky.level)
        return self.blocks.tiling.mesh(sky + fill_gaps(medians - sky))

    def _smooth_sky(self, options: Options, fwhm: float) -> tuple[Mesh, str, tuple[str, ...]]:
        if options.background == "none":
            return Mesh.constant(0), "none, as asked", ()
        given, ruling, sky = _given_sky(self.frame, options), UNCONTESTED, self.sky
        if given is not None:
            ruling = check_sky(self.frame, given, sky.level, self.noise.median, float(sky.blank.sum()) ** -0.5)
            if not ruling.is_overruled:
                return Mesh.constant(given), self.frame.origins.get("sky", "given"), ruling.warnings
        if options.background == "constant":
            return Mesh.constant(sky.mean), "measured, constant", ruling.warnings
        limit = STAR_WIDTHS * fwhm
        if ruling.is_overruled or (sky.scale < limit and options.background_scale is None):
            sky = measure_sky(self.blocks, self.usable, scale=None, rounds=ROUNDS, limit=limit)
        return sky.level, f"measured, {sky.description}", ruling.warnings

    def final_noise(self, correlation: np.ndarray | None) -> Noise:
        restored = max(1 - hidden_share(correlation), 0.01) ** -0.5
        if self.stated is None:
            return Noise(
                scaled(self.noise, restored), "measured" + ", crowded: taken as white" * self.blocks.is_by_ripple
            )
        origin = self.frame.origins.get("variance", "given" if self.is_keyword else "variance plane")
        if self.is_noiseless:
            return Noise(self.stated, origin, ("the pixels show no noise; the given variance is used",))
        ratio, blank = self.noise.median / self.stated.median, float(self.sky.blank.sum())
        error = (blank / 2) ** -0.5 if blank >= FEWEST_TO_CHECK else np.inf
        rescaled = Noise(scaled(self.stated, ratio * restored), f"{origin}, scaled to the measured noise")
        if not self.is_keyword and self.frame.sigma_is_relative:
            return rescaled
        # A crowded field's noise is seen only in its finest ripple. Resampling smooths that, so it refutes nothing.
        if self.blocks.is_by_ripple and ratio < 1 and noise_differs(ratio, error):
            warning = (
                f"the field is crowded, and its finest ripple shows {ratio**2:.3g} times the variance that is given "
                f"({origin}); if the frame was resampled before, its noise is not white as assumed, and errors are "
                "too small"
            )
            return Noise(self.stated, origin, (warning,))
        # Resampling programs pass on the variance that the pixels had before, so a mismatch is expected there.
        if not self.is_keyword and correlation is not None:
            return rescaled
        ruling = check_variance(self.frame, self.stated, ratio * restored, error, is_plane=not self.is_keyword)
        if not ruling.is_overruled:
            return Noise(self.stated, origin, ruling.warnings)
        if self.is_keyword:
            return Noise(scaled(measure_noise(self.blocks, self.sky), restored), "measured", ruling.warnings)
        return rescaled._replace(warnings=ruling.warnings)


def survey_background(frame: Frame, pixels: Pixels, options: Options) -> Background:
    """Measure the sky and the noise, as closely as what the frame leaves unsaid needs."""
    blocks = Blocks.of(pixels.image, pixels.flags, Tiling.of(frame.shape, options.background_scale))
    usable = blocks.count >= BLOCK**2 / 2
    if np.count_nonzero(usable) < FEWEST_BLOCKS:
        cause = "is too small" if pixels.flags is None else "has all or nearly all its pixels masked or saturated"
        raise UnusableFrame(frame.name, f"the frame {cause}; check its mask, weights and saturation level")
    flat = usable & (blocks.scatter == 0)
    varied = usable & ~flat
    if np.count_nonzero(varied) < FEWEST_BLOCKS:
        raise UnusableFrame(frame.name, ONE_VALUE)

    trusted = "sky" not in options.remeasure
    keyword = Mesh.constant(frame.variance**0.5) if trusted and frame.variance and frame.variance > 0 else None
    scatter = median(blocks.scatter.take(sample_places(varied)))
    is_noiseless = _is_noiseless(pixels.image, blocks, varied) or (
        keyword is not None and scatter < FAINTEST_NOISE * keyword.median
    )
    bands: tuple[Band, ...] = ()
    if is_noiseless:
        stated = keyword or (smooth_plane(pixels, blocks.tiling) if trusted and not frame.sigma_is_relative else None)
        if stated is None:
            raise UnusableFrame(frame.name, "the pixels show no noise, so the frame has no weight; give it as SKYVAR")
        blocks, dead = replace(blocks, scatter=blocks.tiling.on_blocks(stated)), np.zeros_like(usable)
    else:
        dead = flat_patches(flat, blocks.count == 0)
        dead |= dark_edges(blocks.mean, usable & ~dead, frame.shape, scatter)
        if np.count_nonzero(varied & ~dead) < FEWEST_BLOCKS:
            raise UnusableFrame(frame.name, ONE_VALUE)
        if options.background == "auto" and ("sky" not in frame.obeyed or _given_sky(frame, options) is None):
            bands, blocks = remove_readout(pixels, blocks, varied & ~dead, scatter)
        if blocks.is_crowded:
            blocks = blocks.by_ripple(pixels.image)
            usable = blocks.count > 0

    usable &= ~dead
    level = _given_sky(frame, options)
    sky = confirm_sky(blocks, usable, level, keyword.median) if keyword and level is not None else None
    if sky is None:
        sky = measure_sky(blocks, usable, scale=options.background_scale, rounds=ROUNDS if level is None else 1)
    stated = keyword or (smooth_plane(pixels, blocks.tiling, (blocks, sky)) if trusted else None)
    noise = measure_noise(blocks, sky) if stated is None else scaled(stated, compare(blocks, sky, stated))
    if not noise.median > 0:
        raise UnusableFrame(frame.name, ONE_VALUE)
    boxes = covering_boxes(dead, frame.shape)
    return Background(frame, blocks, usable, sky, noise, stated, keyword is not None, is_noiseless, boxes, bands)


def _given_sky(frame: Frame, options: Options) -> float | None:
    """An option that shapes the background asks for it to be measured."""
    if options.background == "none":
        return 0.0
    return None if "sky" in options.remeasure or options.background_scale is not None else frame.sky


def _is_noiseless(image: np.ndarray, blocks: Blocks, varied: np.ndarray) -> bool:
    """Whether the pixels vary only smoothly, as in a model."""
    places = sample_places(varied & (blocks.count == BLOCK**2))
    if not places.size:
        return False
    rows, columns = np.divmod(places, varied.shape[1])
    within = np.arange(BLOCK)
    values = image[BLOCK * rows[:, None, None] + within[:, None], BLOCK * columns[:, None, None] + within]
    ripples = ripple(values)
    smoothness = median(ripples / blocks.scatter.take(places))
    if smoothness >= SMOOTHEST_STARS:
        return False
    faint, strong = np.percentile(ripples, [25, 75])
    # Model stars on a flat sky ripple somewhat, but by amounts that differ far more than noise's do.
    return smoothness < SMOOTHEST_NOISE or bool(strong > 6 * faint)
