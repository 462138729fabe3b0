"""Everything that one review measured."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypedDict

import numpy as np

from keras_aen.aliases import Label
from keras_aen.data.feeds.samples import Samples
from keras_aen.data.labelled import LabelledImages
from keras_aen.review.answers import Answers, Mistakes
from keras_aen.review.thresholds import Curve
from keras_aen.tasks.task import Task


class Version(NamedTuple):
    """A task's answers, in the columns of the reviewed one. `has_class` marks those it knows."""

    name: str
    task: Task
    answers: Answers
    has_class: np.ndarray


class ClassScores(TypedDict):
    """A share is `None` where it would be of no samples."""

    samples: int
    predicted: int
    right: int
    precision: float | None
    recall: float | None
    recall_change: float | None


@dataclass(frozen=True, eq=False)
class Outcome:
    """Attributes:
    other: The version that the task is compared with.
    unseen: The task's answers, each as if it had not learned that sample.
    learned: How many of the samples it has learned.
    photos: The files of the samples, if they came from files.
    indices: Of each sample in what the user gave, from which some may have been skipped.
    """

    reviewed: Version
    other: Version | None
    unseen: Answers
    learned: int
    samples: Samples
    photos: LabelledImages | None
    indices: np.ndarray

    @cached_property
    def classes(self) -> list[Label]:
        return self.reviewed.task.classes

    @cached_property
    def scores(self) -> list[ClassScores]:
        """By column."""
        counts = self.reviewed.answers.counts(len(self.classes)).tolist()
        return [
            ClassScores(
                samples=samples,
                predicted=predicted,
                right=right,
                precision=_share(right, predicted),
                recall=_share(right, samples),
                recall_change=None if before is None else _share(right - before, samples),
            )
            for (samples, predicted, right), before in zip(counts, self.right_before, strict=True)
        ]

    @cached_property
    def right_before(self) -> list[int | None]:
        """How many of each class the other version got right, if it has that class."""
        if self.other is None:
            return [None] * len(self.classes)
        right = self.other.answers.counts(len(self.classes))[:, 2].tolist()
        return [n if has else None for n, has in zip(right, self.other.has_class, strict=True)]

    @cached_property
    def curve(self) -> Curve:
        return Curve.of(*self.unseen.claims())

    @cached_property
    def suspects(self) -> Mistakes:
        """The worst disagreement of each sample that has one, the worst first."""
        mistakes = self.unseen.mistakes()
        firsts = np.sort(np.unique(mistakes.samples, return_index=True)[1])
        return Mistakes(*(values[firsts] for values in mistakes))

    def by_recall(self) -> list[int]:
        """The columns, weakest first. Those with no samples come last."""

        def rank(column: int) -> tuple[float, int]:
            recall = self.scores[column]["recall"]
            return 2 if recall is None else recall, -self.scores[column]["samples"]

        return sorted(range(len(self.classes)), key=rank)

    def weakest(self) -> list[int]:
        """The columns of the classes that have a mistake, weakest first."""
        return [c for c in self.by_recall() if self.scores[c]["right"] < self.scores[c]["samples"]]

    def names(self) -> list[str] | None:
        if self.photos is not None:
            return list(self.photos.names[: len(self.samples)])
        return None if self.samples.texts is None else self.samples.texts.tolist()


def _share(count: int, total: int) -> float | None:
    return count / total if total else None
