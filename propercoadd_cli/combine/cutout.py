"""Cut a cell out of each frame, and put them on the cell's grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from propercoadd_cli.combine.job import Job
from propercoadd_cli.combine.layer import Layer
from propercoadd_cli.combine.psf_parts import PsfPart, psf_parts
from propercoadd_cli.combine.sampling import Sampling, sampling_of
from propercoadd_cli.combine.spikes import mask_spikes
from propercoadd_cli.combine.stack import Stack, brightness
from propercoadd_cli.compiled.cutout import apply_flags, normalise
from propercoadd_cli.compiled.resample import between_nodes
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import MaskBit
from propercoadd_cli.model.frame import BAD, SATURATED, Pixels
from propercoadd_cli.model.psf import fit_stamp

_DEEP_PART = 0.1  # a frame is divided by its noise at this quantile; noisier parts are weighted down
_SAMPLE_STEP = 8  # pixels between those that give that quantile
_LEAST_NOISE = 0.5  # of a noise map's lowest node: bounds the overshoot of a cubic at a step
_HISTORY = np.uint8(MaskBit.FILLED | MaskBit.REJECTED | MaskBit.PARTLY_SATURATED)  # what an earlier coadd hands on


class _Planes(NamedTuple):
    """Those of a Stack that all frames add to."""

    mask: np.ndarray
    lower_limit: np.ndarray
    extra_exposures: np.ndarray


class _Cutout(NamedTuple):
    """One frame's small entries in a Stack."""

    psf: np.ndarray
    covariance: np.ndarray
    flux_scale: np.float32
    photon_noise: float
    is_coadd: bool
    layer: int
    rejected: int


