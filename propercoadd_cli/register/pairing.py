"""Pair a frame's stars with the catalogue's, and tell a true match from chance and from hot pixels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from propercoadd_cli.model.nearest import nearest
from propercoadd_cli.register.catalogue import Catalogue
from propercoadd_cli.register.transform import Transform, affine_matrix
from propercoadd_cli.register.view import LEAST_STARS, View

# The brightest so many catalogue stars on a frame fix it as well as all would.
MAX_PAIRS = 300
# The probability of a match as good between unrelated fields, all trials counted, below which it is believed.
MAX_CHANCE = 1e-4
# Pixels: how far a header may be off for a plain search in shift to find the stars.
SEARCH_RADIUS = 40.0
# The catalogue's stars, and the pairs with a frame's, in that search: its cost grows as their square.
SEARCH_STARS, SEARCH_PAIRS = 80, 400
# Pixels. A source this close to its place in another frame's pixels has not moved: it may be the detector's.
STILL = 0.5
# Pixels. A hot pixel's centroid is the pixel's centre; one star in eight lies this close to it.
CENTRED = 0.2
# Of a match's sources: where more are centred, they are hot pixels.
MOSTLY_CENTRED = 0.6
# Where the catalogue was cut short, only a frame's stars above this quantile of its paired ones were sure of a partner.
OFFERED = 0.8
# A match with no shift is refuted if it leaves so many strong stars over for each that it pairs.
UNSHARED_PER_PAIR = 3

# Spurious sources may be the faintest or the brightest, so a match is judged at several depths and radii.
_CATALOGUE_DEPTHS = np.array([8, 32, MAX_PAIRS])
_FRAME_DEPTHS = np.array([8, 32, 256, 10**6])
_RADII = np.array([0.12, 0.25, 0.5, 1.0])  # of the view's reach


class Guess(NamedTuple):
    transform: Transform
    free: int  # how many stars it was made to fit: 0 for a header, 1 for a shift, 2 for a similarity


@dataclass(frozen=True)
class Pairs:
    rows: np.ndarray  # in the frame's list
    ranks: np.ndarray  # in `candidates`
    distance: np.ndarray  # pixels
    candidates: np.ndarray  # the ids of the catalogue's stars on the frame, brightest first
    density: float  # of the frame's sources around those, per pixel
    hot_rows: np.ndarray  # of the pairs set aside as hot pixels
    hot_ranks: np.ndarray

    @property
    def ids(self) -> np.ndarray:
        return self.candidates[self.ranks]


def pair_up(view: View, transform: Transform, catalogue: Catalogue) -> Pairs:
    ids, places = catalogue.within(transform, most=MAX_PAIRS)
    flat = transform.flatten(view.pixels)
    distance, rows = nearest(np.array([flat.real, flat.imag]), np.array([places.real, places.imag]), 3)
    ranks = np.flatnonzero(distance[:, 0] < view.reach)
    ranks = ranks[np.argsort(distance[ranks, 0], kind="stable")]
    ranks = ranks[np.unique(rows[ranks, 0], return_index=True)[1]]  # the nearer of two claims on one source
    is_hot = _hot_among_stars(view, rows[ranks, 0], catalogue.stars["pixel"][ids[ranks]])
    hot, ranks = ranks[is_hot], ranks[~is_hot]
    # In a cluster, chance pairs are likelier than the mean density says. Within the third neighbour lie two others.
    local = np.sum(2 / (np.pi * np.maximum(distance[:, 2], STILL) ** 2)) / max(len(ids), 1)
    density = max(float(local), len(flat) / (view.shape[0] * view.shape[1]))
    return Pairs(rows[ranks, 0].astype(np.int32), ranks, distance[ranks, 0], ids, density, rows[hot, 0], hot)


def _hot_among_stars(view: View, rows: np.ndarray, their_pixels: np.ndarray) -> np.ndarray:
    """Pairs that stay put on a pixel's centre, where those are too many for chance and true stars remain besides."""
    pixels = view.pixels[rows]
    still, off_centre = abs(pixels - their_pixels) < STILL, abs(pixels - np.round(pixels))
    hot = still & (off_centre < CENTRED) & ~view.resolved[rows]
    if hot.sum() < max(3, still.sum() / 3):
        return np.zeros(len(rows), bool)
    return hot & (np.sum(off_centre > CENTRED + 2 * np.sqrt(view.variance[rows])) >= 3)


