"""An adapter for a transformer's tokens, which sees where the patches lie."""

import math

import keras
from keras import ops

from keras_aen.aliases import Tensor
from keras_aen.layers.adapter_body import START_SCALE, AdapterBody, Settings
from keras_aen.layers.shared import offset_seed
from keras_aen.layers.stages import EPSILON, Stage, Weights, convolve

_WIDTH = 8


class TokenAdapter(AdapterBody):
    """Close to Convpass (Jie and Deng, 2022). No sample affects another, even in training."""

    def __init__(self, weights: Weights, settings: Settings) -> None:
        channels, width = settings.channels, settings.width or min(_WIDTH, settings.channels)
        self._grid = settings.grid
        shapes: list[tuple[int, ...]] = [(channels, width), (width, channels)]
        if settings.grid or settings.axes == 2:
            shapes.insert(1, (settings.kernel_size,) * 2 + (width, width))
        stages = []
        for i, shape in enumerate(shapes):
            scale = START_SCALE if i == len(shapes) - 1 else 1
            limit = scale / math.sqrt(math.prod(shape[:-1]))
            uniform = keras.initializers.RandomUniform(-limit, limit, offset_seed(settings.seed, i))
            kernel = weights.kernel(f"kernel_{i}", shape, uniform)
            stages.append(Stage(kernel, weights.vector(f"bias_{i}", shape[-1], 0.0), None, False))
        self.stages = tuple(stages)

    def __call__(self, x: Tensor, training: bool) -> Tensor:
        down, *middle, up = self.stages
        h = _gelu(_normed_dense(x, down))
        if self._grid:
            h = self._mix_patches(h, middle[0], training)
        elif middle:
            h = _mix(h, middle[0], training)
        return ops.reshape(up(ops.reshape(h, (-1, h.shape[-1])), training), ops.shape(x))

    def macs(self, positions: int) -> int:
        down, *middle, up = (math.prod(stage.kernel.shape) for stage in self.stages)
        return (down + up) * positions + sum(middle) * math.prod(self._grid or (positions,))

    def _mix_patches(self, h: Tensor, stage: Stage, training: bool) -> Tensor:
        assert self._grid
        count, width = math.prod(self._grid), h.shape[-1]
        patches = _mix(ops.reshape(h[:, -count:], (-1, *self._grid, width)), stage, training)
        patches = ops.reshape(patches, (-1, count, width))
        return patches if h.shape[1] == count else ops.concatenate([h[:, :-count], patches], 1)


def _normed_dense(x: Tensor, stage: Stage) -> Tensor:
    """A dense layer after weightless layer norm, whose scaling is cheaper on the narrow side."""
    rows = ops.reshape(x, (-1, x.shape[-1]))
    rows = ops.cast(rows, keras.backend.result_type(x.dtype, "float32"))
    rows = rows - ops.mean(rows, -1, keepdims=True)
    scale = ops.rsqrt(ops.mean(ops.square(rows), -1, keepdims=True) + EPSILON)
    h = ops.matmul(rows, ops.cast(stage.kernel, rows.dtype)) * scale + stage.bias
    return ops.reshape(ops.cast(h, x.dtype), (*ops.shape(x)[:-1], h.shape[-1]))


def _mix(h: Tensor, stage: Stage, training: bool) -> Tensor:
    return _gelu(h + convolve(h, stage.kernel, training) + ops.cast(stage.bias, h.dtype))


def _gelu(x: Tensor) -> Tensor:
    # The tanh form needs no operation that LiteRT or ONNX lacks.
    return ops.gelu(x, approximate=True)
