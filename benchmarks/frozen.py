"""Frozen features of a data set, computed once, and the peers that need nothing else."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

import keras_aen
from benchmarks.photos import Pairs
from keras_aen.graph.depths import candidate_depths
from keras_aen.readout.novelty import LEAST_KNOWN
from keras_aen.sequence import wrapped_of
from keras_aen.tasks.task import parts_of
from keras_aen.training.measuring import traced_values

RANDOM_FEATURES = 10_000
RIDGES = 10.0 ** np.arange(-4, 2)  # Of the mean squared norm of those features.


class Frozen:
    """Every vector that a task with no adapters, or a peer, may read of these images."""

    def __init__(self, model: keras_aen.TaskSequence, x: np.ndarray) -> None:
        backbone = self._backbone = wrapped_of(model).backbone
        layouts = backbone.layouts_for((x.shape[1:],))
        depths = candidate_depths(backbone.blocks(), backbone.maps, layouts)
        wanted = [backbone.features, *backbone.descriptors, *(depth.output for depth in depths)]
        compute = traced_values(backbone, backbone.folded(()), wanted)
        batches = [compute([x[start : start + 32]]) for start in range(0, len(x), 32)]
        self._values = dict(
            zip(wanted, map(np.concatenate, zip(*batches, strict=True)), strict=True)
        )

    @property
    def last_map(self) -> np.ndarray:
        return self._values[self._backbone.features]

    def probabilities(self, task: keras_aen.Task) -> np.ndarray:
        assert not task.active_sites
        return np.asarray(task.head([self._values[t] for t in parts_of(task).head_inputs]))

    def labels(self, task: keras_aen.Task) -> np.ndarray:
        return np.take(task.classes, self.probabilities(task).argmax(axis=1))

    def known(self, task: keras_aen.Task) -> np.ndarray:
        """What `classify` says when `task` is the only one."""
        profile = parts_of(task).profile
        found = profile.novelty.familiarity([self._values[tensor] for tensor in profile.reads])
        return np.asarray(found) >= LEAST_KNOWN


def nearest_class_mean(train: Pairs, test: Pairs, seen: Sequence[np.ndarray]) -> list[float]:
    """By cosine. Returns the accuracy among each set of classes."""
    unit = train[0] / np.linalg.norm(train[0], axis=1, keepdims=True)
    means = np.stack([unit[train[1] == label].mean(axis=0) for label in np.unique(train[1])])
    scores = test[0] @ (means / np.linalg.norm(means, axis=1, keepdims=True)).T
    return [_accuracy(scores[:, classes], classes, test[1]) for classes in seen]


def ranpac_head(train: Pairs, test: Pairs, seen: Sequence[np.ndarray]) -> list[float]:
    """Ridge regression on random ReLU features (McDonnell and others, 2023), in its dual form.

    The ridge's strength is chosen on a fifth of all the training images.
    """
    random, y = np.random.default_rng(0), train[1]
    projection = random.standard_normal((train[0].shape[1], RANDOM_FEATURES), "float32")
    own, others = (np.maximum(x @ projection, 0) for x in (train[0], test[0]))
    unit = np.sum(own**2) / len(own)
    gram, products = own @ own.T / unit, others @ own.T / unit

    def accuracy(rows: np.ndarray, ridge: float, queries: np.ndarray, truth: np.ndarray) -> float:
        classes, matrix = np.unique(y[rows]), gram[np.ix_(rows, rows)].astype("float64")
        matrix[np.diag_indices(len(matrix))] += ridge
        duals = linalg.cho_solve(linalg.cho_factor(matrix), y[rows, None] == classes)
        return _accuracy(queries[:, rows] @ duals, classes, truth)

    held = random.random(len(y)) < 0.2
    ridge = max(RIDGES, key=lambda r: accuracy(~held, r, gram[held], y[held]))
    return [accuracy(np.isin(y, classes), ridge, products, test[1]) for classes in seen]


def _accuracy(scores: np.ndarray, classes: np.ndarray, truth: np.ndarray) -> float:
    return 100 * float(np.mean((classes[scores.argmax(axis=1)] == truth)[np.isin(truth, classes)]))
