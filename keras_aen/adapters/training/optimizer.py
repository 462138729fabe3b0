"""The optimizer and schedules of `learn`."""

import math
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_aen.adapters.recipe import Recipe
from keras_aen.aliases import Tensor

WARMUP_STEPS = 30
BETA_1, BETA_2, EPSILON = 0.9, 0.999, 1e-8
_WEAKEST = 0.002  # Of an update's norm. Weaker directions are not brought up to full strength.


class Rate(NamedTuple):
    factor: float = 1.0  # On the learning rate.
    orthogonal: bool = False  # Whether a kernel follows `orthogonalized` momentum, and not Adam.


class ScaledAdam(keras.optimizers.Optimizer):
    """Adam with a rate for each variable, in one fused operation a variable.

    Keras's own Adam takes dozens of operations a variable, which for many small adapters costs
    more than the adapters do, both to trace and to run.

    Args:
        rates: By `id` of the Keras variable.
        schedule: A further factor, from the step. It leaves `learning_rate` to users' callbacks.
        weight_decay: It follows the schedule, as in AdamW.
        coupled: Whether that decay is instead added to the gradient, as an L2 term.
    """

    def __init__(
        self,
        rates: Mapping[int, Rate],
        schedule: Callable[[tf.Tensor], Tensor],
        learning_rate: float,
        weight_decay: float = 0.0,
        coupled: bool = False,
    ) -> None:
        super().__init__(float(learning_rate), name="scaled_adam")
        self._decay, self._coupled = weight_decay, coupled
        self._schedule = schedule
        self._rate_of = rates.get
        self._this_step = SimpleNamespace(by_device={})  # Keras would track a bare dict.

    def build(self, variables: list[keras.Variable]) -> None:
        super().build(variables)
        self._moments = [self.add_variable_from_reference(v, "moment") for v in variables]
        self._velocities = [self.add_variable_from_reference(v, "velocity") for v in variables]
        self._rates = np.array([self._rate_of(id(v), Rate()) for v in variables], "float32")
        # `update_step` is handed TensorFlow's variables, or under a strategy their copies.
        copies = tf.distribute.get_strategy().experimental_local_results
        indices = {
            id(copy): index
            for index, variable in enumerate(variables)
            for copy in (variable.value, *copies(variable.value))
        }
        self._index_of = indices.__getitem__

    def apply(self, grads: list[tf.Tensor], trainable_variables: object = None) -> None:
        try:
            super().apply(grads, trainable_variables)
        finally:
            self._this_step.by_device.clear()

    def update_step(
        self, gradient: tf.Tensor, variable: tf.Variable, learning_rate: Tensor
    ) -> None:
        index = self._index_of(id(variable))
        factor, orthogonal = self._rates[index]
        rate, power_1, power_2 = self._step_values(learning_rate, variable.device)
        if self._decay and self._coupled:
            gradient += self._decay * variable
        elif self._decay:
            variable.assign_sub(rate * self._decay * variable)
        rate = rate * factor
        if orthogonal:
            momentum = BETA_1 * self._moments[index].value + gradient
            self._moments[index].value.assign(momentum)
            variable.assign_sub(rate * orthogonalized(gradient + BETA_1 * momentum))
            return
        tf.raw_ops.ResourceApplyAdam(
            var=variable.handle,
            m=self._moments[index].value.handle,
            v=self._velocities[index].value.handle,
            beta1_power=power_1,
            beta2_power=power_2,
            lr=rate,
            beta1=BETA_1,
            beta2=BETA_2,
            epsilon=EPSILON,
            grad=gradient,
        )

    def _step_values(self, learning_rate: Tensor, device: str) -> tuple[Tensor, ...]:
        """What all variables share. Working it out for each would double the time to trace."""
        known = self._this_step.by_device
        if device not in known:
            step = tf.cast(self.iterations, tf.float32) + 1
            known[device] = (
                learning_rate * self._schedule(step - 1),
                BETA_1**step,
                BETA_2**step,
            )
        return known[device]


def orthogonalized(update: tf.Tensor) -> tf.Tensor:
    """A kernel's update with all its directions about equally strong, as in Muon (Jordan, 2024)."""
    matrix = tf.reshape(update, (-1, update.shape[-1]))
    is_wide = matrix.shape[0] < matrix.shape[1]
    matrix = tf.math.divide_no_nan(matrix, tf.norm(matrix))
    gram = tf.matmul(matrix, matrix, transpose_a=not is_wide, transpose_b=is_wide)
    # An adapter's narrow side is so short that this is cheaper than Newton-Schulz iterations.
    squares, directions = tf.linalg.eigh(tf.where(tf.math.is_finite(gram), gram, 0.0))
    gains = tf.math.rsqrt(tf.abs(squares) + _WEAKEST**2) * math.sqrt(max(matrix.shape))
    root = tf.matmul(directions * gains, directions, transpose_b=True)
    return tf.reshape(root @ matrix if is_wide else matrix @ root, update.shape)


def rate_factor(recipe: Recipe, steps_per_epoch: int, epochs: int, step: tf.Tensor) -> tf.Tensor:
    """What the schedule makes of the learning rate at `step`."""
    if recipe.schedule == "step" and isinstance(recipe.decay_epochs, tuple):
        passed = step >= tf.constant(recipe.decay_epochs, tf.float32) * steps_per_epoch
        return 0.1 ** tf.reduce_sum(tf.cast(passed, tf.float32))
    if recipe.schedule == "step":
        return 0.1 ** (step // (steps_per_epoch * recipe.decay_epochs))
    total = steps_per_epoch * epochs
    warmup = (step + 1) / min(WARMUP_STEPS, max(total // 10, 1))
    return tf.minimum(warmup, 0.5 + 0.5 * tf.cos(step * (math.pi / total)))
