"""The object that `TaskSequence.review` returns."""

from pathlib import Path

from keras_aen.aliases import FilePath, Label
from keras_aen.atomic import replacing
from keras_aen.review import findings
from keras_aen.review.outcome import ClassScores, Outcome
from keras_aen.review.thresholds import check_precision


class Review:
    """How a task did on labelled data. docs/looking-after.md says how to read it.

    Attributes:
        accuracy: From 0 to 1. With several labels a sample, all of them must be right.
        loss: The mean cross-entropy.
        per_class: For each label, its `samples`, how many samples were `predicted` as it, how many
            of those were `right`, its `precision` and `recall`, and its `recall_change` since the
            version `against`.
        suspects: The indices of the samples whose label the task disagrees with, the most likely
            wrong label first. A sample that the task has learned is judged as if it had not.
        names: The path or the text at each index, or `None` for arrays.
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, answers = outcome, outcome.reviewed.answers
        self.accuracy = float(answers.right.mean())
        self.loss = answers.loss
        self.per_class: dict[Label, ClassScores] = {
            label: scores.copy()
            for label, scores in zip(outcome.classes, outcome.scores, strict=True)
        }
        self.suspects = outcome.indices[outcome.suspects.samples]
        self.names: list[str] | None = None
        if names := outcome.names():
            self.names = [""] * (outcome.indices[-1] + 1)
            for index, name in zip(outcome.indices, names, strict=True):
                self.names[index] = name

    def threshold(self, precision: float = 0.95) -> float | None:
        """The least confidence at which labels are right this often, or `None` if none is.

        It leaves a margin for the size of the data, so that the precision holds on new samples.
        """
        return self._outcome.curve.threshold(precision)

    def coverage(self, precision: float = 0.95) -> float:
        """The share of samples whose confidence reaches `threshold(precision)`."""
        threshold = self.threshold(precision)
        return 0.0 if threshold is None else self._outcome.unseen.coverage(threshold)

    def weakest(self, count: int = 5) -> list[Label]:
        """The classes with the lowest recall. Those with no mistake are left out."""
        return [self._outcome.classes[column] for column in self._outcome.weakest()[:count]]

    def summary(self, precision: float = 0.95) -> str:
        """The score and what to act on, in a few lines of text."""
        lines = [f"- {finding}" for finding in findings.of(self._outcome, precision)]
        return "\n".join([*findings.lead(self._outcome), *lines])

    def save(self, filepath: FilePath, precision: float = 0.95) -> None:
        """Write one HTML page that needs no other file. It holds small copies of some samples."""
        from keras_aen.review.review_page import review_html  # It imports matplotlib.

        check_precision(precision)
        if Path(filepath).is_dir():
            raise IsADirectoryError(f"'{filepath}' is a folder. Name a file, such as review.html.")
        page = review_html(self._outcome, precision)
        with replacing(filepath) as scratch:
            scratch.write_text(page, "utf-8")

    def __repr__(self) -> str:
        name, count = self._outcome.reviewed.name, len(self._outcome.samples)
        return f"<Review of {name!r}: accuracy {self.accuracy:.1%} on {count:,} samples>"
