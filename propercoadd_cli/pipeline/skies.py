"""Once the frames are placed: match their skies where that matters, and say when real light may have gone with them."""

from collections.abc import Sequence
from dataclasses import replace

from propercoadd_cli.measure.common_sky import Placed, matched_skies, shared_structure
from propercoadd_cli.model.measurement import Measurement
from propercoadd_cli.model.options import Options

NOTABLE_STRUCTURE = 0.15  # of a frame's pixel noise; the errors of flat fields mostly stay below it


def settle_skies(frames: Sequence[Placed], options: Options) -> tuple[list[Measurement], tuple[str, ...]]:
    """The frames' measurements, and warnings. Skies that are no more than gradients need no matching."""
    measurements = [frame.measurement for frame in frames]
    chosen = [j for j, own in enumerate(measurements) if own.levels is not None]
    doubtful = [frames[j] for j in chosen]
    warnings: tuple[str, ...] = ()
    if options.background != "constant":
        guessed = [frame for frame in frames if frame.measurement.origins.get("sky", "").startswith("measured")]
        if not chosen or options.background_scale is not None:
            return measurements, ()
        if (structure := shared_structure(guessed)) < NOTABLE_STRUCTURE:
            return measurements, ()
        warnings = (
            f"The skies that were subtracted share a structure of {structure:.2g} times a frame's noise, beyond any "
            "gradient. If that is a nebula or a galaxy, and no error of the flat field, its light is lost; "
            "--background constant keeps it.",
        )
    if len(chosen) > 1:
        for j, sky in zip(chosen, matched_skies(doubtful), strict=True):
            own = measurements[j]
            origins = {**own.origins, "sky": f"{own.origins['sky']}, matched to the other frames"}
            measurements[j] = replace(own, sky=sky, origins=origins)
    return measurements, warnings