def chance(view: View, pairs: Pairs, free: int) -> float:
    """An upper bound on the probability that some guess of this kind pairs unrelated stars as well."""
    sources = len(view.pixels)
    theirs = np.minimum(_CATALOGUE_DEPTHS, len(pairs.candidates))[:, None, None]
    ours = np.minimum(_FRAME_DEPTHS, sources)[:, None]
    radii = _RADII * view.reach
    bins = (
        np.searchsorted(_CATALOGUE_DEPTHS, pairs.ranks, "right"),
        np.searchsorted(_FRAME_DEPTHS, pairs.rows, "right"),
        np.searchsorted(radii, pairs.distance),
    )
    found = np.zeros((len(theirs), len(ours), len(radii)))
    np.add.at(found, bins, 1)
    surplus = found.cumsum(0).cumsum(1).cumsum(2) - free
    if surplus.max() < 1:
        return 1.0
    density = pairs.density * ours / sources
    expected = theirs * density * np.pi * radii**2
    # A shift is set by one pair within the search radius; a similarity by any two pairs, in either parity.
    guesses = (1.0, 1 + theirs * density * np.pi * SEARCH_RADIUS**2, (theirs * ours.astype(float)) ** 2)[free]
    tests = len(set(theirs.flat)) * len(set(ours.flat)) * len(radii)
    return float(np.min(poisson_tail(surplus.astype(int), expected) * guesses) * tests)


def poisson_tail(least: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """An upper bound on the probability of a count of `least` or more, which is close where that is small.

    The terms after the first fall at least as fast as a geometric series.
    """
    count = np.maximum(least, 0)
    log_factorial = np.append(0, np.log(np.arange(1, count.max() + 1)).cumsum())[count]
    first = np.exp(count * np.log(np.maximum(mean, 1e-300)) - mean - log_factorial)
    return np.minimum(np.divide(first, 1 - mean / (count + 1), out=np.ones_like(first), where=count > mean), 1)


def search_shift(view: View, transform: Transform, catalogue: Catalogue) -> Guess | None:
    """The transform moved by the offset that most pairs of bright stars share. Unmoved sources have no say."""
    ids, places = catalogue.within(transform, SEARCH_RADIUS, most=SEARCH_STARS)
    pixels = view.pixels
    offsets = places[:, None] - transform.flatten(pixels)
    ranks, rows = np.nonzero(abs(offsets) < SEARCH_RADIUS)
    moving = abs(catalogue.stars["pixel"][ids[ranks]] - pixels[rows]) > STILL
    offsets = offsets[ranks, rows][moving][np.argsort(rows[moving], kind="stable")[:SEARCH_PAIRS]]
    if len(offsets) < 2:
        return None
    agree = abs(offsets[:, None] - offsets) < view.reach
    shared = offsets[agree[agree.sum(axis=1).argmax()]]
    return Guess(transform.after(affine_matrix(complex(np.median(shared.real), np.median(shared.imag)))), 1)


class Stillness(NamedTuple):
    """What speaks against a match made of sources that lie on the same pixels in both frames."""

    doubtful: bool  # enough is left over that the true stars may match elsewhere
    refuted: bool  # it does not stand even if they do not
    centred: bool  # the sources lie on pixels' centres


def judge_stillness(view: View, pairs: Pairs, catalogue: Catalogue) -> Stillness:
    pixels, known = view.pixels[pairs.rows], catalogue.stars[pairs.candidates]
    if np.mean(abs(pixels - known["pixel"][pairs.ranks]) < STILL) < 0.5:
        return Stillness(False, False, False)
    theirs = known["strong"].copy()
    theirs[pairs.ranks] = theirs[pairs.hot_ranks] = False
    ours = view.strong
    ours[pairs.rows] = ours[pairs.hot_rows] = False
    if len(pairs.candidates) == MAX_PAIRS:  # fainter stars were never offered a partner
        ours[int(np.quantile(pairs.rows, OFFERED)) :] = False
    # A shallower frame misses the faintest stars; it cannot miss ones brighter than those it shares.
    missed = max(
        np.sum(theirs & (known["flux"] > 2 * known["flux"][pairs.ranks].min())),
        np.sum(ours & (view.stars.flux[: len(ours)] > 2 * view.stars.flux[pairs.rows].min())),
    )
    centred = bool(np.mean((abs(pixels - np.round(pixels)) < CENTRED) & ~view.resolved[pairs.rows]) > MOSTLY_CENTRED)
    unshared = min(ours.sum(), theirs.sum())
    refuted = bool((centred and missed >= LEAST_STARS) or unshared > UNSHARED_PER_PAIR * len(pairs.rows))
    return Stillness(refuted or centred or bool(unshared > LEAST_STARS), refuted, centred)
