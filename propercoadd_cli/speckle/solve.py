"""From the sums to R̂, P̂_R and the companions: with each frame as its own PSF, or with known PSFs."""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.model.options import Progress
from propercoadd_cli.model.speckle import Companion
from propercoadd_cli.speckle.edges import EDGE_DOUBT, true_ratios
from propercoadd_cli.speckle.fringes import Fit, Fringes, fitted_frequencies
from propercoadd_cli.speckle.search import Findings, find_companions, is_sound, judge, systematics
from propercoadd_cli.speckle.side import side_evidence
from propercoadd_cli.speckle.spectrum import Band, amplitude, find_band, frequencies, radii, round_profile
from propercoadd_cli.speckle.stream import Stream
from propercoadd_cli.speckle.sums import Sums

MAG_PER_LOG = 2.5 / np.log(10)
SIDE_SIGMAS = 3.0
FEWEST_FRAMES = 3  # whose scatter tells a companion from a speckle
FEWEST_FREQUENCIES = 60  # twice the terms of the envelope and one star
LEAST_COHERENCE = 0.5  # of the frames' fine detail that true PSFs must explain

MOST_STRETCH = 0.4  # noise, spiders and ordinary aberrations stay under this

STRETCHED = "The speckles are stretched: by a pair closer than lambda / D, or by dispersion, wind or vibration."
NO_STAR = "no star stands out from the noise. Check --region, and that these are not darks."
TOO_SMALL = "No companions were searched for: that takes more frames, larger ones or more light."


@dataclass(frozen=True)
class Solution:
    """Transforms are about the primary, in the stream's unit, and not yet divided by the noise of a frame."""

    band: Band
    image: np.ndarray  # R̂
    response: np.ndarray  # F_R P̂_R, for a star that gives one unit in a frame
    companions: tuple[Companion, ...] = ()
    contrast: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    warnings: tuple[str, ...] = ()


def solve_own(sums: Sums, stream: Stream, seeing: float, progress: Progress) -> Solution:
    """With P̂_j = M̂_j / F_j, both Ŝ and its noise spectrum are Σ |M̂_j|², and R̂ is the root of that."""
    own, band = sums.own, sums.band
    if not band.cutoff:
        raise CoaddError(NO_STAR)
    parts = np.array([stretch.own - band.noise(stretch.own) for stretch in sums.stretches])
    power, noise, fluxes = parts.sum(axis=0), band.noise(own), np.array(sums.fluxes)
    # The error of each frame's bias level adds to its squared flux, but not to the product of neighbours' fluxes.
    power[0, 0] = max(fluxes @ np.roll(fluxes, 1), np.abs(power).ravel()[1:].max())
    image = amplitude(power, noise, sums.frames) * band.inside
    if _too_little(sums, band):
        return Solution(band, image, image * np.sqrt(sums.frames) / image[0, 0], warnings=(TOO_SMALL,))

    profile = np.maximum(round_profile(power, band.shape), 1e-3 * noise)
    shares = np.array([stretch.frames / sums.frames for stretch in sums.stretches])
    fringes = Fringes(parts, np.broadcast_to(shares[:, None, None], parts.shape), profile + noise, band)
    fit, evidence = find_companions(fringes), np.zeros(0)
    if len(fit.stars):
        feigned = systematics(fringes, fit.keeping([]), *fit.stars.T[:2])
        response = np.sqrt(profile) / (profile + noise) * fringes.used
        evidence = side_evidence(stream, response, fit.stars[:, :2], feigned, progress)
        fit, evidence = _turn(fringes, fit, evidence)
    findings = judge(fringes, fit)
    ratios = true_ratios(sums.light, seeing, fit.stars) if len(fit.stars) else fit.stars[:, 2]
    companions = _companions(findings, ratios, evidence, squared=True)
    single = amplitude(_without_fringes(power, fit.stars, band.shape), noise, sums.frames) * band.inside
    warnings = (STRETCHED,) if fringes.stretch(fit) > MOST_STRETCH else ()
    return Solution(band, image, single * np.sqrt(sums.frames) / single[0, 0], companions, findings.contrast, warnings)


