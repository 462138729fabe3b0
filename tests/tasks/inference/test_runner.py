import gc
import weakref

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import keras_aen
from keras_aen.backbones.devices import hardware
from keras_aen.data.feeds.photos import PhotoFitter
from keras_aen.tasks.inference import stretches
from keras_aen.tasks.inference.runner import Runner
from tests import toys
from tests.toys import EVERY_SITE, HEAD_ALONE, colours, convnet, randomized, write_folder

X = colours(9)[0].astype("float32")


class Spy(layers.Layer):
    """Counts its traces, and notes the size of each batch that passes."""

    def __init__(self):
        super().__init__()
        self.seen = type("Seen", (), {"traces": 0, "sizes": []})

    def call(self, x):
        self.seen.traces += 1
        tf.numpy_function(lambda size: self.seen.sizes.append(int(size)), [tf.shape(x)[0]], [])
        return x


def spied(front):
    images = keras.Input((None, None, 3))
    return keras.Model(images, convnet((None, None, 3))(front(images)))


def finished(model, name="t", recipe=EVERY_SITE):
    """A task with random weights, which costs no training."""
    task = model.add_task(name, 3, recipe, seed=0)
    for layer in task.layers[1:]:
        randomized(layer)
    toys.finished(task)
    return task


def test_one_trace_and_one_pass_serve_every_size_and_task():
    model = keras_aen.wrap(spied(spy := Spy()))
    finished(model, "a"), finished(model, "b")
    model.predict(X, verbose=0)
    traces, spy.seen.sizes = spy.seen.traces, []
    for x in (X[:2], X[:5], X[:3, :9, :7]):
        model.predict(x, verbose=0)
    assert (spy.seen.traces, spy.seen.sizes) == (traces, [2, 5, 3])


@pytest.mark.parametrize(
    ("onednn", "flags", "size"), [("1", " avx2", 2), ("0", " avx2", 1), ("1", " avx2 avx512f", 1)]
)
def test_a_lone_sample_is_doubled_only_where_it_is_slow(monkeypatch, onednn, flags, size):
    model = keras_aen.wrap(spied(spy := Spy()))
    expected = finished(model)(X[:1])
    monkeypatch.setenv("TF_ENABLE_ONEDNN_OPTS", onednn)
    monkeypatch.setattr(hardware, "_cpuinfo", lambda: flags)
    monkeypatch.setattr(hardware, "has_gpu", lambda: False)  # `--xla` pretends to have one.
    np.testing.assert_allclose(model.predict(X[:1], task="t", verbose=0), expected, atol=1e-5)
    assert spy.seen.sizes[-1] == size


@pytest.mark.parametrize("sites", [None, ["conv1"], ["norm0"]])
def test_any_rows_and_tensors_equal_the_plain_graph(sites):
    model = keras_aen.wrap(convnet(), sites)
    task, backbone = finished(model), model._wrapped.backbone
    batch, graph = Runner(backbone).start([tf.constant(X)], [task]), backbone.graph
    for rows in ([4], [7, 0, 2]):
        np.testing.assert_allclose(batch.output(task, np.array(rows)), task(X[rows]), atol=1e-5)
    for tensor in reversed(graph.consumers):
        (expected,) = graph.run(graph.feed([X]), [tensor])
        np.testing.assert_allclose(batch.frozen(tensor), expected, atol=1e-4)


def preactivated():
    """Its sums pass from block to block, beside the activations that end the blocks."""
    x = images = keras.Input((12, 12, 3))
    x = layers.Conv2D(8, 3, padding="same")(layers.Rescaling(1 / 255)(x))
    for index in range(4):
        branch = layers.Activation("silu", name=f"end{index}")(layers.BatchNormalization()(x))
        x = x + layers.Conv2D(8, 3, padding="same")(branch)
    return randomized(keras.Model(images, layers.ReLU()(x)))


@pytest.mark.parametrize("most_values", [2000, 2**20])
def test_a_task_gives_the_same_bits_however_far_others_run_the_backbone(monkeypatch, most_values):
    monkeypatch.setattr(stretches, "_MOST_VALUES", most_values)
    model = keras_aen.wrap(preactivated(), ["end2"])
    adapted, _ = finished(model), finished(model, "head", HEAD_ALONE)
    alone = model.predict(X, task="t", verbose=0)
    np.testing.assert_array_equal(model.predict(X, verbose=0)["t"], alone)
    np.testing.assert_allclose(alone, adapted(X), atol=1e-5)


def test_a_layer_that_needs_values_still_runs():
    front = layers.Lambda(lambda x: x * float(np.max(x) >= 0), output_shape=lambda shape: shape)
    model = keras_aen.wrap(spied(front))
    expected = finished(model)(X)
    np.testing.assert_allclose(model.predict(X, task="t", verbose=0), expected, atol=1e-5)


def test_weights_loaded_between_tasks_are_used_and_a_deleted_task_is_freed(model):
    head = weakref.ref(finished(model).head)
    model.predict(X, verbose=0)
    model.delete_task("t")
    gc.collect()
    assert head() is None
    randomized(model.backbone, seed=1)
    expected = finished(model)(X)
    np.testing.assert_allclose(model.predict(X, task="t", verbose=0), expected, atol=1e-5)


def test_a_photo_a_call_is_resized_without_tracing_again(model, tmp_path, monkeypatch):
    model.learn("t", *colours(), epochs=0, verbose=0)
    files = sorted(write_folder(tmp_path, *colours(3)).glob("*/*"))
    traces, fit_batch = [], PhotoFitter.fit_batch
    monkeypatch.setattr(PhotoFitter, "fit_batch", lambda *a: traces.append(a) or fit_batch(*a))
    assert [model.classify([file]).label[0] for file in files] == [0, 1, 2]
    assert len(traces) == 1


def test_tensor_float_32_is_off_while_tasks_run_and_only_then():
    seen = []

    def look(x):
        seen.append(tf.config.experimental.tensor_float_32_execution_enabled())
        return x

    def front(x):
        return tf.ensure_shape(tf.numpy_function(look, [x], x.dtype), x.shape)

    model = keras_aen.wrap(spied(layers.Lambda(front, output_shape=lambda shape: shape)))
    finished(model)
    seen.clear()
    model.predict(X, verbose=0)
    assert seen == [False]
    assert tf.config.experimental.tensor_float_32_execution_enabled()
