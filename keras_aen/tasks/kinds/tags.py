"""A task that gives each sample any number of its tags."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType

import keras
import numpy as np

from keras_aen.adapters.training.scores import Score, Validated
from keras_aen.aliases import Label, Tensor
from keras_aen.data.feeds import labels as label_arrays
from keras_aen.data.feeds.meaning import Known
from keras_aen.data.feeds.samples import Samples
from keras_aen.heads.examples import Examples
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.pooled import NO_CLASS
from keras_aen.heads.ridge import Tagger
from keras_aen.heads.statistics import Statistics
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.kinds.base import Answers
from keras_aen.tasks.kinds.label import likeliest
from keras_aen.tasks.kinds.summarised import Summarised
from keras_aen.tasks.learning.objective import VectorObjective
from keras_aen.tasks.metrics import MeanAveragePrecision
from keras_aen.tasks.task import Task

THRESHOLD = 0.5


class Tags(Summarised):
    """Its outputs are a probability for each tag."""

    name = "tags"
    output_name = "probabilities"
    solver = Tagger
    metric = "mAP"
    fewest_classes = 1
    unlearned = Known(multi_label=True)
    activation = staticmethod(keras.activations.sigmoid)

    def logits(self, outputs: np.ndarray) -> np.ndarray:
        outputs = np.clip(outputs, 1e-7, 1 - 1e-7)
        return np.log(outputs / (1 - outputs))

    def targets(
        self, labels: np.ndarray, found: Sequence[Label], classes: list[Label]
    ) -> np.ndarray:
        rows = np.zeros((len(labels), len(classes)), "float32")
        if len(labels):
            columns = label_arrays.class_indices(np.array(found), classes)
            rows[:, columns] = label_arrays.as_rows(labels, found)
        return rows

    def compile(self, task: Task) -> None:
        metric = MeanAveragePrecision(len(task.classes))
        task.compile(optimizer=None, loss="binary_crossentropy", metrics=[metric])

    def compile_for_training(self, task: keras.Model, objective: VectorObjective) -> None:
        smoothing = objective.recipe.label_smoothing
        loss = keras.losses.BinaryCrossentropy(
            label_smoothing=0 if smoothing == "auto" else smoothing
        )
        metrics = [keras.metrics.BinaryAccuracy(name="accuracy")]
        task.compile(None, loss, metrics=metrics, jit_compile=False)

    def training_targets(
        self, labels: np.ndarray, objective: VectorObjective
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = objective.targets(labels)
        return rows, np.max(rows * objective.class_weights, axis=1) + ~rows.any(axis=1)

    def validated(self, logits: Examples) -> Validated:
        from sklearn.metrics import average_precision_score  # Slow to import, and seldom needed.

        of_tags = [
            Score.today("AP", average_precision_score(has, x), has.sum()) if has.any() else None
            for has, x in zip((logits.targets > 0.5).T, logits.x.T, strict=True)
        ]
        mean = float(np.mean([score.value for score in of_tags if score] or [0]))
        return Validated(Score.today(self.metric, mean, len(logits)), of_tags)

    def mistakes(self, logits: Examples) -> np.ndarray:
        has = logits.x >= self.logits(np.array(THRESHOLD))
        return (has != (logits.targets > 0.5)).any(axis=1)

    def relabelled(self, statistics: Statistics, places: np.ndarray, classes: int) -> Statistics:
        kept = places[places != NO_CLASS]
        if len(set(kept.tolist())) < len(kept):
            raise ValueError(
                "Tags cannot be merged, since their summaries do not say how samples with both "
                "look. Nothing was changed. Pass the samples of one to `extend` with the other "
                "tag in its place, or learn the task again."
            )
        return statistics.retargeted(places, classes)

    def counts(self, statistics: Statistics) -> np.ndarray:
        return (statistics.ledger.targets > 0).sum(axis=0)

    def without_class(
        self, data: Samples, label: Label, found: list[Label], ledger: Ledger
    ) -> Samples | None:
        rows = self.targets(data.labels, found, found)
        column = found.index(label)
        if not np.isin(data.digests(np.flatnonzero(rows[:, column])), ledger.digests).any():
            return None
        rows[:, column] = 0
        return replace(data, labels=rows)

    def most_labels(self, config: TaskConfig) -> int:
        return len(config.classes)

    def answers(self, outputs: np.ndarray, config: TaskConfig, top: int) -> Answers:
        has = outputs >= THRESHOLD
        tags = [list(itertools.compress(config.classes, row)) for row in has]
        return Answers(tags, self.confidence(outputs), *likeliest(outputs, config.classes, top))

    def confidence(self, outputs: Tensor, ops: ModuleType = np) -> Tensor:
        """The chance that every tag is rightly given or withheld."""
        return ops.prod(ops.where(outputs >= THRESHOLD, outputs, 1 - outputs), axis=1)
