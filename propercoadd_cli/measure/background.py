"""Which sky and noise a frame gets: what its files state, held against what its pixels show."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from propercoadd_cli.errors import UnusableFrame
from propercoadd_cli.measure.blocks import BLOCK, Blocks, Tiling, median, ripple, sample_places
from propercoadd_cli.measure.dead import covering_boxes, dark_edges, flat_patches
from propercoadd_cli.measure.noise import (
    ABSURD,
    DISAGREEMENT,
    Noise,
    compare,
    hidden_share,
    judge_keyword,
    judge_plane,
    keep_in_a_crowd,
    measure_noise,
    scaled,
    smooth_plane,
)
from propercoadd_cli.measure.sky import Sky, confirm_sky, measure_sky
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import Frame, Pixels
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.options import Options

FEWEST_BLOCKS = 4
ONE_VALUE = "all or nearly all pixels have one value, so there is no noise; check that the right extension is read"
FEWEST_TO_CHECK = 200  # blank pixels; fewer are likely the wings of a source, and cannot overrule a stated noise
ROUNDS = 2  # of masking and fitting; one is enough to check a given sky
STAR_WIDTHS = 15  # a sky with ripples finer than this many FWHM would take in the faint stars
SKY_DISAGREEMENT = 0.25  # of the noise: enough to move a faint star by more than its error
SMOOTHEST_NOISE = 0.02  # the finest ripple of the pixels over their scatter; white noise has 1
SMOOTHEST_STARS = 0.3
FAINTEST_NOISE = 1e-4  # of the stated one; what varies less is the far wings of model stars on a sky of 0


class Background(NamedTuple):
    frame: Frame
    blocks: Blocks
    usable: np.ndarray  # of the blocks
    sky: Sky  # as measured
    noise: Mesh  # good enough to find stars with
    stated: Mesh | None  # the noise by the frame's keyword or plane
    is_keyword: bool
    is_noiseless: bool
    dead: tuple[Box, ...]

    def final_sky(self, options: Options, noise: Mesh, fwhm: float) -> tuple[Mesh, str, tuple[str, ...]]:
        """The sky to subtract, its origin and any warning."""
        given, measured = _given_sky(self.frame, options), self.sky.level
        if given is None:
            sky, limit = self.sky, STAR_WIDTHS * fwhm
            if sky.scale < limit and options.background_scale is None:
                sky = measure_sky(self.blocks, self.usable, constant=False, scale=None, rounds=ROUNDS, limit=limit)
            return sky.level, f"measured, {sky.description}", ()
        if options.background == "none":
            return Mesh.constant(0), "none, as asked", ()
        origin = self.frame.origins.get("sky", "given")
        misfit = np.sqrt(np.mean((measured.values - given) ** 2)) / noise.median
        if misfit < SKY_DISAGREEMENT + 4 / np.sqrt(self.sky.blank.sum()):
            return Mesh.constant(given), origin, ()
        low, high = (f"{level:.5g}" for level in np.percentile(measured.values, [5, 95]))
        shown = low if low == high else f"{low} to {high}"
        warning = (
            f"the sky is given as {given:.5g} ({origin}), but the pixels show {shown}; --remeasure sky would use that"
        )
        return Mesh.constant(given), origin, (warning,)

    def final_noise(self, correlation: np.ndarray | None) -> Noise:
        restored = max(1 - hidden_share(correlation), 0.01) ** -0.5
        if self.stated is None:
            return Noise(
                scaled(self.noise, restored), "measured" + ", crowded: taken as white" * self.blocks.is_by_ripple
            )
        if self.is_noiseless:
            warning = "the pixels show no noise; the given variance is used"
            return Noise(self.stated, self.frame.origins.get("variance", "given"), (warning,))
        ratio, error = self.noise.median / self.stated.median, float(self.sky.blank.sum() / 2) ** -0.5
        if self.sky.blank.sum() < FEWEST_TO_CHECK and not self.frame.sigma_is_relative:
            error = np.inf
        is_absolute = self.is_keyword or not self.frame.sigma_is_relative
        if self.blocks.is_by_ripple and is_absolute and np.log(ratio) < -DISAGREEMENT - 3 * error:
            return keep_in_a_crowd(self.frame, self.stated, ratio)
        if not self.is_keyword:
            return judge_plane(self.frame, self.stated, ratio * restored, error, correlation is not None)
        measured = measure_noise(self.blocks, self.sky) if ratio * restored > ABSURD else self.noise
        return judge_keyword(self.frame, self.stated, scaled(measured, restored), ratio * restored, error)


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
        if blocks.is_crowded:
            blocks = blocks.by_ripple(pixels.image)
            usable = blocks.count > 0

    usable &= ~dead
    level = _given_sky(frame, options)
    sky = confirm_sky(blocks, usable, level, keyword.median) if keyword and level is not None else None
    if sky is None:
        constant, rounds = options.background == "constant", ROUNDS if level is None else 1
        sky = measure_sky(blocks, usable, constant=constant, scale=options.background_scale, rounds=rounds)
    stated = keyword or (smooth_plane(pixels, blocks.tiling, (blocks, sky)) if trusted else None)
    noise = measure_noise(blocks, sky) if stated is None else scaled(stated, compare(blocks, sky, stated))
    if not noise.median > 0:
        raise UnusableFrame(frame.name, ONE_VALUE)
    boxes = covering_boxes(dead, frame.shape)
    return Background(frame, blocks, usable, sky, noise, stated, keyword is not None, is_noiseless, boxes)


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
