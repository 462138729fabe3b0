"""RoI align, with a gradient that is the same in every run."""

from collections.abc import Callable

import tensorflow as tf

from keras_aen.backbones.devices.hardware import on_cpu_if_deterministic


def roi_align(
    maps: tf.Tensor, boxes: tf.Tensor, images: tf.Tensor, size: int, samples: int = 2
) -> tf.Tensor:
    """`size` × `size` cells of each box, each the mean of `samples`² bilinear readings.

    Args:
        maps: A channels-last batch. Only these get a gradient.
        boxes: In cells of the maps, whose centres lie at 0.5, 1.5 and so on.
        images: The index of each box's map.
    """
    # A repeated border gives readings near the edge its value, where cropping alone gives 0.
    padded = tf.pad(maps, ((0, 0), (1, 1), (1, 1), (0, 0)), "SYMMETRIC")
    points, channels, shape = size * samples, maps.shape[-1], tf.shape(padded)
    inset = (boxes[:, 2:] - boxes[:, :2]) / (2 * points)
    ends = tf.concat([(boxes[:, :2] + inset)[:, ::-1], (boxes[:, 2:] - inset)[:, ::-1]], 1) + 0.5
    last = tf.cast(tf.tile(shape[1:3], [2]) - 1, tf.float32)

    # The threads of TensorFlow's own gradient race to add to the cells that boxes share.
    @tf.custom_gradient
    def read(source: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        def backward(gradient: tf.Tensor) -> tf.Tensor:
            weights = _reading_weights(ends, images, shape, size, samples)
            rows = tf.reshape(gradient, (-1, channels))
            with on_cpu_if_deterministic():
                spread = tf.sparse.sparse_dense_matmul(weights, rows)
            return tf.cast(tf.reshape(spread, shape), source.dtype)

        crops = tf.image.crop_and_resize(source, ends / last, images, (points, points))
        # Sums rather than pooling, whose oneDNN kernel is prepared anew for each number of boxes.
        rows = tf.reduce_sum(tf.reshape(crops, (-1, samples, points * channels)), 1)
        cells = tf.reduce_sum(tf.reshape(rows, (-1, samples, channels)), 1)
        return tf.reshape(cells, (-1, size, size, channels)) / samples**2, backward

    return read(padded)


def _reading_weights(
    ends: tf.Tensor, images: tf.Tensor, shape: tf.Tensor, size: int, samples: int
) -> tf.SparseTensor:
    """What each cell of the maps (a row) gives to each cell of the boxes (a column)."""
    y, y_weights = _neighbours(ends[:, 0], ends[:, 2], shape[1], size, samples)
    x, x_weights = _neighbours(ends[:, 1], ends[:, 3], shape[2], size, samples)
    y += tf.reshape(images, (-1, 1, 1)) * shape[1]
    rows = tf.reshape(y[:, :, None, :, None] * shape[2] + x[:, None, :, None, :], [-1])
    weights = tf.reshape(y_weights[:, :, None, :, None] * x_weights[:, None, :, None, :], [-1])
    columns = tf.range(tf.size(rows)) // (2 * samples) ** 2
    extent = tf.stack([tf.reduce_prod(shape[:3]), tf.size(images) * size**2])
    indices = tf.cast(tf.stack([rows, columns], 1), tf.int64)
    return tf.SparseTensor(indices, weights, tf.cast(extent, tf.int64))


def _neighbours(
    first: tf.Tensor, last: tf.Tensor, length: tf.Tensor, size: int, samples: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """Along one axis, the places that each cell of each box reads, and their weights."""
    at = first[:, None] + (last - first)[:, None] * tf.linspace(0.0, 1.0, size * samples)
    inside = tf.cast((at >= 0) & (at <= tf.cast(length - 1, tf.float32)), tf.float32)
    below = tf.floor(at)
    places = tf.clip_by_value(tf.cast(tf.stack([below, below + 1], -1), tf.int32), 0, length - 1)
    weights = tf.stack([below + 1 - at, at - below], -1) * inside[..., None] / samples
    by_cell = (-1, size, 2 * samples)
    return tf.reshape(places, by_cell), tf.reshape(weights, by_cell)
