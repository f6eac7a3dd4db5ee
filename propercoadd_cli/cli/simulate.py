"""`propercoadd simulate`."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from propercoadd_cli.cli.messages import progress, say
from propercoadd_cli.cli.shared import (
    FILE,
    POSITIVE,
    Command,
    Decorator,
    Number,
    Numbers,
    option_group,
    overwrite_option,
)
from propercoadd_cli.simulate.spec import GIVEN_VALUES, CubeSpec, StackSpec

COUNT = click.IntRange(min=0)
NOT_NEGATIVE = Number(min=0)
SHARE = Number(min=0, max=0.9)


def knob(flag: str, kind: click.ParamType | None, help: str, field: str = "", **settings: Any) -> Decorator:
    """An option that sets one field of a spec, and shows that field's default. A flag has no `kind`."""
    field = field or flag[2:].replace("-", "_")
    if kind is None:
        return click.option(flag, field, is_flag=True, default=None, help=help)
    stack, cube = (_spelled(getattr(spec, field, None)) for spec in (StackSpec, CubeSpec))
    default = f"{stack}; with --speckle {cube}" if stack and cube and stack != cube else stack or cube
    return click.option(flag, field, type=kind, help=help + f"  [default: {default}]" * bool(default), **settings)


def span(kind: click.ParamType) -> Numbers:
    return Numbers("LOW,HIGH", kind, repeat=True)


def _spelled(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_spelled, value))
    return f"{value:g}" if isinstance(value, float) else "" if value is None else str(value)


