"""The review of a task that gives each sample any number of tags."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from keras_aen.adapters.training.scores import Validated
from keras_aen.aliases import Label
from keras_aen.heads.examples import Examples
from keras_aen.review.answers import NO_CLASS, Answers, Mistakes
from keras_aen.review.classes import ClassReview
from keras_aen.tasks.kinds.tags import THRESHOLD, Tags


class TagAnswers(Answers):
    success = "All tags are right for"

    @staticmethod
    def truth(labels: np.ndarray, classes: Sequence[Label]) -> tuple[np.ndarray, np.ndarray]:
        marks = labels >= 0.5
        return marks[:, : len(classes)], np.asarray(marks[:, len(classes) :].any(axis=1))

    @classmethod
    def of(cls, given: np.ndarray, probabilities: np.ndarray) -> Self:
        probabilities = probabilities[:, : given.shape[1]]
        agreement = np.where(given, probabilities, 1 - probabilities)
        return cls(given, probabilities >= THRESHOLD, probabilities, agreement)

    def sureness(self) -> np.ndarray:
        return np.where(self.predicted, self.confidence, 1 - self.confidence).prod(axis=1)

    def said(self, sample: int) -> list[int]:
        return np.flatnonzero(self.predicted[sample]).tolist()

    def claims(self, is_stranger: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.confidence.ravel(), self.given.ravel()

    def right_among(self, has_class: np.ndarray) -> np.ndarray:
        return np.asarray((self.given == self.predicted)[:, has_class].all(axis=1))

    def validated(self, classes: int) -> Validated:
        """Average precision goes by order alone, so probabilities serve as logits."""
        return Tags().validated(Examples(self.confidence, self.given, np.ones(len(self))))

    def counts(self, classes: int) -> np.ndarray:
        marks = (self.given, self.predicted, self.given & self.predicted)
        return np.column_stack([own.sum(axis=0) for own in marks])

    def _mistakes(self, wrong: tuple[np.ndarray, ...]) -> Mistakes:
        samples, columns = wrong
        is_missed = self.given[wrong]
        given = np.where(is_missed, columns, NO_CLASS)
        predicted = np.where(is_missed, NO_CLASS, columns)
        return Mistakes(samples, given, predicted, 1 - self.agreement[wrong])


class TagReview(ClassReview):
    _answers = TagAnswers

    @property
    def scores(self) -> dict[str, float]:
        score = self._outcome.answers.validated(len(self.per_class)).score
        assert score is not None
        return {"loss": self.loss, score.metric: score.value}
