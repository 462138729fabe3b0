"""What the reviews of labels and of tags share."""

from typing import ClassVar

import numpy as np

from keras_aen.adapters.training.scores import Validated
from keras_aen.data.feeds.labels import not_among
from keras_aen.review import class_findings
from keras_aen.review.answers import NO_CLASS, Answers
from keras_aen.review.outcome import Other, Outcome
from keras_aen.review.pages import Section
from keras_aen.review.result import Review
from keras_aen.review.reviewed import Request, Reviewed, in_order
from keras_aen.review.thresholds import Curve, Traffic
from keras_aen.review.words import Finding
from keras_aen.tasks.inference.learned import to_score
from keras_aen.tasks.learning.unseen import unseen_outputs
from keras_aen.tasks.task import Task, parts_of


class ClassReview(Review):
    """A sample that the task has learned is a suspect as if it had not.

    Attributes:
        accuracy: From 0 to 1. With tags, all of a sample's must be right.
        loss: The mean cross-entropy.
    """

    _answers: ClassVar[type[Answers]]

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        outcome = self._outcome = _measured(request, self._answers)
        indices = outcome.data.indices
        self.samples = len(outcome.members)
        self.accuracy = float(outcome.answers.right.mean())
        self.loss = outcome.answers.loss
        self.per_class = dict(zip(outcome.classes, map(dict, outcome.scores), strict=True))
        self.suspects = indices[outcome.suspects.samples]
        self.strangers = indices[outcome.traffic.is_stranger]
        self.refused = indices[~outcome.is_accepted]
        self.names = outcome.data.names()

    def threshold(self, precision: float = 0.95) -> float | None:
        """The least confidence at which labels are right this often, or `None` if none is.

        It leaves a margin for the size of the data, so that the precision holds on new samples.
        """
        claims = self._outcome.unseen.claims(self._outcome.traffic.is_stranger)
        return Curve.of(*claims).threshold(precision)

    def coverage(self, precision: float = 0.95) -> float:
        """The share of samples whose confidence reaches `threshold(precision)`."""
        threshold = self.threshold(precision)
        return 0.0 if threshold is None else self._outcome.unseen.coverage(threshold)

    def _lead(self) -> list[str]:
        return class_findings.lead(self._outcome)

    def _findings(self, precision: float) -> list[Finding]:
        return class_findings.of(self._outcome, precision)

    def _sections(self, precision: float) -> list[Section]:
        from keras_aen.review.class_page import sections  # It imports matplotlib.

        return sections(self._outcome, precision)

    def _validated(self) -> Validated:
        outcome = self._outcome
        if outcome.data.is_learned[outcome.members].any():
            return Validated()
        return outcome.answers.validated(len(outcome.classes))


def traffic_of(review: ClassReview) -> Traffic:
    return review._outcome.traffic


def columns_in(task: Task, other: Task) -> np.ndarray:
    """The column in `other` of each class of `task`."""
    column_of = {str(label): column for column, label in enumerate(other.classes)}
    return np.array([column_of.get(str(label), NO_CLASS) for label in task.classes])


def _measured(request: Request, kind: type[Answers]) -> Outcome:
    task = request.reviewed.task
    if not task.classes:
        raise ValueError(
            f"`review` cannot judge the head of {request.reviewed.name!r}, which is your own and "
            "has no classes. If it classifies, name them in `add_task(name, classes, head=...)`."
        )
    data = Reviewed.open(request)
    given, is_stranger = kind.truth(data.samples.labels, task.classes)
    if is_stranger.all():
        labels = data.samples.labels
        raise not_among(np.unique(labels).tolist() if labels.ndim == 1 else "given", task.classes)

    columns = [columns_in(task, version) for version in request.tasks]
    rows = []
    familiarity = []
    parts: list[list[Answers]] = [[] for _ in columns]
    for run in data.runs(request):
        rows.append(run.rows)
        familiarity.append(run.familiarity)
        for index, version in enumerate(request.tasks):
            found = _in_columns(_probabilities(run.outputs[index], version), columns[index])
            parts[index].append(kind.of(given[run.rows], found))
    answers, *others = (kind.joined(zip(rows, part, strict=True)) for part in parts)

    own_rows = np.flatnonzero(~is_stranger)
    members = own_rows[to_score(data.is_learned[own_rows], data.samples.is_held_out)]
    other = None
    if request.other:
        other = Other(request.other.name, others[0][members], columns[1] != NO_CLASS)
    unseen = _as_if_unseen(data, answers)
    is_right = unseen.right & ~is_stranger
    traffic = Traffic(unseen.sureness(), in_order(rows, familiarity), is_right, is_stranger)
    return Outcome(data, members, answers[members], other, unseen, traffic)


def _probabilities(output: np.ndarray, task: Task) -> np.ndarray:
    """A user's own head may give anything."""
    found = np.asarray(output, "float32")
    if parts_of(task).config.head is None:
        return found
    if found.shape[1:] == (1,) and len(task.classes) == 2:
        found = np.hstack([1 - found, found])
    if found.shape[1:] != (len(task.classes),) or found.min() < 0 or found.max() > 1:
        raise ValueError(
            f"`review` needs a probability for each of the {len(task.classes)} classes of "
            f"'{task.name}'. End its head in a softmax. Received: outputs of shape {found.shape}, "
            f"from {found.min():.3g} to {found.max():.3g}"
        )
    return found


def _in_columns(probabilities: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """In the reviewed task's order. A last column stands for the classes that it does not have."""
    shared = np.where(columns == NO_CLASS, 0, probabilities[:, columns])
    others = np.delete(probabilities, columns[columns != NO_CLASS], axis=1)
    return np.column_stack([shared, others.max(axis=1, initial=0)])


def _as_if_unseen(data: Reviewed, answers: Answers) -> Answers:
    rows, probabilities = unseen_outputs(data.task, data.samples)
    if not len(rows):
        return answers
    held_out = answers.of(answers.given[rows], probabilities)
    return answers.joined([(rows, held_out), (np.arange(len(data)), answers)])
