"""How the time and memory of `epochs=0` grow with the classes, through `tf.data`."""

import time
from collections.abc import Sequence
from functools import partial

import tensorflow as tf
from absl import app

import keras_aen
from benchmarks import memory, processes
from benchmarks.results import Results, Row

SIDE, BATCH_SIZE = 32, 50
MANY_CLASSES, EACH = (100, 1000, 10_000), 3


def noise(images: int, classes: int) -> tf.data.Dataset:
    """Each class is a pattern of its own, under noise."""
    patterns = tf.random.stateless_uniform((classes, SIDE, SIDE, 3), (0, 1), 0, 100)

    def batch(index: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        labels = (index * BATCH_SIZE + tf.range(BATCH_SIZE, dtype=tf.int64)) % classes
        x = tf.random.stateless_uniform((BATCH_SIZE, SIDE, SIDE, 3), (index, 0), 0, 155)
        return x + tf.gather(patterns, labels), labels

    return tf.data.Dataset.range(images // BATCH_SIZE).map(batch)


def one_pass(images: int, classes: int) -> Row:
    model, start = keras_aen.wrap(keras_aen.backbones.resnet18(SIDE)), time.process_time()
    task = model.learn("t", noise(images, classes), epochs=0, seed=0, verbose=0)
    seconds, new = (
        time.process_time() - start,
        noise(images + 500, classes).skip(images // BATCH_SIZE),
    )
    return {
        "Peak memory, GB": memory.peak_bytes() / 1e9,
        "Statistics, MB": task.routing_bytes / 1e6,
        "New images known": 100 * float(model.classify(new).known.mean()),
        "_seconds": seconds,
    }


def main(_: Sequence[str]) -> None:
    results = Results("scaling", backbone="resnet18", image_size=SIDE)
    many = [(EACH * classes, classes) for classes in MANY_CLASSES]
    for images, classes in many:
        name = f"{images:,} images of {classes:,} classes"
        results.measure(name, partial(processes.alone, one_pass, images, classes))
    first = next(iter(results.rows.values()))
    for row in results.rows.values():
        row["Time, × the first"] = row["_seconds"] / first["_seconds"]
    results.save()
    print(results.table())


if __name__ == "__main__":
    app.run(main)
