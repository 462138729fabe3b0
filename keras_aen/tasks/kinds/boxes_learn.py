"""`learn` for a detector, and the one way in which any version of it is put together."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import keras
import numpy as np

from keras_aen.adapters.prune import Cost, check_head_fits
from keras_aen.adapters.training.objective import FitArguments
from keras_aen.adapters.training.scores import Validated
from keras_aen.adapters.training.timetable import Overhead
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.data.boxes.boxed import BoxedImages
from keras_aen.detection import naming
from keras_aen.detection.head import DetectionHead
from keras_aen.detection.samples import indexed
from keras_aen.detection.solved_head import SolvedHead
from keras_aen.heads.pooled import NO_CLASS
from keras_aen.heads.statistics import UNNAMED, Statistics
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.detection_task import unlearned_images
from keras_aen.tasks.kinds.base import Kind
from keras_aen.tasks.kinds.boxes_memory import Memory
from keras_aen.tasks.kinds.boxes_objective import NO_BOXES, DetectionObjective, scored
from keras_aen.tasks.kinds.boxes_reading import Images, digests_of
from keras_aen.tasks.learning.run import Run, Trained
from keras_aen.tasks.learning.versions import Change, with_fewer_classes
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import Task, finish, parts_of, release_optimizer
from keras_aen.tasks.wrapped import WrappedBackbone


def learn(kind: Kind, run: Run, given: FitArguments) -> Task:
    """Trains a finder beside the adapters, and then solves the layer that names its boxes."""
    objective = DetectionObjective(given, run.backbone, run.recipe, run.seed, run.cluster)
    data = objective.data
    images = Images(data.read, digests_of(data.read, len(data)), run.cluster)
    entries = images.entries(data, objective.classes, given.sample_weight, source=0)
    if (entries.columns == NO_CLASS).all():
        raise ValueError(NO_BOXES)
    entries = replace(entries, trained=np.ones(len(entries), bool))
    run.announce(objective)
    trained = _train(kind, run, objective)
    parts = trained.parts

    def solved(memory: Memory) -> Task:
        finders = [parts.head]
        return assembled(run.wrapped, run.name, parts, finders, memory, run.max_params)

    # The head that is scored must not have seen the images that were held out.
    held = run.cluster.gather(images.digests[objective.feed.validation.labels].tolist())
    is_held = np.isin(entries.digests, np.array([*itertools.chain(*held)], "uint64"))
    is_held &= (entries.columns[~is_held] != NO_CLASS).any()
    empty = Statistics(len(objective.classes), {}, entries[:0], (run.source or UNNAMED,))
    memory = Memory(empty, objective.classes, reach=[1] * len(objective.classes))
    memory = memory.plus(images.summaries(parts, entries[~is_held], empty))
    task = solved(memory)
    validated = validate(task, objective.validation_images(), run.cluster)
    if is_held.any():
        memory = memory.plus(images.summaries(parts, entries[is_held], empty))
        task = solved(memory)

    task.history = trained.task.history
    task.history.set_model(task)
    if validated.score and "val_mAP50" in task.history.history:
        task.history.history["val_mAP50"][-1] = validated.score.value
    record = replace(parts.config.record, class_scores=None).scored(validated)
    finish(task, parts_of(task).configured(record=record), keep_compiled=True)
    return run.conclude(task, memory.counts)


def next_version(
    change: Change, config: TaskConfig, memory: Memory, added: DetectionHead | None = None
) -> Task:
    """With the task's adapters and finders, and any `added` one."""
    if not memory.counts.any():
        raise ValueError(
            "That would leave the task with no class to find. Nothing was changed. `extend` it "
            "first, or delete the task."
        )
    head = change.parts.head
    finders = [*head.finders, *([added] if added else [])][: max(memory.reach)]
    parts = replace(change.parts, config=replace(config, record=config.record.outdated()))
    task = assembled(change.wrapped, change.name, parts, finders, memory, head.max_params)
    task.history = keras.callbacks.History()
    return task


def without_emptied(config: TaskConfig, memory: Memory) -> tuple[TaskConfig, Memory]:
    """A class with no box left is no class any more."""
    if memory.counts.all():
        return config, memory
    config, places = with_fewer_classes(config, memory.counts == 0)
    return config, memory.reclassed(config.classes, places)


def assembled(
    wrapped: WrappedBackbone,
    name: str,
    adapted: TaskParts,
    finders: Sequence[DetectionHead],
    memory: Memory,
    max_params: int | None,
) -> Task:
    """A finished task, with the config and the adapters of `adapted`, and copies of `finders`."""
    settings = [finder.settings for finder in finders]
    with wrapped.strategy.scope():
        head = SolvedHead(settings, memory.reach, memory.removed, max_params, name="solved_head")
        described = keras.saving.serialize_keras_object(head)
        config = replace(adapted.config, head=described, fingerprint=None)
        task = adapted.kind.task(adapted.backbone, config, name, head)
    parts = parts_of(task)
    check_head_fits(parts.cost(), budget_of(parts))
    copy_adapters(adapted, parts)
    for finder, original in zip(head.finders, finders, strict=True):
        finder.set_weights(original.get_weights())
    solution = memory.solve(naming.part_sizes(parts.head_shapes()))
    weights = dict(zip(("kernel", "bias"), solution.weights, strict=True))
    weights = dict(wrapped.cluster.arrays_from_chief(weights))
    head.namer.set_weights([weights["kernel"], weights["bias"]])
    stored = wrapped.cluster.arrays_from_chief(memory.packed())
    return finish(task, replace(parts, statistics=stored))


def budget_of(parts: TaskParts) -> Cost:
    return Cost(parts.head.max_params or np.inf, parts.recipe.max_macs or np.inf)


def copy_adapters(source: TaskParts, target: TaskParts) -> None:
    for site, structure in target.structures.items():
        structure.set_weights(source.structures[site].get_weights())


def validate(task: Task, data: BoxedImages, cluster: Cluster) -> Validated:
    data = unlearned_images(task, data)
    truth = [indexed(objects, task.classes) for objects in data.objects]
    found = [own for _, own in task.detect_each(data, None, 0, None)] if len(data) else []
    return scored(found, truth, len(task.classes), cluster)


def _train(kind: Kind, run: Run, objective: DetectionObjective) -> Trained:
    """The adapters get what the budget leaves beside the finder and the layer that is to come."""
    parts = run.parts(kind, replace(objective.task_config(), sites=run.sites(objective)))
    shapes = parts.head_shapes()
    columns = len(objective.classes) + 1
    namer = Cost(
        params=(sum(naming.part_sizes(shapes)) + 1) * columns,
        macs=parts.head.proposals * naming.naming_macs(shapes, columns),
    )
    parts, room = run.within_budget(parts, parts.head_cost() + namer)
    graph = run.graph(objective, [*parts.structures, *parts.head_inputs])
    with run.wrapped.strategy.scope():
        start = objective.initialize(parts, graph)
    held = len(objective.validation)
    overhead = Overhead(measured=held, closing=len(objective.data) + 3 * held)
    trained = run.train(parts, objective, graph, start, room, overhead)
    release_optimizer(trained.task)  # Users' callbacks still hold that model.
    return trained
