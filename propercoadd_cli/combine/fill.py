"""Fill each frame's gaps with what the other frames say belongs there, so that the coadd has one PSF throughout.

A gap first gets the mean of the other frames. That is right for smooth light and for noise, but gives stars the wrong
width. So the sky T is solved for, and the gap gets F_j P_j ⊗ T. At frequencies that no PSF passes, the mean stays.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from propercoadd_cli.combine.gaps import Gaps, Rejected, masks_of
from propercoadd_cli.combine.kernel import FilterTable, Kernel, add_transform, filter_table
from propercoadd_cli.combine.layer import Patch, no_pixels
from propercoadd_cli.combine.nearby import largest_nearby
from propercoadd_cli.combine.planes import PART, addresses, floats, plane
from propercoadd_cli.combine.prediction import Model, add_score_of_rest, predict_into
from propercoadd_cli.combine.transform import Plan, forward, forward_into, inverse, plan_for
from propercoadd_cli.deferred import ndimage
from propercoadd_cli.jit import compiled
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.scan import any_set

_RIDGE = 0.01  # frequencies at which the stack's PSF is below this are not solved for
_WIDE_GAP = 0.03  # of the zone; a smaller gap is refilled only if a source needs it
_NOTABLE = 0.12  # of the information or the weight; where less is missing, one round is right to 1%
_ROUNDS = 2  # each brings faint stars on the rim closer to P_R, and the noise there a little further from white
_SMALL_MISMATCH = 0.15  # in sharpness, between the real frames and all; one round then leaves under 1% in flux
_POLISH_ROUNDS = 12  # at most
_POLISH_REACH = 7  # pixels
_MOMENTUM = np.float32(0.5)  # makes the frequencies that only the missing frames saw well converge twice as fast
_SETTLED_SIGMA = np.float32(1.0)  # a fill has settled when the error that it leaves is below this,
_STRICT_SIGMA = np.float32(0.1)  # or this where a narrow gap crosses a source, whose pixels' errors add up,
_SETTLED_SHARE = np.float32(0.002)  # plus this share of its value
_NOTABLE_FOR_MEAN = 0.02  # where a narrow gap takes less, even the mean is right to 1%
_MEAN_ERROR = np.float32(0.3)  # of a star's light, where the mean stands in for a frame with another PSF
_SPEEDUP_REACH = 2  # pixels; gaps no wider than twice this converge without help
_FREQUENCY_STEP = 8  # a PSF's transform is smooth enough to be tried this sparsely
_LONGEST_STEP = 1.5  # times the right one, at any frequency; beyond 2 the steps would diverge


class FilledStack:
    """The patches of one cell with their gaps, and the `rejected` pixels, filled; and the sums over them.

    `zone` is the part of the padded box that matters: the cell and some way around it.
    """

    def __init__(self, patches: Sequence[Patch], zone: Box, rejected: Rejected) -> None:
        self.patches, self.zone = patches, zone
        self.shape, self._plan = patches[0].shape, plan_for(patches[0].shape)
        self.kernel = Kernel(patches[0].filter.response.shape)
        self.score, self._sky_score = np.zeros_like(self.kernel.signal), np.zeros_like(self.kernel.signal)
        self.gaps, self._rejected, self._is_revised = Gaps(patches, rejected), rejected, False
        self._filters = filter_table([patch.filter for patch in patches], self.score.shape)
        self._amplitudes = np.array([patch.amplitude for patch in patches], np.float32)
        self.filled = [
            patch.pixels if self.gaps.is_whole(index) else np.empty(self.shape, np.float32)
            for index, patch in enumerate(patches)
        ]
        self._planes = frames = self._addresses()
        _add_with_mean(frames, self._amplitudes, self.gaps.mean, self._filters, self._plan, self.score, self._sky_score)
        self.kernel.add(*(patch.filter for patch in patches))
        self._ridge = np.float32(_RIDGE**2 * self.kernel.exact_power[0, 0])
        self._sky_whitener = 1 / np.sqrt(self.kernel.exact_power + self._ridge)
        self.solve()

    @property
    def weights(self) -> list[np.ndarray]:
        return self.gaps.weights

    @property
    def model(self) -> Model:
        """What the stack's predictions are made from."""
        return self._filters, self._amplitudes, self._sky, self._rest, self._plan

    def solve(self) -> None:
        """Take the sky from the frames as they are filled now."""
        self._sky = self._sky_score * self._sky_whitener**2
        self._rest = forward(self.gaps.mean) * (self._ridge * self._sky_whitener**2)
        self._in_step: set[int] = set()  # the patches whose fills are the present sky's

    def revise(self, rejected: Rejected, predictions: Mapping[int, np.ndarray], spoilt: np.ndarray) -> None:
        """Fill anew for other `rejected` pixels. The `predictions` at hand serve, but not where they are `spoilt`."""
        was_whole = [self.gaps.is_whole(index) for index in range(len(self.patches))]
        del self.gaps  # or two sets of weights would be in memory at once
        before = self._rejected
        self.gaps, self._rejected, self._is_revised = Gaps(self.patches, rejected), rejected, True
        self._allowed = self._allowed_errors(_NOTABLE)
        indices = [index for index, was in enumerate(was_whole) if not (was and self.gaps.is_whole(index))]
        for index in indices:
            if self.filled[index] is self.patches[index].pixels:
                self.filled[index] = self.filled[index].copy()
        self._planes = self._addresses()
        self._fill(indices, predictions, spoilt, [before[index] for index in indices])
        self._in_step = set(range(len(self.patches)))

    def settle(self) -> None:
        """Step the sky toward the fit to the real pixels alone, refilling the gaps where that matters."""
        if self.gaps.are_none:
            return
        if not self._is_revised:  # gaps on light have only the mean so far, which is off by a share of that light
            self._allowed = self._allowed_errors(_NOTABLE_FOR_MEAN)
            light = self.gaps.mean * np.float32(max(patch.amplitude for patch in self.patches))
            self._unsettled = _MEAN_ERROR * self.gaps.missing * light > self._allowed + _SETTLED_SHARE * light
        zone = self.zone.slices
        wide = self._wide_gaps()
        if not wide and not self._stars_to_polish().any():
            return
        rest_score = np.zeros_like(self._sky)
        add_score_of_rest(self.model, rest_score)

        def step(speedup: np.ndarray) -> np.ndarray:
            misfit = (self._sky_score - rest_score - self.kernel.exact_power * self._sky) * self._sky_whitener
            self._in_step = set()
            return forward(inverse(misfit, self.shape) * speedup) * self._sky_whitener

        if wide:
            elsewhere = self._unsettled_beside(wide)
            speedup = self._speedup(wide)
            self._refill(wide)
            for _ in range(_ROUNDS if self.gaps.mismatch()[zone][::4, ::4].max() > _SMALL_MISMATCH else 1):
                self._sky += step(speedup)
                self._refill(wide)
            self._unsettled |= elsewhere

        # Further rounds are kept to sources, so that blank sky is spared the noise that they add.
        stars = self._stars_to_polish()
        if stars.any():
            near = largest_nearby(stars, _POLISH_REACH)
            frames = self._with_gaps_on(largest_nearby(stars, _SPEEDUP_REACH)[zone] > 0, 0)
            speedup = self._speedup(frames) * ndimage.uniform_filter(near, _POLISH_REACH)
            self._refill(frames)
            last = np.zeros_like(self._sky)
            for _ in range(_POLISH_ROUNDS):
                last = step(speedup) + _MOMENTUM * last
                self._sky += last
                self._refill(frames)
                if not (self._stars_to_polish() & stars).any():
                    break

    def _allowed_errors(self, notable: float) -> np.ndarray:
        """`notable` is the share that a gap must take to spoil the fill that it is about to get."""
        return np.where(self.gaps.narrow_on_sources(notable), _STRICT_SIGMA, _SETTLED_SIGMA)

    def _addresses(self) -> np.ndarray:
        """Rows for the patches' pixels, their weights and their filled pixels. They hold until `revise`."""
        kinds = [patch.pixels for patch in self.patches], self.weights, self.filled
        return np.array([addresses(planes, self.shape) for planes in kinds])

    def _fill(self, indices: list[int], known: Mapping[int, np.ndarray], spoilt: np.ndarray, before: Rejected) -> None:
        """The predictions that are `known` are used up; the others are made."""
        self._unsettled = np.zeros(self.shape, bool)
        was_out, predictions = masks_of(before, self.shape), np.zeros(len(indices), np.intp)
        predictions[[index in known for index in indices]] = addresses(
            [known[index] for index in indices if index in known], self.shape
        )
        frames = np.array([*self._planes[:, indices], addresses(was_out, self.shape, bool), predictions])
        shared = self.gaps.mean, self.gaps.missing, self._allowed, spoilt
        _fill_all(self.model, np.array(indices, np.intp), frames, shared, self._unsettled, self.score, self._sky_score)

    def _refill(self, indices: list[int]) -> None:
        stale = sorted(set(indices) - self._in_step)
        self._fill(stale, {}, no_pixels(self.shape), [None] * len(stale))
        self._in_step.update(indices)

    def _wide_gaps(self) -> list[int]:
        notable = self.gaps.lacking(_NOTABLE, self.zone.slices)
        least = _WIDE_GAP * notable.size
        return self._with_gaps_on(notable, least) if np.count_nonzero(notable) > least else []

    def _unsettled_beside(self, wide: list[int]) -> np.ndarray:
        """The unsettled pixels that rounds for the `wide` gaps do not see to: in slight gaps, or in other patches'."""
        places = np.flatnonzero(self._unsettled)
        is_left = self.gaps.missing.ravel()[places] <= _NOTABLE
        for index in set(range(len(self.patches))) - set(wide):
            if not self.gaps.is_whole(index):
                is_left |= self.weights[index].ravel()[places] < 1
        left = np.zeros(self.shape, bool)
        left.ravel()[places[is_left]] = True
        return left

    def _with_gaps_on(self, where: np.ndarray, least: float) -> list[int]:
        """The patches that miss more than `least` pixels of this part of the zone."""
        partial = [index for index in range(len(self.patches)) if not self.gaps.is_whole(index)]
        weights, counts = self._planes[1, partial], np.empty(len(partial), np.intp)
        _count_gaps(weights, self.shape, self.zone, where, counts)
        return [index for index, count in zip(partial, counts.tolist(), strict=True) if count > least]

    def _stars_to_polish(self) -> np.ndarray:
        """Unsettled pixels of the zone. No round can mend a star that is cut off, or saturated, in every frame."""
        stars = np.zeros(self.shape, bool)
        stars[self.zone.slices] = self._unsettled[self.zone.slices]
        if stars.any() and not self.gaps.has_data.all():
            stars &= largest_nearby(~self.gaps.has_data, _POLISH_REACH) == 0
        return stars

    def _speedup(self, refilled: list[int]) -> np.ndarray:
        """Refilled pixels agree with the sky as it stands and so hold it back. Make up for their share of the weight.

        Where the real frames are the sharp ones, their share is larger at high frequencies.
        """
        total = sum(patch.information for patch in self.patches)
        shares = np.array([patch.information / total for patch in self.patches], np.float32)
        peaks = shares.copy()
        _raise_to_largest_shares(self._filters[0], self._sky_whitener, peaks)
        typical = np.full(self.shape, np.delete(shares, refilled).sum())
        most = np.full(self.shape, np.delete(peaks, refilled).sum())
        weights = self._planes[1, refilled]
        _add_twice(weights, shares[refilled], typical.ravel(), peaks[refilled], most.ravel())
        real = largest_nearby(np.maximum(typical, most / _LONGEST_STEP), _SPEEDUP_REACH)
        return 1 / np.where(real > 1e-4, np.minimum(real, 1), np.float32(1))


