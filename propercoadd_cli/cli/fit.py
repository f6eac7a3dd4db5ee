"""`propercoadd fit`."""

from collections import Counter
from pathlib import Path

import click

from propercoadd_cli.cli.detect import psf_error_option
from propercoadd_cli.cli.messages import progress, say, warn
from propercoadd_cli.cli.shared import (
    FILE,
    Command,
    Number,
    command_line,
    option_group,
    output_option,
    overwrite_option,
)
from propercoadd_cli.model.search import ALTERNATIVES, LEAST_INDEX, MOST_INDEX

MODELS = ("point", *ALTERNATIVES)


def _alternatives(_context: click.Context, _parameter: click.Parameter, text: str) -> tuple[str, ...]:
    names = [name.strip().lower() for name in text.split(",")]
    if unknown := [name for name in names if name not in MODELS]:
        raise click.BadParameter(f"{unknown[0]!r} is not one of {', '.join(MODELS)}.")
    return tuple(name for name in ALTERNATIVES if name in names)


@click.command(
    "fit",
    cls=Command,
    examples=[
        "propercoadd fit stack.fits sources.csv -o fits.csv",
        "propercoadd fit stack.fits targets.csv -o forced.csv --fixed --models point",
    ],
)
@click.argument("coadd", type=FILE)
@click.argument("positions", type=FILE)
@option_group("Output", output_option("The table of fits: .fits, .ecsv or .csv.", metavar="TABLE"), overwrite_option)
@option_group(
    "Fitting",
    click.option("--fixed", is_flag=True, help="Hold the positions: forced photometry."),
    click.option(
        "--models",
        "alternatives",
        default=",".join(MODELS),
        callback=_alternatives,
        metavar="LIST",
        help="The models to fit. The point source always is, and is by far the quickest.",
    ),
    click.option(
        "--sersic",
        type=Number(min=LEAST_INDEX, max=MOST_INDEX),
        metavar="N",
        help="Fix the galaxy's Sersic index: 0.5 is a Gaussian, 1 a disc, 4 de Vaucouleurs's law.",
    ),
    click.option("--alone", is_flag=True, help="Fit each position as if the others were not listed."),
    click.option(
        "--coordinates",
        type=click.Choice(["auto", "pixel", "sky"]),
        default="auto",
        help="Which columns to use where the table has both kinds. auto: the sky, if the coadd has a WCS.",
    ),
    psf_error_option,
)
def command(
    coadd: Path,
    positions: Path,
    output: Path,
    fixed: bool,
    alternatives: tuple[str, ...],
    sersic: float | None,
    alone: bool,
    coordinates: str,
    psf_error: float,
    overwrite: bool,
) -> None:
    """Fit a star, a pair and a galaxy at given positions.

    POSITIONS is a table with columns x and y (pixels, from 1) or ra and dec. Each row gets the three models'
    parameters with errors, and their log-likelihoods over empty sky: those of a joint fit to all the frames.
    """
    from propercoadd_cli.pipeline.fit import fit_file

    table, warnings = fit_file(
        coadd,
        positions,
        output,
        coordinates=coordinates,
        fixed=fixed,
        alternatives=alternatives,
        sersic=sersic,
        alone=alone,
        psf_error=psf_error,
        overwrite=overwrite,
        command=command_line(),
        progress=progress,
    )
    warn(warnings)
    best = ", ".join(f"{count} {model}" for model, count in Counter(table["best"].tolist()).most_common())
    say(f"{output}: {len(table)} position{'s' * (len(table) != 1)}." + (f" Best model: {best}." if best else ""))
