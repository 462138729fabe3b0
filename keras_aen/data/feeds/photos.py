"""Bringing images of any size to the one size that a task reads them at."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.graph.inputs import first_resizer
from keras_aen.data.upright import Upright, strips

LONGEST_SIDE = 512  # For a backbone that takes any size and does not resize.
_KEPT_BYTES = 2**28
_LUMA = (0.299, 0.587, 0.114)
_MOST_SIZES = 32
_MOST_PIXELS_AT_ONCE = 2**21  # Resizing holds two copies of them as floats.

Shape = tuple[int, ...]

# Tracing takes longer than classifying a photo does, so a backbone's fitters of one size share it.
_traces: weakref.WeakKeyDictionary[Backbone, dict[Shape, Any]] = weakref.WeakKeyDictionary()


class PhotoFitter:
    """Resizes one channels-last image as the backbone would, and lays it out as its input.

    Args:
        shape: Of the task's samples, if it has learned. It settles what the backbone leaves open.
        examples: Gives images whose median size settles that otherwise.
    """

    def __init__(
        self, backbone: Backbone, shape: Shape | None, examples: Callable[[], Iterable[np.ndarray]]
    ) -> None:
        spec = backbone.inputs.image
        if spec is None:
            shapes = [spec.shape for spec in backbone.inputs.specs]
            raise ValueError(
                "Image files, and samples of different sizes, need a backbone whose only input is "
                f"an image. Pass arrays of one shape instead. Received: inputs of shapes {shapes}"
            )
        self.channels_first = spec.channels_first
        sides = slice(1, 3) if self.channels_first else slice(0, 2)
        self._channels = spec.shape[0 if self.channels_first else 2]
        self._resizer = None
        self.size: Any = spec.shape[sides]  # Height and width; open sides are settled below.
        if None in self.size:
            self._resizer = None if self.channels_first else first_resizer(backbone.graph)
            if self._resizer:
                self.size = (self._resizer.height, self._resizer.width)
            else:
                free = shape[sides] if shape else _median_size(examples())
                self.size = tuple(a or b for a, b in zip(self.size, free, strict=True))
        signature = [tf.TensorSpec((None, None, None), tf.float32)]
        if len(by_size := _traces.setdefault(backbone, {})) > _MOST_SIZES:
            by_size.clear()
        traced = tf.function(self.fit, input_signature=signature, autograph=False)
        self._traced = by_size.setdefault(tuple(self.size), traced)

    def __call__(self, image: np.ndarray | Upright) -> np.ndarray:
        if isinstance(image, np.ndarray):
            image = image[..., None] if image.ndim == 2 else image
            if image.ndim != 3 or image.shape[-1] not in (1, 3) or not image.size:
                raise ValueError(f"Expected a grey or RGB image. Received: shape={image.shape}")
        is_large = image.shape[0] * image.shape[1] > _MOST_PIXELS_AT_ONCE
        array = self._shrunk(image) if is_large else image[:]
        return self._traced(np.broadcast_to(array, (*array.shape[:2], 3)).astype("f4")).numpy()

    def _shrunk(self, image: np.ndarray | Upright) -> np.ndarray:
        """Resizes the width and then the height, which gives the same as both at once."""
        height, width = self.size
        if any(getattr(self._resizer, f"{way}_to_aspect_ratio", False) for way in ("crop", "pad")):
            # The resizer needs the image's proportions, so it gets a copy that keeps them.
            scale = np.sqrt(_MOST_PIXELS_AT_ONCE / (image.shape[0] * image.shape[1]))
            height, width = (max(round(side * scale), 1) for side in image.shape[:2])
        narrow = self._with_width(image, width)
        return self._with_width(narrow.swapaxes(0, 1), height).swapaxes(0, 1)

    def _with_width(self, image: np.ndarray | Upright, width: int) -> np.ndarray:
        method = getattr(self._resizer, "interpolation", "bilinear")
        antialias = getattr(self._resizer, "antialias", True)
        resized = np.empty((image.shape[0], width, image.shape[2]), "f4")
        for rows in strips(image.shape):
            strip = image[rows].astype("f4")
            resized[rows] = tf.image.resize(strip, (len(strip), width), method, antialias=antialias)
        return resized

    def fit(self, rgb: tf.Tensor) -> tf.Tensor:
        return self.fit_batch(rgb[None])[0]

    def fit_batch(self, rgb: tf.Tensor) -> tf.Tensor:
        x = tf.ensure_shape(tf.cast(rgb, tf.float32), (None, None, None, 3))
        if self._resizer:
            x = tf.cast(self._resizer(x), tf.float32)
        else:
            x = tf.image.resize(x, self.size, antialias=True)
        if self._channels == 1:
            x = tf.reduce_sum(x * _LUMA, axis=-1, keepdims=True)
        elif self._channels == 4:
            x = tf.pad(x, ((0, 0), (0, 0), (0, 0), (0, 1)), constant_values=255.0)
        return tf.transpose(x, (0, 3, 1, 2)) if self.channels_first else x


def photo_reader(
    read: Callable[[int], np.ndarray], count: int, backbone: Backbone, shape: Shape | None
) -> Callable[[np.ndarray], list[np.ndarray]]:
    """Reads batches by index. Large photos are slow to decode, so some are kept once shrunk."""
    spread = range(0, count, max(count // 15, 1))
    fitter = PhotoFitter(backbone, shape, lambda: map(read, spread))
    kept: dict[int, np.ndarray] = {}

    def one(index: int) -> np.ndarray:
        if index in kept:
            return kept[index]
        original = read(index)
        image = fitter(original)
        if original.size > 4 * image.size and (len(kept) + 1) * image.nbytes <= _KEPT_BYTES:
            kept[index] = image
        return image

    return lambda indices: [np.stack([one(int(index)) for index in indices])]


def _median_size(images: Iterable[np.ndarray]) -> Shape:
    size = np.median([shape[:2] for shape in map(np.shape, images)], axis=0)
    return tuple(max(round(side), 1) for side in size * min(1, LONGEST_SIDE / size.max()))
