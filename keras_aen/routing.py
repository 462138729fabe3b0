"""Choosing a task for an input, from statistics that each task recorded about its own data.

Every task stores the class means and the scatter of the frozen backbone's features. Together they
make one linear discriminant over all classes, whose sum over a task's classes is that task's
probability. The task's own confidence then adds its voice, and its own head picks the label.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from keras import ops

from keras_aen.graph.graph import Tensor
from keras_aen.training.calibration import class_means
from keras_aen.training.observation import Probe

Statistics = Mapping[str, np.ndarray]

MOST_DIMENSIONS = 2048  # Of each kind of feature. Wider ones are averaged in groups.
_SCATTER_VALUES = 300_000  # The rank of the stored scatter follows from this.
_SHRINKAGE = 0.05
_TEMPERATURE = 1.5
_CONFIDENCE_WEIGHT = 0.3


@dataclass(frozen=True)
class Classification:
    """What `classify` returns: arrays with one entry a sample.

    Attributes:
        task: The name of the chosen task.
        label: The class within it, in the form of `task.classes`.
        confidence: The probability of both, from 0 to 1.
    """

    task: np.ndarray
    label: np.ndarray
    confidence: np.ndarray

    def __len__(self) -> int:
        return len(self.confidence)


def descriptors(features: Tensor, midway: Tensor) -> Tensor:
    """Roots make the features nearer to Gaussian, and bring the two kinds to a like scale."""
    parts = []
    for x in (features, midway):
        x = ops.sign(x) * ops.sqrt(ops.abs(x))
        if (group := -(-x.shape[1] // MOST_DIMENSIONS)) > 1:
            x = x[:, : x.shape[1] // group * group]
            x = ops.mean(ops.reshape(x, (-1, x.shape[1] // group, group)), axis=-1)
        parts.append(x)
    return ops.concatenate(parts, axis=1)


def statistics(probe: Probe, classes: int) -> dict[str, np.ndarray]:
    """The scatter is kept as its main directions, and a diagonal for the rest."""
    x = np.asarray(descriptors(probe.features, probe.midway), "float64")
    means, counts = class_means(x, probe.classes, classes)
    freedom = max(len(x) - np.count_nonzero(counts), 1)
    residuals = (x - means[probe.classes]) / np.sqrt(freedom)
    values, vectors = np.linalg.eigh(residuals.T @ residuals)
    rank = min(_SCATTER_VALUES // x.shape[1], x.shape[1], freedom)
    factor = vectors[:, -rank:] * np.sqrt(np.maximum(values[-rank:], 0))
    rest = np.maximum(np.sum(residuals**2, axis=0) - np.sum(factor**2, axis=1), 0)
    unit = np.abs(x).max() or 1.0  # Keeps any backbone's features within the range of 16 bits.
    return {
        "unit": np.array([unit], "float32"),
        "counts": counts.astype("int32"),
        "means": np.ascontiguousarray(means / unit, "float16"),
        "factor": np.ascontiguousarray(factor / unit, "float16"),
        "diagonal": rest.astype("float32"),
    }


class Router:
    """Give it tasks in an order that does not depend on how they came, such as by name."""

    def __init__(self, tasks: Sequence[Statistics]) -> None:
        size = len(tasks[0]["diagonal"])
        scatter, total, means = np.zeros((size, size)), 0, []
        for task in tasks:
            unit, count = float(task["unit"][0]), int(task["counts"].sum())
            factor = task["factor"].astype("float64") * unit
            scatter += count * (factor @ factor.T + np.diag(task["diagonal"]))
            total += count
            means.append(task["means"][task["counts"] > 0].astype("float64") * unit)
        stacked = np.concatenate(means)
        centre = stacked.mean(axis=0)
        stacked -= centre
        variance = np.trace(scatter) / total / size + 1e-3 * np.mean(stacked**2) + 1e-12
        shrinkage = min(max(_SHRINKAGE, size / total / 2), 0.9)
        covariance = (1 - shrinkage) * scatter / total + shrinkage * variance * np.eye(size)
        kernel = np.linalg.solve(covariance, stacked.T) / _TEMPERATURE
        self._centre, self._kernel = centre.astype("float32"), kernel.astype("float32")
        self._bias = (-np.sum(stacked.T * kernel, axis=0) / 2).astype("float32")
        self._ends = np.cumsum([0, *map(len, means)]).tolist()

    def __call__(self, features: Tensor, midway: Tensor, outputs: Sequence[Tensor]) -> Any:
        """For each sample: the index of its task, its column in that task, and the confidence."""
        logits = ops.matmul(descriptors(features, midway) - self._centre, self._kernel) + self._bias
        scores = [
            ops.logsumexp(logits[:, start:end], axis=1) + _CONFIDENCE_WEIGHT * _log_odds(output)
            for start, end, output in zip(self._ends, self._ends[1:], outputs, strict=False)
        ]
        shares = ops.softmax(ops.stack(scores, axis=1))
        chosen = ops.argmax(shares, axis=1)

        def pick(values: Sequence[Tensor]) -> Tensor:
            return ops.take_along_axis(ops.stack(values, axis=1), chosen[:, None], axis=1)[:, 0]

        column = pick([ops.argmax(output, axis=1) for output in outputs])
        return chosen, column, ops.max(shares, axis=1) * pick([ops.max(y, axis=1) for y in outputs])


def _log_odds(probabilities: Tensor) -> Tensor:
    """Of the best class against the next."""
    best = ops.log(ops.maximum(ops.top_k(probabilities, 2)[0], 1e-7))
    return best[:, 0] - best[:, 1]
