"""`suggest`: groups of unlabelled inputs that a task knows least, each with one to label."""

from typing import NamedTuple

import numpy as np

from keras_aen.checks import check_count
from keras_aen.heads.novelty import LEAST_KNOWN
from keras_aen.tasks.inference import inference
from keras_aen.tasks.inference.classification import answer_batch, can_classify
from keras_aen.tasks.inference.inference import unit_rows
from keras_aen.tasks.inference.runner import Runner
from keras_aen.tasks.task import Task, parts_of

MOST_GROUPED = 10_000
MOST_GROUPS = 1000
_GROUPED_SHARE = 0.25


class Group(NamedTuple):
    """Inputs that are alike. They need not all be of one class.

    Attributes:
        example: The index of the one to label.
        members: The indices of all, starting with the example and the most like it.
    """

    example: int
    members: np.ndarray


class Doubtful:
    """Keeps the vectors of the `MOST_GROUPED` inputs that the task is least sure of."""

    def __init__(self) -> None:
        self.seen = 0
        self._parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._held = 0

    def add(self, sureness: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Returns the numbers that it gave to these inputs."""
        numbers = self.seen + np.arange(len(sureness))
        self._parts.append((numbers, sureness, unit_rows(vectors).astype("float16")))
        self.seen += len(numbers)
        self._held += len(numbers)
        if self._held > 1.5 * MOST_GROUPED:
            self._parts = [self._least_sure(MOST_GROUPED)]
            self._held = MOST_GROUPED
        return numbers

    def least_sure(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Their numbers and their vectors."""
        numbers, _, vectors = self._least_sure(min(count, MOST_GROUPED))
        return numbers, vectors.astype("float32")

    def _least_sure(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        numbers, sureness, vectors = map(np.concatenate, zip(*self._parts, strict=True))
        # Ties fall at random, or the first files would stand for all strangers.
        ties = np.random.default_rng(self.seen).random(len(numbers))
        rows = np.lexsort((ties, sureness))[:count]
        return numbers[rows], sureness[rows], vectors[rows]


def suggest(runner: Runner, task: Task, request: inference.Request, count: int) -> list[Group]:
    """It groups the quarter that the task is least sure of, or as many as it does not know."""
    check_count("count", count)
    if count is None or count > MOST_GROUPS:
        raise ValueError(f"Expected a `count` of at most {MOST_GROUPS:,}. Received: count={count}")
    if not can_classify(task):
        raise ValueError(
            "`suggest` needs a finished task that gives a class, tags or a number, since only "
            f"those measure how familiar an input is. Received: a task of kind {task.kind!r}"
        )
    parts = parts_of(task)
    doubtful = Doubtful()

    def look_at(given: inference.Given) -> tuple[np.ndarray, np.ndarray]:
        batch = runner.start(given.inputs, [task], parts.summary.descriptors)
        outputs, familiarity = answer_batch(batch, task)
        confidence = parts.kind.answers(outputs, parts.config, 1).confidence
        sureness = familiarity * np.nan_to_num(confidence, nan=1)
        vectors = np.asarray(batch.frozen(parts.summary.descriptors[0]))
        return doubtful.add(sureness, vectors), familiarity < LEAST_KNOWN

    numbers, is_unknown = inference.over_batches(look_at, {task.name: task}, request)
    grouped = max(round(_GROUPED_SHARE * len(numbers)), is_unknown.sum(), count)
    chosen, vectors = doubtful.least_sure(grouped)
    indices = np.argsort(numbers)[chosen]  # Texts do not run in the order given.
    return [Group(int(indices[rows[0]]), indices[rows]) for rows in clusters(vectors, count)]


def clusters(vectors: np.ndarray, count: int) -> list[np.ndarray]:
    """The rows in each, the most central first. Large and tight clusters come first."""
    from sklearn.cluster import KMeans  # Slow to import, and seldom needed.

    distinct = len({hash(row.tobytes()) for row in vectors})
    vectors = unit_rows(vectors - vectors.mean(axis=0))  # What all share tells none apart.
    means = KMeans(min(count, distinct), n_init=3, random_state=0, copy_x=False)
    labels = means.fit_predict(vectors)
    found = []
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        likeness = vectors[rows] @ vectors[rows].mean(axis=0)
        found.append((likeness.sum(), rows[np.argsort(-likeness, kind="stable")]))
    return [rows for _, rows in sorted(found, key=lambda cluster: -cluster[0])]
