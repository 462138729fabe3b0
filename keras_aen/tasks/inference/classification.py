"""`classify`: the frozen features pick a few likely tasks for each input, and only those run."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from keras import ops

from keras_aen.aliases import Tensor
from keras_aen.backbones.graph.graph import Graph
from keras_aen.heads import routing
from keras_aen.heads.novelty import LEAST_KNOWN
from keras_aen.heads.routing import Classification, Router
from keras_aen.tasks.inference import inference
from keras_aen.tasks.inference.runner import Runner
from keras_aen.tasks.task import Task, parts_of


def routable(tasks: Mapping[str, Task]) -> dict[str, Task]:
    """The newest version of each finished classifier, by name, whatever order they came in."""
    finished = [(name, parts_of(task)) for name, task in tasks.items() if task.routing_bytes]
    oldest_first = sorted(finished, key=lambda pair: pair[1].config.revision)
    newest = {parts.family: name for name, parts in oldest_first}
    return {name: tasks[name] for name in sorted(newest.values())}


def router_of(tasks: Mapping[str, Task]) -> Router:
    return Router([parts_of(task).profile for task in tasks.values()])


def classify(
    runner: Runner, router: Router, tasks: Mapping[str, Task], request: inference.Request, top: int
) -> Classification:
    if len(tasks) > routing.MOST_CANDIDATES and request.batch_size is request.steps is None:
        # In a usual batch each task would get a sample or two, which take as long as ten.
        shapes = parts_of(next(iter(tasks.values()))).config.shapes
        request = request._replace(batch_size=max(runner.backbone.batch_size(shapes, 256), 32))
    classes = [task.classes for task in tasks.values()]
    top = min(top, max(map(len, classes)))
    route = partial(_route_batch, runner, router, list(tasks.values()), top)
    found = inference.over_batches(route, runner.backbone, tasks, request)
    chosen, columns, confidences, familiarity = found
    mixed = len({type(names[0]) for names in classes}) > 1
    # A task with fewer classes than `top` has `None` in the places that are left.
    rows = [
        [classes[index][column] if column >= 0 else None for column in row]
        for index, row in zip(chosen.tolist(), columns.tolist(), strict=True)
    ]
    return Classification(
        task=np.array(list(tasks))[chosen],
        label=np.array([row[0] for row in rows], object if mixed else None),
        confidence=confidences[:, 0].copy(),
        known=familiarity >= LEAST_KNOWN,
        familiarity=familiarity,
        labels=np.array(rows, object if mixed else None),
        confidences=confidences,
    )


def route_in_graph(
    graph: Graph, router: Router, tasks: Sequence[Task], inputs: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """Each sample's task, column, confidence and familiarity, for exports. There all tasks run."""
    outputs, descriptors = inference.outputs(graph, inputs, tasks, router.reads)
    verdicts = ops.stack([routing.verdict(output) for output in outputs], axis=1)
    chosen, column, share = routing.decide(*router.priors(descriptors), verdicts, router.doubt)
    familiarities = [router.familiarity(index, descriptors) for index in range(len(tasks))]
    probability, familiarity = (
        ops.take_along_axis(of_each_task, chosen[:, None], axis=1)[:, 0]
        for of_each_task in (verdicts[:, :, 1], ops.stack(familiarities, axis=1))
    )
    return chosen, column, share * probability, familiarity


def _route_batch(
    runner: Runner, router: Router, tasks: Sequence[Task], top: int, inputs: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    batch = runner.start(inputs, tasks, router.reads)
    descriptors = [np.asarray(batch.frozen(tensor)) for tensor in router.reads]
    priors, runs = map(np.asarray, router.priors(descriptors))
    verdicts, outputs = np.zeros((*runs.shape, 3), "float32"), {}
    for index in np.flatnonzero(runs.any(axis=0)).tolist():
        rows = np.flatnonzero(runs[:, index])
        outputs[index] = np.asarray(batch.output(tasks[index], rows))
        verdicts[rows, index] = routing.verdict(outputs[index])
    chosen, _, share = map(np.asarray, routing.decide(priors, runs, verdicts, router.doubt))
    columns, best = np.full((len(chosen), top), -1), np.zeros((len(chosen), top), "float32")
    familiarity = np.ones(len(chosen), "float32")
    for index in np.unique(chosen).tolist():
        rows = chosen == index
        probabilities = outputs[index][rows[runs[:, index]]]
        order = np.argsort(-probabilities, axis=1, kind="stable")[:, :top]
        columns[rows, : order.shape[1]] = order
        best[rows, : order.shape[1]] = np.take_along_axis(probabilities, order, axis=1)
        familiarity[rows] = router.familiarity(index, [x[rows] for x in descriptors])
    return chosen, columns, share[:, None] * best, familiarity
