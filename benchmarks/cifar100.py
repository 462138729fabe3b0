"""All of CIFAR-100 in ten steps of ten classes, beside other heads on the same frozen features.

The features take hours on a processor, so they are kept in `--features` as they come.
"""

import tempfile
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import frozen, photos
from benchmarks.frozen import Frozen
from benchmarks.photos import Pairs
from benchmarks.results import Results, Row
from keras_aen.data.labelled import open_labelled

DATA = flags.DEFINE_string("data", None, "A folder of {train,test}/CLASS/*.", required=True)
BACKBONE = flags.DEFINE_enum("backbone", "dinov2_small", ("dinov2_small", "dinov2_base"), "Name.")
IMAGE_SIZE = flags.DEFINE_integer("image_size", 224, "Side of the backbone's input.")
STEPS = 10
OWN_SIZE = 32  # The backbone enlarges each batch. All images at 224 px would take 36 GB.


@cache
def model() -> keras_aen.TaskSequence:
    return keras_aen.wrap(getattr(keras_aen.backbones, BACKBONE.value)(IMAGE_SIZE.value))


def data(split: str) -> Pairs:
    return photos.read(Path(DATA.value), split, OWN_SIZE)


@cache
def features(split: str) -> Frozen:
    return Frozen(model(), data(split)[0])


def grown() -> Row:
    train, test = data("train"), (features("test"), data("test")[1])
    steps = np.array_split(np.unique(train[1]), STEPS)
    curve = frozen.grown(model(), features("train"), train, steps, *test)
    with tempfile.TemporaryDirectory() as folder:
        model().save_task("t", file := Path(folder, "task.safetensors"))
        return {"Accuracy": curve[-1], "Task file, MB": file.stat().st_size / 1e6, "_curve": curve}


def peer(method: Callable[..., list[float]], vectors: str) -> Row:
    train, test = ((getattr(features(s), vectors), data(s)[1]) for s in ("train", "test"))
    return {"Accuracy": method(train, test, [np.unique(train[1])])[0]}


def main(_: Sequence[str]) -> None:
    images = [len(open_labelled(Path(DATA.value), split)) for split in ("train", "test")]
    setting = {"backbone": BACKBONE.value, "image_size": IMAGE_SIZE.value, "images": images}
    results = Results("cifar100", **setting)
    results.measure("keras-aen, in ten steps", grown)
    peers = {
        "Nearest class mean": (frozen.nearest_class_mean, "last_map"),
        "RanPAC's head": (frozen.ranpac_head, "last_map"),
        "Logistic regression, all at once": (frozen.logistic_regression, "last_map"),
    }
    for name, arguments in peers.items():
        results.measure(name, partial(peer, *arguments))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
