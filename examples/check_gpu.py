"""Check that keras-aen works on this machine's GPUs: precisions, XLA, replicas and determinism."""

import contextlib
import itertools
import time
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from unittest import mock

import keras
import numpy as np
import tensorflow as tf
from absl import app, flags
from keras import layers
from sklearn.datasets import load_digits

import keras_aen
from keras_aen import Recipe

ALLOW_CPU = flags.DEFINE_bool("allow_cpu", False, "Run the same checks without a GPU.")
IMAGE_SIZE = flags.DEFINE_integer("image_size", 64, "Side of the backbone's input.")
EPOCHS = flags.DEFINE_integer("epochs", 3, "Epochs of each check of accuracy.")
ONLY = flags.DEFINE_string("only", "", "Run only the checks with this text in their name.")

TOLERANCE = 0.02  # Of accuracy, against the first check. Runs differ by about one point.
DIGITS = load_digits()
X, Y = (DIGITS.images[..., None] * (255 / 16)).astype("float32"), DIGITS.target
# Every site keeps its adapter, and the head is trained with them, so each check takes real steps.
TRAINED = {"gates": False, "calibrate": False, "flip": False, "jitter": False}

Verdict = tuple[bool, str]


def small_model(*front: keras.Layer) -> keras_aen.TaskSequence:
    keras.utils.set_random_seed(0)
    body = [layers.Rescaling(1 / 255), layers.Conv2D(8, 3), layers.ReLU(name="site")]
    top = [layers.MaxPooling2D(3, 2), layers.Conv2D(8, 1), layers.ReLU()]
    return keras_aen.wrap(keras.Sequential([keras.Input((8, 8, 1)), *front, *body, *top]), ["site"])


def train(model: keras_aen.TaskSequence, steps=2, callbacks=(), **settings) -> keras_aen.Task:
    options = {"epochs": 1, "batch_size": 8, "steps_per_epoch": steps, "seed": 0, "verbose": 0}
    recipe = Recipe(**TRAINED, **settings)
    return model.learn("t", X[:64], Y[:64], recipe=recipe, callbacks=list(callbacks), **options)


def devices() -> list[str]:
    found = tf.config.list_logical_devices("GPU") or tf.config.list_logical_devices("CPU")
    return [device.name for device in found]


@cache
def mirrored() -> tf.distribute.Strategy:
    """One for all checks: two in a process can give their collective operations the same keys."""
    return tf.distribute.MirroredStrategy(devices())


def overflow_on_one_replica() -> Verdict:
    """A sample with a huge weight overflows float16 on the last replica alone."""
    with (strategy := mirrored()).scope():
        task = small_model().add_task("t", 10, Recipe(**TRAINED, lasso=0))
        optimizer = keras.optimizers.LossScaleOptimizer(keras.optimizers.SGD(), 2.0**10)
        task.compile(optimizer, "sparse_categorical_crossentropy", jit_compile=False)
    size = 2 * (replicas := strategy.num_replicas_in_sync)
    weights = np.float32([1] * (size - 1) + [1e37])
    task.fit(X[:size], Y[:size], sample_weight=weights, batch_size=size, shuffle=False, verbose=0)
    scale = float(optimizer.dynamic_scale.numpy())
    is_finite = all(np.isfinite(weight).all() for weight in task.get_weights())
    return is_finite and scale == 2**9, f"{replicas} replicas, scale {scale:.0f}"


def xla_falls_back(layer: Callable[[], keras.Layer]) -> Verdict:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(small_model(layer()), jit_compile=True, cache_bytes=0)
    found = [str(warning.message) for warning in caught if "without XLA" in str(warning.message)]
    return len(found) == 1, " ".join(found)[:120] or "no warning"


def labels_are_checked() -> Verdict:
    task = small_model().add_task("t", ["even", "odd"], Recipe(**TRAINED))
    with warnings.catch_warnings(action="ignore"):
        task.compile("sgd", "sparse_categorical_crossentropy", jit_compile=True)
    task.evaluate(tf.data.Dataset.from_tensors((X[:2], ["even", "odd"])), verbose=0)
    try:
        task.evaluate(tf.data.Dataset.from_tensors((X[:2], ["even", "other"])), verbose=0)
    except tf.errors.InvalidArgumentError as error:
        return "not among" in error.message, "an unknown label is refused"
    return False, "an unknown label passed"


def xla_on_the_last_device() -> Verdict:
    with tf.distribute.OneDeviceStrategy(devices()[-1]).scope():
        model = small_model()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*without XLA")
        train(model, jit_compile=True)
    return bool(np.isfinite(model.evaluate(X[:8], Y[:8], task="t", verbose=0)[0])), devices()[-1]


