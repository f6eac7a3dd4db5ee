"""How much ε a cell's filters need to stay short.

Where P̂ is negative, as for coma or a donut, ε can cancel it. If it does in all frames at once, the whitening filter is
singular there, and bright stars ring. Frames must be much alike for that, and then a larger ε costs next to no depth.
"""

import numpy as np

from propercoadd_cli.combine.fourier import stamp_transform
from propercoadd_cli.combine.stack import Stack
from propercoadd_cli.compiled.fft import next_side

_LEAST_LEFT = 0.4  # of the power of P̂ and ε apart, at any frequency; with less, real comatic stars ring


def safe_epsilon(stack: Stack, least: float) -> float:
    """`least`, doubled as often as needed. 0 stays 0."""
    shares, shape = stack.flux_scale**2 / np.sum(stack.flux_scale**2), (next_side(stack.psf.shape[1]),) * 2
    mean = stamp_transform(np.tensordot(shares, stack.psf, 1), shape).real
    if not least or 2 * mean.min() > -(1 - _LEAST_LEFT) * least:
        return least
    power = np.tensordot(shares, [abs(stamp_transform(psf, shape)) ** 2 for psf in stack.psf], 1)
    epsilon = least
    while (-2 * epsilon * mean > (1 - _LEAST_LEFT) * (power + epsilon**2)).any():
        epsilon *= 2
    return epsilon
