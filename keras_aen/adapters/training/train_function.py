"""The fast path: one traced train step for the sites that are live now."""

from collections.abc import Collection, Mapping

import keras
import numpy as np
import tensorflow as tf

from keras_aen.adapters.network import Network
from keras_aen.adapters.step import train_step
from keras_aen.adapters.training.cache import FeatureCache
from keras_aen.adapters.training.measuring import frozen_values, traced_values
from keras_aen.adapters.training.trainee import Trainee
from keras_aen.aliases import Logs, Outputs
from keras_aen.backbones.devices import hardware, xla
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.graph.augmentation import with_augmenters
from keras_aen.backbones.graph.backbone import Backbone, Shapes
from keras_aen.backbones.graph.fast.convolution import with_frozen_convolutions
from keras_aen.backbones.graph.fast.winograd import with_winograd
from keras_aen.backbones.graph.graph import Graph
from keras_aen.layers import ExpandableStructure, GumbelGate

Structures = Mapping[int, ExpandableStructure]


def training_graph(
    backbone: Backbone, shapes: Shapes, keep: Collection[int], policy: keras.DTypePolicy, fast: bool
) -> Graph:
    """For samples of these `shapes`. The tensors `keep` can still be read in it."""
    if not fast and policy.name == "float32":
        return backbone.graph
    on_cpu, layouts = not hardware.has_gpu(), backbone.layouts_for(shapes)
    graph = backbone.folded(keep, policy.name, on_cpu)
    return with_frozen_convolutions(with_winograd(graph, layouts), layouts) if on_cpu else graph


class TrainFunction:
    """A train step, and the features of the same network outside training.

    Args:
        model: Supplies the optimizer, loss and metrics.
    """

    def __init__(
        self, model: keras.Model, parts: Trainee, graph: Graph, cluster: Cluster, cache_bytes: int
    ) -> None:
        self._model, self._parts, self._graph = model, parts, graph
        self._cluster, self._cache_bytes = cluster, cache_bytes
        self._is_text = parts.backbone.takes == "text"  # Each batch then has its own length.
        is_steady = cluster.replicas == 1 and not (parts.augmenters or self._is_text)
        self._cached, self._may_use_xla = bool(cache_bytes and is_steady), not self._is_text
        self._cut: tuple[int, ...] = ()
        self._gates: dict[int, GumbelGate | None] | None = None  # Of the traced step's sites.

    def retrace(self, live: Structures, trained: Structures) -> None:
        """The step runs `trained`, and the features pass `live`: the same, with any idle gates."""
        parts = self._parts
        self.structures = live
        wanted = parts.summed or list(parts.head_inputs)
        self._head_inputs = [wanted.index(tensor) for tensor in parts.head_inputs]
        # Outside training: every depth that the task's summaries cover, or else the head's inputs.
        self.vectors = traced_values(parts.backbone, self._graph, wanted, live)
        gates = {site: structure.gate for site, structure in trained.items()}
        if gates != self._gates:
            self._gates = gates
            self._trace_step(trained)

    def _trace_step(self, structures: Structures) -> None:
        """The cache stays if the first site does."""
        model, parts, graph, cluster = self._model, self._parts, self._graph, self._cluster
        live = with_augmenters(graph, parts.augmenters)
        network = Network(live, structures, parts.head, parts.head_inputs)
        if (cut := network.cut) != self._cut and self._cached:
            prefix = traced_values(parts.backbone, graph, cut)
            self._cut, self._cache = cut, FeatureCache(prefix, self._cache_bytes)
        recipe, prices, cached = parts.recipe, parts.prices(), self._cached

        def step(x: list[tf.Tensor], y: tf.Tensor, weights: tf.Tensor) -> dict[str, tf.Tensor]:
            x = x if cached else frozen_values(parts.backbone, live, x, cut)
            known, data = dict(zip(cut, x, strict=True)), (None, y, weights)
            return train_step(model, network, known, data, recipe, prices, parts.trackers)

        def distributed(*batch: Outputs) -> dict[str, tf.Tensor]:
            logs = cluster.strategy.run(step, batch)
            local = cluster.strategy.experimental_local_results
            return {name: local(value)[0] for name, value in logs.items()}

        ops = (parts.head, *(step.op for step in live.steps))
        jit = self._may_use_xla and xla.choose_xla(recipe.jit_compile, cluster.replicas, ops)
        function = step if cluster.replicas == 1 else distributed
        self._step = xla.TracedStep(function, cluster.strategy, jit, self._is_text)

    def train(self, inputs: list[np.ndarray], y: np.ndarray, weights: np.ndarray) -> Logs:
        x = self._cache(inputs) if self._cached else inputs
        logs = self._step(*self._cluster.split((x, y, weights)))
        self._may_use_xla = self._step.uses_xla
        return logs

    def features(self, inputs: list[np.ndarray]) -> Outputs:
        """The head's input, outside training."""
        vectors = self.vectors(inputs)
        found = [vectors[index] for index in self._head_inputs]
        return found[0] if len(found) == 1 else found
