"""One linear discriminant over the classes of several tasks, by which `classify` picks a task."""

from collections.abc import Sequence

import numpy as np

from keras_aen.heads.discriminant import Basis, Discriminant
from keras_aen.heads.pooled import NO_CLASS, Pooled
from keras_aen.heads.solver import Head, linear_head
from keras_aen.heads.summary import squares

_LEAST_SHRINKAGE = 0.02
_TEMPERATURES = (0.5, 7.0)


def all_classes(tasks: Sequence[Pooled]) -> Head:
    """Log-likelihoods of all classes that have samples, under the tasks' pooled covariance."""
    means = np.concatenate([task.means[task.present] for task in tasks])
    size = means.shape[1]
    total = sum(task.samples for task in tasks)
    weights = [task.samples / total / task.unit / max(task.freedom, 1) for task in tasks]
    pairs = list(zip(weights, tasks, strict=True))
    variances = np.sum([weight * task.ssd for weight, task in pairs], axis=0)
    shrinkage = float(np.clip(size / total / 8, _LEAST_SHRINKAGE, 0.9))
    ridge = shrinkage * (variances.mean() + 1e-3 * means.var(axis=0).mean() + 1e-12)
    blocks = [task.rows * ((1 - shrinkage) * weight) ** 0.5 for weight, task in pairs]
    rows = np.concatenate(blocks) if sum(map(len, blocks)) <= size else _root(blocks, ridge)
    residual = np.maximum(variances + ridge - squares(rows), ridge / 4)
    ones = np.ones(len(means))
    owners = np.full(len(rows), NO_CLASS)
    pooled = Pooled(ones, ones, means, rows, owners, residual, ones[:0], means[:0])
    solved = Discriminant(Basis(pooled, residual**-0.5), 1.0)
    head = linear_head(solved, 1.0, -solved.norms / 2)
    return head._replace(bias=head.bias.astype("float32"))


def honest_temperature(tasks: Sequence[Pooled], descriptors: int) -> float:
    """At which the tasks' scores are probabilities.

    A class's mean is noisy if it has many features for each sample, and less so in two descriptors.
    Many features are also further from Gaussian than few. The constants are fitted on validation
    images, with 180 to 2,566 features and 3 to 500 samples a class.
    """
    size = tasks[0].means.shape[1]
    samples_a_class = sum(task.samples for task in tasks) / sum(t.present.sum() for t in tasks)
    noise = 0.034 * (size**2 / samples_a_class) ** 0.4 / descriptors**0.5
    return float(np.clip(noise, *_TEMPERATURES))


def _root(blocks: Sequence[np.ndarray], ridge: float) -> np.ndarray:
    """One square factor in place of many. It takes in half of the `ridge`, so that it exists."""
    scatter = np.eye(blocks[0].shape[1]) * (ridge / 2)
    for rows in blocks:
        scatter += rows.T @ rows
    return np.linalg.cholesky(scatter).T
