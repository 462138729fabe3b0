"""The loss terms that decide which adapters stay. All are float32, whatever the policy."""

from collections.abc import Sequence

import tensorflow as tf


def flatten(tensors: Sequence[tf.Tensor]) -> tf.Tensor:
    return tf.concat([tf.reshape(tensor, [-1]) for tensor in tensors], axis=0)


def group_norm(group: tf.Tensor) -> tf.Tensor:
    """`‖Ω‖₂`, with a gradient of zero rather than NaN at zero, where the lasso drives it."""
    return tf.sqrt(tf.maximum(tf.reduce_sum(tf.square(group)), 1e-24))


def density(group: tf.Tensor, threshold: float) -> tf.Tensor:
    """`Rˢ`: the share of weights that are not small. It has no gradient."""
    return tf.reduce_mean(tf.cast(tf.abs(group) >= threshold, tf.float32))


def lasso_weights(sensitivities: tf.Tensor) -> tf.Tensor:
    """`λ′ = 1 − minmax(s)`. Equal sensitivities, a single one or an overflow spare no site."""
    lowest = tf.reduce_min(sensitivities)
    scaled = tf.math.divide_no_nan(sensitivities - lowest, tf.reduce_max(sensitivities) - lowest)
    return tf.stop_gradient(tf.where(tf.math.is_finite(scaled), 1 - scaled, 1.0))


def activation_loss(densities: tf.Tensor, activation_ratios: tf.Tensor) -> tf.Tensor:
    """`mean (Rˢ − Rᵃ)²` over the sites."""
    return tf.reduce_mean(tf.square(densities - activation_ratios))
