"""The data, loss and validation score of a classification task."""

from collections.abc import Hashable, Iterator, Set
from dataclasses import replace

import keras
import numpy as np

from keras_aen.adapters.recipe import Recipe
from keras_aen.adapters.training import scores
from keras_aen.adapters.training.objective import (
    MOST_DEFAULT_EPOCHS,
    Features,
    FitArguments,
    Initialization,
    Objective,
)
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds import jitter, labels, samples, sources, streams
from keras_aen.data.feeds.class_names import source_names
from keras_aen.data.feeds.feed import NO_HOLD_OUT, feed_of, shard_of
from keras_aen.data.feeds.meaning import Known
from keras_aen.data.feeds.weighting import class_weights
from keras_aen.heads.examples import Examples
from keras_aen.tasks.config import SiteConfig, TaskConfig

_SMALLEST_BATCH = 16
_FULL_RUN_LOSS = 0.3  # A head that leaves less loss leaves the adapters less to learn.
_LEAST_EFFORT = 1 / 3  # Two epochs, so that each image is seen from both sides.
_WIDE_LABEL_SMOOTHING = 0.1


class ClassificationObjective(Objective):
    def __init__(
        self, given: FitArguments, backbone: Backbone, recipe: Recipe, seed: int, cluster: Cluster
    ) -> None:
        super().__init__(given, backbone, recipe, seed, cluster)
        arrays = (given.x, given.y, given.sample_weight)
        data, found, self.origin = sources.labelled(arrays, backbone, steps=given.steps_per_epoch)
        self.multi_label = any(cluster.gather(labels.is_multi_label(data.labels)))
        self.classes = labels.agreed_classes(cluster.gather(found))
        indices = labels.class_indices(data.labels, self.classes)
        self.class_counts = cluster.gather(np.bincount(indices).tolist())
        self.sizes = counts = np.sum(
            cluster.gather(labels.counts_of(data.labels, self.classes).tolist()), axis=0
        )
        labels.checked_classes([self.classes[index] for index in np.flatnonzero(counts)])
        self._class_weights = class_weights(given.class_weight, self.classes, counts)

        validation = given.validation_data
        if validation is None:
            validation = sources.own_validation(given.x, given.y, self.multi_label, backbone)
        self.validation_origin = None if validation is None else getattr(validation, "origin", "")
        self.widens = recipe.widen and recipe.calibrate and recipe.adapter == "light"
        self.solves = (recipe.depths and recipe.calibrate) or given.epochs == 0
        self.hold = self._hold_out(validation is not None)
        # A solved head holds samples out later, once it has seen which are near-duplicates.
        hold = NO_HOLD_OUT if self.solves else self.hold
        self.whole = self.feed = feed_of(data, hold, seed, shard_of(data, cluster))
        example = self.feed.probe.read(np.arange(min(len(self.feed.probe), 32)))
        self.shapes = tuple(tuple(x.shape[1:]) for x in backbone.inputs.conform(example))
        self._measure_range(example[0])
        self._source_names = source_names(given.x, self.classes)
        self.validation = self.feed.validation
        if validation is not None:
            self.validation = sources.labelled_samples(
                sources.as_arguments(validation),
                backbone,
                "validation",
                self.shapes[0],
                given.validation_steps,
                Known(
                    self.classes,
                    self.multi_label,
                    input_range=self.input_range,
                    source_names=self._source_names,
                ),
            )

        natural = data.batch_size if isinstance(data, streams.Stream) else 1
        self._own_size = natural if natural > 1 else None
        self._plan(self._own_size, (_SMALLEST_BATCH, recipe.batch_size))

    @property
    def validates(self) -> bool:
        return self.validation_origin is not None or self.hold.share > 0

    def hold_out(self, keys: Set[Hashable], head_loss: float) -> None:
        """Also settles the run's length and `effort`, by the loss that the solved head leaves."""
        self.feed = self.whole.without(keys)
        if self.validation_origin is None:
            self.validation = self.feed.validation
        each = max(self.recipe.min_steps // self.recipe.epochs, 1)
        self._plan(self._own_size, (_SMALLEST_BATCH, self.recipe.batch_size), each)
        # The loss of several labels is a mean over them, and so small however much is left.
        loss = np.inf if self.multi_label else self.cluster.from_chief(head_loss)
        self.effort = float(np.clip(loss / _FULL_RUN_LOSS, _LEAST_EFFORT, 1))
        if self.given.epochs is None:
            enough = min(self.recipe.min_steps / self.steps, MOST_DEFAULT_EPOCHS)
            self.epochs = max(round(self.effort * max(self.recipe.epochs, enough)), 1)

    def checksum(self) -> str | None:
        return self.whole.checksum()

    def task_config(self, sites: list[SiteConfig]) -> TaskConfig:
        config = TaskConfig(self.recipe, self.classes, self.seed, self.shapes, sites)
        config.input_range, config.source_names = self.input_range, self._source_names
        return replace(config, record=self.record, multi_label=self.multi_label)

    def compile(self, task: keras.Model, start: Initialization) -> None:
        least = _WIDE_LABEL_SMOOTHING if self.widens else 0.0
        smoothing = max(self.recipe.label_smoothing, least)
        loss, metric = keras.losses.CategoricalCrossentropy, keras.metrics.CategoricalAccuracy
        if self.multi_label:
            loss, metric = keras.losses.BinaryCrossentropy, keras.metrics.BinaryAccuracy
            smoothing = self.recipe.label_smoothing
        metrics = [metric(name="accuracy")]
        task.compile(None, loss(label_smoothing=smoothing), metrics=metrics, jit_compile=False)
        rows = keras.ops.ones((1, len(self.classes)))
        task.compute_metrics(None, rows, rows)  # Builds them, so a checkpoint can fill them.

    def batches(
        self, step: int, start: Initialization
    ) -> Iterator[tuple[list[np.ndarray], np.ndarray, np.ndarray]]:
        channels_first = self.backbone.inputs.specs[0].channels_first
        batches = self.feed.batches(self.batch_size, self.seed, step)
        for index, (number, batch) in enumerate(batches, step):
            inputs = batch.inputs
            if start.flip:
                # Each image shows its two sides in turn, which beats tossing a coin.
                odd = [(samples.digest([x])[0] + number + self.seed) % 2 for x in inputs[0]]
                chosen = np.reshape(odd, (-1,) + (1,) * (inputs[0].ndim - 1))
                inputs = [np.where(chosen, jitter.mirrored(inputs[0], channels_first), inputs[0])]
            if start.jitter:
                random = np.random.default_rng((self.seed, index, 1))
                inputs = [jitter.jittered(inputs[0], channels_first, random)]
            rows = labels.as_rows(batch.labels, self.classes)
            yield inputs, rows, batch.weights * self._weights_of(rows)

    def _weights_of(self, rows: np.ndarray) -> np.ndarray:
        if not self.multi_label:
            return self._class_weights[rows.argmax(axis=1)]
        return np.max(rows * self._class_weights, axis=1) + ~rows.any(axis=1)

    def validate(self, features: Features, head: keras.Layer, batch_size: int) -> dict[str, float]:
        empty = np.zeros((0, len(self.classes)), "float32")
        found = [Examples(empty, empty if self.multi_label else np.zeros(0, int), np.zeros(0))]
        for _, batch in self.validation.in_any_order(batch_size):
            chances = np.clip(head(features(batch.inputs)).numpy(), 1e-7, 1 - 1e-7)
            if self.multi_label:
                logits, targets = np.log(chances / (1 - chances)), batch.labels
            else:
                logits, targets = np.log(chances), labels.class_indices(batch.labels, self.classes)
            found.append(Examples(logits, targets, batch.weights))
        scored = scores.gathered(Examples.joined(found), self.cluster)
        self.losses = scores.Losses.of(scored)
        logs = scores.recorded(scored, self.record)
        return {f"val_{name}": value for name, value in logs.items()}
