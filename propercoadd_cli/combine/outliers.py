"""The outliers in one frame's residual: single pixels, then streaks, then trails too faint for either."""

import numpy as np

from propercoadd_cli.combine.screen import OUTLIER_SIGMA
from propercoadd_cli.jit import compiled
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.scan import any_set, nth_smallest

_GROSS_SIGMA = 15.0  # a new outlier this strong has spoilt the other frames' predictions around it
_PSF_TOLERANCE = 0.25  # of the range of the predicted light nearby: real PSFs are not known better in every pixel
_FLUX_TOLERANCE = 0.1  # of that light itself: flat fields and colour terms
NEARBY = 2  # pixels
_FRINGE_SIGMA = 2.5  # enough to reject a pixel close to an outlier
_FRINGE_REACH = 3  # interpolation spreads an outlier this far
_ECHO = 0.6  # a residual below this share of another frame's nearby is taken for that one's echo
_STREAK_CLIP = np.float32(3.5)  # sigma a pixel, so that a compact cosmic ray does not count as a streak
STREAK_REACH = 2  # from a streak's edge, as 3 x 3 sums show it, to where its wings no longer matter;
LEADING = 0.15  # and one more in a frame with this share of the information
_BLOCK = 4  # pixels; faint trails show in squares of 2 x 2 such blocks
_TRIED_STEP = 3  # blocks between the squares that give the scatter
_SIGMA_PER_QUARTILE_RANGE = 0.7413


@compiled
def mark_all(
    evidence: tuple[np.ndarray, ...],
    streak_limit: np.float32,
    streak_reach: int,
    zone: Box,
    depth: np.ndarray,
    tested: np.ndarray,
    found: np.ndarray,
    objections: np.ndarray,
) -> int:
    """Once all frames are judged: mark the `tested` pixels to reject, add 1 to their `objections`, and count them."""
    excess, loud, prediction, was_out, strongest = evidence
    rows, columns = found.shape
    for y in range(rows):  # earlier verdicts stand in the outer margin, where the prediction wraps around
        line = found[y]
        for x in range(columns):
            line[x] = was_out[y, x]
        line = line[zone.x0 : zone.x1]
        for x in range(len(line) if zone.y0 <= y < zone.y1 else 0):
            line[x] = False
    _grow_seeds(excess, loud, prediction, was_out, strongest, zone, found)
    _mark_trails(excess, prediction, strongest, zone, found)
    _mark_streaks(excess, prediction, strongest, streak_limit, streak_reach, zone, found)
    count = np.int32(0)
    for y in range(rows):
        if any_set(found[y].view(np.uint8)):
            for x in range(columns):
                found[y, x] &= (depth[y, x] > 0) & tested[y, x]
                objections[y, x] += np.uint8(found[y, x])
                count += np.int32(found[y, x])
    return int(count)


@compiled
def judge(
    frame: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    slack: np.ndarray,
    amplitude: np.float32,
    own_part: np.float32,
    photon_noise: np.float32,
    zone: Box,
    excess: np.ndarray,
    loud: np.ndarray,
    strongest: np.ndarray,
) -> float:
    """Find the `excess`, note its `loud` rows, raise `strongest` around its new outliers, and return the largest.

    A residual's noise is less where the pixel helped to make its prediction, and more where it did not.
    """
    (pixels, depth, was_out, prediction), largest = frame, 0.0
    for y in range(pixels.shape[0]):
        for x in range(pixels.shape[1]):
            scale = own_part if was_out[y, x] else np.float32(1) / own_part
            difference, excused = pixels[y, x] - prediction[y, x], amplitude * slack[y, x]
            excess[y, x] = (difference - min(max(difference, -excused), excused)) * scale * np.sqrt(depth[y, x])
        if zone.y0 <= y < zone.y1 and _any_above(excess[y, zone.x0 : zone.x1], np.float32(OUTLIER_SIGMA)):
            loud[y] = True
            largest = max(largest, _find_seeds(excess, prediction, was_out, photon_noise, y, zone, strongest))
    return largest


