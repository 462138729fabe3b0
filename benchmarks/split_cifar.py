"""Split CIFAR-10 as arrays: five tasks of two consecutive classes."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from absl import flags

from benchmarks.photos import Pairs
from keras_aen.data.labelled import open_labelled

DATA = flags.DEFINE_string("data", "tfds:cifar10", "Or a folder of {train,test}/CLASS/* images.")
TASKS = ("T1", "T2", "T3", "T4", "T5")

_open = cache(open_labelled)


@dataclass(frozen=True)
class Split:
    train: Pairs
    scored: Pairs


def load(task: str, split: str, start: int = 0, stop: int | None = None) -> Pairs:
    """A slice of a task's images in a fixed random order, with labels 0 and 1."""
    data = _open(DATA.value, split)
    labels = np.unique(data.labels, return_inverse=True)[1]
    indices = np.flatnonzero(labels // 2 == TASKS.index(task))
    indices = np.random.default_rng(0).permutation(indices)[start:stop]
    return np.stack([data.read(i) for i in indices]), labels[indices] % 2


def for_test(task: str, images: int | None, scored: int | None) -> Split:
    return Split(load(task, "train", stop=images), load(task, "test", stop=scored))


def for_tuning(task: str, images: int, scored: int) -> Split:
    """Scored on the last training images, so that no choice sees the test split."""
    return Split(load(task, "train", stop=images), load(task, "train", start=-scored))
