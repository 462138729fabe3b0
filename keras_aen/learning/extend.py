"""`extend`: a new version of a task, from its sums and more data."""

import itertools
from dataclasses import replace

import keras
import numpy as np

from keras_aen.aliases import Label, Verbosity
from keras_aen.data.boxes.annotated import has_boxes
from keras_aen.detection.task import DetectionTask
from keras_aen.feeds import labels, sources
from keras_aen.feeds.feed import NO_HOLD_OUT, feed_of, shard_of
from keras_aen.feeds.meaning import Known
from keras_aen.feeds.weighting import class_weights
from keras_aen.learning import features
from keras_aen.learning.features import FeatureReader, Labelling
from keras_aen.learning.options import chief_verbosity
from keras_aen.readout import profile
from keras_aen.readout.calibration import Calibration
from keras_aen.readout.profile import Profile
from keras_aen.readout.sums import WORKING_RANK, Examples, RunningSums, Sums
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.solved import SUMS, solved_task
from keras_aen.tasks.task import Task, known_to, parts_of
from keras_aen.tasks.wrapped import WrappedBackbone
from keras_aen.training import scores
from keras_aen.training.objectives.base import FitArguments


def extend(
    wrapped: WrappedBackbone, task: Task, name: str, given: FitArguments, verbose: Verbosity
) -> Task:
    check_can_grow(task)
    if has_boxes(given.x, given.y):
        raise ValueError(
            "This data has boxes, and the task has classes. `learn` a new task from it."
        )
    parts, cluster, backbone = parts_of(task), wrapped.cluster, wrapped.backbone
    config, solver = parts.config, parts.config.solver
    assert solver is not None
    verbose = chief_verbosity(verbose, cluster)
    arrays, known = (given.x, given.y, given.sample_weight), known_to(task, growing=True)
    data, found, _ = sources.labelled(
        arrays, backbone, "train", known, config.shapes[0], given.steps_per_epoch
    )
    classes = _classes(config.classes, cluster.gather(found))
    count, places = len(classes), labels.class_indices(np.array(config.classes), classes)
    feed = feed_of(data, NO_HOLD_OUT, config.seed, shard_of(data, cluster))

    vectors = [depth.output for depth in solver.depths]
    graph = backbone.folded(parts.structures)
    labelling = Labelling(classes, weight_unit=solver.weight_unit, columns=found)
    reader = FeatureReader(backbone, graph, config.shapes, labelling, vectors, parts.structures)
    reader.batch_size = given.batch_size or reader.batch_size
    reader.show_progress(feed.count, verbose)
    probe = reader.read(feed.probe, cluster)
    ranks = (WORKING_RANK, profile.RANK, profile.RANK)
    running = [RunningSums(Sums.of(x[:0], count), r) for x, r in zip(probe, ranks, strict=True)]
    for _, batch in feed.rest(reader.batch_size):
        for own, examples in zip(running, reader(batch), strict=True):
            own.add(examples)
    sums, *described = (
        Sums.of(examples, count) + features.added_up(own.result(), cluster)
        for examples, own in zip(probe, running, strict=True)
    )

    before = Profile.restored(parts.statistics)
    before = replace(before, sums=[own.relabelled(places, count) for own in before.sums])
    folds = features.descriptor_folds(probe[1:], config.seed, cluster)
    distances = profile.held_out_distances(probe[1:], folds, count, before.sums)
    statistics = before.extended(Profile(described, distances)).stored()
    sums = (Sums.restored(parts.statistics, SUMS).relabelled(places, count) + sums).compressed()

    weights = np.ones(count)
    weights[places] = solver.class_weights or 1
    if given.class_weight is not None:
        weights = class_weights(given.class_weight, classes, sums.counts)
    solver = replace(
        solver, class_weights=None if (weights == 1).all() else tuple(weights.tolist())
    )
    # The scores from before say nothing of the new classes.
    record = replace(config.record, confusion=None, head_score=None)
    record.extensions = (record.extensions or 0) + 1
    source = parts.described_by(replace(config, classes=classes, solver=solver, record=record))
    grown = solved_task(wrapped, name, source, sums, statistics)
    _validate(grown, given, reader.batch_size, wrapped)
    total = sum(cluster.gather(feed.count))
    if verbose:
        print(_outcome(parts, parts_of(grown), total), flush=True)
    return grown


def check_can_grow(task: Task) -> None:
    parts = parts_of(task)
    config, cure = parts.config, "`learn` a new task from all the data"
    if isinstance(task, DetectionTask):
        cause = "it is a detector, whose head has no closed form"
    elif config.head is not None:
        cause, cure = "it has a head of your own", "train a new task on all the data"
    elif config.multi_label:
        cause = "it takes several labels a sample, and earlier samples lack the new ones"
    elif config.solver is not None and parts.finished:
        return
    elif parts.statistics and "held_out" not in parts.statistics:
        cause = "it is from format version 1, which kept no sums"
        cure = "`learn` it once more from its data, and that task can grow"
    else:
        cause = "its head was trained by gradient, by hand or by its recipe, and kept no sums"
        cure = "`learn` it with the default recipe, and that task can grow"
    raise ValueError(f"The task '{task.name}' cannot grow: {cause}. Instead, {cure}.")


def _classes(earlier: list[Label], found: list[list[Label]]) -> list[Label]:
    """Sorted, as `learn` would give them, unless the earlier ones had an order of their own."""
    new = sorted(set(itertools.chain(*found)) - set(earlier), key=str)
    if len({type(label) for label in earlier + new}) > 1:
        raise ValueError(
            f"Expected new labels of the same type as the task's classes, {str(earlier)[:100]}. "
            f"Received: {str(new)[:200]}"
        )
    return labels.checked_classes(
        sorted(earlier + new) if earlier == sorted(earlier) else earlier + new
    )


def _validate(task: Task, given: FitArguments, size: int, wrapped: WrappedBackbone) -> None:
    """Only the user can give validation data with the earlier classes in it."""
    task.history = keras.callbacks.History()
    if given.validation_data is None:
        return
    config = parts_of(task).config
    arrays = sources.as_arguments(given.validation_data)
    known, steps = (
        Known(config.classes, input_range=config.input_range, source_names=config.source_names),
        given.validation_steps,
    )
    data = sources.labelled_samples(
        arrays, wrapped.backbone, "validation", config.shapes[0], steps, known
    )
    logits = [np.log(np.maximum(task(batch.inputs), 1e-7)) for batch in data.in_order(size)]
    scored: Examples = Labelling(config.classes).examples(np.concatenate(logits), data)
    logs = scores.recorded(scores.gathered(scored, wrapped.cluster), Calibration(1), config.record)
    task.history.history = {f"val_{name}": [value] for name, value in logs.items()}


def _outcome(before: TaskParts, after: TaskParts, samples: int) -> str:
    new = len(after.config.classes) - len(before.config.classes)
    score = after.config.record.validation
    checked = f" Validation accuracy {score.value:.3f} on {score.samples:,}." if score else ""
    added = f"{samples:,} sample{'s' * (samples != 1)} and {new:,} class{'es' * (new != 1)}"
    return f"Added {added}, of {len(after.config.classes):,} in all.{checked}"