@compiled
def _count_gaps(weights: np.ndarray, shape: tuple[int, int], zone: Box, where: np.ndarray, counts: np.ndarray) -> None:
    for k in range(len(weights)):
        own, count = plane(weights[k], shape, np.float32), np.int32(0)
        for y in range(where.shape[0]):
            line = own[zone.y0 + y, zone.x0 :]
            for x in range(where.shape[1] if any_set(where[y].view(np.uint8)) else 0):
                count += np.int32((line[x] < 1) & where[y, x])
        counts[k] = count


@compiled
def _raise_to_largest_shares(responses: np.ndarray, whitener: np.ndarray, shares: np.ndarray) -> None:
    """Of the stack's power, at any frequency."""
    for k in range(len(responses)):
        response = plane(responses[k], whitener.shape, np.complex64)
        for y in range(0, response.shape[0], _FREQUENCY_STEP):
            for x in range(0, response.shape[1], _FREQUENCY_STEP):
                shares[k] = max(shares[k], (response[y, x].real ** 2 + response[y, x].imag ** 2) * whitener[y, x] ** 2)


@compiled
def _add_twice(
    weights: np.ndarray, shares: np.ndarray, typical: np.ndarray, peaks: np.ndarray, most: np.ndarray
) -> None:
    for start in range(0, len(most), PART):
        size, first, second = min(PART, len(most) - start), typical[start:], most[start:]
        for k in range(len(weights)):
            own, share, peak = floats(weights[k], start, size), shares[k], peaks[k]
            for x in range(size):
                first[x] += share * own[x]
                second[x] += peak * own[x]


