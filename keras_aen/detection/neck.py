"""The layers of a detector that lie between its backbone and its predictors."""

import math
from collections.abc import Callable, Sequence

import keras
import tensorflow as tf
from keras import layers

from keras_aen.aliases import Config, MapShape
from keras_aen.backbones.devices.hardware import on_cpu_if_deterministic
from keras_aen.detection.boxes import area
from keras_aen.detection.roi_align import roi_align
from keras_aen.layers.shared import offset_seed

_CELLS = 5  # A box is read as this many cells a side.
_HIDDEN_FACTOR = 4
_SMOOTHER_GAIN = 0.5  # Sums of levels, under a start meant for ReLUs, would come out too large.


class Neck(keras.layers.Layer):
    """A feature pyramid, the proposal network's hidden layer, and the box head's.

    Group norm makes it suit features of any scale, in batches of any size.
    """

    def __init__(self, width: int, maps: int, seed: int | None) -> None:
        super().__init__(dtype="float32", name="neck")
        self.width = width
        self.hidden = _HIDDEN_FACTOR * width
        seeds = (offset_seed(seed, offset) for offset in range(2 * maps + 3))

        def common() -> Config:
            return {"kernel_initializer": keras.initializers.HeUniform(next(seeds)), **float32}

        def conv(size: int) -> layers.Conv2D:
            return layers.Conv2D(width, size, data_format="channels_last", **common())

        float32 = {"dtype": "float32"}
        self.laterals = [conv(1) for _ in range(maps)]
        self.norms = [layers.GroupNormalization(math.gcd(width, 8), **float32) for _ in range(maps)]
        self.smoothers = [conv(3) for _ in range(maps)]
        self.proposer = conv(3)
        self.box_layers = [layers.Dense(self.hidden, "relu", **common()) for _ in range(2)]

    def build(self, shapes: Sequence[MapShape]) -> None:
        for lateral, shape in zip(self.laterals, shapes, strict=True):
            lateral.build((None, None, None, shape[-1]))
        for layer in (*self.norms, *self.smoothers, self.proposer):
            layer.build((None, None, None, self.width))
        self.box_layers[0].build((None, _CELLS**2 * self.width))
        self.box_layers[1].build((None, self.hidden))

    def call(self, maps: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        """The pyramid, finest first."""
        levels = []
        above = None
        for index in reversed(range(len(maps))):
            x = self.norms[index](self.laterals[index](tf.cast(maps[index], tf.float32)))
            above = x if above is None else x + _enlarged(above, x.shape[1:3])
            levels.append(self.smoothers[index](_padded(above)) * _SMOOTHER_GAIN)
        return levels[::-1]

    def for_proposals(self, levels: Sequence[tf.Tensor]) -> tf.Tensor:
        """A vector for each cell of each level."""
        hidden = [tf.nn.relu(self.proposer(_padded(level))) for level in levels]
        return tf.concat(
            [tf.reshape(x, (-1, math.prod(x.shape[1:3]), self.width)) for x in hidden], 1
        )

    def for_boxes(self, levels: Sequence[tf.Tensor], boxes: tf.Tensor) -> tf.Tensor:
        """A vector for each box, read from the level on which it is 5 to 10 cells wide."""
        count = boxes.shape[1]
        flat = tf.reshape(boxes, (-1, 4))
        side = tf.sqrt(area(flat) * math.prod(levels[0].shape[1:3]))
        chosen = tf.floor(tf.math.log(tf.maximum(side / _CELLS, 1.0)) / math.log(2))
        chosen = tf.minimum(tf.cast(chosen, tf.int32), len(levels) - 1)
        places = tf.dynamic_partition(tf.range(tf.shape(flat)[0]), chosen, len(levels))
        crops = []
        for level, own in zip(levels, places, strict=True):
            in_cells = tf.gather(flat, own) * ([level.shape[2], level.shape[1]] * 2)
            crops.append(roi_align(level, in_cells, own // count, _CELLS))
        x = tf.concat([tf.reshape(crop, (-1, _CELLS**2 * self.width)) for crop in crops], 0)
        for layer in self.box_layers:
            x = layer(x)
        x = tf.gather(x, tf.math.invert_permutation(tf.concat(places, 0)))
        return tf.reshape(x, (-1, count, self.hidden))

    def macs(self, shapes: Sequence[MapShape], cells: int, boxes: int) -> int:
        uses = [(self.proposer, cells), *((layer, boxes) for layer in self.box_layers)]
        for shape, *convs in zip(shapes, self.laterals, self.smoothers, strict=True):
            uses += [(conv, math.prod(shape[1:3])) for conv in convs]
        return sum(math.prod(layer.kernel.shape) * count for layer, count in uses)


def _enlarged(x: tf.Tensor, size: Sequence[int]) -> tf.Tensor:
    """By nearest neighbours. On a GPU the gradient of that refuses `enable_op_determinism`."""

    @tf.custom_gradient
    def enlarge(source: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        def backward(gradient: tf.Tensor) -> tf.Tensor:
            with on_cpu_if_deterministic():
                return tf.raw_ops.ResizeNearestNeighborGrad(
                    grads=gradient, size=source.shape[1:3], half_pixel_centers=True
                )

        return tf.image.resize(source, size, "nearest"), backward

    return enlarge(x)


def _padded(x: tf.Tensor) -> tf.Tensor:
    # On a map smaller than the kernel, oneDNN's gradient of "same" can be a hundred times slower.
    return tf.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)))
