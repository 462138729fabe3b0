"""The review of a task that gives each sample one class."""

from collections import Counter
from collections.abc import Sequence
from typing import Self

import numpy as np

from keras_aen.adapters.training.scores import Score, Validated
from keras_aen.aliases import Label
from keras_aen.review.answers import Answers, Mistakes
from keras_aen.review.classes import ClassReview


class LabelAnswers(Answers):
    success = "The label is right for"

    @staticmethod
    def truth(labels: np.ndarray, classes: Sequence[Label]) -> tuple[np.ndarray, np.ndarray]:
        if labels.ndim == 2:
            columns = labels.argmax(axis=1)
        else:
            column_of = {str(label): column for column, label in enumerate(classes)}
            columns = np.array([column_of.get(str(own), len(classes)) for own in labels.tolist()])
        is_stranger = columns >= len(classes)
        return np.where(is_stranger, 0, columns), is_stranger

    @classmethod
    def of(cls, given: np.ndarray, probabilities: np.ndarray) -> Self:
        agreement = probabilities[np.arange(len(given)), given]
        return cls(given, probabilities.argmax(axis=1), probabilities.max(axis=1), agreement)

    def sureness(self) -> np.ndarray:
        return self.confidence

    def said(self, sample: int) -> list[int]:
        return [self.predicted[sample]]

    def claims(self, is_stranger: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.confidence, self.right & ~is_stranger

    def right_among(self, has_class: np.ndarray) -> np.ndarray:
        return self.right[has_class[self.given]]

    def counts(self, classes: int) -> np.ndarray:
        columns = (self.given, self.predicted, self.given[self.right])
        return np.column_stack([np.bincount(own, minlength=classes)[:classes] for own in columns])

    def validated(self, classes: int) -> Validated:
        recalls = [
            Score.today("recall", right / samples, samples) if samples else None
            for samples, _, right in self.counts(classes)
        ]
        cells = Counter(zip(self.given.tolist(), self.predicted.tolist(), strict=True))
        confusion = [(*cell, count) for cell, count in sorted(cells.items())]
        return Validated(Score.today("accuracy", self.right.mean(), len(self)), recalls, confusion)

    def rival(self, before: Answers, column: int) -> int:
        is_lost = (self.given == column) & before.right & ~self.right
        return Counter(self.predicted[is_lost].tolist()).most_common(1)[0][0]

    def deserving(self, column: int) -> list[int]:
        rows = np.flatnonzero((self.given == column) & self.right)
        return [rows[self.confidence[rows].argmax()]] if len(rows) else []

    def _mistakes(self, wrong: tuple[np.ndarray, ...]) -> Mistakes:
        return Mistakes(wrong[0], self.given[wrong], self.predicted[wrong], self.confidence[wrong])


class LabelReview(ClassReview):
    """It also serves a head of the user's own that gives a probability for each class."""

    _answers = LabelAnswers

    @property
    def scores(self) -> dict[str, float]:
        return {"accuracy": self.accuracy, "loss": self.loss}
