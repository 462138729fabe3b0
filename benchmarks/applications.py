"""Each `keras.applications` family through wrap, learn, save, load and export."""

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
from absl import app, flags

import keras_aen
from benchmarks.results import Results, Row

ADAPTERS = flags.DEFINE_integer("adapters", 1, "Adapters to train, spread over the sites.")

# Each with the least input size that it takes.
SMALLEST = {
    "ConvNeXtTiny": 32,
    "DenseNet121": 32,
    "EfficientNetB0": 32,
    "EfficientNetV2B0": 32,
    "InceptionResNetV2": 75,
    "InceptionV3": 75,
    "MobileNet": 32,
    "MobileNetV2": 32,
    "MobileNetV3Small": 32,
    "NASNetMobile": 32,
    "ResNet50": 32,
    "ResNet50V2": 32,
    "VGG16": 32,
    "VGG19": 32,
    "Xception": 71,
}


def try_out(name: str, side: int) -> Row:
    """With random weights and the classifier on, so nothing is downloaded."""
    keras.backend.clear_session()
    model = keras_aen.wrap(
        getattr(keras.applications, name)(weights=None, input_shape=(side, side, 3))
    )
    x = np.random.default_rng(0).uniform(0, 255, (8, side, side, 3)).astype("float32")
    recipe = keras_aen.Recipe(max_sites=ADAPTERS.value, gates=False, flip=False)
    model.learn("t", x, np.arange(8) % 2, epochs=1, recipe=recipe, seed=0, verbose=0)
    expected = model(x)["t"].numpy()
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "m.keras"))
        loaded = keras.saving.load_model(path)
        loaded.export(path := Path(folder, "served"), task="t")
        served = tf.saved_model.load(path)
        return {
            "Sites": len(model.sites),
            "First": model.sites[0],
            "Last": model.sites[-1],
            "Reloaded is identical": bool((loaded(x)["t"].numpy() == expected).all()),
            "Export differs by": float(np.abs(served.serve(x) - expected).max()),
        }


def main(_: Sequence[str]) -> None:
    results = Results("applications", adapters=ADAPTERS.value)
    for name, side in SMALLEST.items():
        results.measure(name, partial(try_out, name, side))


if __name__ == "__main__":
    app.run(main)
