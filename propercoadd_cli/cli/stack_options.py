"""The arguments and options of every command that takes a stack of frames."""

from collections.abc import MutableMapping, Sequence
from dataclasses import fields
from typing import Any

import click

from propercoadd_cli.cli.config import config_option
from propercoadd_cli.cli.reading import reading_options, take_reading
from propercoadd_cli.cli.shared import FILE, POSITIVE, Decorator, FrameName, Number, Size, choice_option, option_group
from propercoadd_cli.model.options import MEASURABLE, Options
from propercoadd_cli.model.ranges import RANGES

DEFAULTS = Options()
ZEROPOINTS = Number(*RANGES["zeropoint"])


class Words(click.ParamType):
    """Words between commas. As an option's callback, `joined` merges those of an option that is repeated."""

    name = "words"

    def __init__(self, allowed: Sequence[str] = ()) -> None:
        self.allowed = allowed

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[str, ...]:
        words = tuple(filter(None, (word.strip() for word in value.split(","))))
        if self.allowed:
            return tuple(click.Choice(self.allowed, case_sensitive=False).convert(word, param, ctx) for word in words)
        return words

    @staticmethod
    def joined(_ctx: click.Context, _option: click.Parameter, groups: Sequence[Sequence[str]]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(word for group in groups for word in group))


def words_option(name: str, metavar: str, help: str, allowed: Sequence[str] = ()) -> Decorator:
    return click.option(name, type=Words(allowed), multiple=True, callback=Words.joined, metavar=metavar, help=help)


def switch(name: str, help: str) -> Decorator:
    """A field of Options that is on or off. Both forms exist, so that the command line can undo --config."""
    return click.option(f"--{name}/--no-{name}", default=getattr(DEFAULTS, name.replace("-", "_")), help=help)


def _value(name: str, kind: click.ParamType, metavar: str, help: str, unset: str = "") -> Decorator:
    """`unset` says what happens without the option."""
    return click.option(name, type=kind, metavar=metavar, help=help + (f"  [default: {unset}]" if unset else ""))


frames_argument = click.argument("frames", nargs=-1, type=FrameName(), metavar="FRAME...")
FRAME_HELP = (
    "FRAME is a FITS file, file.fits[SCI], a folder, @list.txt, @- for a list on standard input, or an earlier coadd. "
    "With --table and no FRAME, the table's rows are the frames."
)

grid_options = option_group(
    "Grid and flux unit",
    _value("--reference", FrameName(), "FRAME", "The frame whose grid and flux unit are taken.", "the deepest"),
    choice_option(Options, "footprint", "How far that grid extends."),
    _value("--grid", FILE, "FILE", "Take the grid from a FITS image or a .head file instead."),
    _value("--zeropoint", ZEROPOINTS, "MAG", "The output's zero point.", "the reference's"),
    choice_option(
        Options,
        "align",
        "auto: check each WCS on stars, and refine or replace it. wcs: trust the headers. "
        "stars: match stars alone. none: the frames share a grid.",
    ),
)
measuring_options = option_group(
    "Measuring",
    words_option("--remeasure", ",".join(MEASURABLE), "Measure these even where the files give them.", MEASURABLE),
    choice_option(
        Options, "background", "auto: the file's level, or a smooth measured model. constant: one level. none: keep it."
    ),
    _value(
        "--background-scale",
        POSITIVE,
        "PIXELS",
        "The size of the background model's finest features.",
        "as smooth as the sky allows",
    ),
    choice_option(Options, "noise", "auto: measure and undo the correlation that resampling left. white: ignore any."),
)
choosing_options = option_group(
    "Choosing frames",
    switch("skip-bad", "Leave out unusable frames and record why, instead of stopping."),
    switch("mix-filters", "Stack frames although their filters differ."),
)
combining_options = option_group(
    "Combining",
    switch("reject", "Find and remove what appears in few frames: cosmic rays, trails, hot pixels."),
    click.option(
        "--regularize",
        type=Number(0, 1),
        default=DEFAULTS.regularize,
        metavar="EPS",
        help="Added to each PSF's transform, so that bright stars do not ring. 0 is the paper's formula.",
    ),
)
resource_options = option_group(
    "Resources",
    _value("--threads", click.IntRange(min=1), "N", "The most threads to use.", "the cores allowed"),
    click.option("--memory", type=Size(), default=f"{DEFAULTS.memory >> 30}G", help="The most memory to use."),
    _value("--scratch", FILE, "FOLDER", "Where compressed frames are unpacked.", "TMPDIR"),
    _value("--scheduler", click.STRING, "ADDRESS", "Run on this Dask cluster."),
    config_option,
)


def stack_options(combining: bool = True) -> Decorator:
    """FRAME... as `frames`, and the options that `take_options` collects. Without `combining`, those that measure."""

    def decorate(function: Any) -> Any:
        groups = [frames_argument, choosing_options, grid_options, measuring_options, *[combining_options] * combining]
        for group in reversed([*groups, option_group("Reading frames", reading_options), resource_options]):
            function = group(function)
        return function

    return decorate


def take_options(frames: Sequence[str], values: MutableMapping[str, Any]) -> Options:
    """Remove the fields of Options from a command's parsed `values`."""
    reading = take_reading(values)
    if not frames and not reading.table:
        raise click.UsageError("Name the frames: FITS files, a folder, @list.txt, or a --table of them.")
    chosen = {field.name: values.pop(field.name) for field in fields(Options) if field.name in values}
    return Options(reading=reading, **chosen)
