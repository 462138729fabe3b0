"""The layer that reads many depths, and the settings from which its weights are solved."""

from collections.abc import Sequence
from dataclasses import dataclass

import keras
import numpy as np
from keras import ops

from keras_aen.aliases import Config, Tensor
from keras_aen.backbones.graph.depths import Depth
from keras_aen.heads.fits import SHRINKAGES, ClassWeights


class DepthHead(keras.layers.Layer):
    """A dense layer on the joined vectors of some depths, in float32 under any policy.

    Args:
        sizes: Of those vectors.
        normalizes: Whether it first centres and scales them, which gradient descent needs. A solved
            head has that folded into its kernel.
    """

    def __init__(
        self, sizes: Sequence[int], units: int, multi_label: bool, normalizes: bool
    ) -> None:
        super().__init__(dtype="float32", name="head")
        self.units, self._sizes = units, tuple(sizes)
        self.activation = keras.activations.sigmoid if multi_label else keras.activations.softmax
        self.kernel = self.add_weight((sum(sizes), units), "zeros", name="kernel")
        self.bias = self.add_weight((units,), "zeros", name="bias")
        self.centre = self.scale = None
        if normalizes:
            self.centre = self.add_weight((sum(sizes),), "zeros", trainable=False, name="centre")
            self.scale = self.add_weight((sum(sizes),), "ones", trainable=False, name="scale")
        self.built = True

    def call(self, vectors: Tensor | Sequence[Tensor]) -> Tensor:
        x = ops.concatenate(vectors, axis=1) if isinstance(vectors, list | tuple) else vectors
        if self.centre is not None:
            x = (x - self.centre) * self.scale
        return self.activation(ops.matmul(x, self.kernel) + self.bias)


@dataclass(frozen=True)
class Solver:
    """All that a solved head depends on, beside the statistics. It is stored with the task.

    Attributes:
        depths: Those that the sums cover. The head reads some or all of them.
        weight_unit: The sample weight that the sums count as 1.
        class_weights: `"balanced"`, or one for each column.
        max_params: The task's budget.
        shrinkage: The one that the head was last solved with.
    """

    depths: tuple[Depth, ...]
    weight_unit: float = 1.0
    class_weights: ClassWeights = None
    max_params: int | None = None
    shrinkage: float = SHRINKAGES[0]

    @classmethod
    def from_dict(cls, stored: Config) -> "Solver":
        fields: Config = stored | {"depths": tuple(Depth(*depth) for depth in stored["depths"])}
        if isinstance(weights := fields["class_weights"], list):
            fields["class_weights"] = tuple(weights)
        if "chosen" in fields:  # Format version 2.
            fields["shrinkage"] = fields.pop("chosen")[1]
            del fields["general"], fields["samples"]
            # It stored "balanced" as numbers, whose reciprocals have a mean of 1.
            if weights and min(weights) > 0 and abs(np.mean(np.reciprocal(weights)) - 1) < 1e-5:
                fields["class_weights"] = "balanced"
        return cls(**fields)
