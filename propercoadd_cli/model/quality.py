"""How a coadd did in the tests that its run made, and what to tell of that."""

from dataclasses import dataclass
from math import isnan, nan

LEAST_STARS = 4  # with fewer, one double or variable star would decide
MOST_MISFIT = 0.12  # stars 15% wider than P_R leave this much; good real stacks leave half of it
MOST_DISAGREEMENT = 0.05  # flat fields and scintillation give a few per cent
DEEPEST_TROUGH = -10.0  # noise reaches -6 in a billion pixels, and photons add to that beside stars


@dataclass(frozen=True)
class Quality:
    """NaN stands for not measured. Places are (x, y), counted from 1."""

    stars: int = 0  # bright ones that were tested
    misfit: float = nan  # what P_R leaves of a star in R beyond the noise, as a share of its S/N
    disagreement: float = nan  # the scatter of a star's flux between frames beyond the noise, as a share
    lowest: float = nan  # good pixel of R
    trough: float = nan  # the same, without the faint rings that the brightest stars may have
    trough_at: tuple[int, int] | None = None
    rejected_stars: int = 0  # times that rejection took a point source, or a star's change, out of a frame
    rejected_star_at: tuple[int, int] | None = None  # the strongest

    def faults(self) -> dict[str, str]:
        """A few words for each failed test, and its warning."""
        faults = {}
        if self.misfit > MOST_MISFIT:
            faults[f"stars misfit P_R by {self.misfit:.0%}"] = (
                f"The brightest sources of R differ from P_R by {self.misfit:.0%}. Unless they are galaxies or blends, "
                "the frames' PSFs or places are wrong, and so are PSF fluxes. Try --remeasure psf and --align stars."
            )
        if self.disagreement > MOST_DISAGREEMENT:
            faults[f"stars differ by {self.disagreement:.0%} between frames"] = (
                f"Bright stars' fluxes differ by {self.disagreement:.0%} between frames, which their errors do not "
                "count. Cloud, a poor flat, or wrong zero points or PSFs can do that. Try --remeasure psf,zeropoint."
            )
        if self.trough < DEEPEST_TROUGH:
            faults[f"a trough of {self.trough:.0f} sigma"] = (
                f"R falls to {self.trough:.0f} sigma{_at(self.trough_at)}, and light cannot be negative. Bad pixels or "
                "saturation that are not masked, undersampled stars, a wrong PSF or too high a sky can do that. "
                "Distrust sources near it."
            )
        return faults

    def warnings(self) -> list[str]:
        warnings = list(self.faults().values())
        if count := self.rejected_stars:
            warnings.append(
                "Rejection took a point source, or a star's change in brightness, out of a frame "
                f"{'once,' if count == 1 else f'{count} times, most plainly'}{_at(self.rejected_star_at)}. "
                "To study what moves or varies, use `subtract`; to keep its light in the coadd, give --no-reject."
            )
        return warnings

    def verdict(self) -> str:
        if faults := self.faults():
            return "doubtful: " + ", ".join(faults)
        if isnan(self.trough):
            return "not tested"
        troughs = f"lowest pixel {self.lowest:.1f} sigma" + ", beside a bright star" * (self.lowest < self.trough)
        if isnan(self.misfit):
            return f"too few bright stars to test; {troughs}"
        agreement = "" if isnan(self.disagreement) else f" and agree between frames to {self.disagreement:.1%}"
        return f"good: stars fit P_R to {self.misfit:.1%}{agreement}; {troughs}"


def _at(place: tuple[int, int] | None) -> str:
    return f" at x = {place[0]}, y = {place[1]}" if place else ""
