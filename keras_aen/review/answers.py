"""What a task answered for labelled samples, without a probability for every class of each."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from sklearn.metrics import multilabel_confusion_matrix

NO_CLASS = -1
_LEAST_PROBABILITY = np.finfo("float32").tiny  # Keras takes its loss from logits, unclipped.


class Mistakes(NamedTuple):
    """With several labels a sample, a missed one is taken for `NO_CLASS`, and the reverse."""

    samples: np.ndarray
    given: np.ndarray
    predicted: np.ndarray
    confidence: np.ndarray


class Answers(NamedTuple):
    """Each array has a value a sample or, with several labels a sample, a row over the classes.

    Attributes:
        given, predicted: Columns of the task's output, or rows of booleans.
        confidence: The probability of the predicted class, or of each.
        agreement: The probability of the given label, or of each given mark.
    """

    given: np.ndarray
    predicted: np.ndarray
    confidence: np.ndarray
    agreement: np.ndarray

    @classmethod
    def of(cls, given: np.ndarray, probabilities: np.ndarray) -> "Answers":
        if given.ndim == 2:
            agreement = np.where(given, probabilities, 1 - probabilities)
            return cls(given, probabilities >= 0.5, probabilities, agreement)
        agreement = probabilities[np.arange(len(given)), given]
        return cls(given, probabilities.argmax(axis=1), probabilities.max(axis=1), agreement)

    @classmethod
    def joined(cls, parts: Iterable[tuple[np.ndarray, "Answers"]]) -> "Answers":
        """Each part comes with its samples' indices. Of two answers for one, the first counts."""
        indices, answers = zip(*parts, strict=True)
        _, rows = np.unique(np.concatenate(indices), return_index=True)
        return cls(*(np.concatenate(arrays)[rows] for arrays in zip(*answers, strict=True)))

    @property
    def multi_label(self) -> bool:
        return self.given.ndim == 2

    @property
    def right(self) -> np.ndarray:
        """Whether each sample got exactly its labels."""
        return np.asarray(_rows(self.given == self.predicted).all(axis=1))

    @property
    def loss(self) -> float:
        return float(-np.log(np.maximum(self.agreement, _LEAST_PROBABILITY)).mean())

    def counts(self, classes: int) -> np.ndarray:
        """For each class: its samples, the samples given its label, and those that are both."""
        matrices = multilabel_confusion_matrix(self.given, self.predicted, labels=range(classes))
        right = matrices[:, 1, 1]
        return np.column_stack([matrices[:, 1].sum(axis=1), matrices[:, :, 1].sum(axis=1), right])

    def claims(self) -> tuple[np.ndarray, np.ndarray]:
        """The confidence of each label that a threshold could let through, and if it is right."""
        return self.confidence.ravel(), self.given.ravel() if self.multi_label else self.right

    def best_confidence(self) -> np.ndarray:
        return _rows(self.confidence).max(axis=1)

    def coverage(self, threshold: float) -> float:
        """The share of samples that get a label at this threshold."""
        return float(np.mean(self.best_confidence() >= threshold))

    def mistakes(self) -> Mistakes:
        """Those in which the task finds the given label least likely come first."""
        wrong = np.nonzero(self.given != self.predicted)
        given, predicted = self.given[wrong], self.predicted[wrong]
        confidence = self.confidence[wrong]
        if self.multi_label:
            given, predicted = (np.where(marks, wrong[1], NO_CLASS) for marks in (given, predicted))
            confidence = 1 - self.agreement[wrong]
        order = np.lexsort((-confidence, self.agreement[wrong]))
        return Mistakes(wrong[0][order], given[order], predicted[order], confidence[order])


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1)
