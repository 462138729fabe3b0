"""The Keras model of a task that finds boxes."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_aen.adapters.network import Network
from keras_aen.adapters.step import replica_mean
from keras_aen.aliases import Config, Data, Outputs, Tensor
from keras_aen.backbones.devices.hardware import full_float32
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.graph.graph import Graph
from keras_aen.data.boxes.boxed import BoxedImages
from keras_aen.data.feeds.photos import PhotoFitter
from keras_aen.data.feeds.pixel_scale import Range
from keras_aen.detection.detector import Detector
from keras_aen.detection.samples import fitter_for, renamed, subset
from keras_aen.tasks.inference import learned
from keras_aen.tasks.kinds.boxes_memory import Memory
from keras_aen.tasks.kinds.boxes_reading import digests_of
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import Task


@keras.saving.register_keras_serializable("keras_aen")
class DetectionTask(Detector, Task):  # type: ignore[misc]  # Its `evaluate` takes fewer options.
    """Called on a batch, it returns padded `boxes`, `scores` and `labels`, and their `count`."""

    def __init__(self, parts: TaskParts, name: str) -> None:
        Task.__init__(self, parts, name)
        self.supports_jit = False
        self._photos = fitter_for(parts.backbone, parts.config.shapes[0])

    @property
    def sources(self) -> dict[str, int]:
        """How many of its images came under each `source` name."""
        return Memory.of(self._parts).images_by_source() if self._parts.statistics else {}

    def call(self, inputs: Outputs, training: bool | None = None) -> dict[str, tf.Tensor]:
        with self._parts.pinned():
            return self.detect_with(self._parts.backbone.graph, inputs)

    def compute_loss(
        self,
        x: Data = None,
        y: Data = None,
        y_pred: Outputs = None,
        sample_weight: Data = None,
        training: bool = True,
    ) -> Tensor:
        return replica_mean(self.head.loss_of(y_pred, y), sample_weight)

    def get_compile_config(self) -> Config:
        return {}

    def detect_with(self, graph: Graph, images: Data) -> dict[str, tf.Tensor]:
        """`graph` is the backbone's, or a folded copy."""
        return self._in_pixels(images, lambda fitted: self._on_fitted(fitted, graph))

    def _on_fitted(self, images: tf.Tensor, graph: Graph | None = None) -> dict[str, tf.Tensor]:
        parts = self._parts
        network = Network(
            graph or parts.backbone.graph, parts.structures, self.head, self.head.taps
        )
        if graph:
            return network.forward(parts.feed(images))[0]
        with parts.pinned(), full_float32:
            return network.forward(parts.feed(images))[0]

    def _frozen(self) -> Backbone:
        return self._parts.backbone

    def _input_range(self) -> Range | None:
        return self._parts.config.input_range

    def _to_score(self, data: BoxedImages) -> BoxedImages:
        """Without the images that it has learned. Labels may be the classes' former names."""
        return renamed(unlearned_images(self, data), self._parts.config.renamed)

    def _fitter(self) -> PhotoFitter:
        return self._photos

    def _targets(self, y: Data) -> Any:
        return y


def unlearned_images(task: Task, data: BoxedImages) -> BoxedImages:
    digests = learned.learned_digests(task)
    if not (len(digests) and len(data)):
        return data
    is_learned = np.isin(digests_of(data.read, len(data)), digests)
    return subset(data, learned.to_score(is_learned, data.is_held_out).tolist())
