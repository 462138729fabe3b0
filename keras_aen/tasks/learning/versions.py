"""What `extend`, `edit` and `forget` share: the next version of a task, from its statistics."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import keras
import numpy as np

from keras_aen.aliases import Label
from keras_aen.data.feeds import labels
from keras_aen.data.feeds.feed import PROBED
from keras_aen.data.feeds.samples import Samples
from keras_aen.files.migrate_statistics import with_scores_of_head
from keras_aen.heads.pooled import NO_CLASS
from keras_aen.heads.solver import Choice
from keras_aen.heads.statistics import Statistics
from keras_aen.heads.validation import validate
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.learning.reader import reader_through
from keras_aen.tasks.learning.solving import copy_weights, solved_task, solver_of
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import Task, finish, parts_of
from keras_aen.tasks.wrapped import WrappedBackbone

if TYPE_CHECKING:
    from keras_aen.tasks.kinds.summarised import Summarised


@dataclass(frozen=True)
class Change:
    """One call that makes a new version of `task`, with this `name`.

    Attributes:
        is_copy: Whether the new version will stand beside `task`, and not in its place.
        verbose: 0 on all workers but the chief.
    """

    wrapped: WrappedBackbone
    task: Task
    name: str
    is_copy: bool
    verbose: int = 0

    @property
    def parts(self) -> TaskParts:
        return parts_of(self.task)

    @property
    def config(self) -> TaskConfig:
        """The earlier one, as the start of the new version's."""
        config = self.parts.config
        return replace(
            config, family=self.parts.family, precedence=config.precedence + self.is_copy
        )

    def statistics(self, kind: "Summarised") -> Statistics:
        """The earlier ones."""
        parts = self.parts
        statistics = parts.unpacked()
        if parts.config.record.candidate or statistics.scores().weight:
            return statistics
        solver = solver_of(kind, parts.backbone, parts.config, parts.adapter_cost())
        return with_scores_of_head(statistics, solver, parts.head.kernel.numpy())

    def same_weights(self, config: TaskConfig) -> Task:
        """A version with another `config`, and the same outputs."""
        with self.wrapped.strategy.scope():
            task = self.parts.kind.task(self.parts.backbone, config, self.name)
            if self.task.compiled and self.task.get_compile_config():
                task.compile_from_config(self.task.get_compile_config())
        copy_weights(self.parts, parts_of(task), {})
        task.history = self.task.history if hasattr(self.task, "history") else None
        return finish(task, replace(parts_of(task), statistics=self.parts.statistics), True)

    def solved(
        self,
        kind: "Summarised",
        config: TaskConfig,
        statistics: Statistics,
        choice: Choice | None = None,
    ) -> Task:
        """With the same adapters, and a head that is solved from `statistics`."""
        check_enough_remain(kind, config, statistics)
        if choice is None:
            solver = solver_of(kind, self.parts.backbone, config, self.parts.adapter_cost())
            choice = validate(statistics, (), solver).choice
            assert choice is not None
        config = replace(config, record=config.record.outdated())
        wrapped = replace(self.wrapped, backbone=self.parts.backbone)
        task = solved_task(kind, wrapped, self.name, config, self.parts, statistics, choice)
        task.history = keras.callbacks.History()
        return task

    def without(self, statistics: Statistics, data: Samples, batch_size: int | None) -> Statistics:
        """Takes every copy of these samples out. They pass the backbone once more for that."""
        cluster = self.wrapped.cluster
        _, firsts = np.unique(data.digests(np.arange(len(data))), return_index=True)
        most = max(cluster.gather(len(firsts)))
        if not most:
            return statistics
        reader = reader_through(self.parts, len(firsts), batch_size)
        reader = reader.showing(len(firsts), self.verbose)
        for rows in np.array_split(np.sort(firsts), -(-most // PROBED)):
            statistics = statistics.without(reader.gathered(data.subset(rows), cluster))
        return statistics


def reclassed(config: TaskConfig, classes: list[Label], places: np.ndarray) -> TaskConfig:
    """With its class `i` at `places[i]` among `classes`. Merged classes get their mean weight."""
    members: list[list[int]] = [[] for _ in classes]
    for earlier, place in enumerate(places.tolist()):
        if place != NO_CLASS:
            members[place].append(earlier)
    solver = config.solver
    if solver and isinstance(solver.class_weights, tuple):
        earlier_weights = np.array(solver.class_weights)
        weights = [float(earlier_weights[own].mean()) if own else 1.0 for own in members]
        solver = replace(solver, class_weights=tuple(weights))
    names = config.source_names
    if names:
        names = [names[own[0]] if own else "" for own in members]
    record = config.record
    if record.class_scores:
        scores = [record.class_scores[own[0]] if len(own) == 1 else None for own in members]
        record = replace(record, class_scores=scores)
    return replace(config, classes=classes, solver=solver, source_names=names, record=record)


def with_more_classes(config: TaskConfig, found: Iterable[Label]) -> tuple[TaskConfig, np.ndarray]:
    """With a column for each class that is `found`. Also gives the place of each earlier class.

    Classes are sorted, as `learn` would give them, unless they had an order of their own.
    """
    earlier = config.classes
    new = sorted(set(found) - set(earlier), key=str)
    if len({type(label) for label in earlier + new}) > 1:
        raise ValueError(
            f"Expected new labels of the same type as the task's classes, {str(earlier)[:100]}. "
            f"Received: {str(new)[:200]}"
        )
    classes = sorted(earlier + new) if earlier == sorted(earlier) else earlier + new
    if new:
        labels.checked_classes(classes)
    column_of = {label: column for column, label in enumerate(classes)}
    places = np.array([column_of[label] for label in earlier], int)
    return reclassed(config, classes, places), places


def with_fewer_classes(config: TaskConfig, is_gone: np.ndarray) -> tuple[TaskConfig, np.ndarray]:
    """Not even their names stay. Also gives the place of each earlier class."""
    classes = list(itertools.compress(config.classes, ~is_gone))
    places = np.where(is_gone, NO_CLASS, np.cumsum(~is_gone) - 1)
    renamed = {old: new for old, new in config.renamed.items() if new is None or new in classes}
    return replace(reclassed(config, classes, places), renamed=renamed), places


def without_classes(
    kind: "Summarised", config: TaskConfig, statistics: Statistics, is_gone: np.ndarray
) -> tuple[TaskConfig, Statistics]:
    if not is_gone.any():
        return config, statistics
    config, places = with_fewer_classes(config, is_gone)
    return config, kind.relabelled(statistics, places, len(config.classes))


def check_enough_remain(kind: "Summarised", config: TaskConfig, statistics: Statistics) -> None:
    classes = list(itertools.compress(config.classes, kind.counts(statistics)))
    if len(classes) < kind.fewest_classes or not statistics.samples:
        left = f"the classes {classes}" if classes else "no samples"
        needs = "two to tell apart" if kind.fewest_classes == 2 else "some"
        raise ValueError(
            f"That would leave the task with {left}, and it needs {needs}. Nothing was changed. "
            "`extend` it first, or delete the task."
        )
