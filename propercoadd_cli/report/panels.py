"""The report's plots. Each draws one overview into a figure, or into a part of one."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colors, patches, style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from propercoadd_cli.model.coadd import DEPTH_SIGMA, MaskBit
from propercoadd_cli.model.psf import fwhm
from propercoadd_cli.report.close_ups import STARS
from propercoadd_cli.report.overview import Overview

FOUND, EXPECTED, LEFT_OUT, NO_DATA = "#1f6fb2", "#d1600a", "#b3261e", "#d5dae1"
GAP = "#7fb8e6"  # in a close-up, where grey is a value
STRETCH = -2.5, 3, 150  # in units of the noise: black, the end of the linear part, white
STAR_STRETCH, FAINT_STRETCH = (-8, 3, 500), (-3, 6, 7)  # noise is grey, so that troughs show
PSF_DECADES = 4
MASK_COLOURS = {
    MaskBit.FILLED: ("#7fb8e6", "some frames filled in"),
    MaskBit.REJECTED: (EXPECTED, "something rejected"),
    MaskBit.PARTLY_SATURATED: ("#d9a0d9", "saturated in some"),
    MaskBit.SATURATED: ("#8e1b8e", "saturated"),
    MaskBit.NO_DATA: (NO_DATA, "no data"),
}


class Panel(NamedTuple):
    title: str
    caption: str
    draw: Callable[[FigureBase, Overview], None]


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """A figure that the user's own matplotlib settings do not reach."""
    own = {"font.size": 10, "legend.frameon": False, "axes.formatter.useoffset": False, "image.origin": "lower"}
    with style.context(["default", own]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # of a name in a script that the font lacks
        yield Figure((width, height), layout="constrained")


def png(figure: Figure, dpi: int) -> bytes:
    figure.savefig(content := io.BytesIO(), format="png", dpi=dpi)
    return content.getvalue()


def _show(axes: Axes, overview: Overview, image: np.ndarray, origin: int = 1, **settings: Any) -> Any:
    """A binned map over the coadd's pixels, the first of which is number `origin`."""
    (ny, nx), edge = overview.record.shape, origin - 0.5
    top, right = np.array(image.shape[:2]) * overview.binning
    shown = axes.imshow(image, extent=(edge, edge + right, edge, edge + top), **settings)
    axes.set(xlim=(edge, edge + nx), ylim=(edge, edge + ny), facecolor=NO_DATA)
    return shown


def _map(figure: FigureBase, overview: Overview, image: np.ndarray, label: str, cmap: str, least: float) -> None:
    """The colours span at least `least`, so that a flat map looks flat."""
    axes, known = figure.add_subplot(xlabel="x", ylabel="y"), image[np.isfinite(image)]
    low, high = np.percentile(known, [0.5, 100]) if len(known) else (0, 1)
    spare = max(least - (high - low), 0) / 2
    shown = _show(axes, overview, image, cmap=cmap, vmin=low - spare, vmax=high + spare)
    figure.colorbar(shown, ax=axes, shrink=0.75, label=label)


def _sky(figure: FigureBase, overview: Overview) -> None:
    wcs = overview.record.wcs
    axes: Any = figure.add_subplot(projection=wcs) if wcs else figure.add_subplot(xlabel="x", ylabel="y")
    black, linear, white = STRETCH
    stretch = colors.AsinhNorm(linear, black, white)
    shown = _show(axes, overview, overview.r, origin=0 if wcs else 1, cmap="gray", norm=stretch)
    if wcs:
        for coordinate, kind in zip(axes.coords, wcs.wcs.ctype, strict=True):
            coordinate.set_axislabel(f"{kind.split('-')[0]} {wcs.wcs.radesys}".strip())
            coordinate.set_ticklabel(exclude_overlapping=True)
            coordinate.grid(color="#6fb6ff", alpha=0.35, linewidth=0.5, grid_type="contours")
    label = "R, in units of its noise" + (f" (bins of {overview.binning} pixels)" if overview.binning > 1 else "")
    ticks = [-2, 0, 2, 5, 10, 30, 100]
    figure.colorbar(
        shown, ax=axes, shrink=0.7, aspect=30, pad=0.02, label=label, ticks=ticks, format="%g"
    ).minorticks_off()


def _close_ups(figure: FigureBase, overview: Overview) -> None:
    grid = figure.add_gridspec(1 + bool(overview.means), STARS + 1)
    for column, (box, r) in enumerate(overview.close_ups):
        is_faint = column == len(overview.close_ups) - 1
        black, linear, white = FAINT_STRETCH if is_faint else STAR_STRETCH
        images = {"R": r} | ({"plain mean": overview.means[box]} if overview.means else {})
        for row, (name, image) in enumerate(images.items()):
            axes = figure.add_subplot(grid[row, column], xticks=[], yticks=[], facecolor=GAP)
            axes.imshow(image, cmap="gray", norm=colors.AsinhNorm(linear, black, white), interpolation="nearest")
            if not column:
                axes.set_ylabel(name)
            if not row:
                x, y = box.centre
                axes.set_title("faint field, " * is_faint + f"{x + 1:.0f}, {y + 1:.0f}", size=10)


def close_ups_height(overview: Overview, width: float) -> float:
    return (1 + bool(overview.means)) * width / (STARS + 1) + 0.25


def _depth(figure: FigureBase, overview: Overview) -> None:
    zeropoint, magnitudes = overview.record.zeropoint, -2.5 * np.log10(overview.faintest)
    if zeropoint is None:
        best = np.max(magnitudes, initial=-np.inf, where=np.isfinite(magnitudes))
        _map(figure, overview, magnitudes - best, "magnitudes from the deepest", "viridis", 0.1)
    else:
        _map(figure, overview, zeropoint + magnitudes, f"magnitude at {DEPTH_SIGMA}σ", "viridis", 0.1)


def _mask(figure: FigureBase, overview: Overview) -> None:
    image, keys = np.ones((*overview.r.shape, 3)), []
    for bit, (colour, meaning) in MASK_COLOURS.items():
        opacity = overview.flagged[bit][..., None] ** 0.5  # lets one pixel show in a large bin
        image += opacity * (colors.to_rgb(colour) - image)
        keys.append(patches.Patch(color=colour, label=f"{meaning}, {overview.flagged_share[bit]:.2%}"))
    _show(figure.add_subplot(xlabel="x", ylabel="y"), overview, image.clip(0, 1))
    figure.legend(handles=keys, loc="outside lower center", ncols=2, fontsize=9, columnspacing=1, handlelength=1)


def _psf(figure: FigureBase, overview: Overview) -> None:
    stamp, axes = overview.record.p_r, figure.add_subplot(xlabel="pixels")
    reach, floor = len(stamp) / 2, 10.0**-PSF_DECADES
    image = np.maximum(stamp / stamp.max(), floor)
    shown = axes.imshow(image, extent=(-reach, reach, -reach, reach), cmap="magma", norm=colors.LogNorm(floor, 1))
    figure.colorbar(shown, ax=axes, shrink=0.75, label="share of the peak")


def _psf_map(figure: FigureBase, overview: Overview) -> None:
    _map(figure, overview, overview.fwhm, "FWHM, pixels", "viridis", 0.05 * fwhm(overview.record.p_r))


def _blank_sky_axes(figure: FigureBase, overview: Overview, xlabel: str, ylabel: str) -> Axes:
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel)
    if overview.blank is None:
        axes.text(0.5, 0.5, "Too little of the sky is blank", ha="center", transform=axes.transAxes)
    return axes


