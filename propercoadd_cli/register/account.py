"""What users are told of a frame's alignment: where it came from, what is doubtful, and why it failed."""

from __future__ import annotations

from math import asin, degrees

from propercoadd_cli.model.claims import contest
from propercoadd_cli.model.frame import Frame
from propercoadd_cli.register.correction import MODELS
from propercoadd_cli.register.group import Group
from propercoadd_cli.register.view import LEAST_STARS, WRONG_HEADER, Evidence

# Of the FWHM: an error in position that widens the coadd's stars by about 1%.
HARMFUL_ERROR = 0.1
# Of the FWHM: a scatter about the fit that neither noise nor the atmosphere explains.
POOR_FIT = 0.2


def alignment_origin(group: Group, j: int) -> str:
    fix, header = group.fixes[j], group.views[j].header
    if group.align == "none":
        return "none: shared grid"
    if group.align == "wcs" and header is not None:
        return "WCS, trusted"
    if fix.evidence is Evidence.ANCHOR:
        return "WCS, sets the sky" if header is not None else "reference"
    if fix.evidence is Evidence.HEADER:
        return "WCS, unchecked: too few stars"
    stars = _stars(fix.matched)
    if fix.start is not header:
        return f"matched on {stars} ({MODELS[max(fix.terms, 1)][0]})"
    if not fix.terms:
        return f"WCS, confirmed on {stars}"
    return f"WCS, refined by {header.distance_from(fix.transform):.2f} px on {stars} ({MODELS[fix.terms][0]})"


def alignment_warnings(group: Group, j: int, frame: Frame) -> list[str]:
    fix, view = group.fixes[j], group.views[j]
    miss = 0.0 if view.header is None or fix.transform is view.header else fix.transform.distance_from(view.header)
    if group.align in ("wcs", "none"):
        advice = f"but --align {group.align} leaves it there; --align auto would"
        if j in group.contradicted:
            return [f"its stars are not where the other frames have them, {advice} search for them"]
        if miss > max(2 * HARMFUL_ERROR * view.fwhm, 0.5):
            return [f"its stars lie {miss:.1f} px from the other frames', {advice} mend that"]
        return []
    warnings = []
    if frame.wcs is not None and view.header is None:
        warnings.append("its WCS cannot be evaluated over the whole frame, and is not used")
    if miss > WRONG_HEADER and group.align == "auto":
        warnings += contest(frame, "alignment", "", f"lies {miss:.0f} px from where its stars put it").warnings
    if fix.may_be_hot:
        warnings.append(
            "matches the other frames with no shift, on sources that may be hot pixels; if the frames truly share a "
            "grid, say so with --align none"
        )
    if 0 < fix.matched < LEAST_STARS and (fix.terms or fix.scatter > HARMFUL_ERROR * view.fwhm / 2):
        warnings.append(f"its WCS is off, and {_stars(fix.matched)} cannot mend more than a shift")
    if fix.scatter > POOR_FIT * view.fwhm:
        warnings.append(f"its stars scatter by {fix.scatter:.1f} px about the best alignment: the coadd may be blurred")
    return warnings


def unchecked_warning(frames: list[str], total: int) -> str:
    which = "any frame" if len(frames) >= total - 1 else frames[0] if len(frames) == 1 else f"{len(frames)} frames"
    return f"Too few shared stars to check the WCS of {which}: the headers are trusted. --align wcs accepts that."


def dispute_warning(anchor: str) -> str:
    return (
        f"The frames' WCSs disagree and none has a majority. The output takes that of {anchor}, which may be wrong; "
        "the frames are aligned on their stars all the same."
    )


def why_unplaced(group: Group, j: int) -> str:
    view, header = group.views[j], group.header(j)
    stars = _stars(len(view.stars))
    if group.align == "none":
        (rows, columns), (their_rows, their_columns) = view.shape, group.views[group.anchor].shape
        return (
            f"is {columns} x {rows} pixels and the others are {their_columns} x {their_rows}, so they share no grid; "
            "use --align auto"
        )
    if group.align == "wcs" and view.header is None:
        return "has no usable WCS, which --align wcs needs; --align auto matches its stars instead"
    if group.align == "stars" or header is None:
        lack = "has no usable WCS, and " if view.header is None and group.align == "auto" else ""
        fault = f"{stars} found, too few to match" if len(view.stars) < 4 else f"its {stars} match no other frame's"
        return f"{lack}{fault}. Is it clouded, or of another field? If the frames share a pixel grid, use --align none"
    if j in group.contradicted:
        return (
            f"its {stars} match no other frame's, neither where its WCS puts them nor elsewhere. Is it clouded, "
            "trailed or of another field? --align wcs trusts the header"
        )
    angle = _degrees(float(group.catalogue.distances(header).min()))
    fault = f"has no chain of overlaps to the other frames: its WCS puts it {angle:.3g} degrees from the nearest"
    if group.align == "wcs":
        return f"{fault}. To stack fields that lie apart, give a --grid that holds them"
    return f"{fault}, and its {stars} match none. For chips or tiles that lie side by side, use --align wcs"


def _stars(count: int) -> str:
    return f"{count} star{'s' * (count != 1)}"


def _degrees(chord: float) -> float:
    return degrees(2 * asin(min(chord / 2, 1.0)))
