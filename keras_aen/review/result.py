"""The object that `TaskSequence.review` returns."""

import abc
from pathlib import Path
from typing import Any

import numpy as np

from keras_aen.adapters.training.scores import Validated
from keras_aen.aliases import FilePath, Label
from keras_aen.atomic import replacing
from keras_aen.review.pages import Section, render
from keras_aen.review.reviewed import Request
from keras_aen.review.thresholds import check_precision
from keras_aen.review.words import Finding


class Review(abc.ABC):
    """How a task did on labelled data. docs/api.md says how to read it.

    Each kind of task has a subclass, which runs the task when it is made.

    Attributes:
        samples: How many were scored.
        per_class: For each label, its `samples`, how many samples were `predicted` as it, how many
            of those were `right`, its `precision` and `recall`, and its `recall_change` since the
            version `against`.
        suspects: The indices of the samples whose label the task disagrees with, the most likely
            wrong label first.
        strangers: The indices of the samples with a label that the task lacks.
        refused: The indices of the samples that `classify` would not accept.
        names: The path or the text at each index, or `None` for arrays.
    """

    samples: int
    suspects: np.ndarray
    names: list[str] | None

    def __init__(self, request: Request) -> None:
        self._name = request.reviewed.name
        self._task = request.reviewed.task
        self._other = request.other and request.other.name
        self.per_class: dict[Label, Any] = {}
        self.strangers = np.zeros(0, int)
        self.refused = np.zeros(0, int)

    @property
    @abc.abstractmethod
    def scores(self) -> dict[str, float]:
        """What `evaluate` gives with `return_dict=True`."""

    def weakest(self, count: int = 5) -> list[Label]:
        """The classes with the lowest recall. Those with no mistake are left out."""
        weak = {
            label: (own["recall"], -own["samples"])
            for label, own in self.per_class.items()
            if own["right"] < own["samples"]
        }
        return sorted(weak, key=weak.__getitem__)[:count]

    def summary(self, precision: float = 0.95) -> str:
        """The score and what to act on, in a few lines of text."""
        check_precision(precision)
        return "\n".join([*self._lead(), *(f"- {own}" for own in self._findings(precision))])

    def save(self, filepath: FilePath, precision: float = 0.95) -> None:
        """Write one HTML page that needs no other file. It holds small copies of some samples."""
        check_precision(precision)
        if Path(filepath).is_dir():
            raise IsADirectoryError(f"'{filepath}' is a folder. Name a file, such as review.html.")
        actions = Section("actions", "What to act on", self._findings(precision) or ["Nothing."])
        page = render("review", self._name, self._lead(), [actions, *self._sections(precision)])
        with replacing(filepath) as scratch:
            scratch.write_text(page, "utf-8")

    def __repr__(self) -> str:
        return f"<Review of {self._name!r}: {self._lead()[0]}>"

    @abc.abstractmethod
    def _lead(self) -> list[str]:
        """The score, and what it does not tell."""

    @abc.abstractmethod
    def _findings(self, precision: float) -> list[Finding]:
        """The most urgent first."""

    @abc.abstractmethod
    def _sections(self, precision: float) -> list[Section]: ...

    @abc.abstractmethod
    def _validated(self) -> Validated:
        """The scores that a task keeps, on the samples that it has not learned."""


def validated_by(review: Review) -> Validated:
    return review._validated()
