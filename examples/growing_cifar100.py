"""Learn CIFAR-100 as one task that gains ten classes at a time, and keeps no image.

    python examples/growing_cifar100.py --backbone dinov2_base

Every image passes the backbone once, with no gradient step. That takes minutes on a GPU, and hours
on a processor. For a quick look there, pass `--images 20 --image_size 112`.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import app, flags, logging
from PIL import Image

import keras_aen

DATA_DIR = flags.DEFINE_string("data_dir", None, "{train,test}/CLASS/*, else tensorflow-datasets.")
BACKBONE = flags.DEFINE_enum("backbone", "dinov2_small", ["dinov2_small", "dinov2_base"], "Name.")
IMAGE_SIZE = flags.DEFINE_integer("image_size", 224, "Side of the backbone's input.")
IMAGES = flags.DEFINE_integer("images", None, "Use only this many images of each class and split.")
OUT = flags.DEFINE_string("out", "cifar100.safetensors", "The task's file.")
STEPS = 10

Pairs = tuple[np.ndarray, np.ndarray]


def read_split(split: str) -> Pairs:
    if DATA_DIR.value is None:
        import tensorflow_datasets as tfds

        x, y = tfds.as_numpy(tfds.load("cifar100", split=split, batch_size=-1, as_supervised=True))
    else:
        files = sorted(Path(DATA_DIR.value, split).glob("[!._]*/[!.]*"))
        files = [file for file in files if file.suffix.lower() in Image.registered_extensions()]
        if not files:
            raise app.UsageError(f"Expected a folder of images for each class in {split}/.")
        x = np.stack([Image.open(file).convert("RGB") for file in files])
        y = np.array([file.parent.name for file in files])
    chosen = np.concatenate([np.flatnonzero(y == label)[: IMAGES.value] for label in np.unique(y)])
    return x[chosen], y[chosen]


def main(_: Sequence[str]) -> None:
    logging.set_verbosity(logging.WARNING)
    (x, y), (test_x, test_y) = read_split("train"), read_split("test")
    model = keras_aen.wrap(getattr(keras_aen.backbones, BACKBONE.value)(IMAGE_SIZE.value))
    for classes in np.array_split(np.unique(y), STEPS):
        is_new = np.isin(y, classes)
        if "cifar100" in model:
            model.extend("cifar100", x[is_new], y[is_new])
        else:
            model.learn("cifar100", x[is_new], y[is_new], epochs=0, seed=0)
        model.save_task("cifar100", OUT.value)
    found = model.classify(test_x, batch_size=128, verbose=1)
    print(
        f"After {STEPS} steps: {np.mean(found.label == test_y):.2%} of {len(test_y):,} test images "
        f"right, from a task file of {Path(OUT.value).stat().st_size / 1e6:.1f} MB."
    )


if __name__ == "__main__":
    app.run(main)
