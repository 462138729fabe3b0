"""Frozen 3×3 convolutions on small maps as Winograd products, for training on a CPU.

They take a third or a quarter of the multiplications, forward and back, and use only matrix
products, which are fast with or without oneDNN.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf
from keras import layers

from keras_aen.aliases import Operation
from keras_aen.backbones.graph.fast.convolution import is_plain_convolution
from keras_aen.backbones.graph.graph import Graph, Step
from keras_aen.backbones.graph.layout import Layout

# Past these the transforms cost more than they save.
_LONGEST_SIDE = 8
_FEWEST_CHANNELS = 128
_POINTS = (0.0, 1.0, -1.0, 2.0, -0.5)
# `_transforms` of an axis so short that its padding spares products. A product with a late
# block's large kernel is bound by memory, so each one counts.
_SHORT_AXES = {
    1: ([[1]], [[0, 1, 0]], [[1]]),
    2: ([[1, 1], [0, 1], [1, 0]], [[0, 1, 0], [0, -1, 1], [1, -1, 0]], [[1, 1, 0], [1, 0, 1]]),
}


class WinogradConv:
    """Gives what `layer` gives on maps of one size, within rounding."""

    def __init__(self, layer: layers.Conv2D, height: int, width: int) -> None:
        self.name = layer.name
        (rows_in, rows, rows_out), (cols_in, cols, cols_out) = map(_transforms, (height, width))
        kernel = tf.einsum("ai,bj,ijck->abck", rows, cols, layer.kernel.value)
        self._kernel = kernel[:, None]
        self._inward, self._outward = (rows_in, cols_in[None]), (rows_out, cols_out[None])
        self._bias = tf.identity(layer.bias.value) if layer.use_bias else None
        self._activation = layer.activation

    def __call__(self, x: tf.Tensor, **_: Any) -> tf.Tensor:
        (rows_in, cols_in), (rows_out, cols_out) = self._inward, self._outward
        tall, _one, wide, channels, filters = self._kernel.shape
        rows, cols = rows_in.shape[0], cols_in.shape[1]
        height, width = x.shape[1:3]
        x = rows_in @ tf.reshape(tf.transpose(tf.cast(x, tf.float32), (1, 2, 0, 3)), (height, -1))
        x = cols_in @ tf.reshape(x, (rows, width, -1))
        x = _product(tf.reshape(x, (tall, rows // tall, wide, -1, channels)), self._kernel)
        x = cols_out @ tf.reshape(x, (rows, cols, -1))
        x = rows_out @ tf.reshape(x, (rows, -1))
        x = tf.transpose(tf.reshape(x, (height, width, -1, filters)), (2, 0, 1, 3))
        return self._activation(x if self._bias is None else tf.nn.bias_add(x, self._bias))


def _product(x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    @tf.custom_gradient
    def product(x: tf.Tensor) -> tuple[tf.Tensor, Operation]:
        # The usual gradient transposes the large kernel, which takes longer than the product.
        return x @ kernel, lambda g: tf.linalg.matrix_transpose(
            tf.matmul(kernel, g, adjoint_b=True)
        )

    return product(x)


def with_winograd(graph: Graph, layouts: dict[int, Layout]) -> Graph:
    """`layouts` must be those of the input size that the graph will get."""
    steps = [
        replace(step, op=WinogradConv(step.op, *layouts[step.inputs[0]].shape[:2]))
        if _gains(step, layouts)
        else step
        for step in graph.steps
    ]
    return replace(graph, steps=tuple(steps))


def _gains(step: Step, layouts: dict[int, Layout]) -> bool:
    op = step.op
    if not is_plain_convolution(step):
        return False
    *sides, channels = layouts[step.inputs[0]].shape
    return (
        (op.kernel_size, op.strides, op.padding) == ((3, 3), (1, 1), "same")
        and max(sides) <= _LONGEST_SIDE
        and min(channels, op.filters) >= _FEWEST_CHANNELS
    )


def _transforms(length: int) -> tuple[tf.Tensor, ...]:
    """Toom-Cook matrices for the input, kernel and output of one axis, with tiling and padding."""
    if length in _SHORT_AXES:
        return tuple(tf.constant(matrix, tf.float32) for matrix in _SHORT_AXES[length])
    tile = min(length, 4)
    size, tiles = tile + 2, -(-length // tile)

    def powers(count: int) -> np.ndarray:
        finite = np.array(_POINTS[: size - 1])[:, None] ** np.arange(count)
        return np.vstack([finite, np.eye(count)[-1]])

    inward = np.zeros((size, tiles, tiles * tile + 2))
    outward = np.zeros((tiles * tile, size, tiles))
    for index, start in enumerate(range(0, length, tile)):
        inward[:, index, start : start + size] = np.linalg.inv(powers(size)).T
        outward[start : start + tile, :, index] = powers(tile).T
    first = inward[:, :, 1 : length + 1].reshape(-1, length)
    last = outward[:length].reshape(length, -1)
    return tuple(tf.constant(matrix, tf.float32) for matrix in (first, powers(3), last))
