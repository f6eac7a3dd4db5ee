"""Passes between peaks, against labelling the map at every level."""

import numpy as np
from scipy import ndimage

from propercoadd_cli.compiled.saddles import saddles


def test_a_pass_is_the_highest_level_that_joins_a_pixel_to_a_higher_one():
    image, floor = np.random.default_rng(1).normal(size=(12, 17)), 0.1
    true = np.full(image.shape, floor)
    for level in np.sort(image[image > floor]):
        labels, count = ndimage.label(image >= level, np.ones((3, 3)))
        summits = ndimage.maximum(image, labels, np.arange(count + 1))
        true[(labels > 0) & (image < summits[labels])] = level
    order, passes = saddles(image, floor)
    np.testing.assert_array_equal(image.ravel()[order], np.sort(image[image > floor])[::-1])
    np.testing.assert_array_equal(passes, true.ravel()[order])
    assert (passes == floor).sum() > 1
