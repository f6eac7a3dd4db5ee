"""Each frame's flux scale, from its zero point or from the stars, and the output's flux unit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import exp, log

import numpy as np

from propercoadd_cli.model.claims import contest
from propercoadd_cli.model.frame import Frame
from propercoadd_cli.register.group import Group
from propercoadd_cli.register.photometry import StarScale, measure_scales
from propercoadd_cli.register.view import Evidence

MAGNITUDE = 0.4 * log(10)  # in natural logarithms of flux
# Magnitudes. Pipelines' zero points differ by a few hundredths for their apertures and colour terms.
ZEROPOINT_TOLERANCE = 0.05
# The same where only poor sources compare: noise lifts the faint ones, and seeing changes the extended ones.
POOR_TOLERANCE = 0.5
# Magnitudes: a measured scale less sure than this draws a warning.
POOR_SCALE = 0.05
# With fewer strong stars than this in every frame, a stack has none to speak of.
STARLESS = 3
# A frame is blank if it shows none of so many stars that its zero point puts above this signal-to-noise ratio.
MISSED_STARS, UNMISSABLE = 3, 30.0


@dataclass
class FluxScales:
    """By frame. A frame that is placed is either in `log_scale` or in `faults`."""

    log_scale: dict[int, float] = field(default_factory=dict)  # ln of stored units per unit of flux
    is_absolute: bool = False  # the unit of flux has magnitude 0
    origins: dict[int, str] = field(default_factory=dict)  # where it is not simply given
    warnings: dict[int, str] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)
    stack_warnings: list[str] = field(default_factory=list)

    def unit(self, reference: int, zeropoint: float | None) -> tuple[float, float | None]:
        """The log scale of the output's flux unit, and its zero point."""
        if not self.is_absolute:
            return self.log_scale[reference], zeropoint
        if zeropoint is None:
            return self.log_scale[reference], round(self.log_scale[reference] / MAGNITUDE, 10)
        return zeropoint * MAGNITUDE, zeropoint


def solve_scales(
    frames: Sequence[Frame],
    group: Group,
    flux_errors: Sequence[float],
    *,
    remeasure: bool,
    reference: int | None,
    foreign: int | None = None,
) -> FluxScales:
    """`flux_errors` are those of a faint star in each frame, in stored units.

    `foreign` is a reference in another filter. Its stars say nothing of our fluxes, so it lends only its zero point.
    """
    placed = sorted(group.fixes.keys() - {foreign}) or sorted(group.fixes)
    measured = {j: entry for j, entry in measure_scales(group, {}).items() if j != foreign}
    given, relative, is_absolute = _given_scales(frames, placed)
    scales = FluxScales(is_absolute=is_absolute)
    misses = _misses(given, measured)

    if remeasure:
        given, relative = _agreed_levels(scales, frames, given, measured, misses, reference), {}
        for j in given.keys() - measured.keys() if len(placed) > 1 else ():
            scales.warnings[j] = "shares no star with another frame, so its zero point could not be remeasured"
    else:
        lost = _overruled(scales, frames, misses | _misses(relative, measured))
        levels = _agreed_levels(scales, frames, given, measured, misses, reference) if lost & given.keys() else {}
        given, relative = ({j: value for j, value in each.items() if j not in lost} for each in (given, relative))
        # Where every header has lost, they still say what the unit is.
        tied_islands = {measured[j].island for j in given if j in measured}
        given |= {j: level for j, level in levels.items() if j in lost and measured[j].island not in tied_islands}
        scales.origins = {j: _origin(measured[j]) for j in lost & given.keys()}
    if not given:
        islands = Counter(entry.island for entry in measured.values())
        largest = [j for j, entry in measured.items() if islands[entry.island] == max(islands.values())]
        anchor = group.anchor if group.anchor in placed else placed[0]
        first = reference if reference in measured else largest[0] if largest else anchor
        given = {first: measured[first].log_scale if first in measured else 0.0}
        scales.origins[first] = "sets the flux unit" if first not in measured else _origin(measured[first])

    scales.log_scale.update(given)
    pins = {j: value for j, value in given.items() if j in measured and (remeasure or j not in misses)}
    # An island whose only headers disagree is tied to them all the same.
    islands_pinned = {measured[j].island for j in pins}
    pins |= {j: value for j, value in given.items() if j in measured and measured[j].island not in islands_pinned}
    _take_from_stars(scales, group, measured, pins)

    tied = [scales.log_scale[j] - value for j, value in relative.items() if j in scales.log_scale]
    for j, value in relative.items() if tied else ():
        scales.log_scale[j] = value + float(np.median(tied))
        scales.origins[j] = "given flux scale, tied to the zero points on stars"
    if all(group.views[j].strong.sum() < STARLESS for j in placed):
        _assume_from_exposure(scales, frames, placed)
    for j in placed:
        found = len(group.views[j].stars)
        if j not in scales.log_scale:
            scales.faults[j] = (
                f"has no zero point, and none of its {found} stars ties it to the other frames' flux scale. Is it "
                "clouded or blank? Give its zero point with --table"
            )
        elif (missed := _missed_stars(group, scales, measured, j, UNMISSABLE * flux_errors[j])) >= MISSED_STARS:
            scales.faults[j] = (
                f"shows none of the {missed} stars that its zero point and the other frames promise ({found} stars "
                "found). Is it clouded or blank, or its WCS wrong?"
            )
    scales.log_scale = {j: value for j, value in scales.log_scale.items() if j not in scales.faults}
    if foreign is not None and is_absolute and (zeropoint := frames[foreign].zeropoint) is not None:
        scales.log_scale[foreign] = zeropoint * MAGNITUDE
    return scales


