"""Reading texts that are longer than a text encoder takes at once.

A text is divided into windows of `max_tokens`, each between the tokenizer's special tokens. They
stay side by side in the text's row, so that adapters and pooling see one long sequence. Only
attention and the positions work within a window. A text that fits one window is left as it is.
"""

from dataclasses import dataclass, replace
from functools import partial

import tensorflow as tf
from keras import layers

from keras_aen.aliases import Tensor
from keras_aen.backbones.graph.graph import Graph, Step
from keras_aen.backbones.graph.tokens.stream import text_blocks
from keras_aen.backbones.tokenizer import Tokenizer


@dataclass(frozen=True)
class Windows:
    """How to rewrite the graph of a text encoder, or a faster copy of it.

    Attributes:
        given: The tensors of the token ids and of their mask.
        divided: The numbers for those two, once they are divided into windows.
        local: The outputs of the steps that work within a window.
    """

    tokenizer: Tokenizer
    given: tuple[int, ...]
    divided: tuple[int, int]
    local: frozenset[int]

    @classmethod
    def of(cls, graph: Graph, divided: tuple[int, int]) -> "Windows":
        first = next(step for step in graph.steps if isinstance(step.op, Tokenizer))
        attentions = [block[0].outputs[0] for block in text_blocks(graph)]
        positions = [
            step.inputs[0]
            for step in graph.steps
            if isinstance(step.op, layers.Embedding) and step.op.name == "positions"
        ]
        return cls(first.op, first.inputs, divided, frozenset([*attentions, *positions]))

    def applied(self, graph: Graph) -> Graph:
        numbers = {tensor: tensor for tensor in graph.consumers}
        numbers |= dict(zip(self.given, self.divided, strict=True))
        divide = Step.of(partial(_divided, self.tokenizer), self.given, self.divided[0])
        steps = [replace(divide, outputs=self.divided)]
        for step in graph.steps:
            step = step.renumbered(numbers)
            if step.outputs[0] in self.local:
                op = partial(_in_each_window, step, self.tokenizer.max_tokens)
                step = Step.of(op, step.inputs, *step.outputs)
            steps.append(step)
        return replace(graph, steps=tuple(steps))


def _divided(tokenizer: Tokenizer, ids: Tensor, mask: Tensor) -> list[Tensor]:
    size = tokenizer.max_tokens
    if _fits(ids, size):
        return [ids, mask]
    opening, closing = tokenizer.special_ids
    specials = len(opening) + len(closing)
    stride = size - specials
    length = tf.shape(ids)[1]
    windows = tf.maximum((length - specials + stride - 1) // stride, 1)
    places = tf.range(windows * tf.minimum(length, size))
    window = places // size
    offset = places - window * size
    start = window * stride
    # One more column, of padding, stands for all that lies past the end.
    source = tf.minimum(tf.where(offset < len(opening), offset, start + offset), length)
    tokens = tf.reduce_sum(mask, 1, keepdims=True)
    ids = tf.gather(tf.pad(ids, ((0, 0), (0, 1))), source, axis=1)
    mask = tf.gather(tf.pad(mask, ((0, 0), (0, 1))), source, axis=1)
    # Sums and products rather than choices, which the converters cannot all broadcast.
    closes = _as(ids, offset >= size - len(closing)) * _as(ids, start + size < tokens)
    closers = tf.gather(tf.constant([0] * (size - len(closing)) + list(closing), ids.dtype), offset)
    is_used = tf.maximum(_as(mask, window < 1), _as(mask, start + specials < tokens))
    return [ids + closes * (closers - ids), mask * is_used]


def _in_each_window(step: Step, size: int, *tensors: Tensor) -> Tensor:
    values = dict(zip(step.inputs, tensors, strict=True))
    if _fits(tensors[0], size):
        return step(values)[0]
    length = tf.shape(tensors[0])[1]
    size = tf.minimum(length, size)
    for tensor, x in values.items():
        # Attention's mask has its tokens last.
        values[tensor] = tf.reshape(x, (-1, 1, size) if x.dtype == tf.bool else _rows(x, size))
    (y,) = step(values)
    return tf.reshape(y, _rows(y, length))


def _fits(x: Tensor, size: int) -> bool:
    return x.shape[1] is not None and x.shape[1] <= size


def _rows(x: Tensor, length: Tensor) -> tuple[Tensor, ...]:
    return (-1, length, *x.shape[2:])


def _as(like: Tensor, condition: Tensor) -> Tensor:
    return tf.cast(condition, like.dtype)
