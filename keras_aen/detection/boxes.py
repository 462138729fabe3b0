"""Operations on boxes, which are rows of `x1, y1, x2, y2`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

_MOST_GROWTH = math.log(1000 / 16)
_TINY = 1e-12


class Kept(NamedTuple):
    """Best first. Past each image's `count`, boxes and scores are 0 and labels -1."""

    boxes: tf.Tensor
    scores: tf.Tensor
    labels: tf.Tensor
    count: tf.Tensor


def area(boxes: tf.Tensor) -> tf.Tensor:
    return (boxes[..., 2] - boxes[..., 0]) * (boxes[..., 3] - boxes[..., 1])


def overlaps(boxes: tf.Tensor, others: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """For each pair, the intersection over the union, and over the area of the first."""
    a = tf.unstack(boxes[..., :, None, :], 4, -1)
    b = tf.unstack(others[..., None, :, :], 4, -1)
    width, height = (
        tf.nn.relu(tf.minimum(a[i + 2], b[i + 2]) - tf.maximum(a[i], b[i])) for i in (0, 1)
    )
    shared = width * height
    own = area(boxes)[..., :, None]
    return shared / (own + area(others)[..., None, :] - shared + _TINY), shared / (own + _TINY)


def pairwise_overlaps(
    boxes: np.ndarray, others: np.ndarray, is_crowd: np.ndarray | bool = False
) -> np.ndarray:
    """Intersection over union in NumPy. With a crowd, it is the share of the box within it."""
    a = boxes[:, None].astype("float64")
    b = others[None].astype("float64")
    sides = np.minimum(a[..., 2:], b[..., 2:]) - np.maximum(a[..., :2], b[..., :2])
    shared = np.maximum(sides, 0).prod(-1)
    return shared / np.maximum(np.where(is_crowd, area(a), area(a) + area(b) - shared), _TINY)


def encode(boxes: tf.Tensor, references: tf.Tensor, weights: Sequence[float]) -> tf.Tensor:
    """The shifts of centre and the logarithms of growth that turn `references` into `boxes`."""
    centre, size = _centred(boxes)
    old_centre, old_size = _centred(references)
    size = tf.maximum(size, 1e-6)
    old_size = tf.maximum(old_size, 1e-6)
    return tf.concat([(centre - old_centre) / old_size, tf.math.log(size / old_size)], -1) * weights


def decode(deltas: tf.Tensor, references: tf.Tensor, weights: Sequence[float]) -> tf.Tensor:
    deltas = deltas / weights
    centre, size = _centred(references)
    centre += deltas[..., :2] * size
    size *= tf.exp(tf.minimum(deltas[..., 2:], _MOST_GROWTH))
    return tf.concat([centre - size / 2, centre + size / 2], -1)


def suppress(
    boxes: tf.Tensor, scores: tf.Tensor, most: int, overlap: float, least_score: float
) -> Kept:
    """Non-maximum suppression within each image and class. `scores` has a column a class."""
    found = tf.image.combined_non_max_suppression(
        boxes[:, :, None], scores, most, most, overlap, least_score, clip_boxes=False
    )
    count = found.valid_detections
    labels = tf.where(tf.sequence_mask(count, most), tf.cast(found.nmsed_classes, tf.int32), -1)
    return Kept(found.nmsed_boxes, found.nmsed_scores, labels, count)


def _centred(boxes: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    return (boxes[..., :2] + boxes[..., 2:]) / 2, boxes[..., 2:] - boxes[..., :2]
