"""Mirror images, and random shifts and zooms."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

_SHIFT = 0.08  # Of the side.
_ZOOM = 0.12


class Warp(NamedTuple):
    """Each new pixel `(x, y)` shows the old one at `scale * (x, y) + offset`. A row an image."""

    scale: np.ndarray
    offset: np.ndarray

    @classmethod
    def about_centre(cls, images: np.ndarray, scale: np.ndarray, shift: np.ndarray) -> "Warp":
        """`shift` is a share of the side. A negative scale mirrors."""
        size = np.array(images.shape[2:0:-1])
        return cls(scale, (size - 1) / 2 * (1 - scale) + size * shift)

    def apply(self, images: np.ndarray, fill: float | None = None) -> np.ndarray:
        """With no `fill`, edges are stretched outward, so no new border appears."""
        transforms = np.zeros((len(images), 8), "float32")
        transforms[:, [0, 4]], transforms[:, [2, 5]] = self.scale, self.offset
        return tf.raw_ops.ImageProjectiveTransformV3(
            images=images,
            transforms=transforms,
            output_shape=images.shape[1:3],
            fill_value=fill or 0.0,
            interpolation="BILINEAR",
            fill_mode="NEAREST" if fill is None else "CONSTANT",
        ).numpy()


def mirrored(images: np.ndarray, channels_first: bool) -> np.ndarray:
    return np.flip(images, -1 if channels_first else 2)


def jittered(images: np.ndarray, channels_first: bool, random: np.random.Generator) -> np.ndarray:
    x = np.moveaxis(images, 1, -1) if channels_first and images.ndim == 4 else images
    x = x.reshape(*x.shape[:3], -1).astype("float32")
    scale = np.exp(random.uniform(-_ZOOM, _ZOOM, (len(x), 2)))
    moved = Warp.about_centre(x, scale, random.uniform(-_SHIFT, _SHIFT, (len(x), 2))).apply(x)
    return np.moveaxis(moved, -1, 1) if channels_first else moved
