"""Whether a review's threshold holds on new images, and its suspects are the wrong labels."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import photos
from benchmarks.results import Results, Row
from keras_aen.review.thresholds import Curve

DATA = flags.DEFINE_string("data", None, "A folder with domains and growing.", required=True)
SIZES = {"domains/gtsrb": 64, "domains/flowers": 64, "domains/cifar100": 64, "growing/grocery": 112}
WITH_WRONG_LABELS = ("domains/gtsrb", "domains/flowers")
PRECISION, LEAST_PRECISION = 0.95, 0.94
HALVINGS = 200
WRONG_SHARE = 0.05


def data(name: str, split: str) -> photos.Pairs:
    return photos.read(Path(DATA.value, name), split, SIZES[name])


def learned(name: str, labels: np.ndarray) -> keras_aen.TaskSequence:
    model = keras_aen.wrap(keras_aen.backbones.resnet18(SIZES[name]))
    model.learn("t", data(name, "train")[0], labels, epochs=0, seed=0, verbose=0)
    return model


def thresholds(name: str) -> Row:
    """The images run once. `Curve` is what `Review.threshold` calls, as the first half checks."""
    model, (x, y) = learned(name, data(name, "train")[1]), data(name, "test")
    found = model.predict(x, task="t", verbose=0)
    confidence, right = found.max(axis=1), found.argmax(axis=1) == y
    ours, plain, covered = [], [], []
    for seed in range(HALVINGS):
        first, second = np.array_split(np.random.default_rng(seed).permutation(len(y)), 2)
        curve = Curve.of(confidence[first], right[first])
        threshold = curve.threshold(PRECISION)
        if seed == 0:
            public = model.review("t", x[first], y[first]).threshold(PRECISION)
            np.testing.assert_allclose(public or 2, threshold or 2, atol=1e-3)
        if threshold is not None:
            ours.append(right[second][confidence[second] >= threshold].mean())
            covered.append(np.mean(confidence[second] >= threshold))
        for no_margin in curve.thresholds[curve.precision >= PRECISION][:1]:
            plain.append(right[second][confidence[second] >= no_margin].mean())
    return {
        "Accuracy": 100 * right.mean(),
        "A threshold found": 100 * len(ours) / HALVINGS,
        "Precision": 100 * np.mean(ours),
        "Covered": 100 * np.mean(covered),
        "Reaches 94": 100 * np.mean(np.array(ours) >= LEAST_PRECISION),
        "Reaches 94 with no margin": 100 * np.mean(np.array(plain) >= LEAST_PRECISION),
    }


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
    for table, run, names in (
        ("review_thresholds", thresholds, SIZES),
        ("review_suspects", suspects, WITH_WRONG_LABELS),
    ):
        results = Results(table, sizes=SIZES)
        for name in names:
            results.measure(Path(name).name, partial(run, name))
        print(results.table())


if __name__ == "__main__":
    app.run(main)
