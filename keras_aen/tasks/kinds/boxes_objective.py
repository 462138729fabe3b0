"""The data, loss and validation score of a detection task."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import keras
import numpy as np

from keras_aen.adapters.recipe import Recipe
from keras_aen.adapters.training.flips import MIRROR_LIMIT, mirror_score_of_objects
from keras_aen.adapters.training.initialization import scale_adapters
from keras_aen.adapters.training.objective import (
    FitArguments,
    HeadInputs,
    Initialization,
    Objective,
)
from keras_aen.adapters.training.optimizer import Rate
from keras_aen.adapters.training.scores import Losses, Score, Validated
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.graph.graph import Graph
from keras_aen.data.boxes.annotated import as_boxed, open_boxed
from keras_aen.data.boxes.boxed import BoxedImages, Objects
from keras_aen.data.feeds.feed import SampleFeed, shard_of
from keras_aen.data.feeds.pixel_scale import check_pixels
from keras_aen.data.opening import brings_labels
from keras_aen.detection import samples as box_samples
from keras_aen.detection import scoring
from keras_aen.detection.detector import unpadded
from keras_aen.detection.head import DetectionHead
from keras_aen.detection.samples import BoxSamples
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.parts import TaskParts

HEAD_RATE = 0.3
NO_BOXES = "The data has no boxes, so there is nothing to learn. Check its labels."

_BATCH_SIZES = (4, 16)
_PROPOSALS_A_BOX = 4
_PROPOSALS = (128, 1024)
_RECALLS = 101
_SMALLEST_FOUND = 8  # Pixels.


class DetectionObjective(Objective):
    """What training a `DetectionHead` needs.

    Args:
        size: At which it sees the images. With `None`, it chooses one.

    Attributes:
        data: All the images that it was given, with any that it holds out.
    """

    def __init__(
        self,
        given: FitArguments,
        backbone: Backbone,
        recipe: Recipe,
        seed: int,
        cluster: Cluster,
        size: Sequence[int] | None = None,
    ) -> None:
        # A detector has no one output whose gradient could be taken.
        recipe = replace(recipe, sensitivity=recipe.sensitivity and "loss")
        super().__init__(given, backbone, recipe, seed, cluster)
        if given.epochs == 0:
            raise ValueError(
                "A new detector must train to find boxes, so it needs at least one epoch. "
                "Received: epochs=0"
            )
        refuse_class_weight(given)
        DetectionHead.on(backbone, 1, 1, 1, seed)  # Refuses a wrong backbone before any reading.
        self.data = data = as_boxed(given.x, given.y, "train")
        self.classes = sorted(set(itertools.chain(*cluster.gather(data.classes))))
        if not self.classes:
            raise ValueError(NO_BOXES)
        size = size or cluster.from_chief(box_samples.choose_size(data, recipe.detection_size))
        size = box_samples.fitter_for(backbone, size).size
        self._boxes = BoxSamples(data, backbone, size, self.classes, given.sample_weight)
        self._boxes.rows = max(cluster.gather(self._boxes.rows))
        found = [objects.labels for objects in self._boxes.objects]
        counts = np.bincount(np.concatenate(found), minlength=len(self.classes))
        self.class_counts = cluster.gather(counts.tolist())
        self.sizes = np.sum(self.class_counts, axis=0)

        validation = given.validation_data
        if validation is None and brings_labels(given.x):
            validation = open_boxed(given.x, "validation")
        self.origin = data.origin
        self.validation_origin = None if validation is None else getattr(validation, "origin", "")
        # By each image's rarest class, so that holding out takes none away.
        groups = np.array([min(own, key=counts.__getitem__, default=-1) for own in found])
        samples = self._boxes.samples
        hold = self._hold_out(validation is not None)
        self.feed = SampleFeed(samples, hold, seed, shard_of(samples, cluster), groups)
        self._checking = self._boxes
        self.validation = self.feed.validation
        if validation is not None:
            data = as_boxed(validation, None, "validation")
            self._checking = BoxSamples(data, backbone, size, self.classes)
            self.validation = self._checking.samples

        example = samples.read(np.arange(min(len(samples), 4)))[0]
        self.shapes = (example.shape[1:],)
        self._measure_range(example)
        check_pixels(example, backbone)
        _warn_if_too_small(self._boxes, size)
        self._plan(None, _BATCH_SIZES)
        if given.validation_steps:
            most = min(len(self.validation), given.validation_steps * self.batch_size)
            self.validation = self.validation.subset(np.arange(most))

    def validation_images(self) -> BoxedImages:
        return box_samples.subset(self._checking.data, self.validation.labels.tolist())

    def task_config(self) -> TaskConfig:
        top = self.backbone.top
        width = top.width if top else self.recipe.detection_width
        proposals = int(np.clip(_PROPOSALS_A_BOX * self._boxes.rows, *_PROPOSALS))
        head = DetectionHead.on(self.backbone, len(self.classes), width, proposals, self.seed)
        described = keras.saving.serialize_keras_object(head)
        return TaskConfig(
            kind="boxes",
            recipe=self.recipe,
            classes=self.classes,
            seed=self.seed,
            shapes=self.shapes,
            pool=False,
            head=described,
            input_range=self.input_range,
        )

    def initialize(self, parts: TaskParts, graph: Graph) -> Initialization:
        """Also assigns the first weights. The chief's findings hold for all workers."""
        recipe, backbone, cluster = self.recipe, self.backbone, self.cluster
        if backbone.top:
            known = {str(label): column for column, label in enumerate(backbone.model.classes)}
            parts.head.start_from(backbone.top, [known.get(str(c)) for c in self.classes])
        rates = {id(weight): Rate(HEAD_RATE) for weight in parts.head.weights}
        if backbone.top:  # Predictors alone are linear, and tolerate the full rate.
            rates = {}
        if recipe.calibrate:
            rates |= scale_adapters(parts, graph, self.feed.probe, cluster)
        flip, score = recipe.flip, None
        if flip == "auto" and len(self.classes) > 1:
            score = mirror_score_of_objects(parts, self._boxes, self.feed.probe.labels, cluster)
            flip = score < MIRROR_LIMIT
        return Initialization(bool(flip), bool(recipe.jitter), rates, np.inf, score)

    def compile(self, task: keras.Model, start: Initialization) -> None:
        task.compile(optimizer=None, jit_compile=False)

    def batches(
        self, step: int, start: Initialization
    ) -> Iterator[tuple[list[np.ndarray], np.ndarray, np.ndarray]]:
        batches = self.feed.batches(self.batch_size, self.seed, step)
        for index, (_, batch) in enumerate(batches, step):
            images, targets = box_samples.augmented(
                batch.inputs[0],
                self._boxes.targets(batch.labels),
                start.flip,
                start.jitter,
                np.random.default_rng((self.seed, index, 1)),
            )
            yield [images], targets, batch.weights

    def validate(
        self, features: HeadInputs, head: keras.Layer, batch_size: int
    ) -> dict[str, float]:
        checking = self._checking
        found = []
        losses = []
        for batch in self.validation.in_order(batch_size):
            first = head(features(batch.inputs), training=True)
            losses += head.loss_of(first, checking.targets(batch.labels)).numpy().tolist()
            found += unpadded(head.detections(first), checking.data.sizes[batch.labels])
        truth = [checking.objects[index] for index in self.validation.labels]
        self.validated = scored(found, truth, len(self.classes), self.cluster)
        losses = list(itertools.chain(*self.cluster.gather(losses)))
        self.losses = Losses(np.array(losses), np.ones(len(losses)))
        if self.validated.score is None:
            return {}
        return {"val_loss": float(np.mean(losses)), "val_mAP50": self.validated.score.value}


