"""Tasks as plain TensorFlow functions: batch norm folded, closed sites and fixed gates gone."""

from collections.abc import Callable, Mapping
from typing import Any

import keras
import tensorflow as tf

from keras_aen import inference
from keras_aen.export.decoding import decode
from keras_aen.graph.backbone import Backbone
from keras_aen.routing import Router
from keras_aen.task import Task
from keras_aen.training.photos import PhotoFitter

Program = Callable[..., Any]


class Programs:
    """All functions share one folded copy of the backbone."""

    def __init__(self, backbone: Backbone, tasks: Mapping[str, Task]) -> None:
        self._backbone, self._tasks = backbone, tasks
        sites = {site for task in tasks.values() for site in task._anatomy.structures}
        self._graph = backbone.folded(sites)
        self.specs = [
            tf.TensorSpec((None, *spec.shape), spec.dtype, spec.name)
            for spec in backbone.inputs.specs
        ]
        self.reads_images = backbone.inputs.image is not None

    def predict(self, name: str) -> Program:
        task = self._tasks[name]
        return lambda *inputs: inference.outputs(self._graph, inputs, [task])[0][0]

    def classify(self) -> Program | None:
        tasks = inference.routable(self._tasks)
        if not tasks:
            return None
        router = Router([task._anatomy.statistics for task in tasks.values()])
        labels = [str(label) for task in tasks.values() for label in task.classes]
        sizes = [len(task.classes) for task in tasks.values()]

        def classify(*inputs: tf.Tensor) -> dict[str, tf.Tensor]:
            chosen, column, confidence = inference.route(
                self._backbone, self._graph, router, tasks.values(), inputs
            )
            first = tf.gather(tf.cumsum(sizes, exclusive=True), chosen)
            return {
                "task": tf.gather(list(tasks), chosen),
                "label": tf.gather(labels, first + column),
                "confidence": confidence,
            }

        return classify

    def from_bytes(self, program: Program, name: str) -> Program:
        """`program` for a batch of encoded images, read at the size of the task `name`."""
        fitter = PhotoFitter(self._backbone, self._tasks[name]._anatomy.blueprint.shapes[0], list)
        dtype = self._backbone.inputs.specs[0].dtype

        def run(encoded: tf.Tensor) -> Any:
            images = tf.map_fn(
                lambda data: fitter.fit(decode(data)), encoded, fn_output_signature=tf.float32
            )
            return program(tf.cast(images, dtype))

        return run


def named_outputs(outputs: Any, task: Task) -> dict[str, tf.Tensor]:
    if isinstance(outputs, dict):
        return outputs
    flat = keras.tree.flatten(outputs)
    if task._anatomy.blueprint.head is None:
        return {"probabilities": flat[0]}
    return {f"output_{index}": tensor for index, tensor in enumerate(flat)}
