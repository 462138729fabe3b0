"""Small real networks, and data that they can learn."""

import contextlib
import subprocess
import sys

import keras
import numpy as np
from absl.testing import flagsaver
from keras import layers
from PIL import Image

from keras_aen import Recipe
from keras_aen.backbones.transformer import Architecture, transformer
from keras_aen.tasks.task import finish, parts_of

EVERY_SITE = Recipe(gates=False, lasso=0)
ONE_SITE = Recipe(gates=False, lasso=0, max_sites=1)
HEAD_ALONE = Recipe(max_sites=0)
QUICK = {"epochs": 1, "verbose": 0, "seed": 0}
LONG = QUICK | {"epochs": 7, "batch_size": 16}
SURE = LONG | {"epochs": 14}  # On `far`, shorter runs vary much with rounding.
ONE_PASS = QUICK | {"epochs": 0}
TINY_VIT = Architecture("tiny_vit", "", patch=4, width=16, heads=2, depth=2, classes=5)


def convnet(shape=(12, 12, 3), widths=(8, 16), seed=0):
    images = keras.Input(shape, name="images")
    x = layers.Rescaling(1 / 255)(images)
    for i, width in enumerate(widths):
        x = layers.Conv2D(width, 3, strides=1 + i % 2, padding="same", name=f"conv{i}")(x)
        x = layers.ReLU(name=f"relu{i}")(layers.BatchNormalization(name=f"norm{i}")(x))
    return randomized(keras.Model(images, x, name="convnet"), seed)


def tiny_vit():
    return randomized(transformer(TINY_VIT, 12, None))


def randomized(model, seed=0):
    """Weights that depend on the seed alone, with batch norms that do something."""
    random = np.random.default_rng(seed)
    for weight in model.weights:
        if len(weight.shape) > 1:
            weight.assign(random.normal(0, np.prod(weight.shape[:-1]) ** -0.5, weight.shape))
        elif weight.name == "gamma" or "variance" in weight.name:
            weight.assign(random.uniform(0.5, 1.5, weight.shape))
        else:
            weight.assign(random.normal(0, 0.1, weight.shape))
    return model


def colours(count=60, seed=0):
    """Reddish, greenish and bluish noise, which frozen features tell apart."""
    y = np.arange(count) % 3
    x = np.random.default_rng(seed).integers(0, 128, (count, 12, 12, 3), "uint8")
    x[np.arange(count), :, :, y] += 100
    return x, y


def stripes(count=128, seed=0):
    """Faint stripes across or along, under noise and a random tint: a task that needs adapters."""
    random = np.random.default_rng(seed)
    y = np.arange(count) % 2
    wave = 25 * np.sin(np.arange(12) * 1.5 + random.uniform(0, 6.3, (count, 1)))
    x = np.where(y[:, None, None], wave[:, :, None], wave[:, None, :])[..., None]
    x = x + random.uniform(70, 180, (count, 1, 1, 3)) + random.normal(0, 10, (count, 12, 12, 3))
    return x.clip(0, 255).astype("uint8"), np.array(["along", "across"])[y]


def accuracy(model, name, x, y):
    columns = model.predict(x, task=name, verbose=0).argmax(axis=1)
    return np.mean(np.array(model[name].classes)[columns] == y)


def own_weights(task):
    return {name: w.numpy() for name, w in task._parts.named_weights().items()}


def assert_same_task(a, b):
    assert a.active_sites == b.active_sites
    np.testing.assert_equal(own_weights(a), own_weights(b))


def write_folder(folder, x, y):
    for index, (image, label) in enumerate(zip(x, y, strict=True)):
        (folder / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / str(label) / f"{index:03}.png")
    return folder


def run_python(code, *arguments):
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@contextlib.contextmanager
def own_flags():
    """Scripts share names of flags, so those defined within go again, with their benchmarks."""
    with flagsaver.flagsaver():
        try:
            yield
        finally:
            for name in [name for name in sys.modules if name.split(".")[0] == "benchmarks"]:
                del sys.modules[name]


def far(count=560, seed=0):
    """Eight classes of stripes, by direction and spacing."""
    random, y = np.random.default_rng(seed), np.arange(count) % 8
    pitch = 0.6 + 0.6 * (y[:, None] // 2)
    wave = 25 * np.sin(np.arange(12) * pitch + random.uniform(0, 6.3, (count, 1)))
    x = np.where(y[:, None, None] % 2, wave[:, :, None], wave[:, None, :])[..., None]
    x = x + random.uniform(70, 180, (count, 1, 1, 3)) + random.normal(0, 10, (count, 12, 12, 3))
    return x.clip(0, 255).astype("uint8"), y


def tints(count=240, seed=0, classes=8):
    """Noisy colours that overlap, so that a head is often unsure."""
    random, y = np.random.default_rng(seed), np.arange(count) % classes
    means = np.random.default_rng(7).uniform(70, 180, (classes, 1, 1, 3))
    x = means[y] + random.normal(0, 14, (count, 1, 1, 3)) + random.normal(0, 8, (count, 12, 12, 3))
    return x.clip(0, 255).astype("uint8"), y


def finished(task):
    """A task of `add_task` as it is, with no data to prune it by."""
    return finish(task, parts_of(task), keep_compiled=True)
