"""Frozen convolutions for training on a CPU, about as fast without oneDNN as with it.

Without oneDNN, TensorFlow takes a convolution's gradient image by image. On small maps that is up
to forty times slower than the convolution, so here it is made of whole-batch operations.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import tensorflow as tf
from keras import layers

from keras_aen.backbones.graph.graph import Graph, Step
from keras_aen.backbones.graph.layout import Layout

_FEW_CHANNELS = 4


class FrozenConv:
    """Gives what `layer` gives on maps of one size, within rounding."""

    def __init__(self, layer: layers.Conv2D, height: int, width: int) -> None:
        self.name, self._activation = layer.name, layer.activation
        self._bias = tf.identity(layer.bias.value) if layer.use_bias else None
        self._stride, self._size = layer.strides[0], (height, width)
        kernel = np.asarray(layer.kernel.numpy())
        self._window, self._channels = kernel.shape[:2], kernel.shape[2]
        self._margins = [
            _margins(side, window, self._stride) if layer.padding == "same" else (0, 0)
            for side, window in zip(self._size, self._window, strict=True)
        ]
        # A stem's few channels fill no vector register, so stack each stride's pixels as channels.
        self._stacks = self._stride > 1 and self._channels <= _FEW_CHANNELS
        self._kernel = tf.identity(layer.kernel.value)
        self._stacked = tf.constant(_stacked(kernel, self._stride)) if self._stacks else None

    @cached_property
    def _flipped(self) -> tf.Tensor:
        """Made on first use, since only the layers after an adapter need a gradient."""
        with tf.init_scope():
            return tf.transpose(tf.reverse(self._kernel, (0, 1)), (0, 1, 3, 2))

    def __call__(self, x: tf.Tensor, **_: object) -> tf.Tensor:
        @tf.custom_gradient
        def convolve(x: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
            return self._forward(x), self._backward

        x = convolve(tf.cast(x, tf.float32))
        return self._activation(x if self._bias is None else tf.nn.bias_add(x, self._bias))

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        stride = self._stride
        if self._stacked is None:
            padding = "SAME" if any(map(any, self._margins)) else "VALID"
            return tf.nn.conv2d(x, self._kernel, stride, padding)
        spans = []
        for side, window, (before, after), taps in zip(
            self._size, self._window, self._margins, self._stacked.shape[:2], strict=True
        ):
            outputs = (side + before + after - window) // stride + 1
            spans.append((before, (outputs + taps - 1) * stride - side - before))
        x = tf.nn.space_to_depth(_padded(x, spans), stride)
        return tf.nn.conv2d(x, self._stacked, 1, "VALID")

    def _backward(self, gradient: tf.Tensor) -> tf.Tensor:
        if self._stride == 1:
            spans = [
                (window - 1 - before, window - 1 - after)
                for window, (before, after) in zip(self._window, self._margins, strict=True)
            ]
            if spans == self._margins:
                return tf.nn.conv2d(gradient, self._flipped, 1, "SAME")
            return tf.nn.conv2d(_padded(gradient, spans), self._flipped, 1, "VALID")
        # Each tap of the kernel adds to one of the stride's interleaved grids of pixels.
        stride, (_, rows, columns, filters) = self._stride, gradient.shape
        extra = [(window - 1) // stride for window in self._window]
        flat, shape = tf.reshape(gradient, (-1, filters)), (-1, rows, columns, self._channels)
        grids: dict[tuple[int, ...], tf.Tensor] = {}
        for i, j in itertools.product(*map(range, self._window)):
            tap = tf.reshape(flat @ self._flipped[-1 - i, -1 - j], shape)
            shifts = (i // stride, j // stride)
            tap = _padded(tap, [(a, b - a) for a, b in zip(shifts, extra, strict=True)])
            phase = (i % stride, j % stride)
            grids[phase] = grids[phase] + tap if phase in grids else tap
        empty = tf.zeros_like(grids[0, 0])
        phases = itertools.product(range(stride), repeat=2)
        x = tf.nn.depth_to_space(tf.concat([grids.get(p, empty) for p in phases], -1), stride)
        pairs = zip(self._size, self._margins, x.shape[1:3], strict=True)
        return _padded(x, [(-before, side + before - found) for side, (before, _), found in pairs])


def with_frozen_convolutions(graph: Graph, layouts: dict[int, Layout]) -> Graph:
    """`layouts` must be those of the input size that the graph will get."""
    steps = [
        replace(step, op=FrozenConv(step.op, *layouts[step.inputs[0]].shape[:2]))
        if is_plain_convolution(step) and step.op.strides[0] == step.op.strides[1]
        else step
        for step in graph.steps
    ]
    return replace(graph, steps=tuple(steps))


def is_plain_convolution(step: Step) -> bool:
    op = step.op
    return (
        type(op) is layers.Conv2D
        and not op.lora_enabled
        and op.dtype_policy.name == "float32"
        and (op.dilation_rate, op.groups, op.data_format) == ((1, 1), 1, "channels_last")
    )


def _margins(side: int, window: int, stride: int) -> tuple[int, int]:
    total = max((-(-side // stride) - 1) * stride + window - side, 0)
    return total // 2, total - total // 2


def _padded(x: tf.Tensor, spans: list[tuple[int, int]]) -> tf.Tensor:
    """Zeros before and after each side. A negative number crops."""
    if any(size < 0 for span in spans for size in span):
        rows, columns = (slice(max(-a, 0), min(b, 0) or None) for a, b in spans)
        x = x[:, rows, columns]
    margins = [(max(a, 0), max(b, 0)) for a, b in spans]
    return tf.pad(x, [(0, 0), *margins, (0, 0)]) if any(map(any, margins)) else x


def _stacked(kernel: np.ndarray, stride: int) -> np.ndarray:
    """The kernel for `space_to_depth` of the input, at a stride of 1."""
    kernel = np.pad(kernel, [*((0, -side % stride) for side in kernel.shape[:2]), (0, 0), (0, 0)])
    rows, columns, channels, filters = kernel.shape
    kernel = kernel.reshape(rows // stride, stride, columns // stride, stride, channels, filters)
    return kernel.transpose(0, 2, 1, 3, 4, 5).reshape(
        rows // stride, columns // stride, -1, filters
    )
