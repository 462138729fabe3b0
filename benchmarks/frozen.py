"""Frozen features of a data set, computed once, and the peers that need nothing else."""

import contextlib
import copy
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from absl import flags
from scipy import linalg
from sklearn.linear_model import LogisticRegression

import keras_aen
from benchmarks.photos import Pairs, only
from keras_aen import atomic
from keras_aen.adapters.training.measuring import Vectors, traced_values
from keras_aen.backbones.graph.depths import candidate_depths
from keras_aen.data.feeds import sources
from keras_aen.data.feeds.samples import Samples, digest
from keras_aen.heads.novelty import LEAST_KNOWN
from keras_aen.model import wrapped_of
from keras_aen.tasks.learning import reader
from keras_aen.tasks.task import parts_of

FEATURES = flags.DEFINE_string(
    "features", "frozen_features", "Folder that keeps them for later runs. It may be deleted."
)
RANDOM_FEATURES = 10_000
RIDGES = 10.0 ** np.arange(-4, 4)  # Of the mean squared norm of those features.
INVERSE_PENALTIES = (0.3, 1.0, 3.0, 10.0, 30.0)  # Each is divided by the number of features.
_BATCH_SIZE = 4  # At 224 px, a larger batch of a transformer is slower: its memory is mapped anew.
_SAMPLES_A_FILE = 1024


class Frozen:
    """Every vector that a task with no adapters, or a peer, may read of these images or texts."""

    def __init__(self, model: keras_aen.TaskSequence, x: np.ndarray) -> None:
        backbone = self._backbone = wrapped_of(model).backbone
        self._samples = sources.unlabelled(x, backbone)
        layouts = backbone.layouts if x.ndim == 1 else backbone.layouts_for((x.shape[1:],))
        self._depths = [
            d.output for d in candidate_depths(backbone.blocks(), backbone.maps, layouts)
        ]
        wanted = [backbone.features, *backbone.descriptors, *self._depths]
        compute = traced_values(backbone, backbone.folded(()), wanted)
        fingerprint, parts = np.array([backbone.fingerprint()], "S"), []
        for rows in np.split(np.arange(len(x)), range(_SAMPLES_A_FILE, len(x), _SAMPLES_A_FILE)):
            name = f"{digest([fingerprint, np.array(wanted), x[rows]]).hex()}.npz"
            parts.append(_vectors(compute, self._samples.subset(rows), Path(FEATURES.value, name)))
        joined = map(np.concatenate, zip(*parts, strict=True))
        self._values = dict(zip(wanted, joined, strict=True))

    @property
    def last_map(self) -> np.ndarray:
        return self._values[self._backbone.features]

    @property
    def all_depths(self) -> np.ndarray:
        return np.concatenate([self._values[tensor] for tensor in self._depths], axis=1)

    @contextlib.contextmanager
    def standing_in(self) -> Iterator[None]:
        """`learn` with `epochs=0` and `extend` look these up, in place of running the backbone."""
        each = (batch.inputs[0][0] for batch in self._samples.in_order(1))
        row_of = {self._key(sample): row for row, sample in enumerate(each)}

        def looking_up(backbone, graph, wanted, structures, frozen, traced) -> Vectors:
            assert not structures

            def vectors(inputs: list[np.ndarray]) -> list[np.ndarray]:
                rows = [row_of[self._key(sample)] for sample in inputs[0]]
                return [self._values[tensor][rows] for tensor in (*wanted, *frozen)]

            return vectors

        with mock.patch.object(reader, "traced_values", looking_up):
            yield

    def probabilities(self, task: keras_aen.Task) -> np.ndarray:
        assert not task.active_sites
        return np.asarray(task.head([self._values[t] for t in parts_of(task).head_inputs]))

    def labels(self, task: keras_aen.Task) -> np.ndarray:
        return np.take(task.classes, self.probabilities(task).argmax(axis=1))

    def familiarity(self, task: keras_aen.Task) -> np.ndarray:
        """What `classify` says when `task` is the only one."""
        parts = parts_of(task)
        return parts.novelty.familiarity([self._values[t] for t in parts.summary.descriptors])

    def known(self, task: keras_aen.Task) -> np.ndarray:
        return self.familiarity(task) >= LEAST_KNOWN

    def _key(self, sample: np.ndarray) -> bytes:
        """A text's tokens are padded with zeros to the longest of its batch."""
        return digest([sample[sample != 0] if self._backbone.takes == "text" else sample])


def _vectors(compute: Vectors, samples: Samples, file: Path) -> list[np.ndarray]:
    if file.exists():
        return list(np.load(file).values())
    parts = samples.quickest_parts(_BATCH_SIZE)
    order = np.argsort(np.concatenate(parts))
    batches = [compute(samples.read(rows)) for rows in parts]
    vectors = [np.concatenate(each)[order] for each in zip(*batches, strict=True)]
    with atomic.replacing(file) as temporary:
        np.savez(temporary, *vectors)
    return vectors