def host_reads() -> Verdict:
    """The loss is read at steps 1, 101 and so on, and held-out samples are scored once."""
    kind, now, reading, steps = type(tf.constant(0)), [None], set(), 120

    class Clock(keras.callbacks.Callback):
        def on_train_batch_begin(self, batch, logs=None):
            now[0] = batch if batch < steps - 1 else None  # The epoch's end reads much.

    def watched(read):
        return lambda *args, **kwargs: (reading.add(now[0]), read(*args, **kwargs))[1]

    with contextlib.ExitStack() as stack:
        for name in ("numpy", "__array__", "__float__", "__bool__"):
            stack.enter_context(mock.patch.object(kind, name, watched(getattr(kind, name))))
        train(small_model(), steps, [Clock()], cache_bytes=0, jit_compile=False)
    count = len(reading - {None})
    return 2 <= count <= 3, f"{count} of {steps} steps read the device"


def determinism() -> Verdict:
    """It cannot be turned off again, so this check comes last."""
    tf.config.experimental.enable_op_determinism()
    first, second = (train(small_model()).get_weights() for _ in range(2))
    same = all(map(np.array_equal, first, second))
    return same, f"two runs give {'the same' if same else 'different'} weights"


def determinism_in_detection() -> Verdict:
    tf.config.experimental.enable_op_determinism()
    images = list(np.kron(X[:4], np.ones((4, 4, 3))).astype("uint8"))
    boxes = [{"boxes": [[4, 2, 28, 30]], "labels": ["digit"]}] * 4

    def weights() -> list[np.ndarray]:
        keras.utils.set_random_seed(0)
        blocks = [(layers.Conv2D(8, 3, 2, "same"), layers.ReLU()) for _ in range(4)]
        body = keras.Sequential([keras.Input((32, 32, 3)), *itertools.chain(*blocks)])
        recipe = Recipe(max_sites=0, detection_width=8, flip=False, jit_compile=True)
        with warnings.catch_warnings(action="ignore"):
            task = keras_aen.wrap(body).learn(
                "t", images, boxes, epochs=1, recipe=recipe, seed=0, verbose=0
            )
        return task.get_weights()

    same = all(map(np.array_equal, weights(), weights()))
    return same, f"two runs give {'the same' if same else 'different'} weights"


def accuracy(precision: str, setting: str, earlier: list[float]) -> Verdict:
    is_test = np.arange(len(Y)) % 3 == 0
    with (mirrored() if setting == "mirrored" else tf.distribute.get_strategy()).scope():
        model = keras_aen.wrap(keras_aen.backbones.resnet18(IMAGE_SIZE.value))
    recipe = Recipe(precision=precision, jit_compile=setting == "with XLA", gates=False)
    options = {"epochs": EPOCHS.value, "recipe": recipe, "seed": 0, "verbose": 0}
    model.learn("t", X[~is_test], Y[~is_test], **options)
    earlier.append(found := model.evaluate(X[is_test], Y[is_test], task="t", verbose=0)[1])
    return found >= max(earlier[0] - TOLERANCE, 0.9), f"accuracy {found:.3f}"


def all_checks() -> dict[str, Callable[[], Verdict]]:
    earlier: list[float] = []
    precisions = ("float32", "mixed_float16", "mixed_bfloat16")
    pairs = itertools.product(precisions, ("alone", "with XLA", "mirrored"))
    return {" ".join(pair): partial(accuracy, *pair, earlier) for pair in pairs} | {
        "overflow on one replica": overflow_on_one_replica,
        "fallback for a nested layer": partial(
            xla_falls_back, lambda: layers.Pipeline([layers.RandomRotation(0.1)])
        ),
        "fallback for an operation": partial(
            xla_falls_back, lambda: layers.Resizing(8, 9, "lanczos3", antialias=True)
        ),
        "labels are checked": labels_are_checked,
        "last device": xla_on_the_last_device,
        "host reads": host_reads,
        "determinism": determinism,
        "determinism in detection": determinism_in_detection,
    }


def run_checks(only: str) -> int:
    failures = 0
    for name, check in all_checks().items():
        if only not in name:
            continue
        start = time.perf_counter()
        try:
            passed, detail = check()
        except (tf.errors.OpError, FloatingPointError, UserWarning) as error:
            passed, detail = False, str(error)[-300:]
        failures += not passed
        seconds = time.perf_counter() - start
        print(f"{'ok  ' if passed else 'FAIL'} {name}: {detail}, {seconds:.0f} s", flush=True)
    return int(failures > 0)


def main(_: Sequence[str]) -> int:
    if not tf.config.list_physical_devices("GPU"):
        if not ALLOW_CPU.value:
            print("TensorFlow sees no GPU. Check `nvidia-smi`, and pip install 'keras-aen[gpu]'.")
            return 1
        (cpu,) = tf.config.list_physical_devices("CPU")
        tf.config.set_logical_device_configuration(
            cpu, [tf.config.LogicalDeviceConfiguration()] * 2
        )
    return run_checks(ONLY.value)


if __name__ == "__main__":
    app.run(main)
