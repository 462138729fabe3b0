"""What a task with classes answered for labelled samples."""

import abc
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from keras_aen.adapters.training.scores import Validated
from keras_aen.aliases import Label

NO_CLASS = -1
_LEAST_PROBABILITY = np.finfo("float32").tiny  # Keras takes its loss from logits, unclipped.


class Mistakes(NamedTuple):
    """A missed tag is taken for `NO_CLASS`, and a false one the reverse."""

    samples: np.ndarray
    given: np.ndarray
    predicted: np.ndarray
    confidence: np.ndarray


@dataclass(frozen=True)
class Answers(abc.ABC):
    """Each array has a value for each sample or, with tags, a row over the classes.

    Attributes:
        given, predicted: Columns of the task's output, or rows of booleans.
        confidence: The probability of the predicted class, or of each tag.
        agreement: The probability of the given label, or of each given mark.
        success: Starts the sentence that says for how many samples the answer is right.
    """

    given: np.ndarray
    predicted: np.ndarray
    confidence: np.ndarray
    agreement: np.ndarray

    success: ClassVar[str]

    @staticmethod
    @abc.abstractmethod
    def truth(labels: np.ndarray, classes: Sequence[Label]) -> tuple[np.ndarray, np.ndarray]:
        """`given`, and which samples are strangers. Their `given` means nothing."""

    @classmethod
    @abc.abstractmethod
    def of(cls, given: np.ndarray, probabilities: np.ndarray) -> Self:
        """A last column of `probabilities` may stand for the classes of another version."""

    @abc.abstractmethod
    def sureness(self) -> np.ndarray:
        """Of each sample's whole answer, as `classify` gives it."""

    @abc.abstractmethod
    def said(self, sample: int) -> list[int]:
        """The columns of its answer."""

    @abc.abstractmethod
    def claims(self, is_stranger: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The confidence of each label that a threshold could let through, and if it is right."""

    @abc.abstractmethod
    def right_among(self, has_class: np.ndarray) -> np.ndarray:
        """As `right`, for only what concerns these classes."""

    @abc.abstractmethod
    def counts(self, classes: int) -> np.ndarray:
        """For each class: its samples, the samples given its label, and those that are both."""

    @abc.abstractmethod
    def validated(self, classes: int) -> Validated: ...

    @abc.abstractmethod
    def _mistakes(self, wrong: tuple[np.ndarray, ...]) -> Mistakes:
        """Of these entries of the arrays."""

    def rival(self, before: "Answers", column: int) -> int:
        """The class that took most of the samples that this one has lost since `before`."""
        return NO_CLASS

    def deserving(self, column: int) -> list[int]:
        """A sample that rightly got this class, to show beside those that got it wrongly."""
        return []

    @classmethod
    def joined(cls, parts: Iterable[tuple[np.ndarray, Self]]) -> Self:
        """Each part comes with its samples' indices. Of two answers for one, the first counts."""
        indices, answers = zip(*parts, strict=True)
        _, rows = np.unique(np.concatenate(indices), return_index=True)
        fields = zip(*(vars(own).values() for own in answers), strict=True)
        return cls(*(np.concatenate(arrays)[rows] for arrays in fields))

    def __len__(self) -> int:
        return len(self.given)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(*(array[rows] for array in vars(self).values()))

    @property
    def right(self) -> np.ndarray:
        """Whether each sample got exactly its labels."""
        return np.asarray(_rows(self.given == self.predicted).all(axis=1))

    @property
    def loss(self) -> float:
        return float(-np.log(np.maximum(self.agreement, _LEAST_PROBABILITY)).mean())

    def coverage(self, threshold: float) -> float:
        """The share of samples that get a label at this threshold."""
        return float(np.mean(_rows(self.confidence).max(axis=1) >= threshold))

    def mistakes(self) -> Mistakes:
        """Those in which the task finds the given label least likely come first."""
        wrong = np.nonzero(self.given != self.predicted)
        mistakes = self._mistakes(wrong)
        order = np.lexsort((-mistakes.confidence, self.agreement[wrong]))
        return Mistakes(*(values[order] for values in mistakes))


def _rows(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 2 else values[:, None]
