"""Taking a backbone's classifier off."""

from dataclasses import replace

import keras
from keras import layers

from keras_aen.backbones.graph import operations
from keras_aen.backbones.graph.graph import Graph, Step
from keras_aen.backbones.graph.layout import Layout

_CLASSIFIER_ACTIVATIONS = (
    keras.activations.linear,
    keras.activations.softmax,
    keras.activations.log_softmax,
    keras.activations.sigmoid,
)
_PASS_THROUGH = (layers.Reshape, layers.Identity, *operations.GLOBAL_POOLS, *operations.DROPOUTS)


def without_classifier(graph: Graph, layouts: dict[int, Layout]) -> Graph:
    outputs = [_before_classifier(graph, layouts, tensor) for tensor in graph.outputs]
    return replace(graph, outputs=tuple(dict.fromkeys(outputs)))


def _before_classifier(graph: Graph, layouts: dict[int, Layout], output: int) -> int:
    """The input of the layer that turns features into scores, or `output` if there is none."""
    step = graph.producers.get(output)
    squashed = False
    while step and (isinstance(step.op, _PASS_THROUGH) or _is_score_activation(step)):
        squashed |= _is_score_activation(step)
        step = graph.producers.get(step.inputs[0])
    if not step or not isinstance(step.op, (layers.Dense, *operations.CONVOLUTIONS)):
        return output
    source = layouts[step.inputs[0]]
    squashed |= step.op.activation is not keras.activations.linear
    scores_whole_sample = source.pooled or len(source.shape) == 1
    if (
        step.op.activation in _CLASSIFIER_ACTIVATIONS
        and source.in_network
        and (scores_whole_sample or (squashed and len(layouts[output].shape) == 1))
    ):
        return step.inputs[0]
    return output


def _is_score_activation(step: Step) -> bool:
    return isinstance(step.op, layers.Softmax) or (
        isinstance(step.op, layers.Activation) and step.op.activation in _CLASSIFIER_ACTIVATIONS
    )
