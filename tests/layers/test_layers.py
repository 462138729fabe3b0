import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.signal import correlate
from scipy.special import expit

from keras_aen.layers import ExpandableStructure, FeatureAdapter, GumbelGate
from keras_aen.layers.feature_adapter import KINDS, body_of
from tests.toys import randomized

MAKERS = {
    **{k: lambda k=k, **o: FeatureAdapter(k, **o) for k in KINDS},
    "gate": GumbelGate,
    "structure": lambda **o: ExpandableStructure(FeatureAdapter(**o), GumbelGate(**o), **o),
}


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape).astype("float32")


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("shape", [(12,), (5, 12), (2, 2, 3), (3, 4, 4, 7)])
def test_every_layer_keeps_its_config_shape_and_dtype(name, shape):
    x = normal(4, *shape)
    layer = MAKERS[name]()
    y = layer(x)
    assert y.shape == layer.compute_output_shape(x.shape) == ((4,) if name == "gate" else x.shape)
    copy = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(layer))
    copy.set_weights(layer.get_weights())
    np.testing.assert_array_equal(copy(x), y)
    assert MAKERS[name](dtype="mixed_float16")(x, training=True).dtype == tf.float16


@pytest.mark.parametrize("side", [2, 5])
def test_the_papers_adapter_equals_scipy(side):
    x, adapter = normal(2, side, side, 12), FeatureAdapter("paper")
    adapter.build(x.shape)
    w = {v.name: v.numpy() for v in randomized(adapter).weights}
    assert [w[f"kernel_{i}"].shape for i in range(3)] == [
        (1, 1, 12, 4),
        (3, 3, 4, 2),
        (1, 1, 2, 12),
    ]
    expected = x
    for i in range(3):
        kernel = w[f"kernel_{i}"]
        margin = (len(kernel) // 2,) * 2
        padded = np.pad(expected, [(0, 0), margin, margin, (0, 0)])
        h = np.concatenate([correlate(padded, k[None], "valid") for k in np.rollaxis(kernel, 3)], 3)
        h = (h - h.mean((0, 1, 2))) / np.sqrt(h.var((0, 1, 2)) + 1e-5)
        expected = np.maximum(h * w[f"gamma_{i}"] + w[f"bias_{i}"], 0)
    np.testing.assert_allclose(adapter(x, training=True), expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["light", "wide"])
def test_one_batch_is_enough_for_the_moving_statistics_of_tiny_features(kind):
    x, adapter = normal(64, 4, 4, 12) / 100, FeatureAdapter(kind)
    trained = adapter(x, training=True)
    np.testing.assert_allclose(adapter(x), trained, atol=1e-5)


def test_a_wide_adapter_returns_features_to_the_statistics_of_its_first_batch():
    first, adapter = 2 * normal(64, 4, 4, 12) + np.arange(12, dtype="f4"), FeatureAdapter("wide")
    first += adapter(first, training=True).numpy()
    adapter.output_weights[0].assign(3 * normal(*adapter.output_weights[0].shape))
    later = 5 * first[::-1] + 30
    corrected = later + adapter(later, training=True).numpy()
    np.testing.assert_allclose(corrected.mean((0, 1, 2)), first.mean((0, 1, 2)), atol=1e-3)
    np.testing.assert_allclose(corrected.std((0, 1, 2)), first.std((0, 1, 2)), rtol=0.06)


@pytest.mark.parametrize("logit", [-2.0, 0.0, 1.0])
def test_the_gate_opens_at_the_rate_of_its_probability(logit):
    gate = GumbelGate(0, initial_logit=logit, temperature=0.5, seed=0)
    decisions = gate(np.zeros((40_000, 1), "float32"), training=True).numpy()
    assert set(decisions) == {0, 1}
    assert decisions.mean() == pytest.approx(expit(logit), abs=0.01)
    assert (gate(np.zeros((9, 1), "float32")).numpy() == (logit > 0)).all()


def test_the_gate_is_hard_going_forward_and_soft_going_back():
    x, gate = normal(16, 3, 3, 4), GumbelGate(5, temperature=2.0, gain=3.0, noise=False)
    gate.build(x.shape)
    bias, hidden_kernel, hidden_bias, kernel = randomized(gate, seed=2).get_weights()
    hidden = np.maximum(x.mean((1, 2)) @ hidden_kernel + hidden_bias, 0)
    gate.bias.assign(bias := -(hidden @ kernel).mean())
    logits = 3 * (hidden @ kernel + bias)
    with tf.GradientTape() as tape:
        decisions = gate(x, training=True)
    np.testing.assert_array_equal(decisions, logits > 0)
    assert 0 < np.mean(decisions) < 1
    slope = expit(logits / 2) * expit(-logits / 2) * 3 / 2
    np.testing.assert_allclose(tape.gradient(decisions, gate.kernel), slope @ hidden, rtol=1e-4)


@pytest.mark.parametrize("on", [False, True])
def test_the_structure_adds_the_correction_only_when_on(on):
    x = normal(3, 4, 4, 12)
    structure = ExpandableStructure(FeatureAdapter(), GumbelGate(initial_logit=on - 0.5))
    np.testing.assert_array_equal(structure(x), x + on * structure.adapter(x).numpy())


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="Received: kind='big'"):
        FeatureAdapter("big")
    with pytest.raises(ValueError, match="Received: temperature=0"):
        GumbelGate(temperature=0)


def test_a_wide_adapters_own_gradient_on_the_cpu_equals_autodiff(monkeypatch):
    x, weights = np.random.default_rng(0).normal(1, 2, (2, 4, 5, 5, 6)).astype("float32")

    def gradients():
        adapter, given = FeatureAdapter("wide", seed=0), tf.constant(x)
        adapter(x * 3, training=True)
        with tf.GradientTape() as tape:
            tape.watch(given)
            loss = tf.reduce_sum(adapter(given, training=True) * weights)
        return [loss, *tape.gradient(loss, [given, *adapter.trainable_weights])]

    found = gradients()
    monkeypatch.setattr("keras_aen.layers.stages._trains_on_cpu", lambda x: False)
    for ours, expected in zip(found, gradients(), strict=True):
        np.testing.assert_allclose(ours, expected, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("kind", ["light", "wide", "paper", "residual", "token"])
def test_scaling_an_adapter_scales_its_correction(kind):
    x = np.random.default_rng(0).normal(1, 2, (4, 5, 5, 12)).astype("float32")
    adapter = FeatureAdapter(kind, seed=0)
    adapter(x, training=True)
    for weight in adapter.trainable_weights:
        weight.assign_add(np.random.default_rng(1).normal(0, 0.2, weight.shape))
    before = adapter(x + 1).numpy()
    body_of(adapter).scale_output(0.5)
    np.testing.assert_allclose(adapter(x + 1), before / 2, atol=1e-4)
