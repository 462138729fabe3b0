"""What a backbone takes, and how users' batches become that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import keras
import numpy as np
import tensorflow as tf
from keras import layers, ops

from keras_aen.aliases import Data, Shape, Tensor
from keras_aen.backbones.graph.fast.resize import MatrixResize
from keras_aen.backbones.graph.graph import Graph
from keras_aen.backbones.graph.layout import Layout
from keras_aen.backbones.tokenizer import Tokenizer

# Stands in for an unknown length, by the number of axes of a sample, until data shows the real one.
_NOMINAL_LENGTH = {3: 224, 4: 32}
_NOMINAL_TOKENS = 32
# Stands in for a text. Fingerprints depend on it.
NOMINAL_TEXT = " ".join(["I can't find the 2 cards, and is this Café not good to you?"] * 3)

Takes = Literal["images", "text", "arrays"]


@dataclass(frozen=True)
class Input:
    name: str
    shape: Shape
    dtype: str

    @property
    def channel_axis(self) -> int | None:
        """Of a batch of images; `None` if this input is not one."""
        if len(self.shape) != 3:
            return None
        return 3 if self.shape[-1] in (1, 3, 4) else 1 if self.shape[0] in (1, 3, 4) else None

    @property
    def channels_first(self) -> bool:
        return self.channel_axis == 1

    def filled(self, values: Tensor) -> Tensor:
        """Made-up numbers in this input's type, or as many copies of a made-up text."""
        if self.dtype == "string":
            return tf.fill(values.shape, NOMINAL_TEXT)
        return tf.cast(values, self.dtype)

    def accepts(self, given: Shape) -> bool:
        shape, expected = self._completed(given), (None, *self.shape)
        return len(shape) == len(expected) and all(
            None in pair or pair[0] == pair[1] for pair in zip(shape, expected, strict=True)
        )

    def check(self, given: Shape) -> None:
        if not self.accepts(given):
            cure = "Resize or transpose the data"
            if len(given) == len(self.shape):
                cure = "Add a batch axis with `x[None]`, or batch the data set"
            raise ValueError(
                f"The backbone expects input '{self.name}' in batches of shape "
                f"{(None, *self.shape)}, where None is any size. {cure}. Received: shape={given}"
            )

    def conform(self, x: Tensor) -> Tensor:
        """Check a batch and cast it. Grey images gain the channels that they lack."""
        if self.dtype == "string":
            return tf.reshape(tf.convert_to_tensor(x, tf.string), (-1, *[1] * len(self.shape)))
        x = ops.cast(ops.convert_to_tensor(x), self.dtype)
        self.check(tuple(x.shape))
        shape, axis = self._completed(tuple(x.shape)), self.channel_axis or -1
        if len(x.shape) < len(shape):
            x = ops.expand_dims(x, axis)
        return x if x.shape[axis] == shape[axis] else ops.concatenate([x] * 3, axis)

    def _completed(self, given: Shape) -> Shape:
        shape, axis = list(given), self.channel_axis
        # A last axis of three is more likely one colour image than grey ones three pixels wide.
        if axis and len(given) == 3 and given[-1] != 3:
            shape.insert(axis, 1)
        elif not axis and len(given) == len(self.shape) and self.shape[-1:] == (1,):
            shape.append(1)
        if axis and len(shape) == 4 and (shape[axis], self.shape[axis - 1]) == (1, 3):
            shape[axis] = 3
        return tuple(shape)


