"""The losses of the two stages. Nothing is drawn at random, so a resumed run equals a whole one.

Targets have a row an object: its box as shares of the image's sides, and its class's index.
"""

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from keras_aen.detection.boxes import encode, overlaps

PADDING, IGNORED = -1, -2  # In place of a class.
PROPOSAL_WEIGHTS = (1.0, 1.0, 1.0, 1.0)
BOX_WEIGHTS = (10.0, 10.0, 5.0, 5.0)

_MATCH = 0.5
_BACKGROUND = 0.4
_FOCUS = 2
_OBJECT_WEIGHT = 0.25
_LEAST_MATCHES = 4.0  # An image with nothing in it must not outweigh the others.


class _Matches(NamedTuple):
    """For each candidate box."""

    overlap: tf.Tensor  # With its nearest object.
    objects: tf.Tensor  # That object's row.
    is_best: tf.Tensor  # Whether no candidate is nearer to some object.
    is_excused: tf.Tensor  # Whether it lies mostly in a crowd or a difficult object.


def proposal_loss(
    logits: tf.Tensor, deltas: tf.Tensor, anchors: tf.Tensor, targets: tf.Tensor
) -> tf.Tensor:
    """For each image. A focal loss on all anchors takes the place of sampling them."""
    matches = _match(anchors[None], targets)
    is_object = (matches.overlap >= _MATCH) | matches.is_best
    is_background = ~is_object & (matches.overlap < _BACKGROUND) & ~matches.is_excused
    objects, background = (tf.cast(mask, tf.float32) for mask in (is_object, is_background))
    wrong = tf.where(is_object, -logits, logits)
    weights = _OBJECT_WEIGHT * objects + (1 - _OBJECT_WEIGHT) * background
    losses = weights * tf.sigmoid(wrong) ** _FOCUS * tf.nn.softplus(wrong)
    losses += objects * _box_errors(deltas, anchors, matches, PROPOSAL_WEIGHTS, 1 / 9)
    return tf.reduce_sum(losses, 1) / tf.maximum(tf.reduce_sum(objects, 1), _LEAST_MATCHES)


def box_loss(
    logits: tf.Tensor, deltas: tf.Tensor, proposals: tf.Tensor, targets: tf.Tensor
) -> tf.Tensor:
    """For each image. Column 0 of `logits` is the background, and empty proposals are padding."""
    matches = _match(proposals, targets)
    is_object = matches.overlap >= _MATCH
    is_real = tf.reduce_all(proposals[..., 2:] > proposals[..., :2], -1)
    objects = tf.cast(is_object, tf.float32)
    counted = tf.cast(is_object | (is_real & ~matches.is_excused), tf.float32)
    columns = tf.where(is_object, tf.cast(matches.objects[..., 4], tf.int32) + 1, 0)
    losses = counted * tf.nn.sparse_softmax_cross_entropy_with_logits(columns, logits)
    errors = objects * _box_errors(deltas, proposals, matches, BOX_WEIGHTS, 1.0)
    return _mean(losses, counted) + _mean(errors, objects) / 4


def _match(candidates: tf.Tensor, targets: tf.Tensor) -> _Matches:
    overlap, covered = overlaps(candidates, targets[..., :4])
    classes = targets[:, None, :, 4]
    overlap *= tf.cast(classes >= 0, tf.float32)
    is_best = (overlap >= tf.reduce_max(overlap, 1, keepdims=True)) & (overlap > 0)
    return _Matches(
        tf.reduce_max(overlap, -1),
        tf.gather(targets, tf.argmax(overlap, -1), batch_dims=1),
        tf.reduce_any(is_best, -1),
        tf.reduce_any((covered > _MATCH) & tf.equal(classes, IGNORED), -1),
    )


def _box_errors(
    deltas: tf.Tensor,
    references: tf.Tensor,
    matches: _Matches,
    weights: Sequence[float],
    knee: float,
) -> tf.Tensor:
    """Smooth L1."""
    errors = tf.abs(deltas - encode(matches.objects[..., :4], references, weights))
    near = tf.minimum(errors, knee)
    return tf.reduce_sum(near**2 / (2 * knee) + errors - near, -1)


def _mean(values: tf.Tensor, counted: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(values, 1) / tf.maximum(tf.reduce_sum(counted, 1), _LEAST_MATCHES)
