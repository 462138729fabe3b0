import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import keras_aen
from keras_aen import Recipe
from keras_aen.adapters.network import Network
from keras_aen.adapters.step import compute_gradients
from keras_aen.adapters.training.cache import FeatureCache
from keras_aen.adapters.training.train_function import training_graph
from keras_aen.backbones.devices.hardware import has_quick_bfloat16
from keras_aen.backbones.graph.fast.convolution import FrozenConv
from keras_aen.backbones.graph.fast.winograd import WinogradConv
from keras_aen.layers.stages import convolve
from tests.toys import ONE_SITE, QUICK, assert_same_task, colours, convnet, stripes


def assert_same_with_gradients(found, expected, inputs):
    results = []
    for function in (found, expected):
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            y = function(*inputs)
            loss = tf.reduce_sum(y * np.random.default_rng(1).normal(size=y.shape))
        results.append([y, *tape.gradient(loss, inputs)])
    for a, b in zip(*results, strict=True):
        np.testing.assert_allclose(a, b, atol=2e-4)


def noise(*shape):
    return tf.constant(np.random.default_rng(0).normal(size=shape), "float32")


@settings(max_examples=40)
@given(
    st.tuples(st.integers(7, 10), st.integers(7, 10)),
    st.sampled_from([1, 2, 3, 7, (1, 3)]),
    st.integers(1, 3),
    st.sampled_from(["same", "valid"]),
    st.sampled_from([3, 6]),
)
def test_a_frozen_convolution_equals_keras(size, window, stride, padding, channels):
    x = noise(2, *size, channels)
    layer = keras.layers.Conv2D(5, window, stride, padding, bias_initializer="ones")
    layer.build(x.shape)
    assert_same_with_gradients(FrozenConv(layer, *size), layer, [x])


@pytest.mark.parametrize(("side", "window"), [(2, 3), (5, 3), (5, 1), (4, 5)])
def test_an_adapters_convolution_has_tensorflows_gradients(side, window):
    assert_same_with_gradients(
        lambda x, kernel: convolve(x, kernel, training=True),
        lambda x, kernel: tf.nn.conv2d(x, kernel, 1, "SAME"),
        [noise(3, side, side + 1, 6), noise(window, window, 6, 4) / 4],
    )


@pytest.mark.parametrize("size", [(1, 1), (2, 3), (4, 4), (7, 5), (8, 8)])
def test_winograd_equals_the_convolution(size):
    x = noise(3, *size, 6)
    layer = keras.layers.Conv2D(5, 3, padding="same", activation="relu", bias_initializer="ones")
    layer.build(x.shape)
    assert_same_with_gradients(WinogradConv(layer, *size), layer, [x])


def test_the_fast_path_gives_the_plain_paths_outputs_and_gradients():
    model = keras_aen.wrap(convnet(widths=(8, 128, 128, 16)), sites=["relu1", "relu3"])
    recipe, (x, y) = Recipe(gate_noise=False), colours(8)
    parts = model.add_task("t", 3, recipe, seed=0)._parts
    policy, shapes = keras.DTypePolicy("float32"), parts.config.shapes
    graph = training_graph(parts.backbone, shapes, parts.structures, policy, True)
    kinds = {type(step.op) for step in graph.steps}
    assert WinogradConv in kinds
    assert keras.layers.BatchNormalization not in kinds
    fast = Network(graph, parts.structures, parts.head, parts.head_inputs)
    cache = FeatureCache(lambda inputs: graph.run(parts.feed(inputs), fast.cut), 2**20)

    def differentiate(network, known):
        def loss(outputs):
            return tf.reduce_mean(keras.losses.sparse_categorical_crossentropy(y, outputs))

        return compute_gradients(network, known, loss, recipe, parts.prices(), lambda v: v)

    plain = differentiate(parts.network(), parts.feed(x))
    for known, tolerance in (
        (parts.feed(x), 1e-4),
        (dict(zip(fast.cut, cache([x]), strict=True)), 3e-2),  # Rounded to 16 bits.
    ):
        found = differentiate(fast, known)
        np.testing.assert_allclose(found.outputs, plain.outputs, rtol=tolerance / 10)
        for a, b in zip(found.gradients, plain.gradients, strict=True):
            assert np.linalg.norm(a - b) <= tolerance * np.linalg.norm(b) + 1e-7


