"""A wide quadratic term has millions of weights, which task files keep in 8 bits."""

import numpy as np

EXACT_WIDTH = 1024  # Up to so many features, nothing is rounded: it would save little.


def in_bytes(axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Int8 steps, and a unit for each row, whose product is nearest to `axes`.

    The units are powers of two, so that the product gives the same steps and units again.
    """
    largest = np.abs(axes).max(axis=1, keepdims=True).astype("float64")
    units = np.exp2(np.ceil(np.log2(largest / 127 + 1e-30))).astype("float32")
    return np.rint(axes / units).astype("int8"), units
