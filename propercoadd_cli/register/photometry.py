"""The frames' flux scales as the stars that they share give them: flux[frame, star] = scale[frame] * flux[star]."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from propercoadd_cli.register.group import Group
from propercoadd_cli.register.network import Network, shared_sightings
from propercoadd_cli.register.view import STRONG

# Relative. No star counts for more than this allows, so that none rules a fit.
FLUX_FLOOR = 0.003
# Relative error added for a source that is saturated, cut or ill fitted, or so faint that it is found only when noise
# lifts it. Such sources decide only where there are no others.
POOR_ERROR = 1.0
# Where the stars were not found but looked up, any counts whose flux will hardly come out negative.
GUIDED_SNR = 2.5
# In standard deviations: where a sighting's weight has fallen to a half.
OUTLIER = 2.5
ROUNDS = 5
# Of a frame that adds no new ground. Fainter stars would add memory and no weight.
MAX_STARS = 100


class StarScale(NamedTuple):
    log_scale: float  # natural logarithm, up to a constant for each island that nothing pins
    error: float
    stars: int  # good ones; 0 where only poor ones were to be had
    island: int  # frames of one island are linked by chains of shared stars


def measure_scales(group: Group, pinned: Mapping[int, float]) -> dict[int, StarScale]:
    """For each frame that shares a star with another. The frames in `pinned` keep that log scale."""
    numbers = sorted(group.fixes)
    founders, catalogue_flux = set(group.catalogue.founders), group.catalogue.stars["flux"]
    columns = []
    for j in numbers:
        fix, stars = group.fixes[j], group.views[j].stars
        # By the catalogue's flux, which this frame's noise has no part in.
        chosen = np.argsort(-catalogue_flux[fix.ids], kind="stable")[: None if j in founders else MAX_STARS]
        rows = fix.rows[chosen]
        columns.append(
            (np.full(len(rows), j), fix.ids[chosen], stars.flux[rows], stars.flux_error[rows], stars.clean[rows])
        )
    frame, star, flux, error, clean = (np.concatenate(column) for column in zip(*columns, strict=True))
    sound = np.flatnonzero((flux > 0) & (error > 0) & np.isfinite(flux + error))
    network, shared, members = shared_sightings(frame[sound], star[sound])
    if not len(members):
        return {}
    flux, error, clean = (values[sound[shared]] for values in (flux, error, clean))
    islands = _islands(network)

    log_scale = np.log([max(group.fixes[j].flux_scale, 1e-300) for j in members])
    given = np.array([pinned.get(j, np.nan) for j in members])
    is_pinned = np.isfinite(given)
    for island in np.unique(islands[is_pinned]):
        log_scale[islands == island] += np.median((given - log_scale)[is_pinned & (islands == island)])
    log_scale[is_pinned] = given[is_pinned]
    stiffness = np.where(is_pinned, np.inf, 1e-6)[:, None]

    frame, star = network.frame, network.star
    least_snr = np.array([GUIDED_SNR if group.views[j].is_guided else STRONG for j in members])[frame]
    weight = 1 / ((error / flux) ** 2 + FLUX_FLOOR**2 + POOR_ERROR**2 * ~clean)
    log_flux = network.star_means(np.log(flux) - log_scale[frame], weight)
    for _ in range(ROUNDS):
        # Errors are taken relative to the expected flux, not the measured one, which would favour upward noise.
        expected = np.exp(log_scale[frame] + log_flux[star])
        residual = np.clip(flux / expected - 1, -0.9, 2.0)
        good = clean & (expected > least_snr * error)
        weight = _weights(network, residual, (error / expected) ** 2 + POOR_ERROR**2 * ~good)
        step = network.solve(residual, weight, np.ones((len(frame), 1)), stiffness)[:, 0]
        log_scale += step
        log_flux += network.star_means(residual - step[frame], weight)

    # A star tells of a frame's scale only as well as the other frames know it.
    others = np.maximum(np.bincount(star, weight)[star] - weight, 1e-12)
    errors = np.bincount(frame, weight * others / (weight + others)) ** -0.5
    counts = np.bincount(frame, good & (np.bincount(star, good)[star] > 1))
    return {
        int(j): StarScale(float(log_scale[k]), float(errors[k]), int(counts[k]), int(islands[k]))
        for k, j in enumerate(members)
    }


def _weights(network: Network, residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Inverse variances, lowered for the stack's own scatter, for stars that vary, and for single outliers."""
    star = network.star
    weight = 1 / (variance + FLUX_FLOOR**2)
    # Against the other sightings' mean, since a star's mean follows its best sighting.
    total = np.bincount(star, weight)[star]
    others = np.maximum(total - weight, 1e-12)
    miss = (residual - network.star_means(residual, weight)[star]) * total / others
    square, noise = miss**2, variance + 1 / others
    best = noise <= np.quantile(noise, 0.3)
    scatter = max(np.median(square[best]) / 0.455 - np.median(noise[best]), 0.0) + FLUX_FLOOR**2  # 0.455: of chi-square
    deviation = square / (noise + scatter)
    # Variables, and galaxies, whose fitted flux follows the seeing, stray in many frames: each of them a little.
    count = np.bincount(star)
    unrest = np.bincount(star, np.minimum(deviation, 100.0)) / count
    unrest = np.maximum(unrest / (1 + np.sqrt(2 / (count - 1))), 1.0)
    return 1 / (variance + scatter) / unrest[star] ** 2 / (1 + (deviation / OUTLIER**2) ** 2)


def _islands(network: Network) -> np.ndarray:
    """For each frame, the lowest number of any frame that it is linked to."""
    label = np.arange(network.frame[-1] + 1)
    while True:
        of_star = np.full(network.star.max() + 1, len(label))
        np.minimum.at(of_star, network.star, label[network.frame])
        before = label.copy()
        np.minimum.at(label, network.frame, of_star[network.star])
        label = label[label]
        if np.array_equal(label, before):
            return label
