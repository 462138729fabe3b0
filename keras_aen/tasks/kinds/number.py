"""A task that gives each sample a number."""

from collections.abc import Sequence

import keras
import numpy as np

from keras_aen.adapters.training.objective import FitArguments
from keras_aen.adapters.training.scores import Score, Validated
from keras_aen.aliases import Label, Tensor
from keras_aen.data.feeds.meaning import Known
from keras_aen.heads.examples import Examples
from keras_aen.heads.ridge import Regressor
from keras_aen.heads.statistics import Statistics
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.kinds.base import Answers
from keras_aen.tasks.kinds.summarised import Summarised
from keras_aen.tasks.learning.objective import VectorObjective
from keras_aen.tasks.learning.run import Run
from keras_aen.tasks.learning.versions import Change
from keras_aen.tasks.metrics import RSquared
from keras_aen.tasks.task import Task

# In training, targets have about the spread of a classifier's logits, so its rates suit them.
_SPREAD = 4.0
_LARGEST = 1e12
_TOLERANCE = 0.1  # Of the targets' standard deviation. A number that is nearer counts as right.


class Number(Summarised):
    """Its outputs have the shape `(samples,)`. It has no classes."""

    name = "number"
    output_name = "number"
    solver = Regressor
    metric = "r2"
    fewest_classes = 0
    unlearned = Known(numbers=True)

    @staticmethod
    def activation(logits: Tensor) -> Tensor:
        return keras.ops.reshape(logits, (-1,))

    def logits(self, outputs: np.ndarray) -> np.ndarray:
        return outputs.reshape(-1, 1)

    def outputs(self, classes: Sequence[Label]) -> int:
        return 1

    def targets(
        self, labels: np.ndarray, found: Sequence[Label], classes: list[Label]
    ) -> np.ndarray:
        if np.abs(labels).max(initial=0) > _LARGEST:
            raise ValueError(
                f"Expected numbers of at most {_LARGEST:.0e}. Give them in a larger unit. "
                f"Received: {np.abs(labels).max():.3g}"
            )
        return labels.astype("float32").reshape(-1, 1)

    def scale_of(self, targets: np.ndarray) -> tuple[float, float]:
        return float(targets.mean(dtype="float64")), float(targets.std() or 1) / _SPREAD

    def learn(self, run: Run, given: FitArguments) -> Task:
        _refuse_class_weight(given)
        if not run.recipe.depths:
            raise ValueError(
                "A number's head is always solved, so leave `Recipe(depths=False)` out. For one "
                "that learns by gradient, use `add_task(name, head=...)`."
            )
        return super().learn(run, given)

    def extend(self, change: Change, given: FitArguments, source: str | None) -> Task:
        _refuse_class_weight(given)
        return super().extend(change, given, source)

    def compile(self, task: Task) -> None:
        metrics = [keras.metrics.MeanMetricWrapper(absolute_error, name="mae"), RSquared()]
        task.compile(optimizer=None, loss=squared_error, metrics=metrics)

    def compile_for_training(self, task: keras.Model, objective: VectorObjective) -> None:
        loss = keras.losses.Huber(delta=_SPREAD)  # A few wrong numbers must not lead the adapters.
        task.compile(None, lambda y, found: loss.call(y, found[:, None]), jit_compile=False)

    def training_targets(
        self, labels: np.ndarray, objective: VectorObjective
    ) -> tuple[np.ndarray, float]:
        mean, unit = objective.scale
        return (objective.targets(labels) - mean) / unit, 2 / _SPREAD**2

    def validated(self, logits: Examples) -> Validated:
        return Validated(Score.today(self.metric, 1 - Regressor.losses(logits).mean(), len(logits)))

    def mistakes(self, logits: Examples) -> np.ndarray:
        return Regressor.losses(logits) > _TOLERANCE**2

    def relabelled(self, statistics: Statistics, places: np.ndarray, classes: int) -> Statistics:
        return statistics

    def counts(self, statistics: Statistics) -> np.ndarray:
        return np.zeros(0, int)

    def answers(self, outputs: np.ndarray, config: TaskConfig, top: int) -> Answers:
        """A number has no probability, so its confidence is NaN."""
        numbers = outputs.tolist()
        unknown = np.full(len(outputs), np.nan, "float32")
        return Answers(numbers, unknown, [[number] for number in numbers], unknown[:, None])


@keras.saving.register_keras_serializable("keras_aen")
def absolute_error(y_true: Tensor, y_pred: Tensor) -> Tensor:
    """Of each sample. Keras's own would average a vector of them before their weights apply."""
    return keras.ops.abs(keras.ops.reshape(y_true, (-1,)) - keras.ops.reshape(y_pred, (-1,)))


@keras.saving.register_keras_serializable("keras_aen")
def squared_error(y_true: Tensor, y_pred: Tensor) -> Tensor:
    return keras.ops.square(absolute_error(y_true, y_pred))


def _refuse_class_weight(given: FitArguments) -> None:
    if given.class_weight is not None:
        raise ValueError("A number has no classes to weigh. Give samples a `sample_weight`.")
