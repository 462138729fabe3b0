"""Running several tasks on one batch, with the frozen layers that they share run once."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_aen.adapters.network import Network, cut_values
from keras_aen.aliases import Data, Outputs, Tensor, Verbosity
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.graph.graph import Graph
from keras_aen.checks import check_count
from keras_aen.data.feeds import sources, streams
from keras_aen.data.feeds.photos import PhotoFitter
from keras_aen.data.feeds.samples import EMPTY, Batch
from keras_aen.tasks.inference.runner import Runner
from keras_aen.tasks.task import Task, parts_of

_TEXTS_A_BATCH = 256  # If they are short: `Samples.quickest_parts` limits the tokens too.


class Request(NamedTuple):
    """The arguments of `keras.Model.predict`."""

    x: Data
    batch_size: int | None
    verbose: Verbosity
    steps: int | None


def outputs(
    graph: Graph, inputs: Sequence[Tensor], tasks: Iterable[Task], frozen: Sequence[int] = ()
) -> tuple[list[Any], list[Tensor]]:
    """Each task's output, and the backbone's own tensors `frozen`, for a caller's own trace."""
    tasks = list(tasks)
    parts = [parts_of(task) for task in tasks if not parts_of(task).kind.runs_alone]
    networks = [Network(graph, p.structures, p.head, p.head_inputs) for p in parts]
    *cuts, extra = cut_values(graph, inputs, [*(network.cut for network in networks), frozen])
    shared = (network.forward(cut)[0] for network, cut in zip(networks, cuts, strict=True))
    # A detection task sees the images at a size of its own, so it shares no work.
    found = [
        task.detect_with(graph, inputs[0]) if parts_of(task).kind.runs_alone else next(shared)
        for task in tasks
    ]
    return found, [extra[tensor] for tensor in frozen]


def by_name(graph: Graph, tasks: Mapping[str, Task], inputs: Sequence[Tensor]) -> dict[str, Any]:
    return dict(zip(tasks, outputs(graph, inputs, tasks.values())[0], strict=True))


def predict(
    runner: Runner, tasks: Mapping[str, Task], request: Request, draw: bool | float
) -> dict[str, Outputs]:
    plain = {name: task for name, task in tasks.items() if not parts_of(task).kind.runs_alone}
    if draw is not False and len(plain) == len(tasks):
        raise ValueError(f"Only detection tasks have boxes to draw. Received: tasks {list(tasks)}")
    if isinstance(request.x, Iterator) and len(tasks) - len(plain) + bool(plain) > 1:
        raise ValueError("A generator can be read only once. Name a `task`, or pass a list.")

    def compute(some: Mapping[str, Task], inputs: list[Tensor]) -> dict[str, Outputs]:
        batch = runner.start(inputs, some.values())
        return {name: batch.output(task) for name, task in some.items()}

    # Files are read at the size of a task's own samples, so no task's answers depend on another.
    by_size: dict[object, dict[str, Task]] = {}
    for name, task in plain.items():
        by_size.setdefault(_reading_shape(runner.backbone, task, request.x), {})[name] = task
    found: dict[str, Outputs] = {}
    for alike in by_size.values():
        found |= over_batches(partial(compute, alike), runner.backbone, alike, request)
    return {
        name: found[name] if name in plain else task.predict(*request, draw=draw)
        for name, task in tasks.items()
    }


def _reading_shape(backbone: Backbone, task: Task, x: Data) -> object:
    """What decides how `x` becomes the task's inputs. Arrays and streams are taken as they are."""
    if backbone.takes != "images" or isinstance(x, np.ndarray) or streams.is_stream(x):
        return None
    return PhotoFitter(backbone, parts_of(task).shapes[0], list).size


def over_batches(
    compute: Callable[[list[Tensor]], Any],
    backbone: Backbone,
    tasks: Mapping[str, Task],
    request: Request,
) -> Any:
    x, size, verbose, steps = request
    check_count("batch_size", size)
    rows: Any = slice(None)
    if backbone.takes == "text":
        batches, count, rows = _sorted_texts(backbone, request)
    else:
        shape = parts_of(tasks[min(tasks)]).config.shapes[0]
        learned = {name: parts_of(task).config.input_range for name, task in tasks.items()}
        batches, count = sources.input_batches(x, backbone, size or 32, shape, steps, learned)
    progress = keras.utils.Progbar(count, verbose=1 if verbose == "auto" else verbose)
    parts: list[Any] = []
    for batch in batches:
        found = compute(backbone.inputs.conform(batch.inputs))
        parts.append(keras.tree.map_structure(np.asarray, found))
        progress.update(len(parts), finalize=False)
    if not parts:
        raise ValueError(EMPTY)
    progress.update(len(parts), finalize=True)
    return keras.tree.map_structure(lambda *arrays: np.concatenate(arrays)[rows], *parts)


def _sorted_texts(
    backbone: Backbone, request: Request
) -> tuple[Iterator[Batch], int | None, np.ndarray]:
    """Batches of like length, their number, and the row of each text in their results."""
    x, size, _, steps = request
    data = sources.unlabelled(x, backbone, steps=steps)
    if steps and not streams.is_stream(x):
        data = data.subset(np.arange(len(data))[: steps * (size or 32)])
    parts = data.quickest_parts(size or _TEXTS_A_BATCH)
    return map(data.take, parts), len(parts), np.argsort(np.concatenate(parts))
