"""Whether `suggest` finds unknown classes, and whether `calibrate`'s thresholds hold among them.

Each set is learned once, in one pass. For each draw, `edit` then takes the unknown classes out.
"""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
from absl import app

import keras_aen
from benchmarks import photos, text_sets
from benchmarks.results import Results, Row
from keras_aen.review.classes import traffic_of
from keras_aen.review.thresholds import Traffic
from keras_aen.tasks.inference.learned import learned_digests
from keras_aen.tasks.learning.forget import sample_digests
from keras_aen.tasks.thresholds import accepted

SETS = ("text/banking77", "text/clinc150", "domains/flowers")
OUT_OF_SCOPE = "text/clinc150/out_of_scope/test"
IMAGE_SIZE = 64
DRAWS = 3
HALVINGS = 200
PRECISION = 0.95
LEAST_PRECISION = 0.94


@cache
def learned(name: str) -> tuple[keras_aen.TaskSequence, photos.Pairs]:
    """A model whose task "all" has every class, and the test split."""
    if name.startswith("text/"):
        backbone = keras_aen.backbones.text_encoder()
        train, test = text_sets.splits(name)
    else:
        backbone = keras_aen.backbones.resnet18(IMAGE_SIZE)
        folder = Path(text_sets.DATA.value, name)
        train, test = (photos.read(folder, split, IMAGE_SIZE) for split in ("train", "test"))
    model = keras_aen.wrap(backbone)
    model.learn("all", *train, epochs=0, seed=0, verbose=0)
    return model, test


def hide(model: keras_aen.TaskSequence, share: float, seed: int) -> np.ndarray:
    """Makes the task "some", without the classes that it returns."""
    classes = np.random.default_rng(seed).permutation(model["all"].classes)
    hidden = classes[: round(share * len(classes))]
    if "some" in model:
        model.delete_task("some")
    model.edit("all", remove=hidden.tolist(), name="some")
    return hidden


def suggestions(name: str) -> Row:
    model, (x, y) = learned(name)
    random = np.random.default_rng(0)
    found = []
    by_chance = []
    purity = []
    for seed in range(DRAWS):
        hidden = hide(model, 1 / 4, seed)
        groups = model.suggest("some", x, count=len(hidden))
        found.append(np.isin(hidden, y[[group.example for group in groups]]).mean())
        purity.append(np.mean(np.concatenate([y[own.members] == y[own.example] for own in groups])))
        for _ in range(HALVINGS):
            by_chance.append(np.isin(hidden, random.choice(y, len(hidden), replace=False)).mean())
    return {
        "Labels": len(hidden),
        "Classes found": 100 * np.mean(found),
        "In the worst draw": 100 * min(found),
        "By random choice": 100 * np.mean(by_chance),
        "Members of the example's class": 100 * np.mean(purity),
    }


def among_hidden_classes(name: str) -> Row:
    model, test = learned(name)
    hide(model, 1 / 6, seed=0)
    return halvings(model, "some", *test)


def among_other_requests() -> Row:
    model, (x, y) = learned("text/clinc150")
    others = text_sets.read(OUT_OF_SCOPE).where(np.arange(len(y) // 5))
    return halvings(model, "all", np.append(x, others.x), np.append(y, others.y))


def halvings(model: keras_aen.TaskSequence, task: str, x: np.ndarray, y: np.ndarray) -> Row:
    """The samples run once. `Traffic` is what `calibrate` asks, as the first halving checks."""
    is_new = ~np.isin(sample_digests(model[task], x), learned_digests(model[task]))
    x, y = x[is_new], y[is_new]
    traffic = traffic_of(model.review(task, x, y))
    precisions = []
    coverages = []
    for seed in range(HALVINGS):
        order = np.random.default_rng(seed).permutation(len(y))
        first, second = np.array_split(order, 2)
        thresholds = Traffic(*(values[first] for values in traffic)).thresholds(PRECISION)
        if thresholds is None:
            continue
        rows = second[accepted(thresholds, traffic.confidence, traffic.familiarity)[second]]
        if not precisions:
            check_public_calls(model, task, (x[first], y[first]), x[second], len(rows))
        precisions.append(traffic.is_right[rows].mean())
        coverages.append(len(rows) / len(second))
    is_known = accepted(None, traffic.confidence, traffic.familiarity)
    row = {
        "Right, if `known`": 100 * traffic.is_right[is_known].mean(),
        "Thresholds found": 100 * len(precisions) / HALVINGS,
    }
    if precisions:
        row["Right, if `accepted`"] = 100 * np.mean(precisions)
        row["Accepted"] = 100 * np.mean(coverages)
        row["Reach 94"] = 100 * np.mean(np.array(precisions) >= LEAST_PRECISION)
    return row


def check_public_calls(
    model: keras_aen.TaskSequence, task: str, first: photos.Pairs, second: np.ndarray, expected: int
) -> None:
    model.calibrate(task, *first, precision=PRECISION, name="calibrated", verbose=0)
    found = model.classify(second, task="calibrated").accepted.sum()
    model.delete_task("calibrated")
    assert abs(found - expected) <= 2, (found, expected)  # Other batches round otherwise.


def main(_: Sequence[str]) -> None:
    groups = Results("suggestions", draws=DRAWS)
    thresholds = Results("thresholds", halvings=HALVINGS)
    for name in SETS:
        groups.measure(Path(name).name, partial(suggestions, name))
        thresholds.measure(Path(name).name, partial(among_hidden_classes, name))
    thresholds.measure("clinc150, out of scope", among_other_requests)
    print(groups.table(), thresholds.table(), sep="\n\n")


if __name__ == "__main__":
    app.run(main)
