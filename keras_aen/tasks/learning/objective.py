"""The data, loss and validation score of a task whose head reads pooled features."""

from collections.abc import Hashable, Iterator, Set
from typing import TYPE_CHECKING

import keras
import numpy as np

from keras_aen.adapters.recipe import Recipe
from keras_aen.adapters.training import scores
from keras_aen.adapters.training.objective import (
    MOST_DEFAULT_EPOCHS,
    FitArguments,
    HeadInputs,
    Initialization,
    Objective,
)
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds import jitter, labels, samples, sources, streams
from keras_aen.data.feeds.class_names import source_names
from keras_aen.data.feeds.feed import NO_HOLD_OUT, feed_of, shard_of
from keras_aen.data.feeds.weighting import class_weights
from keras_aen.heads.examples import Examples
from keras_aen.heads.novelty import strangeness_for
from keras_aen.tasks.config import TaskConfig

if TYPE_CHECKING:
    from keras_aen.tasks.kinds.summarised import Summarised

_SMALLEST_BATCH = 16
_FULL_RUN_LOSS = 0.3  # A head that leaves less loss leaves the adapters less to learn.
_LEAST_EFFORT = 1 / 3  # Two epochs, so that each image is seen from both sides.


class VectorObjective(Objective):
    """Opens and checks the data of `learn`.

    Attributes:
        whole: All training data. `feed` is the same, less what adapters must not train on.
        config: Of the task, with no site or head yet.
        scale: The mean and the unit of the head's logits in training.
    """

    def __init__(
        self,
        kind: "Summarised",
        given: FitArguments,
        backbone: Backbone,
        recipe: Recipe,
        seed: int,
        cluster: Cluster,
    ) -> None:
        super().__init__(given, backbone, recipe, seed, cluster)
        arrays = (given.x, given.y, given.sample_weight)
        data, found, self.origin = sources.labelled(
            arrays, backbone, known=kind.unlearned, steps=given.steps_per_epoch
        )
        self.kind = kind = kind.settled(any(cluster.gather(labels.is_multi_label(data.labels))))
        self._count_classes(data.labels, found)
        self.widens = recipe.widen and recipe.adapter in ("auto", "wide", "token")
        self.solves = recipe.depths or given.epochs == 0

        validation = given.validation_data
        if validation is None:
            multi_label = kind.unlearned.multi_label
            validation = sources.own_validation(
                given.x, given.y, multi_label, backbone, numbers=kind.unlearned.numbers
            )
        self.validation_origin = None if validation is None else getattr(validation, "origin", "")
        self.hold = self._hold_out(validation is not None)
        # A solved head holds samples out later, once it has seen which are near-duplicates.
        hold = NO_HOLD_OUT if self.solves else self.hold
        self.whole = self.feed = feed_of(data, hold, seed, shard_of(data, cluster))

        probe = self.feed.probe
        example = probe.read(np.arange(min(len(probe), 32)))
        self.shapes = tuple(tuple(x.shape[1:]) for x in backbone.inputs.conform(example))
        self._measure_range(example[0])
        self.scale = cluster.from_chief(kind.scale_of(self.targets(probe.labels)))
        self.config = TaskConfig(
            kind=kind.name,  # type: ignore[arg-type]
            recipe=recipe,
            classes=self.classes,
            seed=seed,
            shapes=self.shapes,
            input_range=self.input_range,
            source_names=source_names(given.x, self.classes),
            strangeness=strangeness_for(backbone.takes),
        )
        self.validation = self.feed.validation
        if validation is not None:
            arrays = sources.as_arguments(validation)
            known = kind.known(self.config)
            self.validation = sources.labelled_samples(
                arrays, backbone, "validation", self.shapes[0], given.validation_steps, known
            )

        natural = data.batch_size if isinstance(data, streams.Stream) else 1
        self._own_size = natural if natural > 1 else None
        self._plan(self._own_size, (_SMALLEST_BATCH, recipe.batch_size))

    @property
    def validates(self) -> bool:
        return self.validation_origin is not None or self.hold.share > 0

    def targets(self, given: np.ndarray) -> np.ndarray:
        return self.kind.targets(given, self.classes, self.classes)

    def hold_out(self, keys: Set[Hashable], head_loss: float) -> None:
        """Also settles the run's length and `effort`, by the loss that the solved head leaves."""
        self.feed = self.whole.without(keys)
        if self.validation_origin is None:
            self.validation = self.feed.validation
        each = max(self.recipe.min_steps // self.recipe.epochs, 1)
        self._plan(self._own_size, (_SMALLEST_BATCH, self.recipe.batch_size), each)
        # Only the loss of one label says how much is left. That of tags is a mean over them.
        loss = np.inf if self.kind.has_target_rows else self.cluster.from_chief(head_loss)
        self.effort = float(np.clip(loss / _FULL_RUN_LOSS, _LEAST_EFFORT, 1))
        if self.given.epochs is None:
            enough = min(self.recipe.min_steps / self.steps, MOST_DEFAULT_EPOCHS)
            self.epochs = max(round(self.effort * max(self.recipe.epochs, enough)), 1)

    def checksum(self) -> str | None:
        return self.whole.checksum()

    def compile(self, task: keras.Model, start: Initialization) -> None:
        self.kind.compile_for_training(task, self)
        rows = keras.ops.ones((1, self.kind.outputs(self.classes)))
        task.compute_metrics(None, rows, rows)  # Builds them, so a checkpoint can fill them.

    def batches(
        self, step: int, start: Initialization
    ) -> Iterator[tuple[list[np.ndarray], np.ndarray, np.ndarray]]:
        channels_first = self.backbone.inputs.specs[0].channels_first
        batches = self.feed.batches(self.batch_size, self.seed, step)
        for index, (number, batch) in enumerate(batches, step):
            inputs = self.backbone.inputs.shortened(batch.inputs)
            if start.flip:
                # Each image shows its two sides in turn, which beats tossing a coin.
                odd = [(samples.digest([x])[0] + number + self.seed) % 2 for x in inputs[0]]
                chosen = np.reshape(odd, (-1,) + (1,) * (inputs[0].ndim - 1))
                inputs = [np.where(chosen, jitter.mirrored(inputs[0], channels_first), inputs[0])]
            if start.jitter:
                random = np.random.default_rng((self.seed, index, 1))
                inputs = [jitter.jittered(inputs[0], channels_first, random)]
            targets, factors = self.kind.training_targets(batch.labels, self)
            yield inputs, targets, batch.weights * factors

    def validate(
        self, features: HeadInputs, head: keras.Layer, batch_size: int
    ) -> dict[str, float]:
        mean, unit = self.scale
        logits = np.zeros((len(self.validation), self.kind.outputs(self.classes)), "float32")
        for rows, batch in self.validation.in_any_order(batch_size):
            logits[rows] = mean + unit * self.kind.logits(head(features(batch.inputs)).numpy())
        own = Examples(logits, self.targets(self.validation.labels), self.validation.weights)
        scored = scores.gathered(own, self.cluster)
        self.losses = scores.Losses(self.kind.solver.losses(scored), scored.weights)
        if scored:
            self.validated = self.kind.validated(scored)
        return {f"val_{name}": value for name, value in self.kind.logs(scored).items()}

    def _count_classes(self, given: np.ndarray, found: list) -> None:
        cluster = self.cluster
        if not self.kind.fewest_classes:
            self.classes, self.sizes = [], np.zeros(0, int)
            self.class_counts = cluster.gather([len(given)])
            return
        self.classes = labels.agreed_classes(cluster.gather(found))
        indices = labels.class_indices(given, self.classes)
        self.class_counts = cluster.gather(np.bincount(indices).tolist())
        self.sizes = np.sum(cluster.gather(labels.counts_of(given, self.classes).tolist()), axis=0)
        labels.checked_classes([self.classes[index] for index in np.flatnonzero(self.sizes)])
        self.class_weights = class_weights(self.given.class_weight, self.classes, self.sizes)