def _overruled(scales: FluxScales, frames: Sequence[Frame], misses: dict[int, float]) -> set[int]:
    """Warn of each miss, and return the frames whose given scale gives way to the stars'."""
    lost = set()
    for j, miss in misses.items():
        value = "" if frames[j].zeropoint is None else f"{frames[j].zeropoint:.3f}"
        side = "brighter" if miss > 0 else "fainter"
        evidence = f"its stars are {abs(miss):.2f} mag {side} than that and the other frames imply"
        ruling = contest(frames[j], "zeropoint", value, evidence)
        (scales.warnings[j],) = ruling.warnings
        if ruling.is_overruled:
            lost.add(j)
    return lost


def _by_island(given: dict[int, float], measured: dict[int, StarScale]) -> list[list[int]]:
    islands: dict[int, list[int]] = {}
    for j in given:
        islands.setdefault(measured[j].island if j in measured else -1 - j, []).append(j)
    return list(islands.values())


def _agreed_levels(
    scales: FluxScales,
    frames: Sequence[Frame],
    given: dict[int, float],
    measured: dict[int, StarScale],
    misses: dict[int, float],
    reference: int | None,
) -> dict[int, float]:
    """One log scale for each island, on the level that its headers agree on: they still say what the unit is."""
    levels = {}
    for members in _by_island(given, measured):
        agreeing = [j for j in members if j not in misses]
        sure = [j for j in agreeing if j in measured and measured[j].stars] or agreeing
        keeper = min(sure or members, key=lambda j: j != reference)
        levels[keeper] = given[keeper]
        if len(sure) > 1:
            level = float(np.median([given[j] - measured[j].log_scale for j in sure]))
            levels[keeper], scales.origins[keeper] = measured[keeper].log_scale + level, _origin(measured[keeper])
        if 2 * len(agreeing) <= len(members) and scales.is_absolute:
            source = frames[keeper].name if len(sure) <= 1 else f"the {len(sure)} of them that agree"
            scales.stack_warnings.append(
                f"No majority of {len(members)} frames' zero points agrees with the stars, so the output's rests on "
                f"{source}. Check it against a catalogue."
            )
    return levels


def _missed_stars(group: Group, scales: FluxScales, measured: dict[int, StarScale], j: int, faintest: float) -> int:
    """How many stars a frame placed by its header alone ought to show, above the flux `faintest`, if it shows none."""
    fix = group.fixes[j]
    if fix.evidence is Evidence.STARS or group.views[j].strong.sum() >= STARLESS or j in measured:
        return 0
    seen = [k for k in group.catalogue.founders if k in scales.log_scale and group.views[k].strong.sum() >= STARLESS]
    if not seen:
        return 0
    nearest = min(seen, key=lambda k: np.linalg.norm(group.fixes[k].transform.centre - fix.transform.centre))
    known = group.catalogue.stars[group.catalogue.within(fix.transform, -3 * group.views[j].fwhm)[0]]
    factor = group.fixes[nearest].flux_scale * exp(scales.log_scale[j] - scales.log_scale[nearest])
    return int(np.sum(known["strong"] & (known["flux"] * factor > faintest)))


