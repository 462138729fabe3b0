"""`classify`: the frozen features pick a few likely tasks for each input, and only those run."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from keras import ops

from keras_aen.aliases import Tensor
from keras_aen.graph.backbone import Backbone
from keras_aen.graph.graph import Graph
from keras_aen.readout import routing
from keras_aen.readout.profile import Profile
from keras_aen.readout.routing import Classification, Router
from keras_aen.serving import inference
from keras_aen.serving.runner import Runner
from keras_aen.tasks.task import Task, parts_of


def routable(tasks: Mapping[str, Task]) -> dict[str, Task]:
    """The finished classifiers, by name, so that the order of learning does not matter."""
    return {name: tasks[name] for name in sorted(tasks) if parts_of(tasks[name]).statistics}


def router_of(tasks: Mapping[str, Task]) -> Router:
    return Router([Profile.restored(parts_of(task).statistics) for task in tasks.values()])


def classify(
    runner: Runner, router: Router, tasks: Mapping[str, Task], request: inference.Request
) -> Classification:
    if len(tasks) > routing.MOST_CANDIDATES and request.batch_size is request.steps is None:
        # In a usual batch each task would get a sample or two, which take as long as ten.
        shapes = parts_of(next(iter(tasks.values()))).config.shapes
        request = request._replace(batch_size=max(runner.backbone.batch_size(shapes, 256), 32))
    route = partial(_route_batch, runner, router, list(tasks.values()))
    chosen, columns, *rest = inference.over_batches(route, runner.backbone, tasks, request)
    classes = [task.classes for task in tasks.values()]
    labels = [classes[index][column] for index, column in zip(chosen, columns, strict=True)]
    mixed = len({type(own[0]) for own in classes}) > 1
    names = np.array(list(tasks))[chosen]
    return Classification(names, np.array(labels, object if mixed else None), *rest)


def route_in_graph(
    backbone: Backbone,
    graph: Graph,
    router: Router,
    tasks: Sequence[Task],
    inputs: Sequence[Tensor],
) -> tuple[Tensor, ...]:
    """The same answers as one graph, for exports. There every task runs."""
    outputs, descriptors = inference.outputs(graph, inputs, tasks, backbone.descriptors)
    verdicts = ops.stack([routing.verdict(output) for output in outputs], axis=1)
    priors, runs = router.priors(descriptors)
    chosen, column, confidence = routing.decide(priors, runs, verdicts, router.doubt)
    known = ops.stack([router.known(index, descriptors) for index in range(len(tasks))], axis=1)
    return chosen, column, confidence, ops.take_along_axis(known, chosen[:, None], axis=1)[:, 0]


def _route_batch(
    runner: Runner, router: Router, tasks: Sequence[Task], inputs: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    batch = runner.start(inputs, tasks, runner.backbone.descriptors)
    descriptors = [np.asarray(batch.frozen(tensor)) for tensor in runner.backbone.descriptors]
    priors, runs = map(np.asarray, router.priors(descriptors))
    verdicts = np.zeros((*runs.shape, 3), "float32")
    for index in np.flatnonzero(runs.any(axis=0)).tolist():
        rows = np.flatnonzero(runs[:, index])
        verdicts[rows, index] = routing.verdict(batch.output(tasks[index], rows))
    chosen, column, confidence = map(
        np.asarray, routing.decide(priors, runs, verdicts, router.doubt)
    )
    known = np.ones(len(chosen), bool)
    for index in np.unique(chosen):
        known[chosen == index] = router.known(index, [x[chosen == index] for x in descriptors])
    return chosen, column, confidence, known
