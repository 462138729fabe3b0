"""One worker of test_distribution.py. It reports a digest of each task that it learns."""

import hashlib
import json
import os
import signal

import keras
import tensorflow as tf

import keras_aen
from tests.toys import HEAD_ALONE, accuracy, convnet, own_weights, stripes


def work(folder, cluster, rank, dies):
    """Writes `reportRANK.json`, and its errors to `errorsRANK.txt`."""
    with open(folder / f"errors{rank}.txt", "w") as errors:
        os.dup2(errors.fileno(), 2)
    role = {"type": "worker", "index": rank}
    os.environ["TF_CONFIG"] = json.dumps({"cluster": cluster, "task": role})
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    strategy = tf.distribute.MultiWorkerMirroredStrategy()
    with strategy.scope():
        model = keras_aen.wrap(convnet(), sites="relu0")
    epochs_run = []

    def on_epoch_begin(epoch, logs):
        epochs_run.append(epoch)
        if dies and epoch == 6:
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
    shared = model.learn("shared", data, epochs=1, recipe=HEAD_ALONE, verbose=0)
    with strategy.scope():
        recipe = keras_aen.Recipe.paper(max_sites=1)
        by_hand = model.add_task("by hand", ["across", "along"], recipe)
        by_hand.compile("adam", "sparse_categorical_crossentropy", metrics=["accuracy"])
    by_hand.fit(data, validation_data=data, verbose=0)
    model.prune("by hand", data)
    model.save(folder / f"model{rank}.keras")

    report = {
        "tasks": {name: [model[name].active_sites, digest(model[name])] for name in model.tasks},
        "epochs": epochs_run,
        "steps": shared._parts.config.record.steps,
        "accuracy": accuracy(model, "uneven", *stripes(100, seed=1)),
    }
    (folder / f"report{rank}.json").write_text(json.dumps(report))


def digest(task):
    return hashlib.sha1(b"".join(w.tobytes() for w in own_weights(task).values())).hexdigest()
