"""The arguments of `learn`, checked and turned into data, classes and a number of steps."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_aen.data.labelled import open_labelled
from keras_aen.graph.backbone import Backbone
from keras_aen.graph.inputs import warn_if_scaled
from keras_aen.training import labels, samples, sources, streams
from keras_aen.training.distribution import Cluster
from keras_aen.training.feed import Feed, HoldOut, SampleFeed, StreamFeed
from keras_aen.training.jitter import jittered
from keras_aen.training.recipe import Recipe
from keras_aen.training.samples import Samples

MOST_DEFAULT_EPOCHS = 60


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """As in `keras.Model.fit`."""

    x: Any
    y: Any = None
    sample_weight: Any = None
    class_weight: Mapping[Any, float] | None = None
    validation_data: Any = None
    validation_split: float | None = None
    epochs: int | None = None
    batch_size: int | None = None
    steps_per_epoch: int | None = None
    validation_steps: int | None = None

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size", "steps_per_epoch", "validation_steps"):
            check_count(name, getattr(self, name))
        if not 0 <= (self.validation_split or 0) < 1:
            raise ValueError(
                "Expected `validation_split` to be from 0 up to 1. "
                f"Received: validation_split={self.validation_split}"
            )
        sources.check_labels_given(self.x, self.y, self.sample_weight)


class Lesson:
    """Every worker of a cluster ends with the same classes, shapes and steps."""

    def __init__(
        self, given: Arguments, backbone: Backbone, recipe: Recipe, seed: int, cluster: Cluster
    ) -> None:
        self._seed, self._channels_first = seed, backbone.inputs.specs[0].channel_axis == 1
        data: Samples | streams.Stream
        if streams.is_stream(given.x):
            data = streams.Stream(given.x, backbone, given.steps_per_epoch, "steps_per_epoch", True)
        else:
            arrays = (given.x, given.y, given.sample_weight)
            data = sources.labelled_samples(arrays, backbone, "train")
        found = cluster.gather(labels.classes_in(data.labels))
        self.classes = labels.checked_classes(sorted(set(itertools.chain(*found))))
        indices = labels.class_indices(data.labels, self.classes)
        present = set(itertools.chain(*cluster.gather(np.unique(indices).tolist())))
        labels.checked_classes([self.classes[index] for index in present])
        self._class_weights = _class_weights(given.class_weight, self.classes)

        self.class_counts = cluster.gather(np.bincount(indices).tolist())
        all_same = cluster.workers > 1 and len(set(cluster.gather(data.identity()))) == 1
        shard = (cluster.rank, cluster.workers) if all_same else (0, 1)

        validation = given.validation_data
        if validation is None and sources.is_path(given.x):
            validation = open_labelled(given.x, "validation")
        share = (
            recipe.validation_share if given.validation_split is None else given.validation_split
        )
        hold = HoldOut(0 if validation is not None else share, capped=not given.validation_split)
        self.feed: Feed = (
            SampleFeed(data, hold, seed, shard)
            if isinstance(data, Samples)
            else StreamFeed(data, hold, shard)
        )
        example = self.feed.probe.read(np.arange(min(len(self.feed.probe), 32)))
        self.shapes = tuple(tuple(x.shape[1:]) for x in backbone.inputs.conform(example))
        if backbone.wants_raw_pixels:
            warn_if_scaled(example[0])
        self.validation = self.feed.validation
        if validation is not None:
            self.validation = sources.labelled_samples(
                sources.as_arguments(validation),
                backbone,
                "validation",
                self.shapes[0],
                given.validation_steps,
            )
            labels.class_indices(self.validation.labels, self.classes)

        natural = data.batch_size if isinstance(data, streams.Stream) else 1
        self._plan(given, recipe, cluster, natural if natural > 1 else None)

    def _plan(self, given: Arguments, recipe: Recipe, cluster: Cluster, own: int | None) -> None:
        counts = cluster.gather(self.feed.count)
        wanted = given.batch_size or max(cluster.gather(own or 0))
        # Small data gains more from many steps than from steady ones.
        wanted = wanted or min(recipe.batch_size, max(16, sum(counts) // 64))
        steps = math.ceil(max(counts) / max(wanted // cluster.workers, 1))
        size = (
            wanted // cluster.workers if given.steps_per_epoch else math.ceil(max(counts) / steps)
        )
        self.batch_size = math.ceil(max(size, 1) / cluster.local_replicas) * cluster.local_replicas
        self.steps = given.steps_per_epoch or steps
        enough = min(math.ceil(recipe.min_steps / self.steps), MOST_DEFAULT_EPOCHS)
        self.epochs = given.epochs or max(recipe.epochs, enough)

    def batches(
        self, start: int, flip: bool, jitter: bool
    ) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        """Inputs, rows of class probabilities and weights, from step `start` on."""
        batches = self.feed.batches(self.batch_size, self._seed, start)
        for step, (number, batch) in enumerate(batches, start):
            inputs = batch.inputs
            if flip:
                # Each image shows its two sides in turn, which beats tossing a coin.
                odd = [(samples.digest([x])[0] + number + self._seed) % 2 for x in inputs[0]]
                chosen = np.reshape(odd, (-1,) + (1,) * (inputs[0].ndim - 1))
                inputs = [np.where(chosen, self.mirrored(inputs[0]), inputs[0])]
            if jitter:
                random = np.random.default_rng((self._seed, step, 1))
                inputs = [jittered(inputs[0], self._channels_first, random)]
            rows = labels.as_rows(batch.labels, self.classes)
            yield inputs, rows, batch.weights * self._class_weights[rows.argmax(axis=1)]

    def mirrored(self, images: np.ndarray) -> np.ndarray:
        return np.flip(images, -1 if self._channels_first else 2)


def check_count(name: str, value: Any) -> None:
    if value is not None and not (isinstance(value, int | np.integer) and value > 0):
        raise ValueError(f"Expected `{name}` to be a positive integer. Received: {name}={value!r}")


def _class_weights(given: Mapping[Any, float] | None, classes: list[Any]) -> np.ndarray:
    """Keyed by label or else, as in Keras, by column."""
    weights = np.ones(len(classes), "float32")
    if given:
        keys = np.array(list(given))
        by_column = not set(given) <= set(classes) and set(given) <= set(range(len(classes)))
        columns = keys if by_column else labels.class_indices(keys, classes)
        weights[columns] = samples.checked_weights(list(given.values()), len(given))
    return weights