@compiled
def _add_with_mean(
    frames: np.ndarray,
    amplitudes: np.ndarray,
    mean: np.ndarray,
    filters: FilterTable,
    plan: Plan,
    score: np.ndarray,
    exact_score: np.ndarray,
) -> None:
    """Fill the frames that have gaps with the mean, and add all to the scores."""
    transform = np.empty(score.shape, np.complex64)
    for k in range(len(amplitudes)):
        pixels, own, filled = _planes_of(frames, k, mean.shape)
        if frames[2, k] != frames[0, k]:
            _fill_with_mean(pixels, own, amplitudes[k], mean, filled)
        forward_into(filled, plan, transform)
        add_transform(transform, filters, k, score, exact_score)


@compiled
def _fill_all(
    model: Model,
    indices: np.ndarray,
    frames: np.ndarray,
    shared: tuple[np.ndarray, ...],
    unsettled: np.ndarray,
    score: np.ndarray,
    exact_score: np.ndarray,
) -> None:
    """`frames` has two more rows: the pixels that were rejected before, and the predictions, or 0."""
    (filters, amplitudes, _, _, plan), shape = model, unsettled.shape
    spare, transform = np.empty(shape, np.float32), np.empty(score.shape, np.complex64)
    for k, index in enumerate(indices):
        (pixels, own, filled), was_out = _planes_of(frames, k, shape), plane(frames[3, k], shape, np.bool_)
        prediction = plane(frames[4, k], shape, np.float32) if frames[4, k] else spare
        if not frames[4, k]:
            predict_into(model, index, prediction)
        if _fill(pixels, own, was_out, amplitudes[index], shared, prediction, filled, unsettled):
            forward_into(prediction, plan, transform)
            add_transform(transform, filters, index, score, exact_score)


