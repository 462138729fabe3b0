import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_aen.adapters.training.optimizer import Rate, ScaledAdam, orthogonalized


@settings(max_examples=25)
@given(
    st.integers(0, 2**31),
    st.sampled_from([(3, 3, 16, 8), (1, 1, 8, 64), (3, 5, 1), (40, 4)]),
    st.sampled_from([1e-8, 1.0, 1e6]),
)
def test_an_orthogonal_update_keeps_the_directions_and_evens_their_sizes(seed, shape, scale):
    update = np.random.default_rng(seed).normal(size=shape) * np.geomspace(1, 0.05, shape[-1])
    left, _, right = np.linalg.svd(update.reshape(-1, shape[-1]), full_matrices=False)
    found = orthogonalized(tf.constant(update * scale, "float32")).numpy().reshape(-1, shape[-1])
    sizes = left.T @ found @ right.T / np.sqrt(max(found.shape))
    np.testing.assert_allclose(sizes, np.diag(np.diag(sizes)), atol=1e-3)
    np.testing.assert_allclose(np.diag(sizes), 0.95, atol=0.3)


@pytest.mark.parametrize("coupled", [False, True])
def test_weight_decay_is_keras_adamws_or_an_l2_term(coupled):
    ours, theirs = (keras.Variable(np.float32([1, -2])) for _ in range(2))
    rates = keras.optimizers.schedules.ExponentialDecay(0.1, 2, 0.1, staircase=True)
    optimizer = ScaledAdam({}, lambda step: rates(step) / 0.1, 0.1, 0.5, coupled)
    reference = keras.optimizers.Adam(rates, epsilon=1e-8, weight_decay=None if coupled else 0.5)
    for gradient in np.random.default_rng(0).normal(size=(5, 2)).astype("float32"):
        optimizer.apply([tf.constant(gradient)], [ours])
        reference.apply([tf.constant(gradient) + 0.5 * coupled * theirs], [theirs])
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_no_gradient_is_no_update():
    np.testing.assert_array_equal(orthogonalized(tf.zeros((3, 3, 4, 2))), 0)


@pytest.mark.parametrize("replicas", [1, 2])
def test_orthogonal_steps_follow_nesterovs_momentum(mirrored, replicas):
    strategy = mirrored if replicas == 2 else tf.distribute.get_strategy()
    with strategy.scope():
        kernel = keras.Variable(np.zeros((6, 3), "float32"))
        rates = {id(kernel): Rate(2.0, orthogonal=True)}
        optimizer = ScaledAdam(rates, lambda _: 0.5, learning_rate=0.1)
        optimizer.build([kernel])

    @tf.function(autograph=False)
    def step(share):
        strategy.run(lambda: optimizer.apply([tf.identity(share)], [kernel]))

    momentum, expected = 0, 0
    for gradient in np.random.default_rng(0).normal(size=(3, 6, 3)).astype("float32"):
        step(tf.constant(gradient / replicas))
        momentum = 0.9 * momentum + gradient
        expected -= 0.1 * orthogonalized(tf.constant(gradient + 0.9 * momentum))
    for copy in strategy.experimental_local_results(kernel.value):
        np.testing.assert_allclose(copy, expected, atol=1e-5)
