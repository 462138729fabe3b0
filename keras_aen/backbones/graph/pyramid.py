"""The maps of a backbone that a feature pyramid reads."""

import math
from collections.abc import Iterable

from keras_aen.backbones.graph.graph import Graph
from keras_aen.backbones.graph.layout import Layout

_LEVELS = 3
_FINEST_STRIDE = 6  # A little under 8, since unpadded convolutions give odd strides.


def pyramid_tensors(graph: Graph, layouts: dict[int, Layout], blocks: Iterable[int]) -> list[int]:
    """The last map of each of the coarsest resolutions, finest first. `blocks` end in maps."""
    maps = [t for t in sorted({*blocks, *graph.outputs}) if _is_map(layouts[t])]
    if not maps:
        return []
    coarsest = min(layouts[tensor].shape[0] for tensor in maps)
    narrows = _narrows(graph)
    by_octave: dict[int, int] = {}
    # The end of a whole stage wins over a later map inside the next stage's first block.
    for tensor in sorted(maps, key=lambda t: (t in narrows or t in graph.outputs, t)):
        by_octave[round(math.log2(layouts[tensor].shape[0] / coarsest))] = tensor
    levels = [by_octave[octave] for octave in sorted(by_octave)[:_LEVELS]][::-1]
    return [t for t in levels if stride(graph, layouts, t) >= _FINEST_STRIDE] or levels[-1:]


def stride(graph: Graph, layouts: dict[int, Layout], tensor: int) -> float:
    """Pixels to a cell of the map, after any resizing that the backbone does."""
    first = next(step for step in graph.steps if layouts[step.outputs[0]].in_network)
    return layouts[first.inputs[0]].shape[0] / layouts[tensor].shape[0]


def _is_map(layout: Layout) -> bool:
    return layout.grid and len(layout.shape) == 3 and not (layout.pooled or layout.channels_first)


def _narrows(graph: Graph) -> set[int]:
    """The tensors through which every path goes."""
    last_use = {tensor: step for step in graph.steps for tensor in step.inputs}
    alive, found = set(graph.inputs), set()
    for step in graph.steps:
        alive = {tensor for tensor in alive if last_use.get(tensor) is not step} | set(step.outputs)
        if len(alive) == 1:
            found |= alive
    return found
