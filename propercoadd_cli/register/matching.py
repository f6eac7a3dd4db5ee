"""Place one frame against the catalogue, from guesses at its transform."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from propercoadd_cli.deferred import spatial
from propercoadd_cli.model.box import Box
from propercoadd_cli.register.catalogue import Catalogue
from propercoadd_cli.register.correction import ANY_MODEL, Correction, correct
from propercoadd_cli.register.pairing import (
    MAX_CHANCE,
    STILL,
    Guess,
    Pairs,
    chance,
    judge_stillness,
    pair_up,
    search_shift,
)
from propercoadd_cli.register.transform import Transform, fit_affine, lattice, moved
from propercoadd_cli.register.triangles import guess_similarities
from propercoadd_cli.register.view import LEAST_STARS, WRONG_HEADER, Evidence, Fix, View

# Rounds of pairing and fitting: each carries a match from where it holds to further out in a distorted field.
MAX_ROUNDS = 12
# A wrong rotation or scale still matches the stars around one point. A match that spans less than the first share of
# the overlap is doubted, and one under the second is refused, if it has stars enough for that to mean something.
FULL_SPREAD, LEAST_SPREAD, STARS_FOR_SPREAD = 0.6, 0.2, 10
# Of the reach: stars that scatter more were paired by luck as much as by the fit.
LOOSE_FIT = 0.15
# Of the reach: pairs this close on average leave none to be found by a better transform.
NEAR_ENOUGH = 0.2


class Match(NamedTuple):
    pairs: Pairs
    fit: Correction
    is_centred: bool  # its sources lie on the centres of the same pixels in both frames


def guesses_near(view: View, transform: Transform, catalogue: Catalogue) -> Iterator[Guess]:
    yield Guess(transform, 0)
    if shifted := search_shift(view, transform, catalogue):
        yield shifted


def guesses_blind(view: View, other: View, other_transform: Transform) -> Iterator[Guess]:
    """From the pattern of the stars alone, against those of a placed frame."""
    ours, theirs = view.pixels, other.pixels
    if min(len(ours), len(theirs)) < 3:
        return
    distance, partner = spatial.cKDTree(np.column_stack([theirs.real, theirs.imag])).query(
        np.column_stack([ours.real, ours.imag]), distance_upper_bound=STILL
    )
    still = np.isfinite(distance)
    ours, theirs = ours[~still], np.delete(theirs, partner[still])
    # A header that points wrongly still knows the camera's distortion.
    own = Transform(Box.of(view.shape), other_transform.matrix, view.header.bend if view.header else None)
    if view.header is None and view.shape == other.shape and other.header is not None:
        own = Transform(own.box, own.matrix, other.header.bend)
    for similarity in guess_similarities(own.flatten(ours), other_transform.flatten(theirs), view.reach / 2):
        yield Guess(own.after(similarity), 2)
    if still.sum() >= 3:
        yield Guess(Transform(own.box, other_transform.matrix, other_transform.bend), 0)


def lock_on(
    view: View, guesses: Iterable[Guess], catalogue: Catalogue, second_opinions: Iterable[Guess] = ()
) -> Match | None:
    """The first guess that the stars bear out, followed to its best fit.

    A match in only part of the frame, or with no shift at all, stands only if no other guess does better. That is
    when the `second_opinions` are heard.
    """
    if not len(view.stars):
        return None
    doubtful: list[tuple[bool, int, Match]] = []
    has_doubt = False
    for round_ in (guesses, second_opinions):
        for transform, free in round_:
            pairs = pair_up(view, transform, catalogue)
            if chance(view, pairs, free) > MAX_CHANCE:
                continue
            pairs, fit = _follow(view, transform, pairs, catalogue)
            stillness, spread = judge_stillness(view, pairs, catalogue), _spread(view, pairs, fit, catalogue)
            match, is_loose = Match(pairs, fit, stillness.centred), fit.scatter > LOOSE_FIT * view.reach
            if not (stillness.doubtful or spread < FULL_SPREAD or is_loose):
                return match
            has_doubt = True
            is_patchy = spread < (FULL_SPREAD if is_loose else LEAST_SPREAD) and fit.kept.sum() >= STARS_FOR_SPREAD
            if not (stillness.refuted or is_patchy):
                doubtful.append((not (stillness.doubtful or is_loose), int(fit.kept.sum()), match))
        if not has_doubt:
            break
    return max(doubtful, key=lambda entry: entry[:2])[2] if doubtful else None


def fix_on_stars(view: View, match: Match, catalogue: Catalogue, anchor: Transform, *, from_header: bool) -> Fix | None:
    """Fit once more from the plainest start, so that a right header or a pure shift comes out exact.

    None where the match is too thin to stand without a header, or may be of hot pixels and goes against one.
    """
    pairs, fit, is_centred = match
    header = view.header if from_header else None
    if header is not None and (fit.transform is header or header.distance_from(fit.transform) < WRONG_HEADER):
        start = header
    else:
        start = _nearest_whole_transform(view, fit.transform, anchor)
    if fit.start is not start:
        fit = _fit(view, start, pairs, catalogue)
    may_be_hot = is_centred and (start is not header or fit.terms > 0)
    if (may_be_hot and header is not None) or (start is not header and fit.kept.sum() < LEAST_STARS):
        return None
    rows, ids = pairs.rows[fit.kept], pairs.ids[fit.kept]
    ratio = view.stars.flux[rows] / catalogue.stars["flux"][ids]
    clean = view.stars.clean[rows] & catalogue.stars["strong"][ids]
    flux_scale = float(np.median(ratio[clean] if clean.any() else ratio))
    return Fix(
        Evidence.STARS, fit.transform, start, fit.terms, fit.scatter, len(rows), rows, ids, flux_scale, may_be_hot
    )


def _follow(view: View, transform: Transform, pairs: Pairs, catalogue: Catalogue) -> tuple[Pairs, Correction]:
    """Fit and pair in turn while that finds more stars: with a similarity first, which is safe to carry far."""
    if pairs.distance.mean() > NEAR_ENOUGH * view.reach:
        for _ in range(MAX_ROUNDS):
            more = pair_up(view, _fit(view, transform, pairs, catalogue, (2, 2)).transform, catalogue)
            pairs, before = more if len(more.rows) else pairs, len(pairs.rows)
            if len(more.rows) == before or pairs.distance.mean() < NEAR_ENOUGH * view.reach:
                break
    fit = _fit(view, transform, pairs, catalogue)
    for _ in range(MAX_ROUNDS):
        if fit.terms <= 1 or pairs.distance[fit.kept].max() < view.reach / 2:
            break
        more = pair_up(view, fit.transform, catalogue)
        if len(more.rows) <= len(pairs.rows):
            break
        pairs, fit = more, _fit(view, transform, more, catalogue)
    return pairs, fit


def _spread(view: View, pairs: Pairs, fit: Correction, catalogue: Catalogue) -> float:
    """The area that the matched stars span, as a share of that in which both the frame and the catalogue have stars."""
    if fit.kept.sum() > 0.7 * min(len(pairs.candidates), len(view.stars)):
        return 1.0
    ours = view.pixels[catalogue.coverage(fit.transform, fit.transform.to_sky(view.pixels)) > 0]
    theirs = fit.transform.sky_to_flat(catalogue.stars["sky"][pairs.candidates])

    def area(z: np.ndarray) -> float:
        z = z - z.mean() if len(z) else z
        return float(np.sqrt(max(np.vdot(z, z).real ** 2 - abs(z @ z) ** 2, 0.0))) / max(len(z) - 1, 1)

    return area(view.pixels[pairs.rows[fit.kept]]) / max(min(area(ours), area(theirs)), 1.0)


def _fit(
    view: View, transform: Transform, pairs: Pairs, catalogue: Catalogue, terms: tuple[int, int] = ANY_MODEL
) -> Correction:
    known = catalogue.stars[pairs.ids]
    variance = view.variance[pairs.rows] + known["variance"] / transform.scale**2
    return correct(transform, view.pixels[pairs.rows], known["sky"], variance, terms)


def _nearest_whole_transform(view: View, transform: Transform, anchor: Transform) -> Transform:
    """The anchor's transform after the quarter turns, mirroring and whole-pixel shift nearest to `transform`."""
    z = lattice(transform.box, 5)
    on_anchor = anchor.sky_to_flat(transform.to_sky(z))
    (a, b), (c, d) = fit_affine(z, on_anchor)[:2, :2]
    whole = np.eye(3)
    whole[:2, :2] = np.sign([[a, 0], [0, d]] if abs(a * d) > abs(b * c) else [[0, b], [c, 0]])
    shift = np.round(np.mean(on_anchor - moved(whole, z)))
    whole[:2, 2] = shift.real, shift.imag
    bend = view.header.bend if view.header is not None else anchor.bend if anchor.box == transform.box else None
    return Transform(transform.box, anchor.matrix @ whole, bend)
