"""Both stages of Faster R-CNN, on a backbone's maps. Boxes are shares of the image's sides."""

import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_aen.aliases import Config, MapShape, Outputs
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.detection import anchors, boxes, losses
from keras_aen.detection.neck import Neck
from keras_aen.layers.shared import offset_seed

_CANDIDATES_A_PROPOSAL = 8
_PROPOSAL_OVERLAP = 0.7
_DETECTION_OVERLAP = 0.5
_LEAST_SCORE = 0.05
_LEAST_DETECTIONS = 100
_OBJECT_PRIOR = 0.01


@keras.saving.register_keras_serializable("keras_aen")
class DetectionHead(keras.layers.Layer):
    """Four predictors on a `Neck`: its own, or the frozen one of a wrapped detector.

    In training it returns the first stage's outputs, from which `loss_of` runs the second.

    Args:
        classes: Their number.
        taps: The backbone's tensors that it reads, finest first.
        extra_levels: Coarser levels to add for proposals.
        width: Channels of the pyramid.
        proposals: Boxes that the second stage judges, an image.
    """

    def __init__(
        self,
        classes: int,
        taps: Sequence[int],
        extra_levels: int,
        width: int,
        proposals: int,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**(kwargs | {"dtype": "float32"}))
        self.supports_jit = False  # XLA has no kernel for suppression, nor for cropping.
        self.classes = classes
        self.taps = tuple(taps)
        self.extra_levels = extra_levels
        self.width = width
        self.proposals = proposals
        self.seed = seed

        def dense(index: int, units: int, spread: float, bias: float = 0) -> keras.Layer:
            kernel = keras.initializers.RandomNormal(0, spread, offset_seed(seed, 100 + index))
            initial = keras.initializers.Constant(bias)
            return keras.layers.Dense(units, None, True, kernel, initial, dtype="float32")

        self.predictors = [
            dense(0, anchors.A_CELL, 0.01, math.log(_OBJECT_PRIOR)),  # Is there an object?
            dense(1, 4 * anchors.A_CELL, 0.001),  # The proposal.
            dense(2, classes + 1, 0.01),  # Its class.
            dense(3, 4, 0.001),  # Its box, the same for all classes.
        ]

    @classmethod
    def on(
        cls, backbone: Backbone, classes: int, width: int, proposals: int, seed: int | None
    ) -> "DetectionHead":
        strides = backbone.pyramid() if backbone.inputs.image else {}
        if not strides or backbone.inputs.specs[0].channels_first:
            raise ValueError(
                "Detection needs a convolutional backbone whose only input is a channels-last "
                "image, such as `keras_aen.backbones.resnet18(image_size=None)`. "
                f"Received: '{backbone.model.name}'"
            )
        extra = anchors.extra_levels(max(strides.values()))
        return cls(classes, list(strides), extra, width, proposals, seed, name="detection_head")

    @property
    def settings(self) -> Config:
        """The arguments that make another like it."""
        names = ("classes", "extra_levels", "width", "proposals", "seed")
        return {name: getattr(self, name) for name in names} | {"taps": list(self.taps)}

    def share(self, top: keras.Layer | None) -> None:
        if top is None:
            self.own_neck = Neck(self.width, len(self.taps), self.seed)
        # Behind a function, Keras does not count a shared neck among this layer's weights.
        self.neck = (lambda: self.own_neck) if top is None else top.neck
        self._is_shared = top is not None

    def build(self, shapes: Sequence[MapShape]) -> None:
        neck = self.neck()
        if not self._is_shared:
            neck.build(shapes)
        for predictor, size in zip(self.predictors, self._predictor_inputs(), strict=True):
            predictor.build((None, size))

    def start_from(self, other: "DetectionHead", columns: Sequence[int | None]) -> None:
        """Copy a detector's predictors. `columns` gives each class's index there, if it has one."""
        for index in (0, 1, 3):
            self.predictors[index].set_weights(other.predictors[index].get_weights())
        # A new class starts as the mean of the known ones, which tells objects from background.
        weights = []
        for old in other.predictors[2].get_weights():
            parts = [old[..., 1:].mean(-1) if c is None else old[..., c + 1] for c in columns]
            weights.append(np.stack([old[..., 0], *parts], -1))
        self.predictors[2].set_weights(weights)

    def call(self, maps: Outputs, training: bool | None = None) -> dict[str, Outputs]:
        first = self._first_stage(keras.tree.flatten(maps))
        return first if training else self.detections(first)

    def detections(self, first: dict[str, Outputs]) -> dict[str, tf.Tensor]:
        return best_detections(*self._refined(first), self.proposals)

    def objects(self, maps: list[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        """Every refined proposal, and the chance that it holds an object of any class."""
        found, scores = self._refined(self._first_stage(maps))
        return found, tf.reduce_sum(scores, -1)

    def loss_of(self, first: dict[str, Outputs], targets: tf.Tensor) -> tf.Tensor:
        """For each image."""
        targets = tf.convert_to_tensor(targets, tf.float32)
        # The objects themselves give the second stage matches from the first step on.
        proposals = tf.concat([self._propose(first), targets[..., :4]], 1)
        logits, deltas = self._second_stage(first, proposals)
        loss = losses.proposal_loss(first["logits"], first["deltas"], self._anchors(first), targets)
        return loss + losses.box_loss(logits, deltas, proposals, targets)

    def macs(self, shapes: Sequence[MapShape]) -> int:
        sizes = anchors.level_sizes([shape[1:3] for shape in shapes], self.extra_levels)
        cells = sum(map(math.prod, sizes))
        uses = zip(self.predictors, (cells, cells, self.proposals, self.proposals), strict=True)
        own = sum(math.prod(predictor.kernel.shape) * count for predictor, count in uses)
        return own + (0 if self._is_shared else self.neck().macs(shapes, cells, self.proposals))

    def get_config(self) -> Config:
        return super().get_config() | self.settings

    def get_build_config(self) -> None:
        return None  # Its owner builds it, once it is known whose neck it uses.

    def _predictor_inputs(self) -> list[int]:
        return [self.neck().width] * 2 + [self.neck().hidden] * 2

    def _first_stage(self, maps: list[tf.Tensor]) -> dict[str, Outputs]:
        levels = self.neck()(maps)
        searched = list(levels)
        for _ in range(self.extra_levels):
            searched.append(tf.nn.max_pool2d(searched[-1], 2, 2, "SAME"))
        hidden = self.neck().for_proposals(searched)
        count = hidden.shape[1] * anchors.A_CELL
        return {
            "levels": levels,
            "logits": tf.reshape(self.predictors[0](hidden), (-1, count)),
            "deltas": tf.reshape(self.predictors[1](hidden), (-1, count, 4)),
        }

    def _anchors(self, first: dict[str, Outputs]) -> tf.Tensor:
        sizes = anchors.level_sizes([x.shape[1:3] for x in first["levels"]], self.extra_levels)
        return tf.constant(anchors.anchors(sizes))

    def _propose(self, first: dict[str, Outputs]) -> tf.Tensor:
        logits = tf.stop_gradient(first["logits"])
        most = min(_CANDIDATES_A_PROPOSAL * self.proposals, logits.shape[1])
        logits, best = tf.math.top_k(logits, most)
        deltas = tf.gather(tf.stop_gradient(first["deltas"]), best, batch_dims=1)
        starts = tf.gather(self._anchors(first), best)
        found = tf.clip_by_value(boxes.decode(deltas, starts, losses.PROPOSAL_WEIGHTS), 0, 1)
        # Cropping fails on NaN, which would hide the clear error that a NaN loss gets.
        found = tf.where(tf.math.is_nan(found), 0.0, found)
        scores = tf.sigmoid(logits)[..., None] * _has_area(found)
        return boxes.suppress(found, scores, self.proposals, _PROPOSAL_OVERLAP, 0.0).boxes

    def _second_stage(self, first: dict[str, Outputs], proposals: tf.Tensor) -> list[tf.Tensor]:
        hidden = self.neck().for_boxes(first["levels"], proposals)
        return [predictor(hidden) for predictor in self.predictors[2:]]

    def _refined(self, first: dict[str, Outputs]) -> tuple[tf.Tensor, tf.Tensor]:
        """The second stage's boxes, and their score for each class."""
        proposals = self._propose(first)
        logits, deltas = self._second_stage(first, proposals)
        found = tf.clip_by_value(boxes.decode(deltas, proposals, losses.BOX_WEIGHTS), 0, 1)
        return found, tf.nn.softmax(logits)[..., 1:] * _has_area(found)


def best_detections(found: tf.Tensor, scores: tf.Tensor, proposals: int) -> dict[str, tf.Tensor]:
    """The fields of `boxes.Kept`. `scores` has a column for each class."""
    most = max(_LEAST_DETECTIONS, proposals // 2)
    return boxes.suppress(found, scores, most, _DETECTION_OVERLAP, _LEAST_SCORE)._asdict()


def _has_area(found: tf.Tensor) -> tf.Tensor:
    return tf.cast(boxes.area(found) > 0, tf.float32)[..., None]