@compiled
def _tolerance(prediction: np.ndarray, y: int, x: int) -> float:
    """How far the prediction may be off at a pixel. Up to one sigma of it is noise, and excuses nothing."""
    low = high = prediction[y, x]
    for i in range(y - NEARBY, y + NEARBY + 1):
        for j in range(x - NEARBY, x + NEARBY + 1):
            low, high = min(low, prediction[i, j]), max(high, prediction[i, j])
    return _PSF_TOLERANCE * max(high - low - 2, 0) + _FLUX_TOLERANCE * max(high - 1, 0)


@compiled
def _any_above(line: np.ndarray, limit: np.float32) -> bool:
    """Quick, as it has no branch; most rows need no closer look."""
    count = np.int32(0)
    for x in range(len(line)):
        count = np.int32(count + np.int32(abs(line[x]) > limit))
    return bool(count)


@compiled
def _find_seeds(
    excess: np.ndarray,
    prediction: np.ndarray,
    was_out: np.ndarray,
    photon_noise: np.float32,
    y: int,
    zone: Box,
    strongest: np.ndarray,
) -> float:
    """Zero the large residuals of a row that the light nearby explains. Those that are left are outliers."""
    largest = 0.0
    for x in range(zone.x0, zone.x1):
        size = abs(excess[y, x])
        if size <= OUTLIER_SIGMA:
            continue
        noise = np.sqrt(1 + photon_noise * max(prediction[y, x], 0))
        if size <= OUTLIER_SIGMA * noise + _tolerance(prediction, y, x):
            excess[y, x] = 0
        elif not was_out[y, x]:
            largest = max(largest, size)
            for i in range(y - _FRINGE_REACH, y + _FRINGE_REACH + 1):
                for j in range(x - _FRINGE_REACH, x + _FRINGE_REACH + 1):
                    strongest[i, j] = max(strongest[i, j], size)
    return largest


@compiled
def _grow_seeds(
    excess: np.ndarray,
    loud: np.ndarray,
    prediction: np.ndarray,
    was_out: np.ndarray,
    strongest: np.ndarray,
    zone: Box,
    found: np.ndarray,
) -> None:
    """Reject each outlier, the pixels that touch it, and those further out that are off too."""
    for y in range(zone.y0, zone.y1):
        for x in range(zone.x0, zone.x1 if loud[y] else 0):
            size = abs(excess[y, x])
            if size <= OUTLIER_SIGMA or (size < _ECHO * strongest[y, x] and not was_out[y, x]):
                continue
            for i in range(y - _FRINGE_REACH, y + _FRINGE_REACH + 1):
                for j in range(x - _FRINGE_REACH, x + _FRINGE_REACH + 1):
                    fringe = abs(excess[i, j]) > _FRINGE_SIGMA + _PSF_TOLERANCE * abs(prediction[i, j])
                    found[i, j] |= fringe or abs(i - y) + abs(j - x) <= 1


@compiled
def _mark_streaks(
    excess: np.ndarray,
    prediction: np.ndarray,
    strongest: np.ndarray,
    limit: np.float32,
    reach: int,
    zone: Box,
    found: np.ndarray,
) -> None:
    """Reject around the pixels whose 3 x 3 sum stands out."""
    width = excess.shape[1]
    columns, sums = np.empty(width, np.float32), np.empty(width - 2, np.float32)
    for y in range(zone.y0, zone.y1):
        above, middle, below = excess[y - 1], excess[y], excess[y + 1]
        for x in range(width):
            columns[x] = (
                min(max(above[x], -_STREAK_CLIP), _STREAK_CLIP)
                + min(max(middle[x], -_STREAK_CLIP), _STREAK_CLIP)
                + min(max(below[x], -_STREAK_CLIP), _STREAK_CLIP)
            )
        for x in range(width - 2):
            sums[x] = columns[x] + columns[x + 1] + columns[x + 2]
        if not _any_above(sums[zone.x0 - 1 : zone.x1 - 1], limit):
            continue
        for x in range(zone.x0, zone.x1):
            size = abs(sums[x - 1])
            if size > limit and strongest[y, x] < _GROSS_SIGMA and size > limit + 9 * _tolerance(prediction, y, x):
                for i in range(y - reach, y + reach + 1):
                    for j in range(x - reach, x + reach + 1):
                        found[i, j] |= abs(i - y) + abs(j - x) < 2 * reach


