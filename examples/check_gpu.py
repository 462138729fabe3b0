"""Check that keras-aen learns on this machine's GPUs, in each precision, with XLA and mirrored."""

import time
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from absl import app, flags
from sklearn.datasets import load_digits

import keras_aen

ALLOW_CPU = flags.DEFINE_bool("allow_cpu", False, "Run the same checks without a GPU.")
IMAGE_SIZE = flags.DEFINE_integer("image_size", 64, "Side of the backbone's input.")
EPOCHS = flags.DEFINE_integer("epochs", 3, "Epochs of each check.")
ONLY = flags.DEFINE_string("only", "", "Run only the checks with this text in their name.")

TOLERANCE = 0.02  # Of accuracy, against the first check. Runs differ by about one point.


def learn(strategy: tf.distribute.Strategy, recipe: keras_aen.Recipe) -> float:
    digits = load_digits()
    x, y, is_test = (
        digits.images * (255 / 16),
        digits.target,
        np.arange(len(digits.target)) % 3 == 0,
    )
    with strategy.scope():
        model = keras_aen.wrap(keras_aen.backbones.resnet18(IMAGE_SIZE.value))
    model.learn(
        "t", x[~is_test], y[~is_test], epochs=EPOCHS.value, recipe=recipe, seed=0, verbose=0
    )
    return model.evaluate(x[is_test], y[is_test], task="t", verbose=0)[1]


def main(_: Sequence[str]) -> int:
    gpus = tf.config.list_physical_devices("GPU")
    if not gpus and not ALLOW_CPU.value:
        print("TensorFlow sees no GPU. Check `nvidia-smi`, and pip install 'keras-aen[gpu]'.")
        return 1
    alone, mirrored = tf.distribute.get_strategy(), tf.distribute.MirroredStrategy()
    settings = {"alone": (alone, False), "with XLA": (alone, True), "mirrored": (mirrored, False)}
    first, failures = None, 0
    for precision in ("float32", "mixed_float16", "mixed_bfloat16"):
        for setting, (strategy, jit) in settings.items():
            if ONLY.value not in (name := f"{precision} {setting}"):
                continue
            start = time.perf_counter()
            try:
                accuracy = learn(strategy, keras_aen.Recipe(precision=precision, jit_compile=jit))
                first = first or accuracy
                passed, detail = accuracy >= max(first - TOLERANCE, 0.9), f"accuracy {accuracy:.3f}"
            except (tf.errors.OpError, FloatingPointError) as error:
                passed, detail = False, str(error)[-300:]
            failures += not passed
            seconds = time.perf_counter() - start
            print(f"{'ok  ' if passed else 'FAIL'} {name}: {detail}, {seconds:.0f} s", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    app.run(main)
