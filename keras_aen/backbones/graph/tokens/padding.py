"""Finding out which tokens a backbone takes for padding."""

import inspect
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce

import keras
import numpy as np
import tensorflow as tf
from keras import ops

from keras_aen.aliases import Tensor
from keras_aen.backbones.graph import operations
from keras_aen.backbones.graph.fingerprint import rounding_of
from keras_aen.backbones.graph.graph import Graph, Ref, Step
from keras_aen.backbones.graph.inputs import NOMINAL_TEXT, Inputs
from keras_aen.backbones.graph.layout import Layout
from keras_aen.backbones.graph.tokens.implicit_mask import with_explicit_mask


def with_padding_mask(
    graph: Graph, layouts: dict[int, Layout], inputs: Inputs, output: int
) -> Graph:
    """Add the padding mask as the tensor `output`, if there is padding. It may use the next too."""
    sequences = _sequences(layouts)
    if not sequences or sequences[-1].patches:
        return graph
    tokens = sequences[-1].positions
    named = [t for t, spec in zip(graph.inputs, inputs.specs, strict=True) if "mask" in spec.name]
    # What Keras's own layers are given has a known meaning. A custom layer's may be additive.
    given = [*_mask_arguments(graph, builtin=True), *named, *_mask_arguments(graph, builtin=False)]
    sources = [tensor for tensor in given if layouts[tensor].shape[-1:] == (tokens,)][:1]
    makers = [step for step in graph.steps if _makes_mask(step, layouts, tokens)]
    if len({step.inputs for step in makers}) == 1:
        graph = with_explicit_mask(graph, makers[0], inputs, output + 1)
        # Not the explicit mask itself, which a task may turn off.
        op, sources = partial(_kept, makers[0].op), [*makers[0].inputs, *sources]
    else:
        op = partial(_kept, None)
    return replace(graph, steps=(*graph.steps, Step.of(op, sources, output))) if sources else graph


def padded_tensors(layouts: dict[int, Layout]) -> list[int]:
    """Those that a padding mask fits."""
    tokens = _sequences(layouts)[-1].positions
    return [t for t, x in layouts.items() if len(x.shape) == 2 and x.positions == tokens]


def check_padding_is_ignored(graph: Graph, inputs: Inputs, features: int) -> None:
    """Refuses a text backbone whose `features` of a text change beside a longer text."""
    short = " ".join(NOMINAL_TEXT.split()[:3])
    found = []
    for other in (short, NOMINAL_TEXT):
        with tf.init_scope():
            batch = inputs.conform(inputs.from_texts([short, other]))
            found.append(np.asarray(graph.run(graph.feed(batch), [features])[0][0]))
    alone, beside = found
    if np.linalg.norm(alone - beside) > 3 * rounding_of(graph) * np.linalg.norm(alone):
        raise ValueError(
            "The backbone's result for a text depends on the others in its batch, since padding "
            "reaches it. Give `TextVectorization` an `output_sequence_length`, or use "
            "`Embedding(mask_zero=True)` and only layers that follow a mask."
        )


def _sequences(layouts: dict[int, Layout]) -> list[Layout]:
    return [x for x in layouts.values() if x.in_network and len(x.shape) == 2 and not x.pooled]


def _kept(maker: keras.Layer | None, first: Tensor, *others: Tensor) -> Tensor:
    """1.0 for each token that every mask keeps, else 0.0. `maker` turns `first` into a mask."""
    kept = []
    for mask in (maker.compute_mask(first, None) if maker else first, *others):
        mask = ops.cast(ops.cast(mask, "bool"), "float32")
        # A key that no query may attend to is padding.
        queries = tuple(range(1, len(mask.shape) - 1))
        kept.append(ops.max(mask, queries) if queries else mask)
    return reduce(ops.multiply, kept)


def _mask_arguments(graph: Graph, builtin: bool) -> Iterator[int]:
    for step in graph.steps:
        if isinstance(step.op, keras.Layer) and operations.is_builtin(step.op) == builtin:
            args, kwargs = step.arguments
            names = inspect.signature(step.op.call).parameters
            for name, value in (*zip(names, args, strict=False), *kwargs.items()):
                if name.endswith("mask") and isinstance(value, Ref):
                    yield value.tensor


def _makes_mask(step: Step, layouts: dict[int, Layout], tokens: int) -> bool:
    """As `Embedding(mask_zero=True)` and `Masking` do, and the layers that hold one."""
    op, source = step.op, layouts[step.inputs[0]]
    if not isinstance(op, keras.Layer) or source.in_network or len(step.inputs) > 1:
        return False
    if len(source.shape) > 2 or source.shape[:1] != (tokens,):
        return False
    with tf.init_scope():
        mask = op.compute_mask(ops.ones((1, *source.shape), "int32"), None)
    return tuple(getattr(mask, "shape", ())) == (1, tokens)
