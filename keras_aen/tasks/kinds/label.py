"""A task that gives each sample one of its classes."""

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
from keras_aen.heads.classifier import Classifier
from keras_aen.heads.examples import Examples
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.pooled import NO_CLASS
from keras_aen.heads.statistics import Statistics
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.kinds.base import Answers
from keras_aen.tasks.kinds.summarised import Summarised
from keras_aen.tasks.learning.objective import VectorObjective
from keras_aen.tasks.task import SPARSE_LOSS, Task

_WIDE_LABEL_SMOOTHING = 0.1


class OneLabel(Summarised):
    """Its outputs are probabilities that sum to 1.

    Args:
        or_else: The kind to learn instead, if a sample turns out to have several labels.
    """

    name = "label"
    competes = True
    output_name = "probabilities"
    solver = Classifier
    metric = "accuracy"
    fewest_classes = 2
    has_target_rows = False
    unlearned = Known()
    activation = staticmethod(keras.activations.softmax)

    def __init__(self, or_else: Summarised | None = None) -> None:
        self._or_else = or_else

    def settled(self, has_several_labels: bool) -> Summarised:
        if not has_several_labels:
            return self
        if self._or_else is None:
            raise ValueError(
                'With `kind="label"` each sample needs one class, and some have several or none. '
                'Mend those, or pass `kind="tags"`.'
            )
        return self._or_else

    def logits(self, outputs: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(outputs, 1e-7))

    def targets(
        self, labels: np.ndarray, found: Sequence[Label], classes: list[Label]
    ) -> np.ndarray:
        if labels.ndim == 2:
            labels = np.array(found)[labels.argmax(axis=1)]
        return label_arrays.class_indices(labels, classes)

    def compile(self, task: Task) -> None:
        task.compile(optimizer=None, loss=SPARSE_LOSS, metrics=["accuracy"])

    def compile_for_training(self, task: keras.Model, objective: VectorObjective) -> None:
        smoothing = objective.recipe.label_smoothing
        if smoothing == "auto":
            smoothing = _WIDE_LABEL_SMOOTHING if objective.widens else 0.0
        loss = keras.losses.CategoricalCrossentropy(label_smoothing=smoothing)
        metrics = [keras.metrics.CategoricalAccuracy(name="accuracy")]
        task.compile(None, loss, metrics=metrics, jit_compile=False)

    def training_targets(
        self, labels: np.ndarray, objective: VectorObjective
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = label_arrays.as_rows(labels, objective.classes)
        return rows, objective.class_weights[rows.argmax(axis=1)]

    def validated(self, logits: Examples) -> Validated:
        predicted = logits.x.argmax(axis=1)
        is_right = predicted == logits.targets
        counts = np.bincount(logits.targets, minlength=logits.x.shape[1])
        right = np.bincount(logits.targets, is_right, len(counts))
        pairs = zip(right, counts, strict=True)
        recalls = [Score.today("recall", hits / n, n) if n else None for hits, n in pairs]
        cells = np.unique(np.column_stack([logits.targets, predicted]), axis=0, return_counts=True)
        confusion = list(map(tuple, np.column_stack(cells).tolist()))
        return Validated(Score.today(self.metric, is_right.mean(), len(logits)), recalls, confusion)

    def mistakes(self, logits: Examples) -> np.ndarray:
        return logits.x.argmax(axis=1) != logits.targets

    def errors(self, logits: Examples) -> np.ndarray:
        return self.mistakes(logits).astype("float64")

    def relabelled(self, statistics: Statistics, places: np.ndarray, classes: int) -> Statistics:
        return statistics.relabelled(places, classes)

    def counts(self, statistics: Statistics) -> np.ndarray:
        return statistics.counts

    def without_class(
        self, data: Samples, label: Label, found: list[Label], ledger: Ledger
    ) -> Samples | None:
        is_own = self.targets(data.labels, found, found) == found.index(label)
        removed = ledger.digests[ledger.columns == NO_CLASS]
        if not np.isin(data.digests(np.flatnonzero(is_own)), removed).any():
            return None
        return replace(data, weights=data.weights * ~is_own)

    def answers(self, outputs: np.ndarray, config: TaskConfig, top: int) -> Answers:
        labels, confidences = likeliest(outputs, config.classes, top)
        return Answers([row[0] for row in labels], self.confidence(outputs), labels, confidences)

    def confidence(self, outputs: Tensor, ops: ModuleType = np) -> Tensor:
        return ops.max(outputs, axis=1)


def likeliest(
    probabilities: np.ndarray, classes: Sequence[Label], top: int
) -> tuple[list[list[Label]], np.ndarray]:
    """The `top` classes of each sample, best first, and their probabilities."""
    order = np.argsort(-probabilities, axis=1, kind="stable")[:, :top]
    labels = [[classes[column] for column in row] for row in order.tolist()]
    return labels, np.take_along_axis(probabilities, order, axis=1)
