"""The values that a frame's numbers can have. Beyond them lies a slip, which would overflow or fill the memory."""

from typing import NamedTuple


class Range(NamedTuple):
    low: float
    high: float

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high

    def __str__(self) -> str:
        return f"from {self.low:g} to {self.high:g}"


# Pixels are float32, in any unit from counts to W / m2 / Hz, so what is in stored units can only be bounded loosely.
_STORED = 1e30

# By the names of Given.
RANGES = {
    "zeropoint": Range(-60, 90),  # W / m2 / Hz has -56
    "flux_scale": Range(1 / _STORED, _STORED),
    "sky": Range(-_STORED, _STORED),
    "variance": Range(1 / _STORED**2, _STORED**2),
    "gain": Range(1 / _STORED, _STORED),
    "saturation": Range(-1e38, 1e38),  # a huge one says that there is none
    "seeing": Range(0.1, 200),
    "exposure_time": Range(1e-6, 1e9),
    "start": Range(0, 100_000),  # the years 1858 to 2132
    "psf_oversampling": Range(0.01, 100),
}
