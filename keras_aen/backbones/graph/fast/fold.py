"""A faster copy of a graph: batch norm folded into kernels, in a chosen precision."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_aen.aliases import Operation
from keras_aen.backbones.graph import operations
from keras_aen.backbones.graph.fast.transformer import with_fused_blocks
from keras_aen.backbones.graph.graph import Graph, Step
from keras_aen.backbones.graph.layout import Layout

_FOLDABLE = (
    layers.Dense,
    layers.Conv1D,
    layers.Conv2D,
    layers.Conv3D,
    layers.DepthwiseConv1D,
    layers.DepthwiseConv2D,
    layers.SeparableConv1D,
    layers.SeparableConv2D,
)
_WEIGHTLESS = (
    layers.Activation,
    layers.Add,
    layers.Concatenate,
    layers.MaxPooling2D,
    layers.Multiply,
    layers.ReLU,
    layers.ZeroPadding2D,
)


def fold(
    graph: Graph,
    layouts: dict[int, Layout],
    keep: Collection[int],
    dtype: str = "float32",
    on_cpu: bool = True,
) -> Graph:
    """Copy the layers that gain from it. Tensors in `keep` stay reachable.

    Layers that are left as they are cast their inputs back, so any mixture runs.
    """
    graph = with_fused_blocks(graph, layouts, keep, dtype)
    steps, absorbed = [], set()
    for step in graph.steps:
        if step in absorbed:
            continue
        op = step.op
        has_lora = getattr(op, "lora_enabled", False)  # Not all layers have it in Keras 3.15.
        if type(op) in _FOLDABLE and op.quantization_mode is None and not has_lora:
            norm = _norm_after(step, graph, layouts, keep)
            precision = dtype if not on_cpu or _has_fast_cpu_kernel(op) else "float32"
            if norm or precision != op.compute_dtype:
                shape = (None, *layouts[step.inputs[0]].shape)
                copy = _folded(op, norm.op if norm else None, shape, precision)
                step = replace(step, op=copy, outputs=(norm or step).outputs)
                absorbed.add(norm)
        elif (
            type(op) in _WEIGHTLESS
            and op.compute_dtype != dtype
            and layouts[step.outputs[0]].in_network
        ):
            step = replace(step, op=_weightless_copy(op, dtype))
        steps.append(step)
    return replace(graph, steps=tuple(steps))


def _has_fast_cpu_kernel(op: Operation) -> bool:
    if type(op) is not layers.Conv2D:
        return type(op) is layers.Dense
    return op.groups == 1 and op.data_format == "channels_last" and max(op.dilation_rate) == 1


def _norm_after(
    step: Step, graph: Graph, layouts: dict[int, Layout], keep: Collection[int]
) -> Step | None:
    (tensor,) = step.outputs
    readers = graph.consumers[tensor]
    if tensor in keep or tensor in graph.outputs or len(readers) != 1:
        return None
    norm, layout = readers[0].op, layouts[tensor]
    rank = len(layout.shape) + 1
    if (
        type(norm) is layers.BatchNormalization
        and step.op.activation is keras.activations.linear
        and norm.axis % rank == (1 if layout.channels_first else rank - 1)
    ):
        return readers[0]
    return None


def _folded(
    layer: keras.Layer, norm: layers.BatchNormalization | None, shape: Any, dtype: str
) -> keras.Layer:
    kernels = [_array(kernel) for kernel in operations.kernels(layer)]
    bias = _array(layer.bias) if layer.use_bias else None
    if norm is not None:
        scale = 1 / np.sqrt(_array(norm.moving_variance) + np.float32(norm.epsilon))
        scale = scale * _array(norm.gamma) if norm.scale else scale
        bias = ((0 if bias is None else bias) - _array(norm.moving_mean)) * scale
        bias = bias + _array(norm.beta) if norm.center else bias
        # A depthwise kernel spreads its output channels over its last two axes.
        kernels[-1] = (kernels[-1].reshape(-1, scale.size) * scale).reshape(kernels[-1].shape)
    config = {
        key: "zeros" if key.endswith("_initializer") else value
        for key, value in layer.get_config().items()
        if not key.endswith(("_regularizer", "_constraint"))
    }
    config |= {"use_bias": bias is not None, "dtype": dtype, "trainable": False}
    copy = type(layer).from_config(config | {"activation": layer.activation})
    copy.build(shape)
    copy.set_weights(kernels if bias is None else [*kernels, bias])
    return copy


def _weightless_copy(layer: keras.Layer, dtype: str) -> keras.Layer:
    if isinstance(layer, layers.Activation):  # Its function may have no registered name.
        return layers.Activation(layer.activation, dtype=dtype, name=layer.name)
    return type(layer).from_config(layer.get_config() | {"dtype": dtype})


def _array(variable: keras.Variable) -> np.ndarray:
    return np.asarray(variable.numpy(), "float32")
