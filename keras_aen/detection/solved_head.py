"""The head of a detector that grows: trained finders give boxes, and a solved layer names them."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_aen.aliases import Config, MapShape, Outputs
from keras_aen.detection import naming
from keras_aen.detection.head import DetectionHead, best_detections


@keras.saving.register_keras_serializable("keras_aen")
class SolvedHead(keras.layers.Layer):
    """Its columns are the task's classes, then the `removed` ones, and last the background.

    Args:
        finders: The `settings` of each `DetectionHead`. Which class one sees in a box is not asked.
        reach: For each class, how many of the finders it takes boxes from. One that was trained
            after a class had come has never seen that class, and would only add false boxes to it.
        removed: The names of classes that a finder still finds, and that are not reported.
        max_params: The task's budget.
    """

    def __init__(
        self,
        finders: Sequence[Config],
        reach: Sequence[int],
        removed: Sequence[str],
        max_params: int | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**(kwargs | {"dtype": "float32"}))
        self.supports_jit = False
        self.finders = [DetectionHead(**settings) for settings in finders]
        self.taps = self.finders[0].taps
        self.reach = tuple(reach)
        self.removed = tuple(removed)
        self.max_params = max_params
        columns = len(reach) + len(removed) + 1
        self.namer = keras.layers.Dense(columns, "softmax", True, "zeros", dtype="float32")

    def share(self, top: keras.Layer | None) -> None:
        for finder in self.finders:
            finder.share(top)

    def build(self, shapes: Sequence[MapShape]) -> None:
        for finder in self.finders:
            finder.build(shapes)
        self.namer.build((None, sum(naming.part_sizes(shapes))))

    def call(self, maps: Outputs) -> dict[str, tf.Tensor]:
        maps = keras.tree.flatten(maps)
        boxes = []
        scores = []
        for index, finder in enumerate(self.finders):
            found, objectness = finder.objects(maps)
            chances = self.namer(naming.box_vectors(maps, found))[..., : len(self.reach)]
            is_reached = np.greater(self.reach, index).astype("float32")
            boxes.append(found)
            scores.append(chances * is_reached * tf.sqrt(objectness)[..., None])
        proposals = max(finder.proposals for finder in self.finders)
        return best_detections(tf.concat(boxes, 1), tf.concat(scores, 1), proposals)

    def macs(self, shapes: Sequence[MapShape]) -> int:
        a_box = naming.naming_macs(shapes, self.namer.units)
        return sum(finder.macs(shapes) + finder.proposals * a_box for finder in self.finders)

    def get_config(self) -> Config:
        return super().get_config() | {
            "finders": [finder.settings for finder in self.finders],
            "reach": list(self.reach),
            "removed": list(self.removed),
            "max_params": self.max_params,
        }

    def get_build_config(self) -> None:
        return None  # Its owner builds it, once it is known whose neck it uses.