def solve_known(sums: Sums, shape: tuple[int, int], noisy: bool) -> Solution:
    """The paper's formulas. A `noisy` PSF is still a filter that leaves R white, but its noise is no response."""
    powers = np.array([stretch.power for stretch in sums.stretches], float)
    scores = np.array([stretch.score for stretch in sums.stretches], complex)
    band = find_band(powers, shape)
    if not band.cutoff:
        raise CoaddError("the reference star does not stand out from the noise." if noisy else "the PSFs are blank.")
    signals = np.array([power - band.noise(power) for power in powers]) * band.inside if noisy else powers
    root = np.sqrt(np.maximum(powers.sum(axis=0), 1e-20 * powers.max()))
    response = signals.sum(axis=0) / root * sums.frames / sums.response
    y, x = np.unravel_index(np.argmax(fft.irfft2(scores.sum(axis=0) / root * band.inside, shape)), shape)
    scores *= _moving(int(x), int(y), shape)
    warnings = _mismatch(sums, scores.sum(axis=0), signals.sum(axis=0), band)
    if _too_little(sums, band):
        return Solution(band, scores.sum(axis=0) / root, response, warnings=(*warnings, TOO_SMALL))

    fringes = Fringes(scores, signals, root, band)
    findings = judge(fringes, find_companions(fringes))
    image = scores.sum(axis=0) / root * _moving(findings.fit.envelope[-2], findings.fit.envelope[-1], shape)
    companions = _companions(findings, findings.fit.stars[:, 2], findings.snr, squared=False)
    return Solution(band, image, response, companions, findings.contrast, warnings)


def _too_little(sums: Sums, band: Band) -> bool:
    return sums.frames < FEWEST_FRAMES or int(fitted_frequencies(band).sum()) < FEWEST_FREQUENCIES


def _moving(x: float, y: float, shape: tuple[int, int]) -> np.ndarray:
    """The factor that brings (x, y) to the origin."""
    fy, fx = frequencies(shape)
    return np.exp(2j * np.pi * (fx * x + fy * y))


def _turn(fringes: Fringes, fit: Fit, evidence: np.ndarray) -> tuple[Fit, np.ndarray]:
    """Put each companion on its side. One with no clear side of its own keeps its place among the others."""
    signs = np.where(np.abs(evidence) >= SIDE_SIGMAS, np.sign(evidence), np.sign(evidence @ np.abs(evidence)) or 1)
    stars = fit.stars * np.column_stack([signs, signs, np.ones(len(signs))])
    turned = Fit(fit.envelope, stars, fit.misfit)
    if np.ptp(signs) and is_sound(fringes, refitted := fringes.fit(fit.envelope, stars)):
        turned = refitted
    return turned, np.maximum(evidence * signs, 0)


def _companions(findings: Findings, ratios: np.ndarray, evidence: np.ndarray, squared: bool) -> tuple[Companion, ...]:
    found = []
    for (dx, dy, fitted), errors, ratio, snr, side in zip(
        findings.fit.stars, findings.errors, ratios, findings.snr, evidence, strict=True
    ):
        log_error, log_ratio = errors[2] / fitted, abs(np.log(fitted))
        if squared and len(ratios) == 1:
            # Near r = 1 the fringes' contrast is 1 - ln²(r) / 2, and an error taken from its slope would be endless.
            log_error = np.sqrt(log_ratio**2 + 2 * log_ratio * log_error) - log_ratio
        found.append(
            Companion(
                dx=float(dx),
                dy=float(dy),
                position_error=float(np.sqrt(np.mean(errors[:2] ** 2))),
                dmag=float(MAG_PER_LOG * np.log(1 / ratio)),
                dmag_error=float(MAG_PER_LOG * np.hypot(log_error, EDGE_DOUBT * np.log(ratio / fitted))),
                snr=float(snr),
                side_snr=float(side),
                side_known=bool(side >= SIDE_SIGMAS),
            )
        )
    return tuple(sorted(found, key=lambda companion: companion.dmag))


def _without_fringes(power: np.ndarray, stars: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The power spectrum of a single star: measured on the crests, and from the ring's crests in the troughs."""
    trough = 0.2  # of the mean of |T̂|²; under it, dividing would mostly magnify noise
    sky = np.abs(sum(ratio * _moving(dx, dy, shape) for dx, dy, ratio in [(0, 0, 1), *stars])) ** 2
    sky /= 1 + np.sum(stars[:, 2] ** 2)
    ring = round_profile(power * sky, shape) / round_profile(sky**2, shape)
    trust = np.clip(sky / trough - 1, 0, 1)
    return trust * power / np.maximum(sky, trough) + (1 - trust) * ring


def _mismatch(sums: Sums, score: np.ndarray, signal: np.ndarray, band: Band) -> tuple[str, ...]:
    """True PSFs explain the frames' power: |Ŝ|² = Σ |Ĥ|² Σ |M̂|² but for noise."""
    own = sums.own
    fine = fitted_frequencies(band) & (np.abs(radii(band.shape) / band.cutoff - 0.5) < 0.2)
    seen = (own - band.noise(own))[fine] * signal[fine]
    if seen.size < FEWEST_FREQUENCIES or seen.mean() < 10 * seen.std() / np.sqrt(seen.size):
        return ()
    if (coherence := np.sum(np.abs(score[fine]) ** 2) / seen.sum()) >= LEAST_COHERENCE:
        return ()
    return (
        f"The PSFs explain only {coherence:.0%} of the frames' fine detail, so P_R and the companions are not to be "
        "trusted. Each PSF must belong to its frame, and move with the star.",
    )
