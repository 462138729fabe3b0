"""Everything that the review of a task with classes measured."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypedDict

import numpy as np

from keras_aen.aliases import Label
from keras_aen.review.answers import Answers, Mistakes
from keras_aen.review.reviewed import Reviewed
from keras_aen.review.thresholds import Traffic
from keras_aen.tasks.thresholds import accepted


class Other(NamedTuple):
    """Another version's answers, in the reviewed one's columns. `has_class` marks its own."""

    name: str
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


class Loss(NamedTuple):
    """A class that the other version got right more often, and where most of the loss went."""

    column: int
    before: int
    now: int
    rival: int


@dataclass(frozen=True, eq=False)
class Outcome:
    """The scores by class, and the mistakes, leave strangers out.

    Attributes:
        members: The rows of `data` that are scored: no strangers, and none that the task has
            learned, unless it has learned them all.
        answers, other: For those rows.
        unseen: The answers for all rows, each as if the task had not learned that sample.
    """

    data: Reviewed
    members: np.ndarray
    answers: Answers
    other: Other | None
    unseen: Answers
    traffic: Traffic

    @cached_property
    def classes(self) -> list[Label]:
        return self.data.task.classes

    @cached_property
    def scores(self) -> list[ClassScores]:
        """By column."""
        counts = self.answers.counts(len(self.classes)).tolist()
        return list(map(class_scores, counts, self.right_before))

    @cached_property
    def right_before(self) -> list[int | None]:
        """How many of each class the other version got right, if it has that class."""
        if self.other is None:
            return [None] * len(self.classes)
        right = self.other.answers.counts(len(self.classes))[:, 2].tolist()
        return [n if has else None for n, has in zip(right, self.other.has_class, strict=True)]

    @cached_property
    def mistakes(self) -> Mistakes:
        """Their `samples` are rows of `data`."""
        mistakes = self.answers.mistakes()
        return mistakes._replace(samples=self.members[mistakes.samples])

    @cached_property
    def pairs(self) -> Counter[tuple[int, int]]:
        """The mistakes by given and predicted column."""
        mistakes = self.mistakes
        return Counter(zip(mistakes.given.tolist(), mistakes.predicted.tolist(), strict=True))

    @cached_property
    def suspects(self) -> Mistakes:
        """The worst disagreement of each sample that has one, the worst first."""
        rows = np.flatnonzero(~self.traffic.is_stranger)
        mistakes = self.unseen[rows].mistakes()
        mistakes = mistakes._replace(samples=rows[mistakes.samples])
        firsts = np.sort(np.unique(mistakes.samples, return_index=True)[1])
        return Mistakes(*(values[firsts] for values in mistakes))

    @cached_property
    def is_accepted(self) -> np.ndarray:
        """By `classify`, with the thresholds that the task has now."""
        traffic = self.traffic
        return accepted(self.data.task.thresholds, traffic.confidence, traffic.familiarity)

    def by_recall(self) -> list[int]:
        """The columns, weakest first. Those with no samples come last."""
        return sorted(range(len(self.classes)), key=lambda column: weakness(self.scores[column]))

    def new_classes(self) -> list[int]:
        """The columns that the other version lacks, weakest first."""
        other = self.other
        return [column for column in self.by_recall() if other and not other.has_class[column]]

    def losses(self) -> list[Loss]:
        """The largest fall in recall first."""
        found = [
            Loss(column, before, own["right"], self.answers.rival(self.other.answers, column))
            for column, (own, before) in enumerate(zip(self.scores, self.right_before, strict=True))
            if self.other and before is not None and before > own["right"]
        ]
        return sorted(found, key=lambda loss: self.scores[loss.column]["recall_change"] or 0)


def class_scores(counts: list[int], before: int | None) -> ClassScores:
    """From a row of `Answers.counts`, and how many another version got right."""
    samples, predicted, right = counts
    return ClassScores(
        samples=samples,
        predicted=predicted,
        right=right,
        precision=_share(right, predicted),
        recall=_share(right, samples),
        recall_change=None if before is None else _share(right - before, samples),
    )


def weakness(scores: ClassScores) -> tuple[float, int]:
    """Sorts the weakest class first, and one with no samples last."""
    return 2 if scores["recall"] is None else scores["recall"], -scores["samples"]


def _share(count: int, total: int) -> float | None:
    return count / total if total else None
