"""Running several tasks on one batch, with the frozen layers that they share run once."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import keras
import numpy as np

from keras_aen.graph.backbone import Backbone
from keras_aen.graph.graph import Graph, Tensor
from keras_aen.graph.inputs import warn_if_scaled
from keras_aen.graph.network import Network, cut_values
from keras_aen.routing import Router
from keras_aen.task import Task
from keras_aen.training.samples import EMPTY, Batch


def outputs(
    graph: Graph, inputs: Sequence[Tensor], tasks: Iterable[Task], frozen: Sequence[int] = ()
) -> tuple[list[Any], list[Tensor]]:
    """Each task's output, and the backbone's own tensors `frozen`."""
    parts = [task._anatomy for task in tasks]
    networks = [Network(graph, p.structures, p.head, p.head_inputs) for p in parts]
    *cuts, extra = cut_values(graph, inputs, [*(network.cut for network in networks), frozen])
    found = [network.forward(cut)[0] for network, cut in zip(networks, cuts, strict=True)]
    return found, [extra[tensor] for tensor in frozen]


def routable(tasks: Mapping[str, Task]) -> dict[str, Task]:
    """The finished classifiers, by name, so that the order of learning does not matter."""
    return {name: tasks[name] for name in sorted(tasks) if tasks[name]._anatomy.statistics}


def route(
    backbone: Backbone,
    graph: Graph,
    router: Router,
    tasks: Iterable[Task],
    inputs: Sequence[Tensor],
) -> Any:
    found, (descriptors,) = outputs(graph, inputs, tasks, [backbone.descriptor])
    return router(descriptors, found)


def over_batches(
    compute: Callable[[list[Tensor]], Any],
    batches: Iterable[Batch],
    count: int | None,
    backbone: Backbone,
    verbose: Any,
) -> Any:
    """Eagerly: what a traced graph fuses, and so its last bits, would depend on other tasks."""
    progress = keras.utils.Progbar(count, verbose=1 if verbose == "auto" else verbose)
    parts: list[Any] = []
    for batch in batches:
        if not parts and backbone.wants_raw_pixels:
            warn_if_scaled(batch.inputs[0])
        found = compute(backbone.inputs.conform(batch.inputs))
        parts.append(keras.tree.map_structure(keras.ops.convert_to_numpy, found))
        progress.update(len(parts), finalize=False)
    if not parts:
        raise ValueError(EMPTY)
    progress.update(len(parts), finalize=True)
    return keras.tree.map_structure(lambda *arrays: np.concatenate(arrays), *parts)
