"""Choosing a task for an input, from the summaries that each task keeps of its frozen features.

Together they make a linear discriminant over all classes, in late features and in early ones. The
mean of the two, summed over a task's classes, is that task's prior. Only the few tasks with the
highest priors run. The margin of each one's own head is added to its prior, and the best task's
head picks the label.
"""

from collections.abc import Sequence
from types import ModuleType

import numpy as np
from keras import ops

from keras_aen.aliases import Tensor
from keras_aen.heads.routing import all_classes, honest_temperature
from keras_aen.tasks.parts import TaskParts

MOST_CANDIDATES = 3
_TEMPERATURE = 3.0
_MARGIN_WEIGHT = 0.35
_SURE_MARGIN = 3.0  # More than this shows an easy task, and not that the input is its own.
_REACH = 4.0  # A task whose prior is this far behind the best is not run.
_NOT_RUN = -1e9


class Router:
    """Give it tasks in an order that does not depend on how they came, such as by name.

    Attributes:
        reads: The backbone's tensors whose values its methods take as `descriptors`.
        doubt: The temperature at which the tasks' scores are honest probabilities.
    """

    def __init__(self, tasks: Sequence[TaskParts]) -> None:
        self._tasks = tasks
        self.reads = list(dict.fromkeys(t for task in tasks for t in task.summary.descriptors))
        self.doubt = 1.0
        if len(tasks) == 1:
            return
        # Some tasks have no summaries of the early descriptor.
        descriptors = list(zip(*(task.descriptors() for task in tasks), strict=False))
        self._heads = [all_classes(pooled) for pooled in descriptors]
        self._ends = np.cumsum([0, *(task.present.sum() for task in descriptors[0])]).tolist()
        self.doubt = honest_temperature(descriptors[0], len(descriptors))

    def priors(self, descriptors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """For each sample and task: the log of its prior, and whether it is worth running."""
        if len(self._tasks) == 1:
            ones = ops.ones_like(descriptors[0][:, :1])
            return ones, ones > 0
        pairs = zip(self._heads, descriptors, strict=False)
        likelihoods = [ops.matmul(x, head.kernel) + head.bias for head, x in pairs]
        logits = ops.mean(ops.stack(likelihoods), axis=0) / _TEMPERATURE
        spans = zip(self._ends, self._ends[1:], strict=False)
        priors = ops.stack([ops.logsumexp(logits[:, a:b], axis=1) for a, b in spans], axis=1)
        best, order = ops.top_k(priors, min(MOST_CANDIDATES, priors.shape[1]))
        among = ops.any(order[:, :, None] == ops.arange(priors.shape[1], dtype=order.dtype), axis=1)
        return priors, ops.logical_and(among, ops.logical_not(priors < best[:, :1] - _REACH))

    def familiarity(
        self, task: int, descriptors: Sequence[Tensor], library: ModuleType = ops
    ) -> Tensor:
        """Of the task with this index. `library` is `keras.ops` or NumPy."""
        parts = self._tasks[task]
        values = [descriptors[self.reads.index(tensor)] for tensor in parts.summary.descriptors]
        if parts.novelty is None:
            return library.ones_like(values[0][:, 0])
        return parts.novelty.familiarity(values, library)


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
