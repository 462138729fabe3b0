"""The layer that reads many depths."""

from collections.abc import Callable, Sequence

import keras
from keras import ops

from keras_aen.aliases import Tensor


class DepthHead(keras.layers.Layer):
    """A dense layer on the joined vectors of some depths, in float32 under any policy.

    Args:
        features: Of all those vectors together.
        axes: Of each unit, whose squares it adds, as `heads.solver.Head` does.
        normalizes: Whether it first centres and scales the features, which gradient descent needs.
            A solved head has that folded into its kernel.
    """

    def __init__(
        self,
        features: int,
        units: int,
        activation: Callable[[Tensor], Tensor],
        axes: int = 0,
        normalizes: bool = False,
    ) -> None:
        super().__init__(dtype="float32", name="head")
        self.units = units
        self.activation = activation
        self.kernel = self.add_weight((features, units), "zeros", name="kernel")
        self.bias = self.add_weight((units,), "zeros", name="bias")
        self.axes = self.shifts = self.centre = self.scale = None
        if axes:
            self.axes = self.add_weight((features, units * axes), "zeros", name="axes")
            self.shifts = self.add_weight((units * axes,), "zeros", name="shifts")
        if normalizes:
            self.centre = self.add_weight((features,), "zeros", trainable=False, name="centre")
            self.scale = self.add_weight((features,), "ones", trainable=False, name="scale")
        self.built = True

    def call(self, vectors: Tensor | Sequence[Tensor]) -> Tensor:
        x = ops.concatenate(vectors, axis=1) if isinstance(vectors, list | tuple) else vectors
        if self.centre is not None:
            x = (x - self.centre) * self.scale
        logits = ops.matmul(x, self.kernel) + self.bias
        if self.axes is not None:
            along = ops.matmul(x, self.axes) + self.shifts
            along = ops.reshape(along, (-1, self.units, self.axes.shape[1] // self.units))
            logits += ops.sum(along * along, axis=2)
        return self.activation(logits)
