"""Images with an object at a known place."""

import numpy as np

COLOURS = np.array(["red", "green", "blue"])


def squares(count=60, seed=0, size=(24, 24), side=8):
    """A coloured square on grey noise, its colour's name, and a mask of where it is."""
    random, y = np.random.default_rng(seed), np.arange(count) % 3
    x, masks = random.integers(60, 140, (count, *size, 3), "uint8"), np.zeros((count, *size), bool)
    for image, mask, colour in zip(x, masks, y, strict=True):
        top, left = (random.integers(length - side + 1) for length in size)
        mask[top : top + side, left : left + side] = True
        image[mask] = 30 + 200 * np.eye(3)[colour]
    return x, COLOURS[y], masks


def share_of_peaks_on(masks, maps):
    assert maps.shape == masks.shape
    peaks = maps.reshape(len(maps), -1).argmax(axis=1)
    return masks.reshape(len(maps), -1)[np.arange(len(maps)), peaks].mean()
