"""Random augmentation layers at the front of a backbone, which are live while a task trains."""

import inspect
from dataclasses import replace

import keras

from keras_aen.backbones.graph import operations
from keras_aen.backbones.graph.graph import Graph, Step
from keras_aen.backbones.graph.layout import Layout


def augmenters(graph: Graph, layouts: dict[int, Layout], seed: int) -> dict[int, keras.Layer]:
    """Seeded copies by output tensor: a shared random state would tie each task to the last."""
    return {
        step.outputs[0]: _reseeded(step.op, (seed + step.outputs[0]) % 2**31)
        for step in graph.steps
        if _augments(step, layouts)
    }


def with_augmenters(graph: Graph, copies: dict[int, keras.Layer]) -> Graph:
    steps = [
        replace(step, op=copies[step.outputs[0]], training=True)
        if step.outputs[0] in copies
        else step
        for step in graph.steps
    ]
    return replace(graph, steps=tuple(steps))


def _augments(step: Step, layouts: dict[int, Layout]) -> bool:
    op = step.op
    return (
        isinstance(op, keras.Layer)
        and not layouts[step.outputs[0]].in_network
        and not op.weights
        and not isinstance(op, operations.DROPOUTS)
        and "training" in inspect.signature(op.call).parameters
        # The only variables that are not weights are random states.
        and (bool(op.variables) or not operations.is_builtin(op))
    )


def _reseeded(layer: keras.Layer, seed: int) -> keras.Layer:
    if "seed" not in inspect.signature(type(layer).__init__).parameters:
        return layer
    return type(layer).from_config(layer.get_config() | {"seed": seed})
