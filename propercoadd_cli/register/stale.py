"""SIP terms that CTYPE does not announce may be left from an earlier solution. The other frames' stars tell."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.wcs import WCS

from propercoadd_cli.model.claims import contest
from propercoadd_cli.model.frame import Frame
from propercoadd_cli.model.measurement import Measurement
from propercoadd_cli.model.options import Options
from propercoadd_cli.register.geometry import Geometry
from propercoadd_cli.register.transform import Transform, lattice
from propercoadd_cli.register.view import Evidence

NOTABLE_BEND = 0.1  # pixels, root mean square


def without_stale_sip(
    frames: Sequence[Frame], measurements: Sequence[Measurement], options: Options
) -> tuple[Sequence[Frame], dict[int, tuple[str, ...]]]:
    """The frames, less the terms that make their WCS worse, and the warnings about those."""
    doubted = [j for j, frame in enumerate(frames) if frame.wcs is not None and frame.has_unlabelled_sip]
    if options.align not in ("auto", "stars") or not 0 < len(doubted) < sum(f.wcs is not None for f in frames):
        return frames, {}
    geometry = Geometry(frames, measurements, options, None, None)
    ranking = geometry.rank([-float(frame.has_unlabelled_sip) for frame in frames])
    # The doubted frames come last and bring no distortion, so that theirs is the one that the stars ask for.
    plain = [
        replace(frame, wcs=_plain(frame.wcs)) if j in doubted and frame.wcs else frame for j, frame in enumerate(frames)
    ]
    group = Geometry(plain, measurements, options, None, None).group(ranking, "auto")
    mended, warnings = list(frames), {}
    for j in doubted:
        fix, with_terms, without = group.fixes.get(j), geometry.views[j].header, group.header(j)
        if fix is None or fix.evidence is not Evidence.STARS or with_terms is None or without is None:
            continue
        if (miss := _bend(with_terms, fix.transform)) > 2 * _bend(without, fix.transform) + NOTABLE_BEND:
            evidence = f"its SIP terms bend it by {miss:.1f} px from the other frames' stars, which agree without them"
            mended[j], warnings[j] = (
                plain[j],
                contest(frames[j], "alignment", "", evidence, "--distortion sip").warnings,
            )
    return mended, warnings


def _plain(wcs: WCS) -> WCS:
    plain = wcs.deepcopy()
    plain.sip = None
    plain.wcs.ctype = [axis.removesuffix("-SIP") for axis in wcs.wcs.ctype]
    plain.wcs.set()
    return plain


def _bend(header: Transform, truth: Transform) -> float:
    """How far a header misses once it is shifted, turned and stretched at will: the root mean square, in pixels."""
    z = lattice(header.box, 7)
    miss = header.to_pixels(truth.to_sky(z)) - z
    design = np.column_stack([z.real, z.imag, np.ones(len(z))])
    return float(np.sqrt(np.mean(abs(miss - design @ np.linalg.lstsq(design, miss, rcond=None)[0]) ** 2)))
