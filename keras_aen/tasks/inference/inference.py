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
from keras_aen.data.feeds.samples import EMPTY
from keras_aen.tasks.inference.runner import BatchRun, Runner
from keras_aen.tasks.task import Task, fingerprint_of, parts_of

_TEXTS_A_BATCH = 256  # If they are short: `Samples.quickest_parts` limits the tokens too.


class Request(NamedTuple):
    """The arguments of `keras.Model.predict`."""

    x: Data
    batch_size: int | None
    verbose: Verbosity
    steps: int | None


class Given(NamedTuple):
    """One batch, as the `inputs` of `backbone`, and as the `texts` that they were made from."""

    backbone: Backbone
    inputs: list[Tensor]
    texts: np.ndarray | None = None


def start(
    runner: Runner, tasks: Sequence[Task], given: Given, frozen: Iterable[int] = ()
) -> list[BatchRun]:
    """The run of each task. All share one, unless they make different tokens of the texts."""
    runs = {given.backbone: runner.start(given.inputs, tasks, frozen)}
    for backbone in {parts_of(task).backbone for task in tasks} - {given.backbone}:
        inputs = given.inputs
        if given.texts is not None:
            inputs = backbone.inputs.conform(backbone.inputs.from_texts(given.texts.tolist()))
        is_same = all(map(np.array_equal, inputs, given.inputs))
        runs[backbone] = runs[given.backbone] if is_same else runner.start(inputs, tasks, frozen)
    return [runs[parts_of(task).backbone] for task in tasks]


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


def call(tasks: Mapping[str, Task], x: Data) -> dict[str, Outputs]:
    found: dict[str, Outputs] = {}
    for alike in _grouped(tasks, lambda task: parts_of(task).backbone):
        backbone = _backbone_of(alike)
        inputs = backbone.inputs.conform(backbone.inputs.flatten(x))
        with backbone.pinned.scope(fingerprint_of(alike.values())):
            found |= zip(alike, outputs(backbone.graph, inputs, alike.values())[0], strict=True)
    return {name: found[name] for name in tasks}


def predict(
    runner: Runner, tasks: Mapping[str, Task], request: Request, draw: bool | float
) -> dict[str, Outputs]:
    plain = {name: task for name, task in tasks.items() if not parts_of(task).kind.runs_alone}
    if draw is not False and len(plain) == len(tasks):
        raise ValueError(f"Only detection tasks have boxes to draw. Received: tasks {list(tasks)}")
    # Each task reads files at its own size, and texts in its own way, whatever the others do.
    groups = _grouped(plain, partial(_way_of_reading, request.x))
    if isinstance(request.x, Iterator) and len(tasks) - len(plain) + len(groups) > 1:
        raise ValueError("A generator can be read only once. Name a `task`, or pass a list.")

    def compute(some: Mapping[str, Task], given: Given) -> dict[str, Outputs]:
        batch = runner.start(given.inputs, some.values())
        return {name: batch.output(task) for name, task in some.items()}

    found: dict[str, Outputs] = {}
    for alike in groups:
        found |= over_batches(partial(compute, alike), alike, request)
    return {
        name: found[name] if name in plain else task.predict(*request, draw=draw)
        for name, task in tasks.items()
    }


def embed(runner: Runner, request: Request) -> np.ndarray:
    """The frozen backbone's pooled output, as unit vectors."""
    features = runner.backbone.features

    def compute(given: Given) -> np.ndarray:
        return unit_rows(np.asarray(runner.start(given.inputs, [], [features]).frozen(features)))

    return over_batches(compute, {}, request, runner.backbone)


def unit_rows(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)


def over_batches(
    compute: Callable[[Given], Any],
    tasks: Mapping[str, Task],
    request: Request,
    backbone: Backbone | None = None,
) -> Any:
    """The results of `compute`, joined in the inputs' order. With no task, name the `backbone`."""
    x, size, verbose, steps = request
    check_count("batch_size", size)
    backbone = backbone or _backbone_of(tasks)
    rows: Any = slice(None)
    if backbone.takes == "text":
        batches, count, rows = _sorted_texts(backbone, request)
    else:
        shape = parts_of(tasks[min(tasks)]).config.shapes[0] if tasks else None
        learned = {name: parts_of(task).config.input_range for name, task in tasks.items()}
        arrays, count = sources.input_batches(x, backbone, size or 32, shape, steps, learned)
        batches = (Given(backbone, backbone.inputs.conform(batch.inputs)) for batch in arrays)
    progress = keras.utils.Progbar(count, verbose=1 if verbose == "auto" else verbose)
    parts: list[Any] = []
    for given in batches:
        parts.append(keras.tree.map_structure(np.asarray, compute(given)))
        progress.update(len(parts), finalize=False)
    if not parts:
        raise ValueError(EMPTY)
    progress.update(len(parts), finalize=True)
    return keras.tree.map_structure(lambda *arrays: np.concatenate(arrays)[rows], *parts)


def by_photo_size(tasks: Mapping[str, Task], x: Data) -> list[dict[str, Task]]:
    """The tasks that read the files of `x` at each size."""
    if _backbone_of(tasks).takes != "images":
        return [dict(tasks)]
    return _grouped(tasks, partial(_way_of_reading, x))


def _grouped(tasks: Mapping[str, Task], key: Callable[[Task], object]) -> list[dict[str, Task]]:
    groups: dict[object, dict[str, Task]] = {}
    for name, task in tasks.items():
        groups.setdefault(key(task), {})[name] = task
    return list(groups.values())


def _backbone_of(tasks: Mapping[str, Task]) -> Backbone:
    """The view of it that reads texts whole, if any of these tasks does."""
    parts = map(parts_of, tasks.values())
    return max(parts, key=lambda own: own.config.whole_texts).backbone


def _way_of_reading(x: Data, task: Task) -> object:
    """What decides how `x` becomes the task's inputs. Arrays and streams keep their size."""
    backbone = parts_of(task).backbone
    if backbone.takes != "images" or isinstance(x, np.ndarray) or streams.is_stream(x):
        return backbone
    return PhotoFitter(backbone, parts_of(task).shapes[0], list).size


def _sorted_texts(
    backbone: Backbone, request: Request
) -> tuple[Iterator[Given], int | None, np.ndarray]:
    """Batches of like length, their number, and the row of each text in their results."""
    x, size, _, steps = request
    data = sources.unlabelled(x, backbone, steps=steps)
    if steps and not streams.is_stream(x):
        data = data.subset(np.arange(len(data))[: steps * (size or 32)])

    def given(indices: np.ndarray) -> Given:
        texts = None if data.texts is None else data.texts[indices]
        return Given(backbone, backbone.inputs.conform(data.read(indices)), texts)

    parts = data.quickest_parts(size or _TEXTS_A_BATCH)
    return map(given, parts), len(parts), np.argsort(np.concatenate(parts))