@click.command(
    "simulate",
    cls=Command,
    examples=[
        "propercoadd simulate stack --frames 8 --rotation 20 --cosmic-rays 30 --gives wcs",
        "propercoadd simulate binary --speckle --companion 0.7,60,0.35",
    ],
)
@click.argument("folder", type=FILE)
@option_group(
    "Any simulation",
    click.option("--speckle", is_flag=True, help="Write a cube of short exposures, not a stack."),
    knob("--frames", click.IntRange(min=1), "How many frames.", metavar="N"),
    knob("--size", Numbers("ROWS,COLUMNS", click.IntRange(min=16), repeat=True), "Of a frame.", "shape"),
    knob(
        "--pixel-scale", POSITIVE, "Arcseconds. For a stack, several are taken in turn.", "pixel_scales", multiple=True
    ),
    knob("--gain", POSITIVE, "Electrons per stored unit."),
    knob("--read-noise", NOT_NEGATIVE, "Electrons."),
    knob("--cosmic-rays", COUNT, "In each frame of a stack, or in a whole cube.", metavar="N"),
    knob("--hot-pixels", COUNT, "On the detector.", metavar="N"),
    knob("--seed", COUNT, "The same seed gives the same pixels.", metavar="N"),
    overwrite_option,
)
@option_group(
    "A stack's sky and seeing",
    knob("--seeing", span(Number(min=1)), "FWHM in pixels; each frame draws its own.", "fwhm"),
    knob("--beta", Number(min=1, min_open=True), "Of the Moffat profile; smaller gives wider wings."),
    knob("--ellipticity", SHARE, "The largest 1 - b/a."),
    knob("--lopsidedness", SHARE, "The share of the light in a second image to one side."),
    knob("--psf-variation", SHARE, "The FWHM's change from centre to corner, as a share."),
    knob("--star-density", NOT_NEGATIVE, "Stars in a million pixels."),
    knob("--flux", span(POSITIVE), "Of stars, in stored units."),
    knob("--galaxy-flux", NOT_NEGATIVE, "Of one large galaxy."),
    knob("--galaxy-radius", POSITIVE, "Its scale length in pixels."),
    knob("--transparency", span(POSITIVE), "The flux scale."),
    knob("--sky", span(NOT_NEGATIVE), "In stored units."),
    knob("--gradient", SHARE, "The sky's change from centre to corner, as a share."),
)
@option_group(
    "A stack's pointing",
    knob("--dither", NOT_NEGATIVE, "The largest shift in pixels."),
    knob("--rotation", NOT_NEGATIVE, "The largest turn in degrees."),
    knob("--flips", None, "Turn every second frame by 180 degrees."),
    knob("--mirrors", None, "Mirror every third frame."),
    knob("--tiles", Numbers("ROWS,COLUMNS", click.IntRange(min=1), repeat=True), "Pointings of a mosaic."),
)
@option_group(
    "A stack's detector and files",
    knob("--trails", COUNT, "Satellites, in the whole stack.", metavar="N"),
    knob("--cold-pixels", COUNT, "On the detector.", metavar="N"),
    knob("--dead-columns", COUNT, "On the detector.", metavar="N"),
    knob("--saturation", POSITIVE, "The level at which pixels clip."),
    knob("--integer", None, "Store unsigned 16-bit numbers."),
    knob("--gives", click.STRING, "What the files state, or none.", metavar="LIST"),
    knob("--wcs-error", NOT_NEGATIVE, "How many pixels the stated WCS is off."),
    knob("--nights", click.IntRange(min=1), "Spread the frames over nights, which begin their names.", metavar="N"),
    knob("--filter", click.STRING, "The FILTER keyword."),
)
@option_group(
    "A speckle cube",
    knob(
        "--companion",
        Numbers("SEP,PA,DMAG"),
        "Arcseconds, degrees, magnitudes. Repeatable.",
        "companions",
        multiple=True,
    ),
    click.option("--single", is_flag=True, help="A star with no companion."),
    knob("--photons", POSITIVE, "In one frame."),
    knob("--resolution", POSITIVE, "lambda / D in arcseconds."),
    knob("--d-over-r0", Number(min=0, max=100), "The strength of the turbulence."),
    knob("--obstruction", SHARE, "The secondary mirror's share of the diameter."),
    knob("--wander", NOT_NEGATIVE, "The amplitude of a tracking error in pixels."),
    knob("--reference-offset", Numbers("DX,DY"), "Add a reference star, so many pixels away."),
    knob("--reference-photons", POSITIVE, "Its photons in one frame."),
    knob("--bias", NOT_NEGATIVE, "In stored units."),
    knob("--multiplying", None, "Add an EMCCD's multiplication noise."),
    click.option("--psfs", is_flag=True, help="Also write each frame's PSF, to psfs.fits."),
)
def command(folder: Path, speckle: bool, single: bool, psfs: bool, overwrite: bool, **knobs: Any) -> None:
    """Write frames with known truth into FOLDER.

    A stack comes with the list frames.txt, its sources in truth.ecsv and its frames' true values in
    truth_frames.ecsv. A speckle cube is cube.fits, with its stars in truth.ecsv.
    """
    chosen = {name: value for name, value in knobs.items() if value not in (None, ())}
    if "gives" in chosen:
        chosen["gives"] = _given_values(chosen["gives"])
    if single and chosen.setdefault("companions", ()):
        raise click.UsageError("Give --single or --companion, not both.")
    if speckle and len(chosen.get("pixel_scales", ())) == 1:
        (chosen["pixel_scale"],) = chosen.pop("pixel_scales")
    if not speckle and (single or psfs):
        raise click.UsageError(f"{'--single' if single else '--psfs'} needs --speckle.")
    known = {field.name for field in fields(CubeSpec if speckle else StackSpec)}
    for param in click.get_current_context().command.params:
        if param.name in chosen.keys() - known:
            raise click.UsageError(
                f"{param.opts[0]} " + ("is for stacks, not --speckle." if speckle else "needs --speckle.")
            )

    from propercoadd_cli.pipeline.simulate import write_cube, write_stack

    if speckle:
        paths = write_cube(folder, CubeSpec(**chosen), psfs=psfs, overwrite=overwrite, progress=progress)
        say(f"Wrote {' and '.join(map(str, paths))}, with the truth beside.")
    else:
        paths = write_stack(folder, StackSpec(**chosen), overwrite=overwrite, progress=progress)
        say(f"Wrote {len(paths)} frames and their truth into {folder}.")


def _given_values(text: str) -> tuple[str, ...]:
    names = tuple(name.strip() for name in text.lower().split(",") if name.strip() not in ("", "none"))
    if not set(names) <= set(GIVEN_VALUES):
        raise click.BadParameter(f"{text!r}: choose from {', '.join(GIVEN_VALUES)}, or none.", param_hint="--gives")
    return names