def cut_out(job: Job, chosen: Sequence[int], box: Box, so_far: Stack | None = None) -> Stack | None:
    """The `chosen` layers on the cell `box` and its margin, after the coadd `so_far`. None if none has data there.

    The stack lies in the job's workspace, until this thread cuts out the next.
    """
    layers, plan, padded = job.layers, job.plan, job.plan.padded(box)
    cell = box.moved_to(padded)
    sources = []
    for index in chosen:
        sampling = sampling_of(layers[index].warp, padded, layers[index].shape, plan.cell_shape)
        if not sampling.window.is_empty:
            sources += [(index, sampling, part) for part in psf_parts(layers[index], sampling, cell)]
    pixels, weight = job.workspace.empty((2, len(sources) + 1, *padded.shape))
    planes = _Planes(*(np.zeros(padded.shape, kind) for kind in (np.uint8, np.float32, np.int32)))
    cutouts: list[_Cutout] = []
    if so_far is not None:
        pixels[0], weight[0] = so_far.pixels[0], so_far.weight[0]
        planes = _Planes(so_far.mask, so_far.lower_limit, so_far.extra_exposures)
        cutouts.append(_Cutout(*(getattr(so_far, name)[0] for name in _Cutout._fields)))
    for index, sampling, part in sources:
        slot = pixels[len(cutouts)], weight[len(cutouts)]
        if cutout := _cut_frame(job, index, sampling, part, cell, slot, planes):
            cutouts.append(cutout)
    if not cutouts:
        return None
    columns = _Cutout(*zip(*cutouts, strict=True))._asdict()
    small = {name: np.array(values) for name, values in columns.items() if name not in ("psf", "covariance")}
    small |= {name: _of_one_size(columns[name]) for name in ("psf", "covariance")}
    count, zone = len(cutouts), cell.grown(plan.margin // 2)
    return Stack(pixels[:count], weight[:count], **small, **planes._asdict(), cell=cell, zone=zone)


def _cut_frame(
    job: Job,
    index: int,
    sampling: Sampling,
    part: PsfPart,
    cell: Box,
    slot: tuple[np.ndarray, np.ndarray],
    planes: _Planes,
) -> _Cutout | None:
    """Fill the `slot` with pixels and weights, and add to the `planes`. None if the cell itself has no data."""
    layer, plan, box, (pixels, weight) = job.layers[index], job.plan, sampling.window, slot
    window = layer.windows.read(box)
    image, flags, is_coadd = window.image, _flags(layer, window, box), window.nframes is not None
    deep_noise, worst_noise = _fill_weight(weight, layer, window, sampling)
    covariance = sampling.covariance(layer.correlation)
    # The noise that a star sees, which is what a frame should be weighted by, unless a single pixel's is more.
    variance = float(max(covariance.sum(), covariance.max()))
    sigma = deep_noise * (variance / part.scale) ** 0.5
    clearest, dimming = _transparency(layer, box, flags)
    stored_per_flux = layer.flux_scale * clearest * layer.psf.enclosed * plan.flux_unit
    flux_scale = stored_per_flux / (sigma * sampling.geometry.area)

    sky = layer.sky.on_box(box._replace(y1=box.y0 + 1) if layer.sky.is_constant else box)
    seen = normalise(image, flags, sky, sigma, layer.saturation)
    clipped = sampling.plane(np.where(flags & SATURATED, image, 0)) if seen & SATURATED else None
    if job.reject and not is_coadd:
        photon_variance = 1 / (layer.gain * sigma) if layer.gain else np.nan
        mask_spikes(image, flags, part.stamp, (worst_noise / sigma) ** 2, photon_variance)
    if dimming is not None:
        image /= dimming
        weight *= sampling.plane(dimming) ** 2
    flags = sampling.image(image, flags, pixels)
    if part.region is not None:
        flags = np.where(part.region, flags, np.uint8(BAD))
        weight /= part.scale
    on_cell = flags[cell.slices]
    if on_cell[0, 0] and (on_cell & np.uint8(BAD | SATURATED) == BAD).all():
        return None

    apply_flags(flags, weight, planes.mask)
    if clipped is not None:
        np.maximum(planes.lower_limit, clipped / flux_scale, out=planes.lower_limit)
    if window.nframes is not None:
        np.add(planes.extra_exposures, sampling.plane(window.nframes) - 1, out=planes.extra_exposures, where=weight > 0)
    photon_noise = part.photon_noise
    if layer.gain and not is_coadd:
        photon_noise = float(brightness(part.stamp)) / (layer.gain * deep_noise**2)
    return _Cutout(
        sampling.psf(part.fine, part.oversampling, plan.psf_half + plan.margin // 2),
        covariance / variance,
        np.float32(flux_scale),
        photon_noise * stored_per_flux,
        is_coadd,
        index,
        0 if is_coadd else int(np.count_nonzero(on_cell & np.uint8(MaskBit.REJECTED))),
    )


def _flags(layer: Layer, window: Pixels, box: Box) -> np.ndarray:
    flags = np.zeros(box.shape, np.uint8) if window.flags is None else window.flags
    for dead in map(box.overlap, layer.dead):
        if not dead.is_empty:
            flags[dead.within(box)] |= BAD
    return flags if window.mask is None else flags | window.mask & _HISTORY


def _transparency(layer: Layer, box: Box, flags: np.ndarray) -> tuple[float, np.ndarray | None]:
    """The highest in a window, and each pixel's over that. Flags what is blocked."""
    if layer.transparency is None:
        return 1.0, None
    layer.transparency.flagged(flags, box)
    level = layer.transparency.level.on_box(box)
    clearest = float(level.max())
    return clearest, level / clearest


def _fill_weight(weight: np.ndarray, layer: Layer, window: Pixels, sampling: Sampling) -> tuple[float, float]:
    """Returns the noise that a weight of 1 stands for, and the highest that the noise map has there."""
    if window.sigma is not None:
        sigma = np.where(window.sigma > 0, window.sigma, np.inf)
        known = sigma[::_SAMPLE_STEP, ::_SAMPLE_STEP]
        deep = _deep_noise(known[known < np.inf]) or layer.noise.median
        weight[:] = sampling.plane(np.square(deep / sigma))
        return deep, np.inf
    if layer.noise.is_constant:
        weight.fill(1)
        return layer.noise.median, layer.noise.median
    x, y = sampling.geometry.nodes
    sigma = layer.noise.at(x.ravel().clip(0, layer.shape[1] - 1), y.ravel().clip(0, layer.shape[0] - 1))
    sigma = np.maximum(sigma, _LEAST_NOISE * layer.noise.values.min())
    deep = _deep_noise(sigma)
    between_nodes(np.square(deep / sigma).reshape(x.shape), weight)
    return deep, float(sigma.max())


def _deep_noise(sigma: np.ndarray) -> float:
    return float(np.sort(sigma)[int(_DEEP_PART * len(sigma))]) if len(sigma) else 0.0


def _of_one_size(stamps: Sequence[np.ndarray]) -> np.ndarray:
    half = max(map(len, stamps)) // 2
    return np.array([fit_stamp(stamp, half) for stamp in stamps], np.float32)
