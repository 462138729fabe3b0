"""Watch a pretrained network learn two tasks: one needs no adapter, and the other keeps a few."""

import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # Else TensorFlow calls a missing GPU an error.

from collections.abc import Sequence

import numpy as np
from absl import app, flags, logging
from sklearn.datasets import load_digits

import keras_aen

WEIGHTS = flags.DEFINE_string("weights", "imagenet", "Or a safetensors file, or 'random'.")
LATE_DIGIT = 7


def as_plates(images: np.ndarray) -> np.ndarray:
    """As in a test of colour vision: reddish on greenish, among light, dark and bluish dots."""
    ink = images[..., None] / 255 - 0.5
    light, blue = np.random.default_rng(0).uniform(-1, 1, (2, *ink.shape))
    return 128 + 60 * light + blue * [-30, -30, 60] + ink * [14, -14, 0]


def main(_: Sequence[str]) -> None:
    logging.set_verbosity(logging.WARNING)
    digits = load_digits()
    labels = digits.target
    plain = digits.images * (255 / 16)  # Grey, 8×8, from 0 to 255.
    images = {"digits": plain, "plates": as_plates(plain)}
    is_test = np.arange(len(labels)) % 4 == 0

    weights = None if WEIGHTS.value == "random" else WEIGHTS.value
    model = keras_aen.wrap(keras_aen.backbones.resnet18(image_size=32, weights=weights))

    def lesson(task: str, classes: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        chosen = np.isin(labels, classes) & ~is_test
        return images[task][chosen], labels[chosen]

    def accuracy(task: str) -> str:
        chosen = np.isin(labels, model[task].classes) & is_test
        found = model.classify(images[task][chosen], task=task)
        return f"{np.mean(found.label == labels[chosen]):.1%}"

    print("\n1. Handwritten digits. The frozen network sees them well, so one pass is enough.")
    model.learn("digits", *lesson("digits", [0, 1]), seed=0, verbose=2)
    print(f"Test accuracy: {accuracy('digits')}")

    print("\n2. Digits that differ from their ground only in hue, which the network hardly sees.")
    short = keras_aen.Recipe(max_sites=6, epochs=3, min_steps=60)  # To keep the demo short.
    plates = model.learn("plates", *lesson("plates", [3, 4, 5, 6]), recipe=short, seed=0, verbose=2)
    print(f"The gates kept adapters after {', '.join(plates.active_sites) or 'no block'}.")
    print(f"Test accuracy: {accuracy('plates')}. The first task still has {accuracy('digits')}.")

    print(f"\n3. The first task gains the digit {LATE_DIGIT}, from images of that digit alone.")
    model.extend("digits", *lesson("digits", [LATE_DIGIT]), verbose=2)
    print(f"Test accuracy: {accuracy('digits')}\n")
    model.summary()


if __name__ == "__main__":
    app.run(main)
