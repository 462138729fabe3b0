"""`extend` for a detector: one pass over the images, and a new finder if a new class needs one."""

import itertools
from dataclasses import replace

import numpy as np

from keras_aen.adapters.prune import UNLIMITED, check_head_fits
from keras_aen.adapters.training.objective import FitArguments
from keras_aen.aliases import Label
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.data.account import counted
from keras_aen.data.boxes.annotated import as_boxed
from keras_aen.data.boxes.boxed import BoxedImages
from keras_aen.data.feeds import labels
from keras_aen.data.strings import warn_of
from keras_aen.detection.boxes import pairwise_overlaps
from keras_aen.detection.head import DetectionHead
from keras_aen.detection.samples import renamed
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.pooled import NO_CLASS
from keras_aen.heads.statistics import UNNAMED
from keras_aen.tasks.account import account_of, conclude
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.kinds import boxes_learn
from keras_aen.tasks.kinds.boxes_memory import Memory
from keras_aen.tasks.kinds.boxes_objective import NO_BOXES, DetectionObjective, refuse_class_weight
from keras_aen.tasks.kinds.boxes_reading import Images, digests_of
from keras_aen.tasks.learning.run import Run
from keras_aen.tasks.learning.versions import Change, with_more_classes
from keras_aen.tasks.task import Task, finish, parts_of

MOST_FINDERS = 100

_SAME_BOX = 0.9  # An overlap. Another format or tool rounds the corners otherwise.
_JUDGED_BOXES = 100  # Of each class.
# The finders suffice for a class if they are sure of three in four of its objects: of those that
# they trained on, it is about nine in ten. Without training it is refused if they rule out half.
_SURE = 0.5
_SURE_SHARE = 0.75
_FAINT = 0.01
_FAINT_SHARE = 0.5


def extend(change: Change, before: Memory, given: FitArguments, source: str | None) -> Task:
    """Returns the task itself if nothing about it would change."""
    cluster = change.wrapped.cluster
    refuse_class_weight(given)
    data = as_boxed(given.x, given.y, "train")
    if not any(cluster.gather(data.classes)):
        raise ValueError(NO_BOXES)
    images = Images(data.read, digests_of(data.read, len(data)), cluster)
    data = renamed(data, _former_names(change.config, before.ledger, data, images, cluster))
    config, memory = _with_room_for(change.config, before, data, source, cluster)
    index = memory.statistics.sources.index(source or UNNAMED)
    entries = images.entries(data, config.classes, given.sample_weight, index)
    if not len(entries):
        raise ValueError("Every new `sample_weight` is zero, so there is nothing to add.")
    validation = None
    if given.validation_data is not None:
        validation = renamed(as_boxed(given.validation_data, None, "validation"), config.renamed)
        labels.class_indices(np.array(validation.classes), config.classes)

    is_stale, new = _compared(memory, entries)
    missed = _missed_classes(change, memory, images, entries, given.epochs)
    if not (len(new) or is_stale.any() or missed or change.is_copy or validation):
        if change.verbose:
            conclude(f"Nothing to add: the task has learned all {counted(len(data), 'image')}.")
        return change.task

    stale = memory.ledger[is_stale]
    memory = memory.minus(images.summaries(change.parts, stale, memory.statistics))
    memory = memory.with_ledger(memory.ledger[~is_stale])
    memory = memory.plus(images.summaries(change.parts, new, memory.statistics, change.verbose))
    finder = None
    if missed:
        finder = _train_finder(change, replace(given, x=data, y=None, validation_data=None))
        memory = _with_finder(memory, entries, missed)
    record = replace(config.record, extensions=(config.record.extensions or 0) + 1)
    config, memory = boxes_learn.without_emptied(replace(config, record=record), memory)
    names = set(map(str, config.classes))
    config = replace(config, renamed={k: v for k, v in config.renamed.items() if k not in names})
    task = boxes_learn.next_version(change, config, memory, finder)
    if validation:
        _validate(task, validation, cluster)
    if change.verbose:
        more = len(set(task.classes) - set(before.classes))
        added = counted(np.sum(new.columns != NO_CLASS), "box")
        said = f"Added {added} and {counted(more, 'class')}."
        if len(stale):
            said += f" Corrected the class or the weight of {counted(len(stale), 'box')}."
        conclude(f"{said}\n{account_of(task, memory.counts.tolist())}")
    return task