@compiled
def _mark_trails(
    excess: np.ndarray, prediction: np.ndarray, strongest: np.ndarray, zone: Box, found: np.ndarray
) -> None:
    """Real skies are not perfectly flat nor real noise white, so the level and scatter are taken from the squares."""
    rows, columns = (zone.y1 - zone.y0) // _BLOCK, (zone.x1 - zone.x0) // _BLOCK
    sums = np.empty((rows, columns), np.float32)
    _sum_blocks(excess, found, strongest, zone, sums)
    tried, count = np.empty(sums.size), 0
    for row in range(0, rows - 1, _TRIED_STEP):
        for column in range(0, columns - 1, _TRIED_STEP):
            tried[count] = sums[row, column] + sums[row + 1, column] + sums[row, column + 1] + sums[row + 1, column + 1]
            count += tried[count] != 0
    if count:
        tried = tried[:count]
        spread = nth_smallest(tried, 3 * count // 4) - nth_smallest(tried, count // 4)
        scatter = max(2 * _BLOCK, _SIGMA_PER_QUARTILE_RANGE * spread)
        _mark_squares(sums, prediction, nth_smallest(tried, count // 2), OUTLIER_SIGMA * scatter, zone, found)


@compiled
def _sum_blocks(excess: np.ndarray, found: np.ndarray, strongest: np.ndarray, zone: Box, sums: np.ndarray) -> None:
    """Sum the residuals that no outlier accounts for."""
    width = sums.shape[1] * _BLOCK
    columns = np.empty(width, np.float32)
    for row in range(sums.shape[0]):
        for x in range(width):
            columns[x] = 0
        for y in range(zone.y0 + row * _BLOCK, zone.y0 + (row + 1) * _BLOCK):
            line, out, near = excess[y, zone.x0 :], found[y, zone.x0 :], strongest[y, zone.x0 :]
            for x in range(width):
                columns[x] += line[x] * np.float32((not out[x]) & (near[x] == 0))
        for column in range(sums.shape[1]):
            total = np.float32(0)
            for step in range(_BLOCK):
                total += columns[column * _BLOCK + step]
            sums[row, column] = total


@compiled
def _mark_squares(
    sums: np.ndarray, prediction: np.ndarray, level: float, limit: float, zone: Box, found: np.ndarray
) -> None:
    rows, columns = sums.shape
    totals = np.empty(columns - 1, np.float32)
    for row in range(rows - 1):
        below, above, is_any = sums[row], sums[row + 1], False
        for column in range(columns - 1):
            totals[column] = below[column] + below[column + 1] + above[column] + above[column + 1]
            is_any |= abs(totals[column] - level) > limit
        for column in range(columns - 1 if is_any else 0):
            total = totals[column]
            if total == 0 or abs(total - level) <= limit:
                continue
            nearby, left, right = 0.0, max(column - 1, 0) * _BLOCK, min(column + 3, columns) * _BLOCK
            for y in range(zone.y0 + max(row - 1, 0) * _BLOCK, zone.y0 + min(row + 3, rows) * _BLOCK):
                for light in prediction[y, zone.x0 + left : zone.x0 + right]:
                    nearby += light
            if abs(total - level) > limit + _PSF_TOLERANCE * max(nearby, 0.0):
                for y in range(zone.y0 + row * _BLOCK, zone.y0 + (row + 2) * _BLOCK):
                    for x in range(zone.x0 + column * _BLOCK, zone.x0 + (column + 2) * _BLOCK):
                        found[y, x] = True