@compiled
def _planes_of(frames: np.ndarray, k: int, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return (
        plane(frames[0, k], shape, np.float32),
        plane(frames[1, k], shape, np.float32),
        plane(frames[2, k], shape, np.float32),
    )


@compiled
def _fill_with_mean(
    pixels: np.ndarray, own: np.ndarray, amplitude: np.float32, mean: np.ndarray, filled: np.ndarray
) -> None:
    for y in range(pixels.shape[0]):
        for x in range(pixels.shape[1]):
            filled[y, x] = own[y, x] * pixels[y, x] + (np.float32(1) - own[y, x]) * amplitude * mean[y, x]


@compiled
def _fill(
    pixels: np.ndarray,
    own: np.ndarray,
    was_out: np.ndarray,
    amplitude: np.float32,
    shared: tuple[np.ndarray, ...],
    prediction: np.ndarray,
    filled: np.ndarray,
    unsettled: np.ndarray,
) -> bool:
    """Leaves the change in `prediction`, and marks where the error that remains in the coadd is too large.

    That error is the fill's, times the missing share; and each round multiplies the fill's by that share again.
    """
    mean, missing, allowed, spoilt = shared
    changes, width = np.int32(0), np.int32(pixels.shape[1])
    for y in range(pixels.shape[0]):
        first, last = width, np.int32(0)  # of the row's gaps, now or before; elsewhere nothing changes
        for column in range(width):
            is_gap = (own[y, column] < 1) | was_out[y, column]
            first = min(first, np.int32(column) if is_gap else width)
            last = max(last, np.int32(column + 1) if is_gap else np.int32(0))
        for x in range(np.uintp(first), np.uintp(last)):
            gap, by_mean, expected = np.float32(1) - own[y, x], amplitude * mean[y, x], prediction[y, x]
            value = own[y, x] * pixels[y, x] + gap * (by_mean if spoilt[y, x] else expected)
            change = value - filled[y, x]
            error = _MEAN_ERROR * by_mean if spoilt[y, x] else missing[y, x] * abs(change)
            unsettled[y, x] |= gap * error * missing[y, x] > allowed[y, x] + _SETTLED_SHARE * abs(value)
            filled[y, x], prediction[y, x] = value, change
            changes |= np.int32(change != 0)
        for x in range(np.uintp(first)):
            prediction[y, x] = 0
        for x in range(np.uintp(max(first, last)), np.uintp(width)):
            prediction[y, x] = 0
    return bool(changes)