def _former_names(
    config: TaskConfig, ledger: Ledger, data: BoxedImages, images: Images, cluster: Cluster
) -> dict[str, Label | None]:
    """A removed class stays out if it is in images from before. In new ones alone, it is back."""
    learned = itertools.compress(data.objects, np.isin(images.digests, ledger.digests))
    own = {str(label) for objects in learned for label in objects.labels.tolist()}
    seen = set(itertools.chain(*cluster.gather(sorted(own))))
    names = {old: new for old, new in config.renamed.items() if new is not None or old in seen}
    warn_of(
        "These classes were removed from the task, and stay out. To bring one back, pass new "
        "images of it alone, or first `forget` its earlier ones",
        [repr(old) for old, new in names.items() if new is None],
    )
    return names


def _with_room_for(
    config: TaskConfig, memory: Memory, data: BoxedImages, source: str | None, cluster: Cluster
) -> tuple[TaskConfig, Memory]:
    """With a column for each class of `data`, and a place for `source`."""
    known = set(map(str, config.classes))  # Matched as text, as `evaluate` matches them.
    found = itertools.chain(*cluster.gather(data.classes))
    config, places = with_more_classes(config, (own for own in found if str(own) not in known))
    sources = tuple(dict.fromkeys((*memory.statistics.sources, source or UNNAMED)))
    memory = replace(memory, statistics=replace(memory.statistics, sources=sources))
    return config, memory.reclassed(config.classes, places)


def _same_boxes(entries: Ledger, others: Ledger) -> tuple[np.ndarray, np.ndarray]:
    """The rows, in each, of the pairs that are the same box of the same image."""
    boxes = entries.targets.toarray()
    other_boxes = others.targets.toarray()
    pairs = [np.zeros((0, 2), int)]
    for digest in np.intersect1d(entries.digests, others.digests):
        own = np.flatnonzero(entries.digests == digest)
        theirs = np.flatnonzero(others.digests == digest)
        is_same = pairwise_overlaps(boxes[own], other_boxes[theirs]) >= _SAME_BOX
        is_same |= (boxes[own, None] == other_boxes[theirs]).all(axis=2)  # As for no box at all.
        rows, columns = np.nonzero(is_same)
        pairs.append(np.column_stack([own[rows], theirs[columns]]))
    joined = np.concatenate(pairs)
    return joined[:, 0], joined[:, 1]


def _compared(memory: Memory, entries: Ledger) -> tuple[np.ndarray, Ledger]:
    """Which boxes of the ledger `entries` give another class or weight, and the entries to add."""
    ledger = memory.ledger
    earlier, later = _same_boxes(ledger, entries)
    agrees = ledger.columns[earlier] == entries.columns[later]
    agrees &= ledger.weights[earlier] == entries.weights[later]
    is_stale = np.isin(range(len(ledger)), np.setdiff1d(earlier, earlier[agrees]))
    # A corrected box stays with its source, so that it still leaves with it.
    is_named = np.array(memory.statistics.sources)[ledger.sources[earlier]] != UNNAMED
    sources = entries.sources.copy()
    sources[later[is_named]] = ledger.sources[earlier[is_named]]
    trained = np.isin(range(len(entries)), later[ledger.trained[earlier]])
    is_new = ~np.isin(range(len(entries)), later[agrees])
    return is_stale, replace(entries, sources=sources, trained=trained)[is_new]


