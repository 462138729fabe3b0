"""Running a task over held data, outside training."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf
from keras import ops

from keras_aen.adapters.network import Network, cut_values
from keras_aen.adapters.training.scores import Losses
from keras_aen.aliases import Operation, Outputs, Tensor
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.devices.hardware import is_slow_on_one_sample
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.graph.graph import Graph
from keras_aen.data.feeds.samples import Batch
from keras_aen.layers import ExpandableStructure

Vectors = Callable[[list[np.ndarray]], list[Tensor]]  # From a batch of inputs.
HeadLosses = Callable[[Vectors], Losses]  # On held-out samples, of a head solved from the vectors.


class Judge(NamedTuple):
    """The held-out losses of a head that is solved past the adapters, and of one without them."""

    losses: HeadLosses
    without: Losses


def frozen_values(
    backbone: Backbone, graph: Graph, inputs: Iterable[Tensor], wanted: Iterable[int]
) -> list[Tensor]:
    return graph.run(graph.feed(backbone.inputs.conform(list(inputs))), list(wanted))


def traced_values(
    backbone: Backbone,
    graph: Graph,
    wanted: Sequence[int],
    structures: Mapping[int, ExpandableStructure] | None = None,
    frozen: Sequence[int] = (),
    traced: bool = True,
) -> Vectors:
    """A function from a batch to `wanted`, past any `structures`, and then to `frozen`.

    It is traced once for all batch sizes, unless it is for so few samples that this would not pay.
    """
    network, traces = Network(graph, structures or {}, None, wanted), {}

    def values(*inputs: Tensor) -> list[Tensor]:
        conformed = backbone.inputs.conform(inputs)
        cut, others = cut_values(graph, conformed, [network.cut, frozen])
        return [*keras.tree.flatten(network.features(cut)[0]), *(others[t] for t in frozen)]

    def compute(inputs: list[np.ndarray]) -> list[Tensor]:
        if not traced:
            return on_two_or_more(values, inputs)
        specs = batch_specs(backbone, inputs)
        if specs not in traces:
            # A concrete function, or else TensorFlow warns of retracing after a few tasks.
            traces[specs] = tf.function(values, specs, autograph=False).get_concrete_function()
        return on_two_or_more(traces[specs], [*map(tf.constant, inputs, (s.dtype for s in specs))])

    return compute


def batch_specs(backbone: Backbone, inputs: Sequence[np.ndarray]) -> tuple[tf.TensorSpec, ...]:
    """Texts are padded to the longest of their batch, so their length stays open."""
    if backbone.takes == "text":
        return tuple(tf.TensorSpec((None, *own.shape), own.dtype) for own in backbone.inputs.specs)
    return tuple(tf.TensorSpec((None, *x.shape[1:]), x.dtype) for x in inputs)


def on_two_or_more(function: Operation, batch: Sequence[Tensor]) -> Outputs:
    """A lone sample goes twice where a batch of one would be very slow."""
    if len(batch[0]) > 1 or not is_slow_on_one_sample():
        return function(*batch)
    found = function(*(tf.concat([x, x], 0) for x in batch))
    return keras.tree.map_structure(lambda y: y[:1], found)


def activation_ratios(
    network: Network, backbone: Backbone, batches: Iterable[Batch], cluster: Cluster
) -> dict[int, float]:
    """The share of all workers' samples for which each site is on: `Rᵃ` without noise."""
    ratios = dict.fromkeys(network.structures, 1.0)
    gates = {site: s.gate for site, s in network.structures.items() if s.gate}
    if not any(gate.units for gate in gates.values()):
        return ratios | {site: float(gate.bias.numpy() > 0) for site, gate in gates.items()}
    sums = np.zeros(len(gates) + 1)
    for batch in batches:
        known = network.graph.feed(backbone.inputs.conform(batch.inputs))
        sums += [*_counts(network.features(known)[1]), len(batch.labels)]
    *on, count = np.sum(cluster.gather(sums.tolist()), axis=0)
    return ratios | {site: float(n / count) for site, n in zip(gates, on, strict=True)}


def _counts(decisions: Mapping[int, Tensor]) -> list[float]:
    return [float(ops.sum(ops.cast(on, "float32"))) for on in decisions.values()]
