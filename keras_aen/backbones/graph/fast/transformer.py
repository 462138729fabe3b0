"""A transformer's layers as a few large matrix products, with short gradients."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from keras_aen.backbones.graph.graph import Graph, Ref, Step
from keras_aen.backbones.graph.layout import Layout
from keras_aen.backbones.graph.tokens.stream import text_blocks

Gradient = Callable[[tf.Tensor], tf.Tensor]

# Rows of a multiple of 512 floats collide in a processor's cache, and a product that writes them
# takes up to twice as long. A few idle units in the hidden layer avoid that.
_COLLIDING_WIDTH, _IDLE_UNITS = 512, 16
_HIDING_SCORE = 1e4  # Its exponential vanishes, and it still fits 16 bits.
_ELEMENTWISE = (keras.activations.gelu, keras.activations.relu, keras.activations.silu)


def with_fused_blocks(
    graph: Graph, layouts: dict[int, Layout], keep: Collection[int], policy: str
) -> Graph:
    """Merge each layer norm of tokens with the attention or dense layer that alone reads it."""
    dtype = keras.DTypePolicy(policy).compute_dtype
    steps, norms = [], {}
    graph = _with_fused_text_blocks(graph, layouts, keep, dtype)
    for step in graph.steps:
        if (reader := _reader_of_norm(step, graph, layouts, keep)) is not None:
            norms[reader] = step
            continue
        norm = norms.get(step)
        op: Attention | Dense | None = None
        if norm and type(step.op) is layers.MultiHeadAttention:
            op = Attention(step.op, norm.op, dtype)
        elif norm:
            op = Dense(step.op, norm.op, dtype, (0, _idle_units(step, graph, layouts, keep)))
        elif (
            _is_plain_dense(step, layouts)
            and (first := graph.producers.get(step.inputs[0])) in norms
        ):
            op = Dense(step.op, None, dtype, (_idle_units(first, graph, layouts, keep), 0))
        steps.append(Step.of(op, (norm or step).inputs, *step.outputs) if op else step)
    return replace(graph, steps=tuple(steps))


def _with_fused_text_blocks(
    graph: Graph, layouts: dict[int, Layout], keep: Collection[int], dtype: str
) -> Graph:
    """The shortcuts read these blocks' norms too, so no norm can be merged into a kernel."""
    fused: dict[Step, Step] = {}
    for attention, _, _, first, second, _, _ in text_blocks(graph):
        if not (
            _is_plain_attention(attention, layouts, masked=True)
            and _is_plain_dense(first, layouts)
            and _is_plain_dense(second, layouts)
        ):
            continue
        idle = _idle_units(first, graph, layouts, keep)
        ops = {
            attention: Attention(attention.op, None, dtype),
            first: Dense(first.op, None, dtype, (0, idle)),
            second: Dense(second.op, None, dtype, (idle, 0)),
        }
        for step, op in ops.items():
            fused[step] = Step.of(op, dict.fromkeys(step.inputs), *step.outputs)
    return replace(graph, steps=tuple(fused.get(step, step) for step in graph.steps))


class Linear:
    """`rows @ kernel + bias`, after a layer norm whose scale and shift go into those two."""

    def __init__(
        self, kernel: np.ndarray, bias: np.ndarray, norm: keras.Layer | None, dtype: str
    ) -> None:
        self.size, self._dtype = kernel.shape[1], dtype
        self._epsilon = None if norm is None else norm.epsilon
        if norm is not None:
            bias = bias + _array(norm.beta) @ kernel if norm.center else bias
            kernel = _array(norm.gamma)[:, None] * kernel if norm.scale else kernel
            # Centred rows do not notice this, and their gradient then comes back centred.
            kernel = kernel - kernel.mean(axis=0)
        with tf.init_scope():
            self._kernel, self._bias = (
                tf.Variable(tf.cast(value, dtype), trainable=False) for value in (kernel, bias)
            )

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        rows = tf.reshape(x, (-1, self._kernel.shape[0]))
        if self._epsilon is not None:
            rows = _standardized(tf.cast(rows, tf.float32), self._epsilon)
        return tf.nn.bias_add(tf.matmul(tf.cast(rows, self._dtype), self._kernel), self._bias)


class Dense:
    """`idle` counts the inputs and the outputs to add, whose weights are zero."""

    def __init__(
        self, layer: layers.Dense, norm: keras.Layer | None, dtype: str, idle: tuple[int, int]
    ) -> None:
        self.name = layer.name
        kernel, bias = _affine(layer, 1)
        kernel, bias = np.pad(kernel, [(0, count) for count in idle]), np.pad(bias, (0, idle[1]))
        self._linear = Linear(kernel, bias, norm, dtype)
        is_gelu = layer.activation is keras.activations.gelu
        self._activation = _gelu if is_gelu else layer.activation

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        y = tf.reshape(self._linear(x), (-1, _length(x), self._linear.size))
        return self._activation(y)