def _missed_classes(
    change: Change, memory: Memory, images: Images, entries: Ledger, epochs: int | None
) -> list[int]:
    """The columns of those that need a new finder.

    Only new classes are judged, unless `epochs` asks for training. None is trained for twice.
    """
    is_judged = ~memory.is_trained if epochs else memory.counts == 0
    missed = []
    for column in np.intersect1d(np.flatnonzero(is_judged), entries.columns).tolist():
        label = memory.classes[column]
        judged = entries[entries.columns == column][:_JUDGED_BOXES]  # In the order of digests.
        objectness = images.objectness(change.parts, judged, memory.reach[column])
        if epochs != 0 and np.mean(objectness >= _SURE) < _SURE_SHARE:
            missed.append(column)
        elif np.mean(objectness >= _FAINT) < _FAINT_SHARE:
            raise ValueError(
                f"The task cannot learn {label!r} with no training: it would miss "
                f"{np.mean(objectness < _FAINT):.0%} of those objects, as they are unlike any that "
                "it finds. Nothing was changed. Leave out `epochs=0` (--epochs 0), and `extend` "
                "trains proposals for them."
            )
    if missed and change.verbose:
        names = ", ".join(repr(memory.classes[column]) for column in missed)
        print(f"The task's proposals miss some boxes of {names}, so it trains more.", flush=True)
    return missed


def _train_finder(change: Change, given: FitArguments) -> DetectionHead:
    """On the task's adapters, which stay as they are."""
    adapted = change.parts
    count = len(adapted.head.finders)
    if count >= MOST_FINDERS:
        raise ValueError(
            f"The task has trained proposals {MOST_FINDERS} times, which is the most. Pass "
            "`epochs=0`, or `learn` a new task."
        )
    # No class is read from a finder, so a mirror image cannot mislead it.
    flip = bool(adapted.recipe.flip)
    recipe = replace(
        adapted.recipe, flip=flip, lasso=0, calibrate=False, search_share=None, validation_share=0
    )
    seed = adapted.config.seed + count
    run = Run.of(change.wrapped, change.name, recipe=recipe, seed=seed, verbose=change.verbose)
    size = adapted.shapes[0][:2]
    objective = DetectionObjective(given, run.backbone, recipe, run.seed, run.cluster, size)
    parts = run.parts(adapted.kind, replace(objective.task_config(), sites=adapted.config.sites))
    check_head_fits(adapted.cost() + parts.head_cost(), boxes_learn.budget_of(adapted))
    boxes_learn.copy_adapters(adapted, parts)
    for structure in parts.structures.values():
        structure.trainable = False
    graph = run.graph(objective, [*parts.structures, *parts.head_inputs])
    with run.wrapped.strategy.scope():
        start = objective.initialize(parts, graph)
    return run.train(parts, objective, graph, start, UNLIMITED).parts.head


def _with_finder(memory: Memory, entries: Ledger, missed: list[int]) -> Memory:
    """Notes that one more finder was trained on `entries`, for the classes `missed`."""
    reach = np.array(memory.reach)
    reach[missed] = reach.max() + 1
    ledger = memory.ledger
    is_seen = np.isin(range(len(ledger)), _same_boxes(ledger, entries)[0])
    memory = memory.with_ledger(replace(ledger, trained=ledger.trained | is_seen))
    return replace(memory, reach=reach.tolist())


def _validate(task: Task, data: BoxedImages, cluster: Cluster) -> None:
    """Only the user can give validation data with the earlier classes in it."""
    parts = parts_of(task)
    unlearned = dict.fromkeys(set(map(str, data.classes)) - set(map(str, task.classes)))
    validated = boxes_learn.validate(task, renamed(data, unlearned), cluster)
    finish(task, parts.configured(record=parts.config.record.scored(validated)), keep_compiled=True)
    task.history.history = {"val_mAP50": [validated.score.value]} if validated.score else {}