class Inputs:
    """All inputs of a backbone, in the order of its graph.

    Attributes:
        tokenizer: Makes all of them from a whole text, if the graph has such a layer.
    """

    def __init__(self, nest: Any, graph: Graph) -> None:
        tensors = keras.tree.flatten(nest)
        names = sorted(nest) if isinstance(nest, dict) and len(nest) == len(tensors) else None
        self.specs = [
            Input(names[i] if names else tensor.name, tuple(tensor.shape[1:]), tensor.dtype)
            for i, tensor in enumerate(tensors)
        ]
        self._nest = nest
        self.tokenizer: Tokenizer | None = None
        for step in graph.steps:
            if isinstance(step.op, Tokenizer) and set(step.inputs) == set(graph.inputs):
                self.tokenizer = step.op.whole()
                self._ids_first = step.inputs == graph.inputs

    @property
    def takes(self) -> Takes:
        is_string = [(spec.dtype, spec.shape) for spec in self.specs] in (
            [("string", ())],
            [("string", (1,))],
        )
        return "text" if self.tokenizer or is_string else "images" if self.image else "arrays"

    @property
    def image(self) -> Input | None:
        """The only input, if it is an image."""
        only = self.specs[0]
        return only if len(self.specs) == 1 and only.channel_axis else None

    def pack(self, flat: Sequence[Tensor]) -> Any:
        return keras.tree.pack_sequence_as(self._nest, list(flat))

    def from_texts(self, texts: Sequence[str]) -> list[np.ndarray]:
        """One batch, for a backbone that takes text."""
        if self.tokenizer is None:
            return [np.array(texts, object).reshape(-1, *self.specs[0].shape)]
        return self.from_tokens(self.tokenizer.rows(texts)[0])

    def from_tokens(self, rows: Sequence[np.ndarray]) -> list[np.ndarray]:
        assert self.tokenizer
        return self.tokenizer.padded(rows)[:: 1 if self._ids_first else -1]

    def shortened(self, flat: list[np.ndarray]) -> list[np.ndarray]:
        """A batch for a gradient step, with only the first and last window of a long text."""
        if self.tokenizer is None or flat[0].shape[1] <= self.tokenizer.max_tokens:
            return flat
        opening, closing = self.tokenizer.special_ids
        start = self.tokenizer.max_tokens - len(closing)
        end = self.tokenizer.max_tokens - len(opening)
        ids, mask = flat[:: 1 if self._ids_first else -1]
        rows = [row[kept > 0] for row, kept in zip(ids, mask, strict=True)]
        return self.from_tokens([np.concatenate([row[:start], row[start:][-end:]]) for row in rows])

    def flatten(self, x: Data) -> list[Any]:
        """One array an input, from an array, a list of arrays, a dict by name or a text tensor."""
        if self.tokenizer and isinstance(x, tf.Tensor) and x.dtype == tf.string:
            return self._tokenized_in_graph(x)
        names = [spec.name for spec in self.specs]
        if isinstance(x, Mapping) and all(name in x for name in names):
            return [x[name] for name in names]
        if len(names) == 1 and not isinstance(x, Mapping):
            wrapped = isinstance(x, list | tuple) and len(x) == 1
            return [x[0] if wrapped and np.ndim(x[0]) > len(self.specs[0].shape) else x]
        if isinstance(x, list | tuple) and len(x) == len(names):
            return list(x)
        received = f"keys {list(x)}" if isinstance(x, Mapping) else type(x).__name__
        raise ValueError(
            f"The backbone expects the inputs {names}, as a list or a dict. Received: {received}"
        )

    def conform(self, flat: Sequence[Tensor]) -> list[Tensor]:
        return [spec.conform(x) for spec, x in zip(self.specs, flat, strict=True)]

    def nominal_shapes(self) -> tuple[tuple[int, ...], ...]:
        if self.tokenizer:
            tokens = min(_NOMINAL_TOKENS, self.tokenizer.max_tokens)
            return tuple((spec.shape[0] or tokens,) for spec in self.specs)
        return tuple(
            tuple(size or _NOMINAL_LENGTH.get(len(spec.shape), 128) for size in spec.shape)
            for spec in self.specs
        )

    def one_sample(self, shapes: Sequence[Sequence[int]], value: float = 0) -> list[Tensor]:
        pairs = zip(self.specs, shapes, strict=True)
        return [spec.filled(tf.fill((1, *shape), float(value))) for spec, shape in pairs]

    def _tokenized_in_graph(self, texts: tf.Tensor) -> list[tf.Tensor]:
        """For Keras's own `fit` and `predict`, which trace a model with its data set's tensors."""

        def encode(values: np.ndarray) -> list[np.ndarray]:
            return self.from_texts([value.decode("utf-8", "replace") for value in values.ravel()])

        pair = tf.numpy_function(encode, [texts], [tf.int32, tf.int32], stateful=False)
        return [tf.ensure_shape(x, (None, None)) for x in pair]


def first_resizer(graph: Graph) -> Any | None:
    """The resizing that the backbone begins with, if it does."""
    readers = graph.consumers[graph.inputs[0]]
    if len(readers) == 1 and isinstance(readers[0].op, MatrixResize | layers.Resizing):
        return readers[0].op
    return None


def wants_raw_pixels(graph: Graph, layouts: dict[int, Layout]) -> bool:
    """Whether the backbone's own preprocessing expects values from 0 to 255."""
    for step in graph.steps:
        op = step.op
        if layouts[step.outputs[0]].in_network:
            continue
        if isinstance(op, layers.Rescaling):
            return bool(np.max(np.abs(op.scale)) < 0.05)
        if isinstance(op, layers.Normalization):
            return bool(np.mean(ops.convert_to_numpy(op.mean)) > 30)
    return False
