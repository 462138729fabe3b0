"""What `extend`, `edit` and `forget` share: the next version of a task, from its statistics."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import keras
import numpy as np

from keras_aen.aliases import Data, Label
from keras_aen.data.boxes.annotated import has_boxes
from keras_aen.data.feeds.samples import Samples
from keras_aen.data.strings import warn_of
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.statistics import Statistics
from keras_aen.heads.sums import DROPPED
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.detection_task import DetectionTask
from keras_aen.tasks.learning.reader import Reader, reader_of
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.solved import solved_task
from keras_aen.tasks.task import Task, parts_of
from keras_aen.tasks.wrapped import WrappedBackbone

_BATCHES_WORTH_TRACING = 4


@dataclass(frozen=True)
class Change:
    """One call that makes a new version of `task`, with this `name` and `revision`.

    Attributes:
        is_beside: Whether the new version will stand beside `task`, and not in its place.
    """

    wrapped: WrappedBackbone
    task: Task
    name: str
    revision: int
    is_beside: bool

    @property
    def parts(self) -> TaskParts:
        return parts_of(self.task)

    def config(self) -> TaskConfig:
        """The earlier one, as the start of the new version's."""
        config = self.parts.config
        return replace(
            config, family=self.parts.family, revision=self.revision, record=replace(config.record)
        )

    def solved(
        self, config: TaskConfig, statistics: Statistics, had_samples: np.ndarray | bool = False
    ) -> Task:
        """Of the classes that `had_samples`, those that have none left are left out."""
        if (is_gone := had_samples & (statistics.sizes == 0)).any():
            classes = list(itertools.compress(config.classes, ~is_gone))
            places = np.where(is_gone, DROPPED, np.cumsum(~is_gone) - 1)
            check_two_remain(classes)
            gone = itertools.compress(config.classes, is_gone)
            warn_of("These classes have no samples, and are left out", [*map(repr, gone)])
            config = reclassed(config, classes, places)
            statistics = statistics.relabelled(places, len(classes))
        check_two_remain(list(itertools.compress(config.classes, statistics.sizes)))
        # The scores from before were those of another head.
        config = replace(config, record=replace(config.record, confusion=None, head_score=None))
        task = solved_task(self.wrapped, self.name, config, self.parts, statistics)
        task.history = keras.callbacks.History()
        return task


def reclassed(config: TaskConfig, classes: list[Label], places: np.ndarray) -> TaskConfig:
    """With its class `i` at `places[i]` among `classes`. Merged classes get their mean weight."""
    solver = config.solver
    if solver and isinstance(earlier := solver.class_weights, tuple):
        weights, kept = np.ones(len(classes)), places != DROPPED
        merged = np.bincount(places[kept], minlength=len(classes))
        totals = np.bincount(places[kept], np.array(earlier)[kept], len(classes))
        np.divide(totals, merged, out=weights, where=merged > 0)
        solver = replace(solver, class_weights=tuple(weights.tolist()))
    return replace(config, classes=classes, solver=solver)


def as_learned(samples: Samples, entries: Ledger, classes: Sequence[Label], unit: float) -> Samples:
    """With the labels and weights under which they are in the sums, to take them out again."""
    weights = entries.weights * np.float32(unit)
    return replace(samples, labels=np.array(classes)[entries.columns], weights=weights)


def check_two_remain(classes: list[Label]) -> None:
    if len(classes) < 2:
        raise ValueError(
            f"That would leave the task with the classes {classes}, and it needs two to tell "
            "apart. Nothing was changed. `extend` it first, or delete the task."
        )


def reader_for(parts: TaskParts, config: TaskConfig, samples: int) -> Reader:
    """Through the adapters of `parts`. For a few samples, folding and tracing would not pay."""
    backbone = parts.backbone
    is_many = samples > _BATCHES_WORTH_TRACING * backbone.batch_size(config.shapes)
    graph = backbone.folded(parts.structures) if is_many else backbone.graph
    return reader_of(backbone, graph, config, parts.structures, traced=is_many)


def check_can_change(task: Task, action: str = "grow", x: Data = None, y: Data = None) -> None:
    """Whether it has the sums to change, and `x` and `y` are data for it."""
    parts = parts_of(task)
    config, cure = parts.config, "`learn` a new task from all the data"
    if config.solver is not None and parts.statistics:
        if x is not None and has_boxes(x, y):
            raise ValueError(
                "This data has boxes, and the task has classes. `learn` a new task from it."
            )
        return
    if isinstance(task, DetectionTask):
        cause = "it is a detector, whose head has no closed form"
    elif config.head is not None:
        cause, cure = "it has a head of your own", "train a new task on all the data"
    elif config.multi_label:
        cause = "it takes several labels a sample, and earlier samples lack the new ones"
    elif "spread" in parts.statistics:
        cause = "it is from format version 1, which kept no sums"
        cure = f"`learn` it once more from its data, and that task can {action}"
    else:
        cause = "its head was trained by gradient, by hand or by its recipe, and kept no sums"
        cure = f"`learn` it with the default recipe, and that task can {action}"
    raise ValueError(f"The task '{task.name}' cannot {action}: {cause}. Instead, {cure}.")
