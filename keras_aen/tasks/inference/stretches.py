"""Runs of a backbone's blocks that are traced as one function.

Calling a traced function takes as long as a small block does on one image, so few are best. But a
function holds all its blocks' outputs at once, so a large backbone is cut into several.

A task may need only the start of a stretch. That gives the same bits as the whole does, because
every tensor that one block hands to another is an output, and TensorFlow fuses none of those away.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from keras_aen.backbones.graph.graph import Graph
from keras_aen.backbones.graph.layout import Layout

_MOST_VALUES = 2**20  # A sample, which makes 128 MB for a usual batch.


class Stretch(NamedTuple):
    """Attributes:
    reads: Inputs of the graph, and ends of blocks in earlier stretches.
    ends: Of its blocks.
    pinned: The other tensors that its blocks hand to later ones.
    """

    reads: list[int]
    ends: Sequence[int]
    pinned: list[int]


def stretches(
    graph: Graph, ends: Sequence[int], layouts: Mapping[int, Layout]
) -> dict[int, Stretch]:
    """For each of the sorted `ends`, the part of its stretch that leads up to it."""
    found, earlier = {}, set(graph.inputs)
    for group in _groups(ends, layouts):
        maker: dict[int, int] = {}  # The block that first needs each tensor.
        read: dict[int, set[int]] = {}
        for end in group:
            steps = graph.needed([end], {*earlier, *maker})
            read[end] = {t for step in steps for t in step.inputs if t in earlier or t in maker}
            maker |= {tensor: end for step in steps for tensor in step.outputs}
        handed = set().union(*read.values()) - earlier - set(group)
        for count, end in enumerate(group, 1):
            reads = earlier.intersection(t for own in group[:count] for t in read[own])
            pinned = sorted(tensor for tensor in handed if maker[tensor] <= end)
            found[end] = Stretch(sorted(reads), group[:count], pinned)
        earlier.update(group)
    return found


def _groups(ends: Sequence[int], layouts: Mapping[int, Layout]) -> Iterator[list[int]]:
    group, values = [], 0
    for end in ends:
        group.append(end)
        values += layouts[end].positions * layouts[end].channels
        if values > _MOST_VALUES or end == ends[-1]:
            yield group
            group, values = [], 0