def grown(
    model: keras_aen.TaskSequence,
    features: Frozen,
    train: Pairs,
    steps: Sequence[np.ndarray],
    test: Frozen,
    truth: np.ndarray,
) -> list[float]:
    """Teaches the task "t" each step's classes. Returns the accuracy among those so far."""
    curve: list[float] = []
    with features.standing_in():
        for classes in steps:
            learn = model.extend if curve else partial(model.learn, epochs=0, seed=0)
            task = learn("t", *only(train, classes), verbose=0)
            curve.append(_accuracy(test.probabilities(task), np.array(task.classes), truth))
    return curve


def nearest_class_mean(train: Pairs, test: Pairs, seen: Sequence[np.ndarray]) -> list[float]:
    """By cosine. Returns the accuracy among each set of classes."""
    unit = train[0] / np.linalg.norm(train[0], axis=1, keepdims=True)
    means = np.stack([unit[train[1] == label].mean(axis=0) for label in np.unique(train[1])])
    scores = test[0] @ (means / np.linalg.norm(means, axis=1, keepdims=True)).T
    return [_accuracy(scores[:, classes], classes, test[1]) for classes in seen]


def ranpac_head(train: Pairs, test: Pairs, seen: Sequence[np.ndarray]) -> list[float]:
    """Ridge regression on random ReLU features (McDonnell and others, 2023).

    The ridge's strength is chosen on a fifth of all the training images.
    """
    random, y = np.random.default_rng(0), train[1]
    projection = random.standard_normal((train[0].shape[1], RANDOM_FEATURES), "float32")
    own, others = (np.maximum(x @ projection, 0) for x in (train[0], test[0]))
    unit = np.linalg.norm(own) ** 2 / len(own)

    def accuracies(rows: np.ndarray, ridges: np.ndarray, scored: Pairs) -> list[float]:
        classes = np.unique(y[rows])
        kernels = _ridge_kernels(own[rows], y[rows, None] == classes, ridges * unit)
        return [_accuracy(scored[0] @ kernel, classes, scored[1]) for kernel in kernels]

    held = random.random(len(y)) < 0.2
    best = RIDGES[[np.argmax(accuracies(~held, RIDGES, (own[held], y[held])))]]
    return [accuracies(np.isin(y, classes), best, (others, test[1]))[0] for classes in seen]


def _ridge_kernels(x: np.ndarray, targets: np.ndarray, ridges: np.ndarray) -> Iterator[np.ndarray]:
    """By the dual form if that is the smaller."""
    is_dual, targets = len(x) < x.shape[1], targets.astype("float32")
    gram, right = (x @ x.T, targets) if is_dual else (x.T @ x, x.T @ targets)
    for ridge in ridges:
        matrix = gram.astype("float64")
        matrix[np.diag_indices(len(matrix))] += ridge
        solved = linalg.solve(matrix, right, overwrite_a=True, assume_a="pos").astype("float32")
        yield x.T @ solved if is_dual else solved


def logistic_regression(train: Pairs, test: Pairs, seen: Sequence[np.ndarray]) -> list[float]:
    """On standardised features, with its penalty chosen on a fifth of the training images."""
    (x, y), mean, spread = train, train[0].mean(axis=0), train[0].std(axis=0) + 1e-6
    x, queries = (x - mean) / spread, (test[0] - mean) / spread
    held = np.random.default_rng(0).random(len(y)) < 0.2
    model, tried = LogisticRegression(max_iter=300, warm_start=True), []
    for inverse_penalty in INVERSE_PENALTIES:
        # The features keep a variance of 1: with smaller ones the solver stops too early.
        model.set_params(C=inverse_penalty / x.shape[1]).fit(x[~held], y[~held])
        tried.append((model.score(x[held], y[held]), copy.deepcopy(model)))
        print(f"Inverse penalty {inverse_penalty}: {tried[-1][0]:.2%} of held images", flush=True)
    best, accuracies = max(tried, key=lambda pair: pair[0])[1], []
    for classes in seen:
        best.set_params(warm_start=np.array_equal(classes, best.classes_))
        best.fit(x[rows := np.isin(y, classes)], y[rows])
        accuracies.append(_accuracy(best.predict_proba(queries), best.classes_, test[1]))
    return accuracies


def _accuracy(scores: np.ndarray, classes: np.ndarray, truth: np.ndarray) -> float:
    return 100 * float(np.mean((classes[scores.argmax(axis=1)] == truth)[np.isin(truth, classes)]))
