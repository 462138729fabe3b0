"""A new task that learns from what an old classifier says of unlabelled flowers.

The old one learned half of the training images, and the other half stands for unlabelled traffic.
"""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
from absl import app, flags
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import keras_aen
from benchmarks import photos
from benchmarks.frozen import Frozen
from benchmarks.results import Results, Row

DATA = flags.DEFINE_string("data", None, "A folder with flowers.", required=True)
SIZE = 112


@cache
def data(part: str) -> photos.Pairs:
    x, y = photos.read(Path(DATA.value, "flowers"), "test" if part == "test" else "train", SIZE)
    rows = {"old": slice(0, None, 2), "unlabelled": slice(1, None, 2), "test": slice(None)}[part]
    return x[rows], y[rows]


@cache
def model(backbone: str) -> keras_aen.TaskSequence:
    return keras_aen.wrap(getattr(keras_aen.backbones, backbone)(SIZE))


@cache
def features(backbone: str, part: str) -> Frozen:
    return Frozen(model(backbone), data(part)[0])


def learned(backbone: str, part: str, labels: np.ndarray) -> keras_aen.Task:
    name = str(len(model(backbone).tasks))
    with features(backbone, part).standing_in():
        return model(backbone).learn(name, data(part)[0], labels, epochs=0, seed=0, verbose=0)


def compared(on_test: np.ndarray, on_unlabelled: np.ndarray, backbone: str) -> Row:
    """From the old classifier's labels."""

    def accuracy(labels: np.ndarray) -> float:
        return 100 * float(np.mean(labels == data("test")[1]))

    def new(labels: np.ndarray) -> float:
        return accuracy(features(backbone, "test").labels(learned(backbone, "unlabelled", labels)))

    return {
        "The old one": accuracy(on_test),
        "New, from its labels": new(on_unlabelled),
        "New, from the true labels": new(data("unlabelled")[1]),
    }


def from_a_task() -> Row:
    old = learned("resnet18", "old", data("old")[1])
    labels = [features("resnet18", part).labels(old) for part in ("test", "unlabelled")]
    return compared(*labels, "dinov2_small")


def from_a_classifier(backbone: str) -> Row:
    old = make_pipeline(StandardScaler(), LogisticRegression(max_iter=300))
    old.fit(features("resnet18", "old").last_map, data("old")[1])
    labels = [old.predict(features("resnet18", part).last_map) for part in ("test", "unlabelled")]
    return compared(*labels, backbone)


def main(_: Sequence[str]) -> None:
    results = Results("moving", image_size=SIZE)
    results.measure("A task on ResNet-18, to DINOv2-small", from_a_task)
    name = "Logistic regression on ResNet-18, to a task on it"
    results.measure(name, partial(from_a_classifier, "resnet18"))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
