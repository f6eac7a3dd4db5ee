"""The passes over a whole float32 frame that look for stars. The outermost pixels are never found."""

import numpy as np

from propercoadd_cli.compiled import _loops


def find_spikes(image: np.ndarray, threshold: float, share: float, allowance: float) -> tuple[np.ndarray, ...]:
    """Rows and columns of pixels v > threshold whose two neighbours along an axis sum to < share * v - allowance."""
    return np.divmod(_loops.find_spikes(image, threshold, share, allowance), image.shape[1])


def smooth_frame(image: np.ndarray, kernel: np.ndarray, step: int) -> np.ndarray:
    """Every `step`-th pixel after convolving both axes with a symmetric kernel. NaN and the outside count as 0."""
    if len(kernel) % 2 == 0 or step < 1:
        raise ValueError(f"a kernel of {len(kernel)} values and a step of {step}")
    smooth = np.empty([-(-side // step) for side in image.shape], np.float32)
    _loops.smooth_frame(image, np.ascontiguousarray(kernel, np.float32), step, smooth)
    return smooth


def find_maxima(image: np.ndarray, threshold: float) -> tuple[np.ndarray, ...]:
    """Rows and columns of the pixels over `threshold` that top their eight neighbours. Of equals the first counts."""
    return np.divmod(_loops.find_maxima(image, threshold), image.shape[1])