def test_the_cache_computes_each_sample_once_until_it_is_full():
    computed = []

    def compute(inputs):
        computed.extend(np.unique(inputs[0][:, 0]))
        return [tf.constant(inputs[0] * 2)]

    x = np.repeat(np.arange(16, dtype="float32")[:, None], 1000, axis=1)
    cache = FeatureCache(compute, capacity=23_000)  # A row of zeros, and nine others.
    for order in (np.arange(16), np.arange(16)[::-1]):
        np.testing.assert_array_equal(cache([x[order]])[0], x[order] * 2)
    assert computed == [*range(16), *range(10, 16)]
    np.testing.assert_array_equal(cache([x * 1e6])[0], x * 2e6)


@given(
    arrays("int8", array_shapes(min_dims=1, max_dims=4), elements=st.integers(-2, 2)),
    st.sampled_from(["float32", "bfloat16", "float64", "int32", "bool"]),
)
def test_the_cache_gives_back_what_it_kept(values, dtype):
    expected, calls = tf.cast(values, dtype), []
    cache = FeatureCache(lambda _: calls.append(0) or [expected], 2**20)
    for _ in range(2):
        (found,) = cache([np.arange(len(values))[:, None]])
        assert found.dtype == expected.dtype
        np.testing.assert_array_equal(found, expected)
    assert len(calls) == 1


def test_the_caches_cap_does_not_change_the_task(model):
    def learn(name, cap):
        recipe = Recipe(max_sites=1, gates=False, cache_bytes=cap)
        return model.learn(name, *stripes(32), epochs=4, recipe=recipe, seed=0, verbose=0)

    assert_same_task(learn("roomy", 2**20), learn("tight", 10_000))


def test_augmentation_in_a_data_set_stays_random(model):
    seen, (x, y) = [], colours(24)

    def batches():
        seen.append(noise := np.random.default_rng(len(seen)).uniform(1, 9))
        yield (x + noise).astype("float32"), y

    specs = tf.TensorSpec(x.shape, tf.float32), tf.TensorSpec(y.shape, tf.int64)
    data = tf.data.Dataset.from_generator(batches, output_signature=specs)
    model.learn("once", data, recipe=ONE_SITE, **QUICK)
    passes = len(seen)
    model.learn("often", data, recipe=ONE_SITE, **QUICK | {"epochs": 6})
    assert len(seen) - 2 * passes >= 4


def test_augmentation_in_the_backbone_is_live_only_in_training():
    front = [keras.Input((12, 12, 3)), keras.layers.RandomBrightness(0.5)]
    task = keras_aen.wrap(keras.Sequential([*front, convnet()])).add_task(
        "t", 3, Recipe(max_sites=0)
    )
    x, _ = colours(4)
    assert not np.allclose(task(x, training=True), task(x, training=True))
    np.testing.assert_array_equal(task(x), task(x))


def test_tasks_share_the_layers_before_their_first_adapter(learned, monkeypatch):
    calls, conv = [], learned.backbone.get_layer("conv0")
    original = conv.convolution_op
    monkeypatch.setattr(conv, "convolution_op", lambda *a: calls.append(1) or original(*a))
    assert list(learned(colours(2)[0])) == learned.tasks
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("cpuinfo", "quick"),
    [
        ("AuthenticAMD avx2", False),
        ("AuthenticAMD avx512f avx512_bf16", True),
        ("GenuineIntel avx512f avx512_bf16", False),
        ("GenuineIntel avx512_bf16 amx_bf16", True),
    ],
)
def test_bfloat16_is_chosen_only_where_it_is_quick(cpuinfo, quick):
    assert has_quick_bfloat16(cpuinfo) == quick


def test_tasks_share_the_names_of_their_variables(model):
    """TensorFlow keeps a kernel for each name, for as long as the process lives."""
    tasks = [model.learn(name, *colours(), recipe=ONE_SITE, **QUICK) for name in "ab"]
    first, second = ([w.value.name for w in t._parts.named_weights().values()] for t in tasks)
    assert first == second != []
