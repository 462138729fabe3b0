"""The time of `predict` against the traced bare backbone, on ResNet-18 with random weights."""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import tensorflow as tf
from absl import app

import keras_aen
from benchmarks.results import Results, Row

SIZE = 112
ROUNDS = {1: 60, 64: 5}  # For each batch size.


def median_seconds(calls: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """The calls take turns, so that a busy moment slows them all. The first round traces."""
    seconds = np.zeros((rounds + 1, len(calls)))
    for turn, index in np.ndindex(seconds.shape):
        start = time.process_time()
        calls[index]()
        seconds[turn, index] = time.process_time() - start
    return np.median(seconds[1:], axis=0).tolist()


def main(_: Sequence[str]) -> None:
    backbone = keras_aen.backbones.resnet18(SIZE, weights=None)
    spec = tf.TensorSpec((None, SIZE, SIZE, 3))
    traced = tf.function(lambda x: backbone(x, training=False), [spec]).get_concrete_function()
    x = np.random.default_rng(0).uniform(0, 255, (64, SIZE, SIZE, 3)).astype("float32")
    model = keras_aen.wrap(backbone)
    model.learn("head alone", x, np.arange(64) % 4, epochs=0, verbose=0)
    model.add_task("three adapters", 10, keras_aen.Recipe(max_sites=3, gates=False))
    model.prune("three adapters", x[:8])

    def bare(size: int) -> np.ndarray:
        return traced(tf.constant(x[:size])).numpy()

    def measure(name: str) -> Row:
        row = {}
        for size, rounds in ROUNDS.items():
            predict = partial(model.predict, x[:size], size, verbose=0, task=name)
            ours, theirs = median_seconds([predict, partial(bare, size)], rounds)
            row[f"Batch {size}, × bare backbone"] = ours / theirs
            row[f"_bare {size}, s"] = theirs
        return row

    results = Results("latency", backbone="resnet18", image_size=SIZE)
    for name in model.tasks:
        results.measure(name, partial(measure, name))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
