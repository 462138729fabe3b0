"""From a map or a sequence to one vector a sample. Task files depend on what these compute."""

from collections.abc import Sequence
from dataclasses import replace

from keras import ops

from keras_aen.aliases import Tensor
from keras_aen.backbones.graph.graph import Step
from keras_aen.backbones.graph.layout import Layout

FIRST_TOKEN, MEAN = 0, 1  # Any higher `grid` is the side of a square of cells.
_MOST_DIMENSIONS = 2560  # Of a descriptor, about. More channels are averaged in groups.


def pooled(x: Tensor, layout: Layout, grid: int, mask: Tensor | None = None) -> Tensor:
    """The first token, the mean, or the means of `grid` × `grid` cells, in float32.

    Args:
        mask: `(batch, tokens)`, and 0 for padding, which is left out.
    """
    x = ops.cast(x, "float32")
    x = ops.moveaxis(x, 1, -1) if layout.channels_first else x
    if mask is not None:
        if grid == FIRST_TOKEN:
            mask = _first_tokens(mask, layout.window)
        weights = mask / ops.maximum(ops.sum(mask, axis=1, keepdims=True), 1.0)
        return ops.sum(x * weights[..., None], axis=1)
    if grid == FIRST_TOKEN:
        return x[:, 0]
    channels = layout.channels
    if patches := layout.patches:
        x = ops.reshape(x[:, -patches[0] * patches[1] :], (-1, *patches, channels))
    if grid == MEAN:
        axes = tuple(range(1, len(x.shape) - 1))
        return ops.mean(x, axes) if axes else ops.reshape(x, (-1, channels))
    _, height, width, _ = ops.shape(x)
    x = ops.matmul(_cells(grid, height), ops.reshape(x, (-1, height, width * channels)))
    x = ops.matmul(_cells(grid, width), ops.reshape(x, (-1, width, channels)))
    return ops.reshape(x, (-1, grid**2 * channels))


class Pool:
    """Joins the means of `tensors` into one vector, each after its first token if it has tokens.

    Args:
        masks: The padding mask of each tensor that has one.
    """

    def __init__(
        self, tensors: Sequence[int], layouts: dict[int, Layout], masks: dict[int, int]
    ) -> None:
        self._tensors, self._masks = list(tensors), masks
        # These means take in the class token too.
        self._layouts = [replace(layouts[tensor], patches=None) for tensor in tensors]
        self._inputs = [*tensors, *{masks[tensor] for tensor in tensors if tensor in masks}]
        self._sizes = [layout.channels * (1 + layout.is_tokens) for layout in self._layouts]

    @property
    def size(self) -> int:
        return sum(self._sizes)

    def step(self, output: int) -> Step:
        return Step.of(self, self._inputs, output)

    def __call__(self, *values: Tensor) -> Tensor:
        return _joined(self._vectors(values))

    def _vectors(self, values: Sequence[Tensor]) -> list[Tensor]:
        value_of, vectors = dict(zip(self._inputs, values, strict=True)), []
        for tensor, layout in zip(self._tensors, self._layouts, strict=True):
            mask = value_of[self._masks[tensor]] if tensor in self._masks else None
            grids = (FIRST_TOKEN, MEAN) if layout.is_tokens else (MEAN,)
            vectors.append(_joined([pooled(value_of[tensor], layout, g, mask) for g in grids]))
        return vectors


class Descriptor(Pool):
    """The same in a form that suits a Gaussian model: each vector's direction, and its size."""

    @property
    def size(self) -> int:
        return sum(size // self._group(size) + 1 for size in self._sizes)

    def __call__(self, *values: Tensor) -> Tensor:
        parts = []
        for x, size in zip(self._vectors(values), self._sizes, strict=True):
            x = ops.sign(x) * ops.sqrt(ops.abs(x))
            if (group := self._group(size)) > 1:
                x = ops.reshape(x[:, : size // group * group], (-1, size // group, group))
                x = ops.mean(x, axis=-1)
            length = ops.sqrt(ops.mean(x * x, axis=1, keepdims=True) + 1e-12)
            parts += [x / length, ops.log(length)]
        return _joined(parts)

    def _group(self, size: int) -> int:
        group = -(-sum(self._sizes) // _MOST_DIMENSIONS)
        return group if group <= size else 1


def _first_tokens(mask: Tensor, window: int | None) -> Tensor:
    """At the first token of each window, the number of its tokens. Padding may come first."""
    length = ops.shape(mask)[1]
    rows = ops.reshape(mask, (-1, ops.minimum(length, window))) if window else mask
    is_first = rows * ops.cast(ops.cumsum(rows, axis=1) < 1.5, "float32")
    return ops.reshape(is_first * ops.sum(rows, axis=1, keepdims=True), (-1, length))


def _joined(vectors: list[Tensor]) -> Tensor:
    return ops.concatenate(vectors, axis=-1) if len(vectors) > 1 else vectors[0]


def _cells(grid: int, length: Tensor) -> Tensor:
    """The share of each cell that each position covers."""
    step = grid / ops.cast(length, "float32")
    starts = ops.cast(ops.arange(length), "float32")[None] * step
    cells = ops.arange(grid, dtype="float32")[:, None]
    return ops.relu(ops.minimum(starts + step, cells + 1) - ops.maximum(starts, cells))[None]
