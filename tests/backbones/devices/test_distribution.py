import inspect
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_aen
from tests.toys import LONG, ONE_PASS, accuracy, convnet, far


def test_the_private_hook_that_we_override_is_still_there():
    cure = "Keras has changed: update MultiWorkerFit in backbones/devices/distribution.py."
    hook = getattr(keras.Model, "_maybe_symbolic_build", None)
    assert hook is not None, cure
    assert list(inspect.signature(hook).parameters) == ["self", "iterator", "data_batch"], cure


def test_a_mirrored_model_learns_wide_adapters_saves_and_exports(mirrored, tmp_path):
    backbone = convnet()  # Users often load it before they think of a strategy.
    with mirrored.scope():
        model = keras_aen.wrap(backbone)
    task = model.learn("t", *far(), **LONG)
    x, y = far(401, seed=1)
    assert isinstance(task.head.kernel.value, tf.distribute.DistributedValues)
    assert {structure.adapter.kind for structure in task.layers[1:-1]} == {"wide"}
    assert accuracy(model, "t", x, y) > 0.65  # The head alone scores 0.43.
    model.save(tmp_path / "m.keras")
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "m.keras")(x)["t"], task(x))
    model.export(tmp_path / "served", task="t")
    served = tf.saved_model.load(tmp_path / "served")
    np.testing.assert_allclose(served.serve(x.astype("float32")), task(x), atol=1e-5)


@pytest.mark.parametrize("replicas", [1, 2])
def test_evaluate_scores_every_sample_under_a_strategy(mirrored, replicas):
    strategy = mirrored if replicas == 2 else tf.distribute.OneDeviceStrategy("CPU:0")
    with strategy.scope():
        model = keras_aen.wrap(convnet())
    model.learn("t", *far(), **ONE_PASS)
    x, y = far(401, seed=1)
    expected = accuracy(model, "t", x, y)
    assert 0.2 < expected < 0.8
    assert model.evaluate(x, y, task="t", verbose=0)[1] == pytest.approx(expected)


def start_workers(folder, mode):
    with socket.create_server(("localhost", 0)) as a, socket.create_server(("localhost", 0)) as b:
        cluster = {"worker": [f"localhost:{free.getsockname()[1]}" for free in (a, b)]}
    workers = []
    for index in range(2):
        config = json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}})
        with open(folder / f"errors{index}.txt", "w") as errors:
            workers.append(
                subprocess.Popen(
                    [sys.executable, "-m", "tests.backbones.devices.worker", folder, mode],
                    env=os.environ | {"TF_CONFIG": config, "CUDA_VISIBLE_DEVICES": ""},
                    cwd=Path(__file__).parents[3],
                    stdout=subprocess.PIPE,
                    stderr=errors,
                )
            )
    return workers


def test_two_workers_agree_and_go_on_after_one_is_killed(tmp_path):
    def errors():
        return [file.read_text()[-2500:] for file in tmp_path.glob("errors*")]

    workers = start_workers(tmp_path, "die")
    try:
        assert workers[1].wait(300) == -9, errors()
        workers[0].kill()
        workers += start_workers(tmp_path, "live")
        printed = [worker.communicate(timeout=400)[0] for worker in workers[2:]]
    finally:
        for worker in workers:
            worker.kill()
    assert all(printed), errors()
    chief, other = (json.loads(text.splitlines()[-1]) for text in printed)
    assert chief == other
    assert chief["epochs"] in ([6, 7, 8, 9], [5, 6, 7, 8, 9])
    assert chief["tasks"]["uneven"][0]
    assert chief["accuracy"] > 0.85
    assert chief["steps"] == 10  # A fifth held out, and half of the rest each, in half batches.
    written = {path.name for pattern in ("log*", "model*") for path in tmp_path.glob(pattern)}
    assert written == {"log0.csv", "model0.keras"}