def _histogram(figure: FigureBase, overview: Overview) -> None:
    axes = _blank_sky_axes(figure, overview, "R on blank sky", "probability density")
    if blank := overview.blank:
        edges = np.linspace(-6, 6, 49)
        density = np.histogram(blank.values, edges)[0] / (len(blank.values) * np.diff(edges))
        x = np.linspace(-6, 6, 200)
        axes.stairs(density, edges, color=FOUND, linewidth=1.5, label=f"{len(blank.values):,} pixels")
        axes.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), "--", color=EXPECTED, label="Gaussian, σ = 1")
        axes.set(yscale="log", ylim=(1 / len(blank.values), 1), xlim=(-6, 6))
        axes.legend(loc="lower center")


def _spectrum(figure: FigureBase, overview: Overview) -> None:
    axes = _blank_sky_axes(figure, overview, "cycles a pixel", "power")
    if blank := overview.blank:
        label = f"neighbours correlate by {blank.correlation:z.3f}"
        axes.errorbar(blank.frequencies, blank.power, blank.power_error, fmt="o", ms=4, color=FOUND, label=label)
        axes.axhline(1, linestyle="--", color=EXPECTED, label="white noise, σ = 1")
        axes.set(xlim=(0, 0.5), ylim=(0, max(2, min(1.1 * blank.power.max(), 4 * np.median(blank.power)))))
        axes.legend(loc="lower right")
        for frequency in blank.frequencies[blank.power > axes.get_ylim()[1]]:
            axes.plot(frequency, 0.98 * axes.get_ylim()[1], "^", color=FOUND)


