"""Encoded images in a TensorFlow graph, read as `keras_aen.data.images` reads files."""

import tensorflow as tf

_EXIF_BYTES = 2**16
# The orientation's entry in EXIF data, big-endian and little-endian. Its value follows.
_ENTRIES = ((1, 0x12, 0, 3, 0, 0, 0, 1), (0x12, 1, 3, 0, 1, 0, 0, 0))


def decode(data: tf.Tensor) -> tf.Tensor:
    """An upright float RGB image, with any transparency laid over white."""

    def jpeg() -> tf.Tensor:
        return tf.cast(tf.io.decode_jpeg(data, 3, dct_method="INTEGER_ACCURATE"), tf.float32)

    def other() -> tf.Tensor:
        image = tf.cond(
            tf.strings.substr(data, 0, 4) == b"\x89PNG",
            lambda: tf.io.decode_png(data, 4),
            lambda: tf.io.decode_image(data, expand_animations=False),
        )
        image = tf.cast(image, tf.float32)
        alpha = tf.concat([image[..., 3:], tf.fill(tf.shape(image[..., :1]), 255.0)], -1)[..., :1]
        return tf.round(255 + (image[..., :3] - 255) * alpha / 255) + tf.zeros(3)

    image = tf.ensure_shape(tf.cond(tf.io.is_jpeg(data), jpeg, other), (None, None, 3))
    orientation = _orientation(data)

    def when(values: tuple[int, ...], x: tf.Tensor, changed: tf.Tensor) -> tf.Tensor:
        return tf.cond(tf.reduce_any(orientation == values), lambda: changed, lambda: x)

    image = when((5, 6, 7, 8), image, tf.transpose(image, (1, 0, 2)))
    image = when((2, 3, 6, 7), image, tf.reverse(image, [1]))
    return when((3, 4, 7, 8), image, tf.reverse(image, [0]))


def _orientation(data: tf.Tensor) -> tf.Tensor:
    start = tf.io.decode_raw(tf.strings.substr(data, 0, _EXIF_BYTES), tf.uint8)
    windows = tf.signal.frame(tf.cast(start, tf.int32), 10, 1)
    found = tf.reduce_any(tf.reduce_all(windows[:, None, :8] == _ENTRIES, axis=2), axis=1)
    values = tf.reduce_sum(tf.boolean_mask(windows, found)[:, 8:], axis=1)
    return tf.concat([values, [1]], axis=0)[0]
