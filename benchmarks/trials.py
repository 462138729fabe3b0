"""What the trial of adapters costs and gains on photos, beside the first pass alone.

`grocery` is every fourth class of that set, and `signs` the first 20 traffic signs of each class.
"""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import photos
from benchmarks.photos import Pairs
from benchmarks.results import Results, Row
from keras_aen.data.feeds.labels import ranks_in_class

DATA = flags.DEFINE_string("data", None, "A folder with domains and growing.", required=True)
SETS = {
    "grocery": ("growing/grocery", 112),
    "flowers": ("domains/flowers", 64),
    "textures": ("domains/dtd", 64),
    "signs": ("domains/gtsrb", 48),
}
LIMITS = (3, 10)  # In first passes.


class Learned(NamedTuple):
    accuracy: float
    adapters: int
    seconds: float
    processor_seconds: float


class Contest:
    """One set, and a backbone that has run before, so that no contestant pays for starting it."""

    def __init__(self, name: str) -> None:
        self._backbone = keras_aen.backbones.resnet18(SETS[name][1])
        self._train = data(name, "train")
        self._test = data(name, "test")
        few = photos.some_of_each(photos.only(self._train, np.unique(self._train[1])[:2]), 8)
        keras_aen.wrap(self._backbone).learn("t", *few, epochs=0, verbose=0)

    def learned(self, **options: Any) -> Learned:
        model = keras_aen.wrap(self._backbone)
        start = time.monotonic()
        processor_start = time.process_time()
        task = model.learn("t", *self._train, seed=0, verbose=2, **options)
        seconds = time.monotonic() - start
        processor_seconds = time.process_time() - processor_start
        accuracy = photos.scored(model, "t", self._test)[0]
        return Learned(accuracy, len(task.active_sites), seconds, processor_seconds)


def data(name: str, split: str) -> Pairs:
    folder, size = SETS[name]
    x, y = photos.read(Path(DATA.value, folder), split, size)
    kept = np.ones(len(y), bool)
    if name == "grocery":
        kept = y % 4 == 0
    if (name, split) == ("signs", "train"):
        kept = ranks_in_class(y) < 20
    return x[kept], y[kept]


def with_defaults(name: str) -> Row:
    contest = Contest(name)
    alone = contest.learned(epochs=0)
    tried = contest.learned()
    return {
        "`epochs=0`": alone.accuracy,
        "Defaults": tried.accuracy,
        "Adapters kept": tried.adapters,
        "Time, × `epochs=0`": tried.processor_seconds / alone.processor_seconds,
        "_seconds": [alone.processor_seconds, tried.processor_seconds],
    }


def with_limit(name: str, passes: int) -> Row:
    """A limit is in seconds by the wall, so this needs a quiet machine."""
    contest = Contest(name)
    alone = contest.learned(epochs=0)
    limited = contest.learned(time_limit=passes * alone.seconds)
    return {
        "`epochs=0`": alone.accuracy,
        "With the limit": limited.accuracy,
        "Adapters kept": limited.adapters,
        "Time, × the limit": limited.seconds / (passes * alone.seconds),
        "_seconds": [alone.seconds, limited.seconds],
    }


def main(_: Sequence[str]) -> None:
    trials = Results("trials")
    for name in ("grocery", "flowers", "textures"):
        trials.measure(name, partial(with_defaults, name))
    limits = Results("time_limits")
    for passes in LIMITS:
        limits.measure(f"signs, {passes} passes", partial(with_limit, "signs", passes))


if __name__ == "__main__":
    app.run(main)
