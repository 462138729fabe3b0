"""How much each place in each block of the backbone moves a task's score for one class."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_aen.aliases import Outputs, Tensor
from keras_aen.tasks.task import Task, parts_of

_LARGEST_BATCH = 32


class Effect(NamedTuple):
    """A block's output, and the gradient of the class's score with respect to it."""

    tensor: int
    values: Tensor
    gradient: Tensor


class Attribution:
    """Gradients of one task, adapters included, with respect to the backbone's `tensors`."""

    def __init__(self, task: Task, tensors: Sequence[int]) -> None:
        self._parts, self._tensors = parts_of(task), list(tensors)
        self._traced_head = tf.function(self._head_gradient, autograph=False)

    def batch_size(self) -> int:
        """A gradient keeps every block's output, so batches are smaller than for `predict`."""
        plain = self._parts.backbone.batch_size(self._parts.config.shapes, 4 * _LARGEST_BATCH)
        return max(plain // 4, 2)

    def effects(self, inputs: Sequence[Tensor], columns: np.ndarray | None = None) -> list[Effect]:
        """Of the tensors that the head depends on. `columns` default to the predicted ones."""
        network = self._parts.network()
        graph, count = network.graph, len(network.head_inputs)
        network = replace(network, head_inputs=[*network.head_inputs, *self._tensors])
        cut = graph.cut({*network.structures, *self._tensors}, network.head_inputs)
        start = [tf.convert_to_tensor(x) for x in graph.run(graph.feed(inputs), cut)]
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch([x for x in start if x.dtype.is_floating])
            values, _ = network.features(dict(zip(cut, start, strict=True)))
        features, blocks = values[:count], values[count:]
        gradients = tape.gradient(features, blocks, self._head(features, columns)[1])
        return [
            Effect(tensor, tf.cast(x, "float32"), tf.cast(gradient, "float32"))
            for tensor, x, gradient in zip(self._tensors, blocks, gradients, strict=True)
            if gradient is not None
        ]

    def values(self, inputs: Sequence[Tensor], tensors: Sequence[int]) -> list[Tensor]:
        network = replace(self._parts.network(), head_inputs=tensors)
        values, _ = network.features(network.graph.feed(inputs))
        return [tf.cast(x, "float32") for x in tf.nest.flatten(values)]

    def scores(self, inputs: Sequence[Tensor]) -> np.ndarray:
        """The score of every class, `(samples, classes)`."""
        network = self._parts.network()
        features, _ = network.features(network.graph.feed(inputs))
        return self._head(tf.nest.flatten(features), None)[0].numpy()

    def _head(self, features: list[Tensor], columns: np.ndarray | None) -> Outputs:
        wanted = np.full(len(features[0]), -1) if columns is None else columns
        arguments = (features, tf.constant(wanted, "int32"))
        specs = tf.nest.map_structure(
            lambda x: tf.TensorSpec((None, *x.shape[1:]), x.dtype), arguments
        )
        # A plain call would warn of retracing once a program has called `explain` a few times.
        return self._traced_head.get_concrete_function(*specs)(*arguments)

    def _head_gradient(self, features: list[Tensor], columns: Tensor) -> Outputs:
        output = self._parts.head(features[0] if len(features) == 1 else features, training=False)
        scores = self._class_scores(output)
        columns = tf.where(columns < 0, tf.argmax(scores, 1, "int32"), columns)
        chosen = tf.gather(scores, columns, batch_dims=1)
        return scores, tf.gradients(chosen, features, unconnected_gradients="zero")

    def _class_scores(self, output: Outputs) -> Tensor:
        """Logits, as a sure probability has no gradient. Rival classes' are taken off.

        A task with no classes has one score, its number.
        """
        classes = len(self._parts.config.classes)
        if not classes and tf.is_tensor(output) and output.shape[1:].num_elements() == 1:
            return tf.reshape(tf.cast(output, "float32"), (-1, 1))
        widths = (classes, 1) if classes == 2 else (classes,)
        if not tf.is_tensor(output) or tuple(output.shape[1:]) not in [(n,) for n in widths]:
            raise ValueError(
                "Only a head that gives one number, or one score for each of its classes, can be "
                "explained. Name any classes in `add_task(name, classes, head=...)`. Received: "
                f"{classes} classes, and shapes {[y.shape for y in tf.nest.flatten(output)]}"
            )
        while output.op.type in ("Identity", "Cast"):
            output = output.op.inputs[0]
        activation = output.op.type
        logits = output.op.inputs[0] if activation in ("Softmax", "Sigmoid") else output
        logits = tf.cast(logits, "float32")
        if logits.shape[1] == 1:
            return tf.concat([-logits, logits], axis=1)
        if activation == "Sigmoid":
            return logits
        return logits - tf.reduce_mean(logits, axis=1, keepdims=True)
