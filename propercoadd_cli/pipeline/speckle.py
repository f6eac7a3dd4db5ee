"""`propercoadd speckle`: from files of short exposures to the result's files."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from propercoadd_cli.errors import CoaddError, UnusableFrame
from propercoadd_cli.io.cubes import Cubes, Part, find_parts
from propercoadd_cli.io.lists import Listing, expand
from propercoadd_cli.io.names import PICTURE_FORMATS, format_of, refuse_other_format
from propercoadd_cli.io.planes import describe_shape
from propercoadd_cli.io.safe_output import check_outputs, replacing
from propercoadd_cli.io.speckle_file import write_speckle
from propercoadd_cli.model.options import Progress, Reading
from propercoadd_cli.model.speckle import SpeckleCoadd, SpeckleOptions
from propercoadd_cli.speckle.coadd import coadd_speckles
from propercoadd_cli.speckle.stream import mean_frame

CALIBRATION_NAME = re.compile(r"(?<![a-z])(master)?(darks?|flats?|bias|psfs?)(?![a-z])", re.IGNORECASE)


def coadd_cubes(
    arguments: Sequence[str],
    output: Path | str,
    options: SpeckleOptions | None = None,
    *,
    picture: Path | None = None,
    overwrite: bool = False,
    command: str = "",
    progress: Progress | None = None,
) -> SpeckleCoadd:
    """Coadd cubes, frames, folders and @lists of them, and write the result."""
    options = options or SpeckleOptions()
    refuse_other_format(Path(output))
    picture_format = format_of(picture, PICTURE_FORMATS, "picture") if picture else ""
    named = (arguments, [options.dark] if options.dark else (), [options.flat] if options.flat else (), options.psfs)
    listings = [expand(names, Reading()) if names or names is arguments else Listing((), ()) for names in named]
    darks, flats, psfs = (find_parts(listing.names) for listing in listings[1:])
    frames, strays = _frames(listings[0].names, [name for listing in listings[1:] for name in listing.names])
    if not (psfs or options.box or options.reference_star) and all(part.psfs for part in frames):
        options = replace(options, psfs=tuple(str(part.psfs) for part in frames))
        psfs = find_parts(options.psfs)
    _check_psfs(psfs, frames, options)
    inputs = [part.plane.path for part in (*frames, *darks, *flats, *psfs)]
    inputs += [file for listing in listings for file in listing.files] + list(map(Path, strays))
    check_outputs([output, *([picture] if picture else [])], inputs, overwrite)

    dark, flat = (_master(parts, frames[0], options) for parts in (darks, flats))
    if flat is not None and not np.median(np.nan_to_num(flat)) > 0:
        raise UnusableFrame(flats[0].name, "is no flat: most of its pixels are not positive.")
    with ExitStack() as files:
        cube, psf_cube = (
            files.enter_context(Cubes(frames, options.region)),
            files.enter_context(Cubes(psfs)) if psfs else None,
        )
        try:
            coadd = coadd_speckles(
                cube,
                options,
                dark=dark,
                flat=flat,
                psfs=psf_cube,
                lucky=bool(picture),
                progress=progress or (lambda *_: None),
            )
        except UnusableFrame:
            raise
        except CoaddError as error:
            raise UnusableFrame(frames[0].name + " and the rest" * (len(frames) > 1), str(error)) from None
    if strays:
        warning = f"Left out, as named like darks, flats or PSFs: {', '.join(strays)}. See --dark, --flat and --psfs."
        coadd = replace(coadd, warnings=(warning, *coadd.warnings))
    write_speckle(coadd, Path(output), frames, options, command, overwrite)
    if picture and coadd.lucky is not None:
        from propercoadd_cli.speckle.picture import draw

        figure = draw(coadd, coadd.lucky, options.pixel_scale, frames[0].target or frames[0].plane.path.name)
        with replacing(picture, overwrite) as draft:
            figure.savefig(draft, format=picture_format, dpi=100)
    return coadd


def _frames(names: Sequence[str], calibrations: Sequence[str]) -> tuple[list[Part], list[str]]:
    """A folder or a shell's pattern may have caught darks, flats or PSFs too. Returns the unused ones as well."""
    taken = {Path(name).resolve() for name in calibrations}
    if not (others := [name for name in names if Path(name).resolve() not in taken]):
        raise UnusableFrame(names[0], "is given as frames, and also as their dark, flat or PSFs.")
    strays = [name for name in others if CALIBRATION_NAME.search(Path(name).name) and Path(name).is_file()]
    if len(strays) == len(others):
        strays = []  # the word is part of the run's name
    return find_parts([name for name in others if name not in strays]), strays


def _check_psfs(psfs: Sequence[Part], frames: Sequence[Part], options: SpeckleOptions) -> None:
    if not psfs:
        return
    if options.box or options.reference_star is not None:
        raise UnusableFrame(psfs[0].name, "gives the star's place in each frame. Leave out --box and --reference-star.")
    have, need = (sum(part.frames for part in parts) for parts in (psfs, frames))
    if have != need:
        raise UnusableFrame(psfs[0].name, f"gives {have} PSFs for {need} frames. There must be one for each.")


def _master(parts: Sequence[Part], frame: Part, options: SpeckleOptions) -> np.ndarray | None:
    """The mean of darks or of flats."""
    if not parts:
        return None
    if parts[0].plane.shape != frame.plane.shape:
        sizes = describe_shape(parts[0].plane.shape), describe_shape(frame.plane.shape)
        raise UnusableFrame(parts[0].name, f"has {sizes[0]} pixels, but the frames have {sizes[1]}.")
    with Cubes(parts, options.region) as cube:
        return mean_frame(cube)
