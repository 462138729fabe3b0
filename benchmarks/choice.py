"""A table to choose a backbone from: held-out accuracy with `epochs=0`, and speed.

It reads no test image, since the default backbone is chosen by it.
"""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import photos
from benchmarks.results import Results, Row

DATA = flags.DEFINE_string("data", None, "A folder with domains/ and growing/.", required=True)
SIZE = 112
IMAGES_A_CLASS = 25
# Each with a step between the classes that are taken, which leaves about 500 images.
SETS = {
    "CIFAR-100": ("domains/cifar100", 1),
    "Characters": ("domains/omniglot", 4),
    "Signs": ("domains/gtsrb", 2),
    "Textures": ("domains/dtd", 2),
    "Flowers": ("domains/flowers", 4),
    "Grocery": ("growing/grocery", 4),
    "Sketches": ("growing/pacs/sketch", 1),
}
TIMED = 128


def measured(backbone: str) -> Row:
    model = keras_aen.wrap(getattr(keras_aen.backbones, backbone)(SIZE))
    row = {}
    for name, (folder, step) in SETS.items():
        every = photos.read(Path(DATA.value, folder), "train", SIZE, step=step)
        x, y = photos.some_of_each(every, IMAGES_A_CLASS)
        task = model.learn(name, x, y, epochs=0, seed=0, verbose=0)
        row[name] = 100 * task.history.history["val_accuracy"][-1]
    row["Mean"] = float(np.mean(list(row.values())))
    model.predict(x[:2], task=name, verbose=0)  # It traces.
    start = time.process_time()
    model.predict(x[:TIMED], task=name, verbose=0)
    return row | {"Images a second": round(TIMED / (time.process_time() - start))}


def main(_: Sequence[str]) -> None:
    results = Results("choice", image_size=SIZE, images_a_class=IMAGES_A_CLASS)
    for backbone in ("resnet18", "dinov2_small"):
        results.measure(f"`{backbone}`", partial(measured, backbone))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
