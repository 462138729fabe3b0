"""`classify`: the frozen features pick a few likely tasks for each input, and only those run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from keras import ops

from keras_aen.aliases import Tensor
from keras_aen.backbones.graph.graph import Graph
from keras_aen.data.strings import warn
from keras_aen.heads.novelty import LEAST_KNOWN
from keras_aen.tasks.inference import inference, routing
from keras_aen.tasks.inference.routing import Router
from keras_aen.tasks.inference.runner import BatchRun, Runner
from keras_aen.tasks.task import Task, parts_of
from keras_aen.tasks.thresholds import accepted, outdated_notice


@dataclass(frozen=True)
class Classification:
    """What `classify` returns: arrays with one entry a sample.

    Attributes:
        task: The name of the chosen task.
        label: The class within it, in the form of `task.classes`. A task with tags gives a list of
            those that apply, and a task with a number gives that.
        confidence: The probability that both are right, from 0 to 1. It is NaN for a number.
        known: False where the input is unlike the data that the task learned from.
        accepted: `known`, and past the task's thresholds if `calibrate` has given it any.
        familiarity: The share of the task's own samples that are stranger than this one.
        labels, confidences: `(samples, top)`, for the chosen task's best classes, best first.
    """

    task: np.ndarray
    label: np.ndarray
    confidence: np.ndarray
    known: np.ndarray
    familiarity: np.ndarray
    labels: np.ndarray
    confidences: np.ndarray
    accepted: np.ndarray

    def __len__(self) -> int:
        return len(self.confidence)


def can_classify(task: Task) -> bool:
    """Whether `classify` takes it by name."""
    return bool(parts_of(task).statistics) and not parts_of(task).kind.runs_alone


def routable(tasks: Mapping[str, Task]) -> dict[str, Task]:
    """The tasks that compete for an input, by name. Of a task and its copies only one does."""
    rivals = [name for name, task in tasks.items() if can_classify(task)]
    rivals = [name for name in rivals if parts_of(tasks[name]).kind.competes]
    rivals.sort(key=lambda name: (parts_of(tasks[name]).config.precedence, name), reverse=True)
    first = {parts_of(tasks[name]).family: name for name in rivals}
    return {name: tasks[name] for name in sorted(first.values())}


def router_of(tasks: Mapping[str, Task]) -> Router:
    return Router([parts_of(task) for task in tasks.values()])


def classify(
    runner: Runner, router: Router, tasks: Mapping[str, Task], request: inference.Request, top: int
) -> Classification:
    parts = [parts_of(task) for task in tasks.values()]
    if len(tasks) > routing.MOST_CANDIDATES and request.batch_size is request.steps is None:
        # In a usual batch each task would get a sample or two, which take as long as ten.
        size = runner.backbone.batch_size(parts[0].shapes, 256)
        request = request._replace(batch_size=max(size, 32))
    top = min(top, max(len(own.config.classes) or 1 for own in parts))
    sizes = inference.by_photo_size(tasks, request.x)
    if len(sizes) == 1:
        found = _routed(runner, router, tasks, request, top)
    else:
        # Features at different sizes cannot be compared, so the size that fits best answers.
        each = [_routed(runner, router_of(alike), alike, request, top) for alike in sizes]
        best = np.argmax([own["familiarity"] for own in each], axis=0)
        rows = np.arange(len(best))
        found = {field: np.stack([own[field] for own in each])[best, rows] for field in each[0]}
    is_mixed = len({type(label) for own in parts for label in own.config.classes[:1]}) > 1
    if not is_mixed:
        found["labels"] = np.array(found["labels"].tolist())
        if not isinstance(found["label"][0], list):
            found["label"] = np.array(found["label"].tolist())
    for name, task in tasks.items():
        if task.thresholds and task.thresholds.outdated:
            warn(outdated_notice(name, task.thresholds))
    return Classification(**found, known=found["familiarity"] >= LEAST_KNOWN)


def _routed(
    runner: Runner, router: Router, tasks: Mapping[str, Task], request: inference.Request, top: int
) -> dict[str, np.ndarray]:
    route = partial(_route_batch, runner, router, list(tasks.values()), top)
    found = inference.over_batches(route, tasks, request)
    return found | {"task": np.array(list(tasks))[found["task"]]}


def answer_batch(batch: BatchRun, task: Task) -> tuple[np.ndarray, np.ndarray]:
    """One task's outputs, and their familiarity. The batch must keep the task's descriptors."""
    parts = parts_of(task)
    outputs = np.asarray(batch.output(task))
    if parts.novelty is None:
        return outputs, np.ones(len(outputs), "float32")
    descriptors = [np.asarray(batch.frozen(tensor)) for tensor in parts.summary.descriptors]
    return outputs, parts.novelty.familiarity(descriptors).astype("float32")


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
    runner: Runner, router: Router, tasks: Sequence[Task], top: int, given: inference.Given
) -> dict[str, np.ndarray]:
    """The fields of `Classification`, with tasks as indices and labels as objects."""
    batches = inference.start(runner, tasks, given, router.reads)

    @cache
    def described(batch: BatchRun) -> list[np.ndarray]:
        return [np.asarray(batch.frozen(tensor)) for tensor in router.reads]

    # Routing sees whole texts if any task does.
    descriptors = described(batches[np.argmax([parts_of(t).config.whole_texts for t in tasks])])
    count = len(descriptors[0])
    if len(tasks) == 1:
        runs = np.ones((count, 1), bool)
        outputs = {0: np.asarray(batches[0].output(tasks[0]))}
        chosen, share = np.zeros(count, int), np.ones(count, "float32")
    else:
        priors, runs = map(np.asarray, router.priors(descriptors))
        verdicts = np.zeros((*runs.shape, 3), "float32")
        outputs = {}
        for index in np.flatnonzero(runs.any(axis=0)).tolist():
            rows = np.flatnonzero(runs[:, index])
            outputs[index] = np.asarray(batches[index].output(tasks[index], rows))
            verdicts[rows, index] = routing.verdict(outputs[index])
        chosen, _, share = map(np.asarray, routing.decide(priors, runs, verdicts, router.doubt))

    # A task with fewer classes than `top` leaves `None` and 0 in the last places.
    label, labels = np.empty(count, object), np.empty((count, top), object)
    confidence, confidences = np.zeros(count, "float32"), np.zeros((count, top), "float32")
    familiarity = np.ones(count, "float32")
    is_accepted = np.zeros(count, bool)
    has_content = np.ones(count, bool)
    if given.texts is not None:
        has_content = np.array([bool(text.strip()) for text in given.texts])
    for index in np.unique(chosen).tolist():
        rows = chosen == index
        parts = parts_of(tasks[index])
        answers = parts.kind.answers(outputs[index][rows[runs[:, index]]], parts.config, top)
        places = answers.confidences.shape[1]
        label[rows] = np.fromiter(answers.label, object)
        labels[rows, :places] = np.array(answers.labels, object)
        confidence[rows] = share[rows] * answers.confidence
        confidences[rows, :places] = share[rows, None] * answers.confidences
        own = [x[rows] for x in described(batches[index])]
        familiarity[rows] = router.familiarity(index, own, np) * has_content[rows]
        is_accepted[rows] = accepted(parts.config.thresholds, confidence[rows], familiarity[rows])
    found = {"task": chosen, "label": label, "confidence": confidence, "accepted": is_accepted}
    return found | {"familiarity": familiarity, "labels": labels, "confidences": confidences}
