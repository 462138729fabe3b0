"""One worker of test_distribution.py. It prints a digest of each task that it learns."""

import hashlib
import json
import os
import signal
import sys
from pathlib import Path

import keras
import tensorflow as tf

import keras_aen
from tests.toys import accuracy, convnet, own_weights, stripes

folder, mode = Path(sys.argv[1]), sys.argv[2]
strategy = tf.distribute.MultiWorkerMirroredStrategy()
rank, epochs_run = strategy.cluster_resolver.task_id, []
with strategy.scope():
    model = keras_aen.wrap(convnet(), sites="relu0")


def on_epoch_begin(epoch, logs):
    epochs_run.append(epoch)
    if mode == "die" and rank == 1 and epoch == 6:
        os.kill(os.getpid(), signal.SIGKILL)


x, y = stripes(192)
shard = slice(0, 130) if rank == 0 else slice(130, None)
callbacks = [
    keras.callbacks.LambdaCallback(on_epoch_begin=on_epoch_begin),
    keras.callbacks.CSVLogger(folder / f"log{rank}.csv"),
]
options = {"checkpoint_dir": folder / "state", "callbacks": callbacks, "verbose": 0, "seed": 0}
model.learn("uneven", x[shard], y[shard], epochs=10, **options)
data = tf.data.Dataset.from_tensor_slices((x, y)).batch(16)
shared = model.learn("shared", data, epochs=1, recipe=keras_aen.Recipe(max_sites=0), verbose=0)
with strategy.scope():
    by_hand = model.add_task("by hand", ["across", "along"], keras_aen.Recipe.paper(max_sites=1))
    by_hand.compile("adam", "sparse_categorical_crossentropy", metrics=["accuracy"])
by_hand.fit(data, validation_data=data, verbose=0)
model.prune("by hand", data)
model.save(folder / f"model{rank}.keras")

tasks = {
    name: [
        model[name].active_sites,
        hashlib.sha1(b"".join(w.tobytes() for w in own_weights(model[name]).values())).hexdigest(),
    ]
    for name in model.tasks
}
report = {"tasks": tasks, "epochs": epochs_run, "steps": shared._parts.config.record.steps}
print(json.dumps(report | {"accuracy": accuracy(model, "uneven", *stripes(100, seed=1))}))
