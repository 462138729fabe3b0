"""Keras passes a mask along as an attribute of each tensor, which a hook or a cache would lose."""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import keras
import tensorflow as tf
from keras import ops

from keras_aen.aliases import Tensor
from keras_aen.backbones.graph.graph import Graph, Ref, Step
from keras_aen.backbones.graph.inputs import Inputs


def with_explicit_mask(graph: Graph, maker: Step, inputs: Inputs, number: int) -> Graph:
    """Make the mask of `maker` the tensor `number`, and hand it to each layer that it reaches."""
    masked = _masked_tensors(graph, inputs, maker)
    steps = []
    for step in graph.steps:
        if isinstance(step.op, keras.Layer) and not masked.isdisjoint(step.inputs):
            references = tuple(Ref(tensor) for tensor in (number, *step.inputs))
            step = Step(_MaskedStep(step, masked, _Attach()), (references, {}), step.outputs)
        elif step.outputs == maker.outputs:
            steps.append(Step.of(lambda x: maker.op.compute_mask(x, None), step.inputs, number))
        steps.append(step)
    return replace(graph, steps=tuple(steps), implicit_mask=number)


class _Attach(keras.Layer):
    def __init__(self) -> None:
        super().__init__(autocast=False, name="attach_mask")

    def call(self, pair: list[Tensor]) -> Tensor:
        return tf.identity(pair[0])

    def compute_mask(self, pair: list[Tensor], previous_mask: object) -> Tensor:
        return ops.cast(pair[1], "bool")


@dataclass(frozen=True, eq=False)
class _MaskedStep:
    step: Step
    masked: set[int]
    attach: _Attach

    def __call__(self, mask: Tensor | None, *tensors: Tensor) -> list[Tensor]:
        values = dict(zip(self.step.inputs, tensors, strict=True))
        if mask is not None:
            values |= {t: self.attach([x, mask]) for t, x in values.items() if t in self.masked}
        return self.step(values)


class _Probe(keras.Layer):
    def __init__(self) -> None:
        super().__init__(autocast=False, name="probe_mask")
        self.supports_masking = True

    def call(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        return ops.zeros(0) if mask is None else mask


def _masked_tensors(graph: Graph, inputs: Inputs, maker: Step) -> set[int]:
    masks = {}

    def note(tensor: int, x: Tensor) -> Tensor:
        masks[tensor] = tuple(_Probe()(x).shape)
        return x

    hooks = {tensor: partial(note, tensor) for tensor in graph.producers}
    with tf.init_scope(), warnings.catch_warnings(action="ignore"):
        ones = inputs.one_sample(inputs.nominal_shapes(), 1)
        graph.run(graph.feed(ones), graph.outputs, hooks)
    return {tensor for tensor, shape in masks.items() if shape == masks[maker.outputs[0]] != (0,)}
