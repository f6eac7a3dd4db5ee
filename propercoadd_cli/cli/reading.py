"""The options that say how frames are read, for every command that takes frames."""

from collections.abc import MutableMapping
from dataclasses import fields
from typing import Any

import click

from propercoadd_cli.cli.shared import FILE, POSITIVE, Decorator, choice_option
from propercoadd_cli.io.conventions import PIPELINE_NAMES
from propercoadd_cli.model.options import QUANTITIES, Reading

_PLACE = "'[EXT]', a file such as '{{stem}}{suffix}', a change of name such as '_sci={change}', or none."
_ALL_BITS = 2**64 - 1


def _keywords(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> tuple[tuple[str, str], ...]:
    pairs = {}
    for text in texts:
        quantity, _, keyword = (part.strip() for part in text.partition("="))
        if quantity.lower() not in QUANTITIES or not keyword:
            raise click.BadParameter(f"{text!r} is not QUANTITY=KEYWORD with one of {', '.join(QUANTITIES)}.")
        pairs[quantity.lower()] = keyword
    return tuple(pairs.items())


def _mask_bits(_context: click.Context, _option: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    bits = 0
    for word in text.removeprefix("~").replace("+", ",").split(","):
        try:
            value = int(word, 0)
        except ValueError:
            value = -1
        if not 0 <= value <= _ALL_BITS:
            raise click.BadParameter(f"{text!r} is not like 6141, 0x17FD, 1,4,8 or ~2050.")
        bits |= value
    return _ALL_BITS ^ bits if text.startswith("~") else bits


def _place(name: str, what: str, suffix: str, change: str) -> Decorator:
    return click.option(name, metavar="PLACE", help=f"Where {what}: " + _PLACE.format(suffix=suffix, change=change))


def _number(name: str, metavar: str, text: str) -> Decorator:
    return click.option(name, type=POSITIVE, metavar=metavar, help=text)


_OPTIONS: tuple[Decorator, ...] = (
    click.option(
        "--table",
        type=FILE,
        metavar="FILE",
        help="Files and values for each frame, one row a frame, as `inspect -o` writes them.",
    ),
    click.option(
        "--pipeline",
        type=click.Choice(("auto", *PIPELINE_NAMES), case_sensitive=False),
        default="auto",
        metavar="NAME",
        help=f"Whose conventions the files follow, if their headers do not show it: {', '.join(PIPELINE_NAMES)}.",
    ),
    click.option("--extension", metavar="EXT", help="The image's extension, such as SCI, 2 or SCI,2."),
    click.option(
        "--keyword",
        multiple=True,
        metavar="QUANTITY=KEYWORD",
        callback=_keywords,
        help=f"Read one of {', '.join(QUANTITIES)} from this keyword, or from none. May be repeated.",
    ),
    choice_option(Reading, "zeropoint_per", "What the headers' zero point refers to."),
    choice_option(Reading, "seeing_unit", "The unit of the headers' seeing."),
    _number("--gain", "GAIN", "Electrons per stored unit, for every frame."),
    _number("--saturation", "LEVEL", "Pixels at or above this stored value are not used, for every frame."),
    _place("--psf-from", "the PSF is", ".psf", "_psf"),
    _number("--psf-oversampling", "FACTOR", "Samples per frame pixel in PSF stamps."),
    _place("--mask-from", "the mask is", ".flag.fits", "_msk"),
    click.option(
        "--mask-bits",
        metavar="BITS",
        callback=_mask_bits,
        help="The mask values that make a pixel bad, such as 6141 or 1,4,8; ~2050 means all but those.",
    ),
    choice_option(Reading, "mask_marks", "Which pixels are not zero in the mask."),
    _place("--weight-from", "the weight, variance or error plane is", ".wht.fits", "_wht"),
    choice_option(Reading, "weight_type", "What that plane holds."),
    _place("--head-from", "cards that replace the header's are", ".ahead", "_head"),
    choice_option(Reading, "distortion", "Which terms to use where a header has both."),
    choice_option(
        Reading, "pixel_area", "Correct flat-fielded frames for their pixels' areas. auto does so for HST and JWST."
    ),
    click.option("--keep-psf-centre", is_flag=True, help="Do not move an off-centre PSF stamp to its centre."),
    click.option("--keep-zeros", is_flag=True, help="Take borders of exact zeros as data."),
    click.option("--monochrome", is_flag=True, help="Take frames as monochrome although they have BAYERPAT."),
)


def reading_options(command: Any) -> Any:
    """Give a command one option for each field of Reading, under the field's name."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def take_reading(values: MutableMapping[str, Any]) -> Reading:
    """Remove those options from a command's parsed `values`."""
    return Reading(**{field.name: values.pop(field.name) for field in fields(Reading)})
