"""A merge, a removal and a `forget` on the grocery photos, beside learning afresh."""

import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import photos
from benchmarks.frozen import Frozen
from benchmarks.results import Results, Row

DATA = flags.DEFINE_string("data", None, "A folder with grocery.", required=True)
IMAGE_SIZE, TIMED = 112, 200
GONE = -1


def data(split: str) -> photos.Pairs:
    return photos.read(Path(DATA.value, "grocery"), split, IMAGE_SIZE)


@cache
def shop() -> tuple[keras_aen.TaskSequence, Frozen]:
    model = keras_aen.wrap(keras_aen.backbones.resnet18(IMAGE_SIZE))
    model.learn("all", *data("train"), epochs=0, seed=0, verbose=0)
    model.predict(data("test")[0][:64], task="all", verbose=0)  # It traces.
    return model, Frozen(model, data("test")[0])


def compared(change: Callable[..., keras_aen.Task], becomes: np.ndarray, stays: np.ndarray) -> Row:
    """Class `i` `becomes` another or is `GONE`, and of the training images, each `stays` or not."""
    (model, test), (x, y), truth = shop(), data("train"), becomes[data("test")[1]]
    start = time.process_time()
    changed = change(model, "all", name="changed")
    middle = time.process_time()
    model.predict(x[:TIMED], task="all", verbose=0)
    allowed = time.process_time() - middle + 2
    rows = stays & (becomes[y] != GONE)
    fresh = model.learn("fresh", x[rows], becomes[y][rows], epochs=0, seed=0, verbose=0)
    for name in ("changed", "fresh"):
        model.delete_task(name)
    ours, theirs = (np.mean((test.labels(t) == truth)[truth != GONE]) for t in (changed, fresh))
    return {
        "Accuracy": 100 * float(ours),
        "Learned afresh": 100 * float(theirs),
        f"Time, × predicting {TIMED} images plus 2 s": (middle - start) / allowed,
    }


def main(_: Sequence[str]) -> None:
    results, (x, y) = Results("edits", image_size=IMAGE_SIZE), data("train")
    classes, everything = np.arange(y.max() + 1), np.ones(len(y), bool)
    is_picked, stays = classes % 4 == 3, np.random.default_rng(0).permutation(len(y)) % 4 > 0
    picked, sequence = classes[is_picked].tolist(), keras_aen.TaskSequence
    merge = partial(sequence.edit, rename={label: label - 1 for label in picked})
    forget = partial(sequence.forget, x=x[~stays], y=y[~stays], verbose=0)
    changes = {
        "Merge every fourth class into the one before": (merge, classes - is_picked, everything),
        "Remove every fourth class": (
            partial(sequence.edit, remove=picked),
            np.where(is_picked, GONE, classes),
            everything,
        ),
        "Forget a quarter of the images": (forget, classes, stays),
    }
    for name, arguments in changes.items():
        results.measure(name, partial(compared, *arguments))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
