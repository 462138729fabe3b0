"""What a solved head reads of a box, and the boxes that it learns from.

Task files depend on all of it: `forget` takes a box out by computing its vectors again.
"""

import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from keras_aen.aliases import MapShape
from keras_aen.detection.boxes import pairwise_overlaps

VIEWS = 4  # Of each object, and as many near misses.

# The middle of a box and its surroundings show whether it fits its object. Coarse maps blur that.
_SCALES = (1.0, 0.5, 1.5)
_FINE_MAPS = 2
_ROOT_OFFSET = 1e-3
_DRAWN = 200


def box_vectors(maps: Sequence[tf.Tensor], boxes: tf.Tensor) -> tf.Tensor:
    """`(images, boxes, features)`: the means of each map within each box, at a few scales.

    A signed square root makes them nearer to Gaussian, as the solver assumes.
    """
    centres = (boxes[..., :2] + boxes[..., 2:]) / 2
    reach = (boxes[..., 2:] - boxes[..., :2]) / 2
    means = [
        _means(tf.cast(maps[index], tf.float32), centres - scale * reach, centres + scale * reach)
        for index, scale in _regions(len(maps))
    ]
    x = tf.concat(means, -1)
    return x * tf.math.rsqrt(tf.abs(x) + _ROOT_OFFSET)


def part_sizes(shapes: Sequence[MapShape]) -> list[int]:
    """Of each of the means that make up a box's vector, for maps of these shapes."""
    return [shapes[index][-1] for index, _ in _regions(len(shapes))]


def naming_macs(shapes: Sequence[MapShape], columns: int) -> int:
    """Multiply-adds to pool one box, and to score it for so many columns."""
    pooling = sum(math.prod(shapes[index][1:]) for index, _ in _regions(len(shapes)))
    return pooling + sum(part_sizes(shapes)) * columns


def views_of(box: np.ndarray, digest: int) -> np.ndarray:
    """`(2, VIEWS, 4)`: the box with shifted copies of it, and then boxes that just miss it.

    Near misses stand for the background. Boxes from elsewhere in the image could not, since they
    may hold objects that nobody labelled.
    """
    random = np.random.default_rng([digest, *box.astype("<f4").view("<u4").tolist()])
    copies = _around(box, random, spread=0.15, least=0.6, most=1.0)
    misses = _around(box, random, spread=0.6, least=0.05, most=0.4)
    views = [np.resize(own, (VIEWS, 4)) for own in (np.vstack([box, copies]), misses)]
    return np.array(views, "float32")


def _regions(maps: int) -> list[tuple[int, float]]:
    """The index of a map and the scale of the box, for each mean."""
    return [(i, scale) for i in range(maps) for scale in (_SCALES if i < _FINE_MAPS else [1.0])]


def _means(x: tf.Tensor, starts: tf.Tensor, ends: tf.Tensor) -> tf.Tensor:
    _, height, width, channels = x.shape
    across = _coverage(starts[..., :1], ends[..., :1], width)
    down = _coverage(starts[..., 1:], ends[..., 1:], height)
    weights = down[..., :, None] * across[..., None, :]
    weights = tf.reshape(weights, (-1, starts.shape[1], height * width))
    return weights @ tf.reshape(x, (-1, height * width, channels))


def _coverage(starts: tf.Tensor, ends: tf.Tensor, cells: int) -> tf.Tensor:
    """The share of each interval that lies in each cell."""
    edges = np.arange(cells, dtype="float32")
    lengths = tf.nn.relu(tf.minimum(ends * cells, edges + 1) - tf.maximum(starts * cells, edges))
    return lengths / (tf.reduce_sum(lengths, -1, keepdims=True) + 1e-6)


def _around(
    box: np.ndarray, random: np.random.Generator, spread: float, least: float, most: float
) -> np.ndarray:
    """Random boxes whose overlap with `box` lies between `least` and `most`."""
    size = box[2:] - box[:2]
    centres = box[:2] + size * random.normal(0.5, 0.7 * spread, (_DRAWN, 2))
    zooms = random.normal(0, spread, (_DRAWN, 1)) + random.normal(0, spread / 2, (_DRAWN, 2))
    reach = size * np.exp(zooms) / 2
    drawn = np.clip(np.hstack([centres - reach, centres + reach]), 0, 1)
    overlaps = pairwise_overlaps(drawn, box[None])[:, 0]
    return drawn[(least < overlaps) & (overlaps < most)]
