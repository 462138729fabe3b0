"""What a review is asked, and its samples as they pass the backbone."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from keras_aen.aliases import Data
from keras_aen.data.feeds import sources, streams
from keras_aen.data.feeds.samples import Samples
from keras_aen.data.labelled import LabelledImages
from keras_aen.data.tables.in_memory import as_paths
from keras_aen.tasks.inference import inference
from keras_aen.tasks.inference.classification import answer_batch
from keras_aen.tasks.inference.learned import learned_digests, to_score
from keras_aen.tasks.inference.runner import Runner
from keras_aen.tasks.task import Task, known_to, parts_of


class Named(NamedTuple):
    name: str
    task: Task


@dataclass(frozen=True)
class Request:
    """The arguments of `review`.

    Attributes:
        other: The version to compare with.
        only_new: Whether the samples that the task has learned have no part in it at all.
    """

    runner: Runner
    reviewed: Named
    x: Data
    y: Data
    other: Named | None = None
    batch_size: int | None = None
    steps: int | None = None
    only_new: bool = False

    @property
    def tasks(self) -> list[Task]:
        return [version.task for version in (self.reviewed, self.other) if version]


class Run(NamedTuple):
    """One batch: its `rows` among the samples, each version's outputs, and the familiarity."""

    rows: np.ndarray
    outputs: list[np.ndarray]
    familiarity: np.ndarray


@dataclass(frozen=True, eq=False)
class Reviewed:
    """Labelled samples, with where each came from.

    Attributes:
        indices: Of each in what the user gave, from which some may have been skipped.
        photos: The files, if the samples came from files, and `photo_rows` the place of each.
    """

    task: Task
    samples: Samples
    indices: np.ndarray
    photos: LabelledImages | None
    photo_rows: np.ndarray

    @classmethod
    def open(cls, request: Request) -> "Reviewed":
        task = request.reviewed.task
        parts = parts_of(task)
        known = known_to(task)._replace(strangers=True)
        arguments = (request.x, request.y, None)
        samples = sources.labelled_samples(
            arguments, parts.backbone, "test", parts.shapes[0], request.steps, known, "steps"
        )
        rows = np.arange(len(samples))
        data = cls(task, samples, _positions(samples, request.x), samples.photos, rows)
        if request.steps and not streams.is_stream(request.x):
            data = data[rows[: request.steps * (request.batch_size or 32)]]
        return data.only_new() if request.only_new else data

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, rows: np.ndarray) -> "Reviewed":
        samples = self.samples.subset(rows)
        return Reviewed(self.task, samples, self.indices[rows], self.photos, self.photo_rows[rows])

    @cached_property
    def is_learned(self) -> np.ndarray:
        learned = learned_digests(self.task)
        if not len(learned):
            return np.zeros(len(self), bool)
        return np.isin(self.samples.digests(np.arange(len(self))), learned)

    def only_new(self) -> "Reviewed":
        if self.is_learned.all():
            raise ValueError(
                "Expected samples that the task has not learned, since it does better on its own. "
                f"Received: {len(self):,} samples that it has all learned"
            )
        return self[to_score(self.is_learned, is_held_out=True)]

    def names(self) -> list[str] | None:
        """The path or the text at each of the user's indices."""
        own = self.samples.names if self.samples.texts is None else self.samples.texts
        if own is None:
            return None
        names = np.full(self.indices.max() + 1, "", object)
        names[self.indices] = own
        return names.tolist()

    def place(self, row: int) -> str:
        """Where the user finds this sample."""
        names = self.samples.names
        return f"x[{self.indices[row]}]" if names is None else names[row]

    def runs(self, request: Request) -> Iterator[Run]:
        """One pass, in which the versions share the backbone's work."""
        parts = parts_of(self.task)
        tasks = request.tasks
        for rows, batch in self.samples.in_any_order(request.batch_size or 32):
            inputs = parts.backbone.inputs.conform(batch.inputs)
            texts = None if self.samples.texts is None else self.samples.texts[rows]
            given = inference.Given(parts.backbone, inputs, texts)
            own, *others = inference.start(request.runner, tasks, given, parts.summary.descriptors)
            outputs, familiarity = answer_batch(own, self.task)
            compared = [np.asarray(run.output(tasks[1])) for run in others]
            yield Run(rows, [outputs, *compared], familiarity)


def in_order(rows: Sequence[np.ndarray], parts: Sequence[np.ndarray]) -> np.ndarray:
    """One array of the values of the batches with these `rows`."""
    return np.concatenate(parts)[np.argsort(np.concatenate(rows))]


def _positions(samples: Samples, x: Data) -> np.ndarray:
    """Where each sample is in the user's own list, if empty or unreadable ones were skipped."""
    paths = as_paths(x) if samples.photos is not None else None
    if samples.photos is None or not paths or len(paths) == len(samples):
        return np.arange(len(samples)) if samples.positions is None else samples.positions
    kept = set(samples.photos.names)
    return np.flatnonzero([os.path.expanduser(path) in kept for path in paths])