def _given_scales(frames: Sequence[Frame], placed: list[int]) -> tuple[dict[int, float], dict[int, float], bool]:
    """The log scales on one system, those that only stars can tie to it, and whether that system is absolute."""
    absolute = {j: zeropoint * MAGNITUDE for j in placed if (zeropoint := frames[j].zeropoint) is not None}
    relative = {j: log(scale) for j in placed if (scale := frames[j].flux_scale) is not None}
    if not absolute:
        return relative, {}, False
    if both := [absolute[j] - relative[j] for j in absolute if j in relative]:
        return {j: value + float(np.median(both)) for j, value in relative.items()} | absolute, {}, True
    return absolute, relative, True


def _misses(given: dict[int, float], measured: dict[int, StarScale]) -> dict[int, float]:
    """The frames whose stars belie their given scale, and by how many magnitudes they are too bright."""
    misses = {}
    for members in _by_island({j: value for j, value in given.items() if j in measured}, measured):
        offsets = {j: (measured[j].log_scale - given[j]) / MAGNITUDE for j in members}
        judges = [j for j in members if measured[j].stars] or members
        level = float(np.median([offsets[j] for j in judges]))
        for j in members:
            # Of two frames either may be wrong, so each is held against the other.
            offset = (offsets[j] - level) * (2 if len(judges) == 2 and j in judges else 1)
            tolerance = ZEROPOINT_TOLERANCE if measured[j].stars else POOR_TOLERANCE
            if abs(offset) > tolerance + 4 * measured[j].error / MAGNITUDE:
                misses[j] = offset
    return misses


def _take_from_stars(scales: FluxScales, group: Group, measured: dict[int, StarScale], pins: dict[int, float]) -> None:
    islands = Counter(measured[j].island for j in pins)
    wanted = [j for j, entry in measured.items() if j not in scales.log_scale and entry.island in islands]
    if not wanted:
        return
    solved = measure_scales(group, pins) if max(islands.values()) > 1 else measured
    shifts = {solved[j].island: value - solved[j].log_scale for j, value in pins.items()}
    for j in wanted:
        entry = solved[j]
        scales.log_scale[j] = entry.log_scale + shifts[entry.island]
        scales.origins[j] = _origin(entry)
        if not entry.stars:
            doubt = "rests on faint, saturated or extended sources alone, and may be off by 10% or more"
        elif entry.error > POOR_SCALE * MAGNITUDE:
            doubt = f"is uncertain by {entry.error:.0%}"
        else:
            continue
        earlier = f"{scales.warnings[j]}; " if j in scales.warnings else ""
        scales.warnings[j] = f"{earlier}its flux scale {doubt}; give zero points with --table"


def _origin(entry: StarScale) -> str:
    return f"measured on {entry.stars} star{'s' * (entry.stars != 1)}" if entry.stars else "measured on poor sources"


def _assume_from_exposure(scales: FluxScales, frames: Sequence[Frame], placed: list[int]) -> None:
    missing = [j for j in placed if j not in scales.log_scale]
    if not missing:
        return
    times = {j: _seconds_per_unit(frames[j]) for j in placed}
    is_timed = all(time > 0 for time in times.values())
    log_time = {j: log(time) if is_timed else 0.0 for j, time in times.items()}
    rate = float(np.median([value - log_time[j] for j, value in scales.log_scale.items()]))
    for j in missing:
        scales.log_scale[j] = rate + log_time[j]
        scales.origins[j] = "assumed from the exposure time" if is_timed else "assumed equal to the others'"
    assumption = "in proportion to the exposure time" if is_timed else "equal, as not all exposure times are known"
    scales.stack_warnings.append(
        f"No zero point and no shared star gives the flux scale of {len(missing)} of the {len(placed)} frames: it is "
        f"assumed to be {assumption}. Fluxes are off as far as the transparency varied; give zero points with --table."
    )


def _seconds_per_unit(frame: Frame) -> float:
    """The exposure time that the stored values stand for. A coadd's are in the unit of one of its exposures."""
    if not frame.is_coadd:
        return frame.exposure_time or 0.0
    return float(np.median([row.exposure_time / row.flux_scale for row in frame.exposures if row.used]))
