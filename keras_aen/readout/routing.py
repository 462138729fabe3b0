"""Choosing a task for an input, from the sums that each task keeps of its own frozen features.

Together they make a linear discriminant over all classes, in late features and in early ones. The
mean of the two, summed over a task's classes, is that task's prior. Only the few tasks with the
highest priors run. The margin of each one's own head is added to its prior, and the best task's
head picks the label.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from keras import ops

from keras_aen.aliases import Tensor
from keras_aen.readout.profile import Profile
from keras_aen.readout.sums import Sums

MOST_CANDIDATES = 3
_LEAST_SHRINKAGE = 0.02
_TEMPERATURE = 3.0
_MARGIN_WEIGHT = 0.35
_SURE_MARGIN = 3.0  # More than this shows an easy task, and not that the input is its own.
_REACH = 4.0  # A task whose prior is this far behind the best is not run.
_DOUBTS = (1.0, 7.0)
_NOT_RUN = -1e9


@dataclass(frozen=True)
class Classification:
    """What `classify` returns: arrays with one entry a sample.

    Attributes:
        task: The name of the chosen task.
        label: The class within it, in the form of `task.classes`.
        confidence: The probability of both, from 0 to 1.
        known: False where the input is unlike the data that the task learned from.
    """

    task: np.ndarray
    label: np.ndarray
    confidence: np.ndarray
    known: np.ndarray = field(default_factory=lambda: np.ones(0, bool))

    def __len__(self) -> int:
        return len(self.confidence)


class _Discriminant:
    """Over all classes of all `tasks`, with their pooled covariance."""

    def __init__(self, tasks: Sequence[Sums]) -> None:
        size, total = tasks[0].means.shape[1], sum(task.total for task in tasks)
        covariance, variances = np.zeros((size, size)), np.zeros(size)
        for task in tasks:
            weight = task.total / total / task.freedom
            covariance += weight * (task.factor.T @ task.factor)
            variances += weight * task.scatter_diagonal
        means = np.concatenate([task.means[task.counts > 0] for task in tasks])
        centre = means.mean(axis=0)
        means = means - centre
        floor = variances.mean() + 1e-3 * np.mean(means**2) + 1e-12
        shrinkage = np.clip(size / total / 8, _LEAST_SHRINKAGE, 0.9)
        covariance *= 1 - shrinkage
        np.fill_diagonal(covariance, variances + shrinkage * floor)
        kernel = np.linalg.solve(covariance, means.T)
        self._centre, self._kernel = centre.astype("float32"), kernel.astype("float32")
        self._bias = (-np.sum(means.T * kernel, axis=0) / 2).astype("float32")

    def __call__(self, x: Tensor) -> Tensor:
        return ops.matmul(x - self._centre, self._kernel) + self._bias


class Router:
    """Give it tasks in an order that does not depend on how they came, such as by name.

    Attributes:
        doubt: The temperature at which the tasks' scores are honest probabilities.
    """

    def __init__(self, profiles: Sequence[Profile]) -> None:
        # A task of version 1 has no sums of the early descriptor.
        groups = list(zip(*(profile.sums for profile in profiles), strict=False))
        self._discriminants = [_Discriminant(tasks) for tasks in groups]
        counts = [np.count_nonzero(task.counts) for task in groups[0]]
        self._ends = np.cumsum([0, *counts]).tolist()
        size, total = groups[0][0].means.shape[1], sum(task.total for task in groups[0])
        # A class's mean is noisy if it has many features for each sample, and less so in two
        # descriptors. The constants are fitted on validation images, at 20 to 500 samples a class.
        noise = 0.78 * (size * sum(counts) / total) ** 0.4 / len(groups) ** 0.5
        self.doubt = float(np.clip(noise, *_DOUBTS))
        self._novelties = [profile.novelty() for profile in profiles]

    def priors(self, descriptors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """For each sample and task: the log of its prior, and whether it is worth running."""
        pairs = zip(self._discriminants, descriptors, strict=False)
        logits = ops.mean(ops.stack([own(x) for own, x in pairs]), axis=0) / _TEMPERATURE
        spans = zip(self._ends, self._ends[1:], strict=False)
        priors = ops.stack([ops.logsumexp(logits[:, a:b], axis=1) for a, b in spans], axis=1)
        best, order = ops.top_k(priors, min(MOST_CANDIDATES, priors.shape[1]))
        among = ops.any(order[:, :, None] == ops.arange(priors.shape[1], dtype=order.dtype), axis=1)
        return priors, ops.logical_and(among, ops.logical_not(priors < best[:, :1] - _REACH))

    def known(self, task: int, descriptors: Sequence[Tensor]) -> Tensor:
        """A task with no threshold, as of version 1, knows every input."""
        novelty = self._novelties[task]
        return (
            novelty.known(descriptors) if novelty else ops.ones_like(descriptors[0][:, 0], "bool")
        )


def verdict(probabilities: Tensor) -> Tensor:
    """What routing needs of a task's output: the best column, its probability, and its margin."""
    best, columns = ops.top_k(probabilities, 2)
    logs = ops.log(ops.maximum(best, 1e-7))
    return ops.stack([ops.cast(columns[:, 0], "float32"), best[:, 0], logs[:, 0] - logs[:, 1]], 1)


def decide(
    priors: Tensor, ran: Tensor, verdicts: Tensor, doubt: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The index of each sample's task, its column in that task, and the confidence.

    `verdicts` have the shape `(samples, tasks, 3)`, and are read only where the task `ran`.
    """
    margins = ops.minimum(verdicts[:, :, 2], _SURE_MARGIN)
    scores = priors + ops.where(ran, _MARGIN_WEIGHT * margins, 0.0)
    chosen = ops.argmax(ops.where(ran, scores, _NOT_RUN), axis=1)
    share = 1 / ops.sum(ops.exp((scores - ops.max(scores, axis=1, keepdims=True)) / doubt), axis=1)
    own = ops.take_along_axis(verdicts, chosen[:, None, None], axis=1)[:, 0]
    return chosen, ops.cast(own[:, 0], "int32"), share * own[:, 1]
