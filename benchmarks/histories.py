"""The same images in different orders and portions, with `epochs=0`. The task should not care."""

import warnings
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import photos
from benchmarks.frozen import Frozen
from benchmarks.results import Results, Row

DATA = flags.DEFINE_string("data", None, "A folder with domains and growing.", required=True)
SETS = ("domains/gtsrb", "domains/flowers", "growing/cifar100")
IMAGE_SIZE = 64


@cache
def model() -> keras_aen.TaskSequence:
    return keras_aen.wrap(keras_aen.backbones.resnet18(IMAGE_SIZE))


def data(name: str, split: str) -> photos.Pairs:
    return photos.read(Path(DATA.value, name), split, IMAGE_SIZE)


@cache
def features(name: str, split: str) -> Frozen:
    return Frozen(model(), data(name, split)[0])


def histories(y: np.ndarray) -> dict[str, list[np.ndarray]]:
    """The rows of each call."""
    random, rows = np.random.default_rng(0), np.arange(len(y))
    shuffled, classes = random.permutation(rows), random.permutation(y.max() + 1)
    is_first = np.isin(rows, np.unique(y, return_index=True)[1])
    return {
        "at once": [rows],
        "two classes first": [rows[y < 2], rows[y >= 2]],
        "one image a class first": [rows[is_first], rows[~is_first]],
        "ten steps of shuffled classes": [
            rows[np.isin(y, own)] for own in np.array_split(classes, 10)
        ],
        "ten steps of shuffled images": np.array_split(shuffled, 10),
        "the last 100 one a call": [shuffled[:-100], *shuffled[-100:, None]],
    }


def grown(name: str, calls: Sequence[np.ndarray]) -> Row:
    (x, y), truth, (first, *later) = data(name, "train"), data(name, "test")[1], calls
    with features(name, "train").standing_in():
        task = model().learn("t", x[first], y[first], epochs=0, seed=0, verbose=0)
        for rows in later:
            task = model().extend("t", x[rows], y[rows], verbose=0)
    model().delete_task("t")
    test = features(name, "test")
    return {
        "Accuracy": 100 * float(np.mean(test.labels(task) == truth)),
        "Confidence": 100 * float(test.probabilities(task).max(axis=1).mean()),
        "Known": 100 * float(test.known(task).mean()),
        "Statistics, MB": task.routing_bytes / 1e6,
    }


def main(_: Sequence[str]) -> None:
    warnings.filterwarnings("ignore", "New classes look")
    results = Results("histories", backbone="resnet18", image_size=IMAGE_SIZE)
    for name in SETS:
        for history, calls in histories(data(name, "train")[1]).items():
            results.measure(f"{Path(name).name}: {history}", partial(grown, name, calls))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
