"""Keeps the samples that a task has learned out of its scores, which they would flatter.

If it has learned them all, the user has passed the training data, and gets the score on that.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from keras_aen.data.checks import refuse
from keras_aen.data.feeds.samples import Batch, Samples, lasting_digest
from keras_aen.data.feeds.streams import Spool
from keras_aen.data.source import CHECK
from keras_aen.data.strings import warn
from keras_aen.tasks.task import Task, known_to, parts_of


def learned_digests(task: Task) -> np.ndarray:
    """A task that was trained by hand knows only the validation data that it was pruned on."""
    digests = parts_of(task).statistics.get("ledger_digests")
    if digests is None or known_to(task).by_hand or not CHECK.get():
        return np.zeros(0, "uint64")
    return np.asarray(digests)


def to_score(is_learned: np.ndarray, is_held_out: bool) -> np.ndarray:
    """The indices of the samples that count. `is_held_out` if they are named as a test split."""
    if not is_learned.all():
        warn_of_learned(int(is_learned.sum()), len(is_learned))
        return np.flatnonzero(~is_learned)
    if is_held_out:
        refuse(
            "Expected test data that the task has not learned, since its score would flatter. "
            f"Received: a split whose {len(is_learned):,} samples it has all learned"
        )
    return np.arange(len(is_learned))


def without_learned(data: Samples, learned: np.ndarray) -> Samples:
    """`learned` are the digests of a task's samples."""
    if not (len(learned) and len(data) and CHECK.get()):
        return data
    rows = to_score(np.isin(data.digests(np.arange(len(data))), learned), data.is_held_out)
    return data if len(rows) == len(data) else data.subset(rows)


def warn_of_learned(learned: int, count: int) -> None:
    if learned:
        warn(f"The score leaves out {learned:,} of {count:,} samples, which the task has learned.")


class UnlearnedBatches:
    """The batches of a stream without the learned samples, which it counts as it goes."""

    def __init__(self, task: Task, batches: Iterator[Batch]) -> None:
        self._digests = set(learned_digests(task).tolist())
        self._batches = batches
        self.left_out = 0
        self.count = 0

    def __iter__(self) -> Iterator[Batch]:
        if not self._digests:
            yield from self._batches
            return
        first_new: list[Batch] = []

        def is_all_learned(batch: Batch) -> bool:
            if self._are_new(batch).any():
                first_new.append(batch)
            return not first_new

        # Only the end of the stream can show that it is the training data.
        learned = Spool(itertools.takewhile(is_all_learned, self._batches))
        if not first_new:
            yield from learned
            return
        for batch in itertools.chain(learned, first_new, self._batches):
            new = self._are_new(batch)
            self.count += len(new)
            self.left_out += int(np.sum(~new))
            if new.any():
                yield Batch([x[new] for x in batch.inputs], batch.labels[new], batch.weights[new])

    def _are_new(self, batch: Batch) -> np.ndarray:
        samples = zip(*batch.inputs, strict=True)
        return np.array([lasting_digest(sample) not in self._digests for sample in samples])
