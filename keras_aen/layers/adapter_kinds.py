"""The kinds of `FeatureAdapter`. To add one, subclass `AdapterBody` and list it in `KINDS`."""

import itertools
import math

import keras
from keras import ops

from keras_aen.aliases import Tensor
from keras_aen.layers.adapter_body import START_SCALE, AdapterBody, Settings
from keras_aen.layers.shared import offset_seed
from keras_aen.layers.stages import Anchor, Stage, Weights
from keras_aen.layers.token_adapter import TokenAdapter


class Light(AdapterBody):
    def __init__(self, weights: Weights, settings: Settings) -> None:
        width = settings.width or light_width(settings.channels)
        self.stages = _stages(weights, settings, [width, width], spatial=1)


class Wide(AdapterBody):
    anchor: Anchor

    def __init__(self, weights: Weights, settings: Settings) -> None:
        channels = settings.channels
        width = settings.width or wide_width(channels)
        self.anchor = Anchor.new(weights, channels)
        self.stages = _stages(weights, settings, [width, width], spatial=0)

    def __call__(self, x: Tensor, training: bool) -> Tensor:
        return self.anchor(x + super().__call__(x, training), training) - x

    def scale_output(self, factor: Tensor) -> None:
        super().scale_output(self.anchor.blend(factor))


class Paper(AdapterBody):
    def __init__(self, weights: Weights, settings: Settings) -> None:
        widths = [max(settings.channels // 3, 1), max(settings.channels // 6, 1)]
        self.stages = _stages(weights, settings, widths, spatial=1, end_norm=True, end_relu=True)


class Plain(AdapterBody):
    def __init__(self, weights: Weights, settings: Settings) -> None:
        channels = settings.channels
        shape = (1,) * settings.axes + (channels, channels)
        kernel = weights.kernel("kernel_0", shape, "zeros")
        kernel.assign(ops.reshape(ops.eye(channels), shape))
        self.stages = (Stage(kernel, weights.vector("bias_0", channels, 0.0), None, False),)

    def __call__(self, x: Tensor, training: bool) -> Tensor:
        return super().__call__(x, training) - x

    @property
    def output_weights(self) -> list[keras.Variable]:
        return []


class Residual(AdapterBody):
    def __init__(self, weights: Weights, settings: Settings) -> None:
        self.stages = _stages(weights, settings, [], spatial=None, end_norm=True)


KINDS: dict[str, type[AdapterBody]] = {
    "light": Light,
    "wide": Wide,
    "paper": Paper,
    "plain": Plain,
    "residual": Residual,
    "token": TokenAdapter,
}


def light_width(channels: int, reduction: float = 12) -> int:
    return min(max(int(channels / reduction), 8), 64, channels)


def wide_width(channels: int, share: float = 1.0) -> int:
    return min(int(share * (16 if channels <= 128 else 8)), channels)


def _stages(
    weights: Weights,
    settings: Settings,
    hidden: list[int],
    spatial: int | None,
    end_norm: bool = False,
    end_relu: bool = False,
) -> tuple[Stage, ...]:
    """From the channels through the `hidden` widths and back. Only stage `spatial` is not 1×1."""
    stages = []
    widths = [settings.channels, *hidden, settings.channels]
    for i, (inward, outward) in enumerate(itertools.pairwise(widths)):
        last = i == len(hidden)
        normed = end_norm or not last
        shape = (settings.kernel_size if i == spatial else 1,) * settings.axes + (inward, outward)
        limit = (1 if normed else 2 * START_SCALE) / math.sqrt(math.prod(shape[:-1]))
        initializer = keras.initializers.RandomUniform(-limit, limit, offset_seed(settings.seed, i))
        kernel, norm = weights.kernel(f"kernel_{i}", shape, initializer), None
        if normed:
            norm = (
                weights.vector(f"gamma_{i}", outward, START_SCALE if last else 1.0),
                weights.vector(f"mean_{i}", outward, 0.0, trainable=False),
                weights.vector(f"variance_{i}", outward, 1.0, trainable=False),
            )
        bias = weights.vector(f"bias_{i}", outward, 0.0)
        stages.append(Stage(kernel, bias, norm, relu=end_relu or not last))
    return tuple(stages)
