"""What each tensor of a graph looks like for one input size, and what it costs."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import tensorflow as tf
from keras import layers

from keras_aen.aliases import Tensor
from keras_aen.backbones.graph import operations
from keras_aen.backbones.graph.graph import Graph, Step


@dataclass(frozen=True)
class Layout:
    """One sample of a tensor: `shape` has no batch axis."""

    shape: tuple[int, ...]
    channels_first: bool = False
    in_network: bool = False  # Past the preprocessing.
    pooled: bool = False  # A summary of a whole map, as in a classifier or squeeze-and-excitation.
    grid: bool = False  # Neighbouring positions are related, as tokens need not be.
    # Rows and columns of an image's patches, which are the last tokens. Those before them are
    # class or register tokens. `is_tokens` may be false: it takes a reshaped map for a grid.
    patches: tuple[int, int] | None = None
    window: int | None = None  # The tokens in each window of a long text.

    @property
    def channels(self) -> int:
        return self.shape[0 if self.channels_first else -1] if self.shape else 1

    @property
    def is_tokens(self) -> bool:
        return len(self.shape) == 2 and not self.grid

    @property
    def positions(self) -> int:
        return math.prod(self.shape) // max(self.channels, 1)


def measure(graph: Graph, one_sample: Callable[[], Sequence[Tensor]]) -> dict[int, Layout]:
    """Describe every tensor. Tracing is enough for that, unless a layer hides its shape."""
    shapes: dict[int, Any] = {}

    def note(tensor: int, value: Tensor) -> Tensor:
        shapes[tensor] = tuple(value.shape[1:]) if value.shape.rank is not None else (None,)
        return value

    hooks = {t: lambda value, t=t: note(t, value) for t in graph.consumers}

    def run() -> None:
        graph.run(graph.feed(one_sample()), graph.outputs, hooks)

    with contextlib.suppress(Exception):  # Running it for real gives the better message.
        tf.function(run, autograph=False).get_concrete_function()
    if not shapes.keys() >= set(graph.outputs) or any(None in shape for shape in shapes.values()):
        with tf.init_scope():
            run()
    layouts = {tensor: Layout(shapes[tensor]) for tensor in graph.inputs}
    for step in graph.needed(graph.outputs):
        sources = [layouts[tensor] for tensor in step.inputs]
        for tensor in step.outputs:
            layouts[tensor] = _follow(step, sources, shapes[tensor])
    return layouts


def step_macs(step: Step, layouts: dict[int, Layout]) -> int:
    """Multiply-adds of a step for one sample. Attention scores are not counted."""
    if isinstance(step.op, layers.Embedding):
        return 0
    kernels = [kernel for kernel in operations.kernels(step.op) if kernel.name != "bias"]
    weights = sum(math.prod(kernel.shape) for kernel in kernels)
    return weights * layouts[step.outputs[0]].positions


def _follow(step: Step, sources: list[Layout], shape: tuple[int, ...]) -> Layout:
    op, source = step.op, max(sources, key=lambda layout: layout.positions)
    is_block = operations.starts_block(op)
    layout = replace(source, shape=shape, in_network=is_block or any(s.in_network for s in sources))
    if isinstance(op, operations.CONVOLUTIONS):
        layout = replace(layout, channels_first=op.data_format == "channels_first", grid=True)
    elif isinstance(op, layers.Permute | layers.Dense) or len(shape) < len(source.shape):
        layout = replace(layout, channels_first=False)
    elif operations.is_composite(op):
        layout = replace(layout, grid=len(shape) > 2)
    collapses = (
        source.in_network
        and not is_block
        and not isinstance(op, operations.LOCAL_POOLS)
        and len(source.shape) > 1
        and (
            isinstance(op, operations.GLOBAL_POOLS)
            or len(shape) == 1
            or (source.positions > 1 and math.prod(shape) == source.channels)
        )
    )
    return replace(layout, pooled=collapses or all(s.pooled for s in sources))
