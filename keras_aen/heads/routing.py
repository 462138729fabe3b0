"""Choosing a task for an input, from the sums that each task keeps of its own frozen features.

Together they make a linear discriminant over all classes, in late features and in early ones. The
mean of the two, summed over a task's classes, is that task's prior. Only the few tasks with the
highest priors run. The margin of each one's own head is added to its prior, and the best task's
head picks the label.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from keras import ops

from keras_aen.aliases import Tensor
from keras_aen.heads.discriminant import Discriminant
from keras_aen.heads.novelty import Novelty
from keras_aen.heads.packing import Arrays
from keras_aen.heads.statistics import Statistics
from keras_aen.heads.sums import Sums

MOST_CANDIDATES = 3
_LEAST_SHRINKAGE = 0.02
_TEMPERATURE = 3.0
_MARGIN_WEIGHT = 0.35
_SURE_MARGIN = 3.0  # More than this shows an easy task, and not that the input is its own.
_REACH = 4.0  # A task whose prior is this far behind the best is not run.
_DOUBTS = (0.5, 7.0)
_NOT_RUN = -1e9


@dataclass(frozen=True)
class Classification:
    """What `classify` returns: arrays with one entry a sample.

    Attributes:
        task: The name of the chosen task.
        label: The class within it, in the form of `task.classes`.
        confidence: The probability of both, from 0 to 1.
        known: False where the input is unlike the data that the task learned from.
        familiarity: The share of the task's own samples that are stranger than this one.
        labels, confidences: `(samples, top)`, for the chosen task's best classes, best first.
    """

    task: np.ndarray
    label: np.ndarray
    confidence: np.ndarray
    known: np.ndarray = field(default_factory=lambda: np.ones(0, bool))
    familiarity: np.ndarray = field(default_factory=lambda: np.ones(0, "float32"))
    labels: np.ndarray = field(default_factory=lambda: np.ones((0, 1), object))
    confidences: np.ndarray = field(default_factory=lambda: np.ones((0, 1), "float32"))

    def __len__(self) -> int:
        return len(self.confidence)


class Profile:
    """A task's data as the frozen backbone sees it. Nothing is solved until it is needed.

    Attributes:
        reads: The backbone's tensors that are its descriptors.
    """

    def __init__(self, statistics: Arrays, reads: Sequence[int]) -> None:
        self._statistics, self.reads = statistics, tuple(reads)

    def restored(self) -> Statistics:
        return Statistics.restored(self._statistics, with_head=False)

    @cached_property
    def novelty(self) -> Novelty | None:
        """`None` if no sample could be held out, as in format version 1."""
        statistics = self.restored()
        return Novelty(statistics.descriptors, statistics.record) if statistics.record else None


class Router:
    """Give it tasks in an order that does not depend on how they came, such as by name.

    Attributes:
        reads: The backbone's tensors whose values its methods take as `descriptors`.
        doubt: The temperature at which the tasks' scores are honest probabilities.
    """

    def __init__(self, profiles: Sequence[Profile]) -> None:
        self._profiles, self.doubt = profiles, 1.0
        self.reads = list(dict.fromkeys(tensor for profile in profiles for tensor in profile.reads))
        if len(profiles) == 1:
            return
        # A task of version 1 has no sums of the early descriptor.
        groups = list(zip(*(profile.restored().descriptors for profile in profiles), strict=False))
        self._discriminants = [_AllClasses(tasks) for tasks in groups]
        counts = [np.count_nonzero(task.counts) for task in groups[0]]
        self._ends = np.cumsum([0, *counts]).tolist()
        size, total = groups[0][0].means.shape[1], sum(task.samples for task in groups[0])
        # A class's mean is noisy if it has many features for each sample, and less so in two
        # descriptors. Many features are also further from Gaussian than few. The constants are
        # fitted on validation images, with 180 to 2,566 features and 3 to 500 samples a class.
        noise = 0.034 * (size**2 * sum(counts) / total) ** 0.4 / len(groups) ** 0.5
        self.doubt = float(np.clip(noise, *_DOUBTS))

    def priors(self, descriptors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """For each sample and task: the log of its prior, and whether it is worth running."""
        if len(self._profiles) == 1:
            ones = ops.ones_like(descriptors[0][:, :1])
            return ones, ones > 0
        pairs = zip(self._discriminants, descriptors, strict=False)
        logits = (
            ops.mean(ops.stack([likelihoods(x) for likelihoods, x in pairs]), axis=0) / _TEMPERATURE
        )
        spans = zip(self._ends, self._ends[1:], strict=False)
        priors = ops.stack([ops.logsumexp(logits[:, a:b], axis=1) for a, b in spans], axis=1)
        best, order = ops.top_k(priors, min(MOST_CANDIDATES, priors.shape[1]))
        among = ops.any(order[:, :, None] == ops.arange(priors.shape[1], dtype=order.dtype), axis=1)
        return priors, ops.logical_and(among, ops.logical_not(priors < best[:, :1] - _REACH))

    def familiarity(self, task: int, descriptors: Sequence[Tensor]) -> Tensor:
        """It is 1 for every input if the task could hold no sample out."""
        profile = self._profiles[task]
        values = [descriptors[self.reads.index(tensor)] for tensor in profile.reads]
        return (
            profile.novelty.familiarity(values)
            if profile.novelty
            else ops.ones_like(values[0][:, 0])
        )


class _AllClasses:
    """Log-likelihoods of all classes of all `tasks`, under their pooled covariance."""

    def __init__(self, tasks: Sequence[Sums]) -> None:
        means = np.concatenate([task.means[task.counts > 0] for task in tasks])
        size, total = means.shape[1], sum(task.samples for task in tasks)
        weights = [task.samples / total / task.unit / max(task.freedom, 1) for task in tasks]
        pairs = list(zip(weights, tasks, strict=True))
        variances = np.sum([weight * task.scatter_diagonal for weight, task in pairs], axis=0)
        shrinkage = float(np.clip(size / total / 8, _LEAST_SHRINKAGE, 0.9))
        ridge = shrinkage * (variances.mean() + 1e-3 * means.var(axis=0).mean() + 1e-12)
        factors = [task.factor * ((1 - shrinkage) * weight) ** 0.5 for weight, task in pairs]
        factor = (
            np.concatenate(factors) if sum(map(len, factors)) <= size else _root(factors, ridge)
        )
        rest = np.maximum(variances + ridge - np.sum(np.square(factor), axis=0), ridge / 4)
        ones = np.ones(len(means))
        solved = Discriminant(Sums(ones, ones, means, factor, rest, total), 0.0)
        self._centre, self._kernel = solved.centre, np.ascontiguousarray(solved.kernel)
        self._bias = (-solved.norms / 2).astype("float32")

    def __call__(self, x: Tensor) -> Tensor:
        return ops.matmul(x - self._centre, self._kernel) + self._bias


def _root(factors: Sequence[np.ndarray], ridge: float) -> np.ndarray:
    """One square factor in place of many. It takes in half of the `ridge`, so that it exists."""
    scatter = np.eye(factors[0].shape[1]) * (ridge / 2)
    for factor in factors:
        scatter += factor.T @ factor
    return np.linalg.cholesky(scatter).T


def verdict(probabilities: Tensor) -> Tensor:
    """What routing needs of a task's output: the best column, its probability, and its margin."""
    best, columns = ops.top_k(probabilities, 2)
    logs = ops.log(ops.maximum(best, 1e-7))
    return ops.stack([ops.cast(columns[:, 0], "float32"), best[:, 0], logs[:, 0] - logs[:, 1]], 1)


def decide(
    priors: Tensor, ran: Tensor, verdicts: Tensor, doubt: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The index of each sample's task, its column in that task, and the task's probability.

    `verdicts` have the shape `(samples, tasks, 3)`, and are read only where the task `ran`.
    """
    margins = ops.minimum(verdicts[:, :, 2], _SURE_MARGIN)
    scores = priors + ops.where(ran, _MARGIN_WEIGHT * margins, 0.0)
    chosen = ops.argmax(ops.where(ran, scores, _NOT_RUN), axis=1)
    share = 1 / ops.sum(ops.exp((scores - ops.max(scores, axis=1, keepdims=True)) / doubt), axis=1)
    winner = ops.take_along_axis(verdicts, chosen[:, None, None], axis=1)[:, 0]
    return chosen, ops.cast(winner[:, 0], "int32"), share
