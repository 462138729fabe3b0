"""What every kind of `FeatureAdapter` is given, and what it offers."""

import abc
import math
from dataclasses import dataclass

import keras

from keras_aen.aliases import Tensor
from keras_aen.layers.stages import Anchor, Stage, Weights

START_SCALE = 0.05  # A new adapter barely disturbs the features, yet all its kernels get gradient.


@dataclass(frozen=True)
class Settings:
    channels: int
    axes: int  # Between the batch and the channels: 2 for images.
    width: int | None
    kernel_size: int
    seed: int | None
    grid: tuple[int, int] | None = None  # Of the patches, which are the last tokens.


class AdapterBody(abc.ABC):
    """Makes an adapter's weights, and computes `D(H)` for channels-last `H`."""

    stages: tuple[Stage, ...]
    anchor: Anchor | None = None

    @abc.abstractmethod
    def __init__(self, weights: Weights, settings: Settings) -> None: ...

    def __call__(self, x: Tensor, training: bool) -> Tensor:
        for stage in self.stages:
            x = stage(x, training)
        return x

    @property
    def output_weights(self) -> list[keras.Variable]:
        last = self.stages[-1]
        return [last.norm[0] if last.norm else last.kernel, last.bias]

    def scale_output(self, factor: Tensor) -> None:
        """Outside training, `D(H)` is from now on so many times what it was."""
        for weight in self.output_weights:
            weight.assign(weight * factor)

    def macs(self, positions: int) -> int:
        return positions * sum(math.prod(stage.kernel.shape) for stage in self.stages)
