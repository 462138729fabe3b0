"""Every second class of CIFAR-100 in ten steps, at a size that a processor reads in minutes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import frozen, photos
from benchmarks.frozen import Frozen
from benchmarks.results import Results, Row

DATA = flags.DEFINE_string("data", None, "CIFAR-100, as {train,test}/CLASS/*.", required=True)
IMAGE_SIZE, OWN_SIZE, STEPS = 84, 32, 10
FIRST = {"train": 260, "test": 80}  # Images of each class.


def grown() -> Row:
    train, test = (photos.read(Path(DATA.value), s, OWN_SIZE, n, 2) for s, n in FIRST.items())
    model = keras_aen.wrap(keras_aen.backbones.dinov2_small(IMAGE_SIZE))
    steps = np.array_split(np.unique(train[1]), STEPS)
    features = [Frozen(model, x) for x, _ in (train, test)]
    curve = frozen.grown(model, features[0], train, steps, features[1], test[1])
    task = model["t"]
    return {
        "Accuracy": curve[-1],
        "Added weights": task.added_params,
        "Statistics, MB": task.routing_bytes / 1e6,
    }


def main(_: Sequence[str]) -> None:
    Results("cifar50", image_size=IMAGE_SIZE).measure("keras-aen, in ten steps", grown)


if __name__ == "__main__":
    app.run(main)
