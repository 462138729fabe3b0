"""Which tokens of an image model are its patches, and how they lie."""

from dataclasses import dataclass, replace

from keras import layers

from keras_aen.backbones.graph import operations
from keras_aen.backbones.graph.graph import Graph, Step
from keras_aen.backbones.graph.layout import Layout

Grid = tuple[int, int]

_MOST_LEADING = 8  # Class, distillation and register tokens.
_SETS_SIZE = (layers.Resizing, layers.CenterCrop, layers.RandomCrop)


@dataclass(frozen=True)
class _Origin:
    """The last map on the way to a tensor, and the patches that it has been cut into since."""

    size: Grid
    channels: int
    grid: Grid | None = None


def with_patches(graph: Graph, layouts: dict[int, Layout], fixed_size: bool) -> dict[int, Layout]:
    """Fill in `Layout.patches`. A grid that would vary with the input's size counts as none."""
    if not (fixed_size or any(isinstance(step.op, _SETS_SIZE) for step in graph.steps)):
        return layouts
    layouts = dict(layouts)
    origins = {t: _origin(layouts[t]) for t in graph.inputs if len(layouts[t].shape) == 3}
    for step in graph.steps:
        # Tokens that are joined on behind the patches displace the grid.
        joins = type(step.op).__name__ == "Concatenate"
        before = origins.get(step.inputs[-1 if joins else 0])
        if before is None or (joins and before.grid and not layouts[step.inputs[-1]].patches):
            continue
        is_local = isinstance(step.op, operations.CONVOLUTIONS + operations.LOCAL_POOLS)
        for tensor in step.outputs:
            layout, origin = layouts[tensor], before
            if len(layout.shape) == 3 and (origin.grid is None or is_local):
                origin = _origin(layout)
            elif len(layout.shape) == 2 and not layout.channels_first:
                origin = replace(origin, grid=origin.grid or _cut(step, origin, layout))
                if origin.grid and _fits(origin.grid, layout):
                    layouts[tensor] = replace(layout, patches=origin.grid)
            origins[tensor] = origin
    return layouts


def _origin(layout: Layout) -> _Origin:
    first, middle, last = layout.shape
    colours_first = not layout.in_network and first in (1, 3, 4) and last not in (1, 3, 4)
    if layout.channels_first or (colours_first and last == middle):
        return _Origin((middle, last), first)
    return _Origin((first, middle), last)


def _cut(step: Step, origin: _Origin, layout: Layout) -> Grid | None:
    """The grid of square patches that gives these tokens."""
    (height, width), (tokens, channels) = origin.size, layout.shape
    grids = {side: (height // side, width // side) for side in range(1, min(origin.size) + 1)}
    if not operations.starts_block(step.op):  # It only rearranges, so a token holds a whole patch.
        whole = (grid for side, grid in grids.items() if side * side * origin.channels == channels)
        return next((grid for grid in whole if grid[0] * grid[1] <= tokens), None)
    if not operations.is_composite(step.op):
        return None
    sides = [kernel.shape[0] for kernel in operations.kernels(step.op) if len(kernel.shape) == 4]
    # The kernel of an opaque embedding tells its patch. Else take the grid that leaves least over.
    candidates = [grids[side] for side in sides[:1] if side in grids] + list(grids.values())
    return next((grid for grid in candidates if _fits(grid, layout)), None)


def _fits(grid: Grid, layout: Layout) -> bool:
    return 0 <= layout.shape[0] - grid[0] * grid[1] <= _MOST_LEADING
