"""The places at which a head can read the backbone, each pooled into one vector."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

from keras import ops

from keras_aen.aliases import Tensor
from keras_aen.backbones.graph.graph import Step
from keras_aen.backbones.graph.layout import Layout
from keras_aen.backbones.graph.pooling import FIRST_TOKEN, MEAN, pooled

GRIDS = (2, 4)
_FIRST_NUMBER = 10**7  # Above the number of any tensor of a backbone.
_ROOT_OFFSET = 1e-3  # Gives the square root a finite slope at zero.

_MOST_POOLED = (4096, 6144)  # Features of all means; between these, eight times the last width.
_MOST_IN_GRID = 2048
_MOST_FEATURES = 8192
_CLASS_TOKENS = 4


class Depth(NamedTuple):
    """A block's output, as its first token, its mean, or the means of `grid` × `grid` cells.

    Task files depend on what a depth computes.
    """

    tensor: int
    grid: int

    @property
    def output(self) -> int:
        """The number of its vector in the backbone's graph."""
        return _FIRST_NUMBER + 8 * self.tensor + self.grid

    def size(self, layouts: dict[int, Layout]) -> int:
        return layouts[self.tensor].channels * max(self.grid, 1) ** 2


def depth_steps(
    tensors: Iterable[int], layouts: dict[int, Layout], masks: dict[int, int]
) -> list[Step]:
    """A step for every depth of `tensors`. `masks` has the padding mask of each that has one."""
    steps = []
    for tensor in tensors:
        layout, inputs = layouts[tensor], [tensor, masks[tensor]] if tensor in masks else [tensor]
        grids = [MEAN, *[FIRST_TOKEN] * _has_first_token(layout), *GRIDS * bool(_sides(layout))]
        steps += [
            Step.of(partial(_rooted, layout, grid), inputs, Depth(tensor, grid).output)
            for grid in grids
        ]
    return steps


def candidate_depths(
    blocks: Sequence[int], maps: Sequence[int], layouts: dict[int, Layout]
) -> list[Depth]:
    """The last maps, class tokens near the end, means spread over the blocks, and a few grids."""

    def size(depths: Iterable[Depth]) -> int:
        return sum(depth.size(layouts) for depth in depths)

    inner = [tensor for tensor in blocks if tensor not in maps]
    chosen = [Depth(tensor, MEAN) for tensor in maps]
    most = min(max(_MOST_POOLED[0], 8 * size(chosen)), _MOST_POOLED[1])
    with_token = [tensor for tensor in (*inner, *maps) if _has_first_token(layouts[tensor])]
    chosen += [Depth(tensor, FIRST_TOKEN) for tensor in with_token[-_CLASS_TOKENS:]]
    for count in range(min(len(inner), 24), 0, -1):
        means = [Depth(tensor, MEAN) for tensor in spread(inner, count)]
        if size(chosen + means) <= most:
            chosen += means
            break
    with_sides = [tensor for tensor in sorted({*blocks, *maps}) if _sides(layouts[tensor])]
    quarters = {with_sides[(len(with_sides) - 1) * i // 4] for i in (1, 2, 3) if with_sides}
    for tensor in sorted(quarters):
        fitting = [
            depth
            for depth in (Depth(tensor, grid) for grid in GRIDS)
            if depth.grid <= min(_sides(layouts[tensor]))
            and size([depth]) <= min(_MOST_IN_GRID, _MOST_FEATURES + 1024 - size(chosen))
        ]
        chosen += fitting[-1:]
    return sorted(chosen)


def spread(items: Sequence[int], count: int) -> list[int]:
    """At most `count` of `items`, evenly spaced, and ending with the last."""
    if len(items) <= count:
        return list(items)
    return [items[round((i + 1) / count * len(items)) - 1] for i in range(count)]


def _rooted(layout: Layout, grid: int, x: Tensor, mask: Tensor | None = None) -> Tensor:
    """A signed square root makes activations nearer to Gaussian, as the solved head assumes."""
    x = pooled(x, layout, grid, mask)
    return x * ops.rsqrt(ops.abs(x) + _ROOT_OFFSET)


def _sides(layout: Layout) -> tuple[int, ...]:
    if layout.patches:
        return layout.patches
    if len(layout.shape) != 3 or layout.pooled:
        return ()
    return layout.shape[1:] if layout.channels_first else layout.shape[:2]


def _has_first_token(layout: Layout) -> bool:
    if layout.patches:
        return layout.positions > layout.patches[0] * layout.patches[1]
    return layout.is_tokens
