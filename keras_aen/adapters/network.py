"""A backbone's graph with one task's structures inserted, and its head on top."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import keras
from keras import ops

from keras_aen.aliases import Outputs, Tensor
from keras_aen.backbones.graph.graph import Graph
from keras_aen.layers import ExpandableStructure


@dataclass(frozen=True, eq=False)
class Network:
    """`structures` are keyed by the tensor that they follow. The head reads `head_inputs`."""

    graph: Graph
    structures: Mapping[int, ExpandableStructure]
    head: keras.Layer
    head_inputs: Sequence[int]

    @property
    def gated(self) -> list[int]:
        return [site for site, structure in self.structures.items() if structure.gate is not None]

    @property
    def trainable_variables(self) -> list[keras.Variable]:
        layers = (*self.structures.values(), self.head)
        return [variable for layer in layers for variable in layer.trainable_variables]

    @property
    def cut(self) -> tuple[int, ...]:
        """The frozen tensors from which the rest can be computed."""
        return self.graph.cut(self.structures, self.head_inputs)

    def features(
        self, known: Mapping[int, Tensor], training: bool = False
    ) -> tuple[Outputs, dict[int, Tensor]]:
        """The head's input, and the decisions of each gate."""
        decisions = {}

        def expand(site: int, x: Tensor) -> Tensor:
            structure = self.structures[site]
            if structure.gate is None:
                return ops.cast(structure(x, training=training), x.dtype)
            y, decisions[site] = structure(x, training=training, return_gate=True)
            return ops.cast(y, x.dtype)

        hooks: dict[int, Callable[[Tensor], Tensor]]
        hooks = {site: partial(expand, site) for site in self.structures}
        kinds = {structure.adapter.kind for structure in self.structures.values()}
        if self.graph.implicit_mask is not None and kinds - {"token"}:
            # Keras's own mask ends at these adapters, and stored tasks were trained so.
            hooks[self.graph.implicit_mask] = lambda mask: None
        features = self.graph.run(known, self.head_inputs, hooks)
        in_order = {site: decisions[site] for site in self.gated}
        return (features[0] if len(features) == 1 else features), in_order

    def forward(
        self, known: Mapping[int, Tensor], training: bool = False
    ) -> tuple[Outputs, dict[int, Tensor]]:
        features, decisions = self.features(known, training)
        return self.head(features, training=training), decisions


def cut_values(
    graph: Graph, inputs: Sequence[Tensor], cuts: Sequence[Sequence[int]]
) -> list[dict[int, Tensor]]:
    """The values of several cuts, with each frozen layer run once."""
    wanted = sorted({tensor for cut in cuts for tensor in cut})
    values = dict(zip(wanted, graph.run(graph.feed(inputs), wanted), strict=True))
    return [{tensor: values[tensor] for tensor in cut} for cut in cuts]