def _frames(field: str, label: str, factor: float = 1) -> Callable[[FigureBase, Overview], None]:
    def draw(figure: FigureBase, overview: Overview) -> None:
        inputs, axes = overview.record.inputs, figure.add_subplot(xlabel="frame", ylabel=label)
        numbers, values = np.arange(len(inputs)) + 1, factor * np.array([getattr(row, field) for row in inputs], float)
        used, size = np.array([row.used for row in inputs], bool), 5 if len(inputs) < 100 else 2
        axes.plot(numbers[used], values[used], "o", color=FOUND, ms=size, clip_on=False)
        if not used.all():
            below = axes.get_xaxis_transform()
            axes.plot(numbers[~used], 0 * numbers[~used], "x", c=LEFT_OUT, transform=below, clip_on=False)
        if field == "fwhm":
            axes.axhline(fwhm(overview.record.p_r), linestyle="--", color=EXPECTED, label="the coadd")
            axes.legend()
        elif not (values < 0).any():
            axes.set_ylim(0, 1.1 * np.max(values, initial=0, where=np.isfinite(values) & used) or 1)
        axes.set_xlim(0.4, len(inputs) + 0.6)
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, min_n_ticks=1))

    return draw


SKY = Panel("The coadd R", "Stars should be single and round, and the sky flat, with no trails or rings.", _sky)
CLOSE_UPS = Panel(
    "Close-ups",
    "The brightest stars and a faint field, in units of the noise. Look for dark rings and stripes. Blue has no value.",
    _close_ups,
)
FIELD = (
    Panel("Depth", "The faintest point source that is found at each place.", _depth),
    Panel("Mask", "Rejections should follow trails and specks, not stars.", _mask),
    Panel("The PSF P_R", "At the field's centre, computed from the frames' PSFs.", _psf),
    Panel("FWHM over the field", "Of each cell's PSF.", _psf_map),
    Panel("Noise histogram", "It should follow the dashed curve. Faint sources lift its right side.", _histogram),
    Panel("Noise spectrum", "It should be flat at 1. Faint sources lift the lowest frequencies.", _spectrum),
)
FRAMES = (
    Panel("Seeing", "Each frame's FWHM beside that of P_R.", _frames("fwhm", "FWHM, output pixels")),
    Panel("Sky", "The background that was taken off.", _frames("sky", "stored units")),
    Panel("Transparency", "A frame's counts for one unit of the coadd's flux.", _frames("flux_scale", "flux scale")),
    Panel("Share of the weight", "A frame's part in finding a faint star.", _frames("share", "per cent", 100)),
    Panel("Rejected pixels", "Cosmic rays, trails, hot and cold pixels.", _frames("rejected", "pixels")),
)