def scored(
    found: Sequence[scoring.Found], truth: Sequence[Objects], classes: int, cluster: Cluster
) -> Validated:
    """Average precision at an overlap of 0.5, over the images of all workers."""
    parts = cluster.gather_arrays(scoring.voc_verdicts(found, truth)._asdict())
    fields = (np.concatenate([part[key] for part in parts]) for key in scoring.Verdicts._fields)
    verdicts = scoring.Verdicts(*fields)
    images = sum(cluster.gather(len(truth)))
    return average_precisions(verdicts, classes, images) if images else Validated()


def average_precisions(verdicts: scoring.Verdicts, classes: int, images: int) -> Validated:
    of_classes: list[Score | None] = [None] * classes
    for column, precision in scoring.class_precisions(verdicts, _RECALLS).items():
        of_classes[column] = Score.today("AP50", precision, np.sum(verdicts.wanted == column))
    mean = Score.today("mAP50", scoring.mean_precision(verdicts, _RECALLS), images)
    return Validated(mean, of_classes)


def refuse_class_weight(given: FitArguments) -> None:
    if given.class_weight is not None and len(given.class_weight):
        raise ValueError("Detection takes no `class_weight`. Give images a `sample_weight`.")


def _warn_if_too_small(train: BoxSamples, size: Sequence[int]) -> None:
    targets = train.targets(np.arange(min(len(train.data), 200)))
    sides = (targets[..., 2:4] - targets[..., :2])[targets[..., 4] >= 0] * size[::-1]
    if len(sides) and np.quantile(np.sqrt(sides.prod(-1)), 0.25) < _SMALLEST_FOUND:
        warnings.warn(
            f"At {size[0]} × {size[1]} pixels a quarter of the boxes are under {_SMALLEST_FOUND} "
            "pixels wide, and will be hard to find. Use a backbone with `image_size=None`, and a "
            "larger `Recipe(detection_size=...)`.",
            stacklevel=5,
        )