class Attention:
    """Self-attention with one product for queries, keys and values."""

    def __init__(
        self, layer: layers.MultiHeadAttention, norm: keras.Layer | None, dtype: str
    ) -> None:
        self.name, self._heads, self._size = layer.name, layer.num_heads, layer.key_dim
        query, key, value = (
            _affine(dense, 1) for dense in (layer.query_dense, layer.key_dense, layer.value_dense)
        )
        scaled = [part * self._size**-0.5 for part in query]
        kernel, bias = (np.concatenate(p, -1) for p in zip(scaled, key, value, strict=True))
        self._inward = Linear(kernel, bias, norm, dtype)
        self._outward = Linear(*_affine(layer.output_dense, 2), None, dtype)

    def __call__(self, x: tf.Tensor, visible: tf.Tensor | None = None) -> tf.Tensor:
        """`visible` is `(batch, 1, tokens)`, and false for the tokens that none may attend to."""
        tokens, heads, size = _length(x), self._heads, self._size
        parts = tf.reshape(self._inward(x), (-1, tokens, 3 * heads, size))
        query, key, value = tf.split(tf.transpose(parts, (0, 2, 1, 3)), 3, axis=1)
        scores = tf.cast(tf.matmul(query, key, transpose_b=True), tf.float32)
        if visible is not None:
            scores += tf.expand_dims(tf.cast(visible, tf.float32) - 1, 1) * _HIDING_SCORE
        mixed = tf.matmul(tf.cast(tf.nn.softmax(scores), value.dtype), value)
        y = self._outward(tf.transpose(mixed, (0, 2, 1, 3)))
        return tf.reshape(y, (-1, tokens, self._outward.size))


def _standardized(rows: tf.Tensor, epsilon: float) -> tf.Tensor:
    """Weightless layer norm. Its gradient holds only in front of a centred kernel."""

    @tf.custom_gradient
    def run(x: tf.Tensor) -> tuple[tf.Tensor, Gradient]:
        x = x - tf.reduce_mean(x, 1, keepdims=True)
        scale = tf.math.rsqrt(tf.reduce_mean(x * x, 1, keepdims=True) + epsilon)
        y = x * scale
        return y, lambda dy: (dy - y * tf.reduce_mean(dy * y, 1, keepdims=True)) * scale

    return run(rows)


@tf.custom_gradient
def _gelu(x: tf.Tensor) -> tuple[tf.Tensor, Gradient]:
    # LiteRT has no erf, but its converter knows GELU in this form.
    u = x * math.sqrt(0.5)
    twice_cdf = tf.math.erf(u) + 1.0

    def gradient(dy: tf.Tensor) -> tf.Tensor:
        return dy * (twice_cdf * 0.5 + u * tf.exp(-0.5 * math.log(math.pi) - u * u))

    return x * 0.5 * twice_cdf, gradient


def _length(x: tf.Tensor) -> int | tf.Tensor:
    return x.shape[1] or tf.shape(x)[1]


def _reader_of_norm(
    step: Step, graph: Graph, layouts: dict[int, Layout], keep: Collection[int]
) -> Step | None:
    tensor, norm = step.outputs[0], step.op
    if type(norm) is not layers.LayerNormalization or tensor in keep or tensor in graph.outputs:
        return None
    readers = graph.consumers[tensor]
    if len(readers) != 1 or norm.rms_scaling or list(np.atleast_1d(norm.axis)) not in ([-1], [2]):
        return None
    (reader,) = readers
    fits = _is_plain_dense(reader, layouts) or _is_plain_attention(reader, layouts)
    return reader if fits else None


def _idle_units(
    step: Step | None, graph: Graph, layouts: dict[int, Layout], keep: Collection[int]
) -> int:
    if step is None or type(step.op) is not layers.Dense or step.op.activation not in _ELEMENTWISE:
        return 0
    (tensor,) = step.outputs
    readers = graph.consumers[tensor]
    is_hidden = tensor not in keep and tensor not in graph.outputs and len(readers) == 1
    collides = step.op.units % _COLLIDING_WIDTH == 0
    return _IDLE_UNITS if collides and is_hidden and _is_plain_dense(readers[0], layouts) else 0


def _is_plain_dense(step: Step, layouts: dict[int, Layout]) -> bool:
    op = step.op
    return type(op) is layers.Dense and len(layouts[step.inputs[0]].shape) == 2 and _is_plain(op)


def _is_plain_attention(step: Step, layouts: dict[int, Layout], masked: bool = False) -> bool:
    """Of tokens to themselves, with no option but, if `masked`, a mask of the keys."""
    op, (args, kwargs) = step.op, step.arguments
    if type(op) is not layers.MultiHeadAttention or len(layouts[step.inputs[0]].shape) != 2:
        return False
    given = {name for name, value in kwargs.items() if value is not None and value is not False}
    sources = set(step.inputs)
    if masked:
        mask = kwargs.get("attention_mask")
        if not isinstance(mask, Ref) or layouts[mask.tensor].shape[:-1] != (1,):
            return False
        given, sources = given - {"attention_mask"}, sources - {mask.tensor}
    denses = (op.query_dense, op.key_dense, op.value_dense, op.output_dense)
    return (
        len(args) <= 3
        and all(isinstance(value, Ref) for value in args)
        and given <= {"query", "value", "key", "training"}
        and op.key_dim == op.value_dim
        and len(layouts[step.outputs[0]].shape) == 2
        and len(sources) == 1
        and len(op.weights) == sum(len(dense.weights) for dense in denses)
        and not op.get_config().get("sliding_window")
        and all(map(_is_plain, denses))
    )


def _is_plain(dense: keras.Layer) -> bool:
    return dense.quantization_mode is None and not getattr(dense, "lora_enabled", False)


def _affine(dense: keras.Layer, input_axes: int) -> tuple[np.ndarray, np.ndarray]:
    kernel = _array(dense.kernel)
    kernel = kernel.reshape(math.prod(kernel.shape[:input_axes]), -1)
    return kernel, np.zeros_like(kernel[0]) if dense.bias is None else _array(dense.bias).ravel()


def _array(variable: keras.Variable) -> np.ndarray:
    return np.asarray(variable.numpy(), "float32")
