"""A table to choose a backbone from: accuracy with `epochs=0`, and the speed of `predict`."""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import photos
from benchmarks.frozen import Frozen
from benchmarks.results import Results, Row

DATA = flags.DEFINE_string("data", None, "A folder with domains/ and growing/.", required=True)
SETS = ("domains/flowers", "domains/dtd", "growing/grocery")
TIMED = 192
CHOICES = (("resnet18", 112), ("dinov2_small", 112))


def measured(backbone: str, size: int) -> Row:
    model, row = keras_aen.wrap(getattr(keras_aen.backbones, backbone)(size)), {}
    for folder in (Path(DATA.value, name) for name in SETS):
        train, test = (photos.read(folder, split, size) for split in ("train", "test"))
        with Frozen(model, train[0]).standing_in():
            task = model.learn(folder.name, *train, epochs=0, seed=0, verbose=0)
        row[folder.name] = 100 * float(np.mean(Frozen(model, test[0]).labels(task) == test[1]))
    model.predict(test[0][:2], task=task.name, verbose=0)  # It traces.
    start = time.process_time()
    model.predict(test[0][:TIMED], task=task.name, verbose=0)
    return row | {"Images a second": round(TIMED / (time.process_time() - start))}


def main(_: Sequence[str]) -> None:
    results = Results("choice", epochs=0)
    for backbone, size in CHOICES:
        results.measure(f"`{backbone}`, {size} px", partial(measured, backbone, size))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
