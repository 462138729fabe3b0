"""The share of a task's own kind of input that `known` keeps, at many sizes of the task."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from absl import app

import keras_aen
from benchmarks import photos, text_sets
from benchmarks.frozen import Frozen
from benchmarks.photos import Pairs
from benchmarks.results import Results, Row

SIZES = (100, 150, 200, 250, 350, 600, 1000, 2000)
MOST_OF_A_CLASS = {"train": 500, "test": 200}


def kept(
    model: keras_aen.TaskSequence, train: Pairs, test: Pairs, parts: dict[str, np.ndarray]
) -> Row:
    """For a task that learns each of these `parts` of `train`, on the classes that it has."""
    learned, scored, row = Frozen(model, train[0]), Frozen(model, test[0]), {}
    with learned.standing_in():
        for name, rows in parts.items():
            task = model.learn(name, train[0][rows], train[1][rows], epochs=0, seed=0, verbose=0)
            row[name] = 100 * float(scored.known(task)[np.isin(test[1], task.classes)].mean())
            model.delete_task(name)
    return row


def at_sizes(model: keras_aen.TaskSequence, train: Pairs, test: Pairs) -> Row:
    order = np.random.default_rng(0).permutation(len(train[1]))
    return kept(model, train, test, {f"{size:,}": order[:size] for size in SIZES})


def of_images(name: str) -> Row:
    folder = Path(text_sets.DATA.value, name)
    train, test = (photos.read(folder, split, 64, most) for split, most in MOST_OF_A_CLASS.items())
    return at_sizes(keras_aen.wrap(keras_aen.backbones.resnet18(64)), train, test)


def of_texts(name: str) -> Row:
    train, test = (text_sets.read(f"{name}/{split}") for split in ("train", "test"))
    return at_sizes(keras_aen.wrap(keras_aen.backbones.text_encoder()), train, test)


def of_another_day(backbone: str) -> Row:
    """The grocery set's test photos were taken on other days than its training ones."""
    folder = Path(text_sets.DATA.value, "growing/grocery")
    train, test = (photos.read(folder, split, 112) for split in ("train", "test"))
    parts = {
        "12 classes": np.flatnonzero(train[1] % 7 == 0),
        "81 classes": np.arange(len(train[1])),
    }
    return kept(keras_aen.wrap(getattr(keras_aen.backbones, backbone)(112)), train, test, parts)


def main(_: Sequence[str]) -> None:
    sizes = Results("known")
    sizes.measure("CIFAR-10", partial(of_images, "cifar10"))
    sizes.measure("Flowers", partial(of_images, "domains/flowers"))
    sizes.measure("Banking77", partial(of_texts, "text/banking77"))
    days = Results("known_grocery")
    for backbone in ("resnet18", "dinov2_small"):
        days.measure(backbone, partial(of_another_day, backbone))


if __name__ == "__main__":
    app.run(main)
