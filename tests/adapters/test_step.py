"""The loss terms and their gradients, against NumPy."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import keras_aen
from keras_aen import Recipe
from keras_aen.adapters import regularizers
from keras_aen.adapters.step import compute_gradients
from keras_aen.adapters.training.optimizer import rate_factor
from tests.toys import colours, convnet, own_weights

SILENT = {"lasso": 0, "activation": 0, "param_price": 0, "mac_price": 0}
X, Y = colours(6)


def differentiate(task_loss=lambda outputs: tf.zeros(()), **changes):
    recipe = Recipe(gate_noise=False, gate_gain=2, gate_logit=0.5, **SILENT | changes)
    task = keras_aen.wrap(convnet(widths=(8, 8, 16))).add_task("t", 3, recipe, seed=0)
    parts = task._parts
    structures = list(parts.structures.values())
    structures[1].gate.bias.assign(-0.25)
    result = compute_gradients(
        parts.network(), parts.feed(X), task_loss, recipe, parts.prices(), lambda loss: loss
    )
    gradients = {id(v): g.numpy() for v, g in zip(result.variables, result.gradients, strict=True)}
    return (
        task,
        structures,
        result,
        lambda *vs: np.concatenate([gradients[id(v)].ravel() for v in vs]),
    )


def group(structure):
    return np.concatenate([kernel.numpy().ravel() for kernel in structure.adapter.kernels])


def cross_entropy(outputs):
    return tf.reduce_mean(keras.losses.sparse_categorical_crossentropy(Y, outputs))


def test_the_task_loss_and_its_gradient():
    task, _, result, gradient = differentiate(cross_entropy)
    p = result.outputs.numpy()
    assert result.terms["task_loss"].numpy() == pytest.approx(
        -np.log(p[range(6), Y]).mean(), rel=1e-5
    )
    np.testing.assert_allclose(gradient(task.head.bias), (p - np.eye(3)[Y]).mean(0), atol=1e-6)


@pytest.mark.parametrize("sensitivity", [None, "loss", "output"])
def test_the_lasso_with_each_kind_of_weight(sensitivity):
    probes = {"output": lambda outputs: tf.reduce_mean(tf.reduce_max(outputs, axis=1))}
    _, probed, _, slope = differentiate(probes.get(sensitivity, cross_entropy))
    s = np.array([np.abs(slope(*structure.adapter.kernels)).sum() for structure in probed])
    shares = 1 - (s - s.min()) / (s.max() - s.min()) if sensitivity else np.ones(3)

    _, bare, _, bare_gradient = differentiate(cross_entropy)
    _, structures, result, gradient = differentiate(
        cross_entropy, lasso=0.3, sensitivity=sensitivity
    )
    norms = [np.linalg.norm(group(structure)) for structure in structures]
    assert result.terms["lasso"].numpy() == pytest.approx(0.3 * shares @ norms, rel=1e-4)
    for structure, other, share, norm in zip(structures, bare, shares, norms, strict=True):
        extra = gradient(*structure.adapter.kernels) - bare_gradient(*other.adapter.kernels)
        np.testing.assert_allclose(extra, 0.3 * share * group(structure) / norm, atol=1e-5)


def test_the_papers_lasso_also_shrinks_batch_norm():
    _, structures, result, gradient = differentiate(lasso=0.3, lasso_all=True, sensitivity=None)
    groups = [structure.adapter.trainable_weights for structure in structures]
    flat = [np.concatenate([weight.numpy().ravel() for weight in own]) for own in groups]
    norms = list(map(np.linalg.norm, flat))
    assert result.terms["lasso"].numpy() == pytest.approx(0.3 * sum(norms), rel=1e-4)
    np.testing.assert_allclose(gradient(*groups[0]), 0.3 * flat[0] / norms[0], atol=1e-5)


def test_the_activation_loss_and_its_gradient():
    _, structures, result, gradient = differentiate(activation=0.7, sparsity_threshold=0.05)
    gap = np.array([np.mean(np.abs(group(s)) >= 0.05) for s in structures]) - [1, 0, 1]
    assert result.terms["activation"].numpy() == pytest.approx(0.7 * np.mean(gap**2), rel=1e-5)
    expected = -0.7 * 2 * gap / 3 * expit(0.5) * expit(-0.5) * 2
    np.testing.assert_allclose(gradient(*(s.gate.bias for s in structures)), expected, rtol=1e-4)
    assert not gradient(*structures[0].adapter.kernels).any()


def test_the_price_and_its_gradient():
    _, structures, result, gradient = differentiate(param_price=2, mac_price=3)
    weights = np.array([s.adapter.count_params() for s in structures])
    prices = (
        2 * weights / 1e7
        + 3 * np.multiply([len(group(s)) for s in structures], [144, 36, 36]) / 1e8
    )
    assert result.terms["price"].numpy() == pytest.approx(prices[0] + prices[2], rel=1e-5)
    assert result.terms["open_sites"].numpy() == 2
    expected = prices * expit(0.5) * expit(-0.5) * 2
    np.testing.assert_allclose(gradient(*(s.gate.bias for s in structures)), expected, rtol=1e-4)


def test_the_norm_has_no_nan_gradient_at_zero():
    zeros = tf.Variable(tf.zeros(4))
    with tf.GradientTape() as tape:
        norm = regularizers.group_norm(zeros)
    np.testing.assert_array_equal(tape.gradient(norm, zeros), 0)


@given(st.lists(st.floats(min_value=0, width=32), min_size=1, max_size=6))
def test_lasso_weights_lie_between_0_and_1_and_never_spare_the_weakest(sensitivities):
    weights = regularizers.lasso_weights(tf.constant(sensitivities, tf.float32)).numpy()
    assert ((weights >= -1e-6) & (weights <= 1)).all()
    assert weights[np.argmin(sensitivities)] == 1


@pytest.mark.parametrize(
    "recipe",
    [
        Recipe.paper(gate_noise=False),  # Its lasso weighs the sites against each other.
        Recipe(max_sites=1, gate_noise=False),
        Recipe(max_sites=1, adapter="wide", gate_noise=False),
    ],
    ids=["paper", "light", "wide"],
)
def test_steps_on_two_devices_equal_steps_on_one(mirrored, recipe):
    def train(strategy):
        with strategy.scope():
            task = keras_aen.wrap(convnet()).add_task("t", 3, recipe, seed=0)
            task.compile(
                keras.optimizers.SGD(0.5), "sparse_categorical_crossentropy", metrics=["acc"]
            )
        # The last batch, of five, splits unevenly.
        history = task.fit(*colours(13), batch_size=8, shuffle=False, verbose=0).history
        return history, own_weights(task)

    (logs, weights), (expected_logs, expected) = (
        train(mirrored),
        train(tf.distribute.get_strategy()),
    )
    assert {"loss", "task_loss", "lasso", "activation", "price", "open_sites"} <= logs.keys()
    for name in expected_logs:
        np.testing.assert_allclose(logs[name], expected_logs[name], rtol=1e-4, err_msg=name)
    for name in expected:
        np.testing.assert_allclose(weights[name], expected[name], atol=2e-5, err_msg=name)


@pytest.mark.parametrize(
    ("decays", "factors"), [(40, [1, 0.1, 0.1, 0.01]), ([40, 60], [1, 0.1, 0.01, 0.01])]
)
def test_the_step_schedule(decays, factors):
    recipe = Recipe.paper(decay_epochs=decays)
    found = [rate_factor(recipe, 10, 100, tf.constant(s)) for s in (399.0, 400.0, 600.0, 999.0)]
    np.testing.assert_allclose(found, factors, rtol=1e-5)
