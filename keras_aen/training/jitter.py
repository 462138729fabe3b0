"""Small random shifts and zooms, for data that a head alone would learn by heart."""

import numpy as np
import tensorflow as tf

_SHIFT = 0.08  # Of the side.
_ZOOM = 0.12


def jittered(images: np.ndarray, channels_first: bool, random: np.random.Generator) -> np.ndarray:
    """Edges are stretched outward, so no new border appears."""
    x = np.moveaxis(images, 1, -1) if channels_first and images.ndim == 4 else images
    x = x.reshape(*x.shape[:3], -1).astype("float32")
    size = np.array(x.shape[2:0:-1])  # Width, then height.
    scale = np.exp(random.uniform(-_ZOOM, _ZOOM, (len(x), 2)))
    offset = (size - 1) / 2 * (1 - scale) + size * random.uniform(-_SHIFT, _SHIFT, (len(x), 2))
    transforms = np.zeros((len(x), 8), "float32")
    transforms[:, [0, 4]], transforms[:, [2, 5]] = scale, offset
    moved = tf.raw_ops.ImageProjectiveTransformV3(
        images=x,
        transforms=transforms,
        output_shape=x.shape[1:3],
        fill_value=0.0,
        interpolation="BILINEAR",
        fill_mode="NEAREST",
    ).numpy()
    return np.moveaxis(moved, -1, 1) if channels_first else moved
