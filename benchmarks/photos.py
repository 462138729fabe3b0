"""Data sets of {train,test}/CLASS/* as arrays, and scores on them."""

from functools import cache
from pathlib import Path

import numpy as np

import keras_aen
from keras_aen.data.feeds.labels import ranks_in_class
from keras_aen.data.feeds.samples import from_photos
from keras_aen.data.labelled import open_labelled
from keras_aen.model import wrapped_of

Pairs = tuple[np.ndarray, np.ndarray]


@cache
def read(folder: Path, split: str, size: int, most: int | None = None, step: int = 1) -> Pairs:
    """As `learn` would read them for a backbone of this size. Labels count from 0.

    Args:
        most: Takes only so many images of each class, from the first.
        step: Takes only every such class.
    """
    photos = open_labelled(folder, split)
    y = np.unique(photos.labels, return_inverse=True)[1]
    rows = np.flatnonzero((ranks_in_class(y) < (most or len(y))) & (y % step == 0))
    return from_photos(photos, _backbone(size), None).read(rows)[0], y[rows] // step


def only(data: Pairs, classes: np.ndarray) -> Pairs:
    chosen = np.isin(data[1], classes)
    return data[0][chosen], data[1][chosen]


def some_of_each(data: Pairs, each: int) -> Pairs:
    order = np.random.default_rng(0).permutation(len(data[1]))
    chosen = np.sort(order[ranks_in_class(data[1][order]) < each])
    return data[0][chosen], data[1][chosen]


def scored(model: keras_aen.TaskSequence, name: str, data: Pairs) -> tuple[float, float]:
    """Accuracy and mean confidence, in percent."""
    found = model.predict(data[0], 32, 0, task=name)
    right = np.take(model[name].classes, found.argmax(axis=1)) == data[1]
    return 100 * float(right.mean()), 100 * float(found.max(axis=1).mean())


def routed(model: keras_aen.TaskSequence, tests: dict[str, Pairs]) -> dict[str, float]:
    x, y = map(np.concatenate, zip(*tests.values(), strict=True))
    order = np.random.default_rng(0).permutation(len(y))  # Users' batches mix the tasks.
    tasks = np.repeat(list(tests), [len(labels) for _, labels in tests.values()])[order]
    found = model.classify(x[order])
    right = (found.task == tasks) & (found.label == y[order])
    shares = (found.task == tasks, right, found.confidence, found.known)
    names = ("Right task", "Right class", "Confidence", "Known")
    return {name: 100 * float(share.mean()) for name, share in zip(names, shares, strict=True)}


@cache
def _backbone(size: int) -> object:
    return wrapped_of(keras_aen.wrap(keras_aen.backbones.resnet18(size, None))).backbone
