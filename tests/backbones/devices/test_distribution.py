import inspect
import json
import multiprocessing
import signal
import socket

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_aen
from tests.backbones.devices.worker import work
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
    assert 0.2 < expected < 0.9  # With mistakes, a skipped batch would show.
    assert model.evaluate(x, y, task="t", verbose=0)[1] == pytest.approx(expected)


def start_workers(folder, dying=None):
    """They are forked from a new process, which imports TensorFlow once for all of them."""
    with socket.create_server(("localhost", 0)) as a, socket.create_server(("localhost", 0)) as b:
        cluster = {"worker": [f"localhost:{free.getsockname()[1]}" for free in (a, b)]}
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([work.__module__])
    workers = []
    for rank in range(2):
        workers.append(context.Process(target=work, args=(folder, cluster, rank, rank == dying)))
        workers[-1].start()
    return workers


def test_two_workers_agree_and_go_on_after_one_is_killed(tmp_path):
    def check_exit(worker, code):
        worker.join(400)
        assert worker.exitcode == code, [f.read_text()[-2500:] for f in tmp_path.glob("errors*")]

    workers = start_workers(tmp_path, dying=1)
    try:
        check_exit(workers[1], -signal.SIGKILL)
        workers[0].kill()
        workers += start_workers(tmp_path)
        for worker in workers[2:]:
            check_exit(worker, 0)
    finally:
        for worker in workers:
            worker.kill()
    chief, other = (json.loads((tmp_path / f"report{n}.json").read_text()) for n in range(2))
    assert chief == other
    assert chief["epochs"] in ([6, 7, 8, 9], [5, 6, 7, 8, 9])
    assert chief["tasks"]["uneven"][0]
    assert chief["accuracy"] > 0.85
    assert chief["steps"] == 10  # A fifth held out, and half of the rest each, in half batches.
    written = {path.name for pattern in ("log*", "model*") for path in tmp_path.glob(pattern)}
    assert written == {"log0.csv", "model0.keras"}
