"""Whether a review's suspects are the wrong labels."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import photos
from benchmarks.results import Results, Row

DATA = flags.DEFINE_string("data", None, "A folder with domains.", required=True)
SETS = ("domains/gtsrb", "domains/flowers")
IMAGE_SIZE = 64
WRONG_SHARE = 0.05


def data(name: str, split: str) -> photos.Pairs:
    return photos.read(Path(DATA.value, name), split, IMAGE_SIZE)


def learned(name: str, labels: np.ndarray) -> keras_aen.TaskSequence:
    model = keras_aen.wrap(keras_aen.backbones.resnet18(IMAGE_SIZE))
    model.learn("t", data(name, "train")[0], labels, epochs=0, seed=0, verbose=0)
    return model


def with_wrong_labels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels with some changed to any other class, and the indices of those."""
    random, classes, changed = np.random.default_rng(0), labels.max() + 1, labels.copy()
    planted = random.choice(len(labels), round(WRONG_SHARE * len(labels)), replace=False)
    changed[planted] = (labels[planted] + random.integers(1, classes, len(planted))) % classes
    return changed, planted


def suspects(name: str) -> Row:
    model, row = learned(name, with_wrong_labels(data(name, "train")[1])[0]), {}
    for split, column in (("train", "Among learned images"), ("test", "Among new images")):
        x, y = data(name, split)
        labels, planted = with_wrong_labels(y)
        top = model.review("t", x, labels).suspects[: len(planted)]
        row |= {column: 100 * np.isin(planted, top).mean(), f"_planted_{split}": len(planted)}
    return row


def main(_: Sequence[str]) -> None:
    results = Results("review_suspects", size=IMAGE_SIZE)
    for name in SETS:
        results.measure(Path(name).name, partial(suspects, name))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
