"""`extend`: a new version of a task, from its statistics and more data."""

import itertools
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from keras_aen.adapters.training import scores
from keras_aen.adapters.training.objective import FitArguments
from keras_aen.aliases import Label
from keras_aen.data.account import counted
from keras_aen.data.boxes.annotated import has_boxes
from keras_aen.data.feeds import sources, streams
from keras_aen.data.feeds.feed import NO_HOLD_OUT, feed_of, shard_of
from keras_aen.data.feeds.samples import Samples, lasting_digest
from keras_aen.data.feeds.weighting import stored_weights
from keras_aen.data.strings import warn_of
from keras_aen.heads.examples import Examples
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.statistics import UNNAMED, Statistics
from keras_aen.heads.validation import Validation, validate
from keras_aen.tasks.account import account_of, conclude
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.inference.learned import learned_digests, without_learned
from keras_aen.tasks.learning import hazards
from keras_aen.tasks.learning.reader import Targets, reader_through
from keras_aen.tasks.learning.solving import solver_of
from keras_aen.tasks.learning.summarising import summarise
from keras_aen.tasks.learning.versions import Change, with_more_classes, without_classes
from keras_aen.tasks.task import Task, finish, known_to, parts_of

if TYPE_CHECKING:
    from keras_aen.tasks.kinds.summarised import Summarised


class _Lesson(NamedTuple):
    """What some data has to teach a task.

    Attributes:
        new: The samples to add.
        stale: Those of them that the task has learned otherwise, and must first take out.
        skipped: How many it has learned just as they are.
        removed: The classes in the data that `edit` removed, and that stay out.
    """

    new: Samples | streams.Stream
    stale: Samples
    skipped: int
    removed: list[Label]


def extend(kind: "Summarised", change: Change, given: FitArguments, source: str | None) -> Task:
    """Returns the task itself if nothing about it would change."""
    parts, cluster = change.parts, change.wrapped.cluster
    if has_boxes(given.x, given.y):
        raise ValueError("This data has boxes, and the task has none. `learn` a new task from it.")
    if given.epochs:
        raise ValueError(
            "`extend` takes no gradient step for a task with no boxes, so leave `epochs` out. "
            f"Received: epochs={given.epochs}"
        )
    arrays = (given.x, given.y, given.sample_weight)
    known = known_to(change.task, growing=True)
    data, found, _ = sources.labelled(
        arrays, parts.backbone, "train", known, parts.shapes[0], given.steps_per_epoch
    )
    config, before = _with_room_for(kind, change, found, given)
    targets = partial(kind.targets, found=found, classes=config.classes)
    lesson = _lesson(kind, config, before.ledger, data, found, targets)

    shard = shard_of(data, cluster)
    sizes = cluster.gather([len(lesson.new), len(lesson.stale), lesson.skipped])
    count, corrected, skipped = np.sum(sizes, axis=0) // shard[1]
    if not (count or corrected or skipped):
        raise ValueError("Every new `sample_weight` is zero, so there is nothing to add.")
    is_reweighed = given.class_weight is not None and config.solver != parts.config.solver
    if not (
        count or corrected or is_reweighed or change.is_copy or given.validation_data is not None
    ):
        if change.verbose:
            conclude(f"Nothing to add: the task has learned all {counted(skipped, 'sample')}.")
        return change.task

    statistics = change.without(before, lesson.stale, given.batch_size)
    solver = solver_of(kind, parts.backbone, config, parts.adapter_cost())
    found_out = Validation(statistics, None, [])
    if count:
        feed = feed_of(lesson.new, NO_HOLD_OUT, config.seed, shard)
        reader = reader_through(parts, len(lesson.new), given.batch_size)
        stale = before.ledger[~np.isin(before.ledger.digests, statistics.ledger.digests)]
        names = tuple(dict.fromkeys((*before.sources, source or UNNAMED)))
        # A corrected sample stays with its source, so that it still leaves with it.
        named = stale[np.array([names[index] != UNNAMED for index in stale.sources], bool)]
        source_of = partial(named.sources_of, default=names.index(source or UNNAMED))
        reader = replace(
            reader, classes=len(config.classes), targets=targets, sources=names, source_of=source_of
        ).showing(feed.count, change.verbose)
        check = hazards.swamping_check(before)
        reading = summarise(reader, feed, cluster, config.seed, earlier=statistics, check=check)
        grown = reading.statistics.trained_on(stale.digests[stale.trained])
        found_out = validate(grown, reading.folds(), solver, config.strangeness, statistics)

    held = None
    if found_out.predictions and found_out.choice:
        held = found_out.predictions.logits(found_out.choice)
        is_new = kind.counts(before) == 0
        hazards.warn_of_close_classes(
            found_out.predictions, found_out.choice, is_new, config.classes
        )
    task, statistics = _next_version(kind, change, config, before, found_out, held, lesson.removed)
    if given.validation_data is not None:
        _validate(kind, task, given, change)
    if change.verbose:
        more = len(set(task.classes) - set(parts.config.classes))
        lines = [_outcome(statistics.samples - before.samples, more, corrected, skipped)]
        if held:
            score = kind.logs(held)[kind.metric]
            size = counted(len(held), "new sample")
            lines.append(f"Held-out {kind.metric} {score:.3f} on {size}, and on no earlier one.")
        conclude("\n".join([*lines, account_of(task, kind.counts(statistics).tolist())]))
    return task


def _with_room_for(
    kind: "Summarised", change: Change, found: list[Label], given: FitArguments
) -> tuple[TaskConfig, Statistics]:
    """With a column for each class that is `found`, and with any new class weights."""
    everywhere = itertools.chain(*change.wrapped.cluster.gather(found))
    config, places = with_more_classes(change.config, everywhere)
    classes = config.classes
    if given.class_weight is not None:
        assert config.solver is not None
        weights = stored_weights(given.class_weight, classes)
        config = replace(config, solver=replace(config.solver, class_weights=weights))
    return config, kind.relabelled(change.statistics(kind), places, len(classes))


def _lesson(
    kind: "Summarised",
    config: TaskConfig,
    ledger: Ledger,
    data: Samples | streams.Stream,
    found: list[Label],
    targets: Targets,
) -> _Lesson:
    """Compares `data` with what the task has learned. No sample passes the backbone for that."""
    if isinstance(data, streams.Stream):
        each = (lasting_digest(sample.inputs) for sample in data.one_pass())
        if not np.isin(np.fromiter(each, "uint64"), ledger.digests).any():
            return _Lesson(data, streams.collect((), 0), 0, [])
        data = streams.collect(data.one_pass(), len(data))
    removed = []
    for label in found:
        if config.renamed.get(str(label), label) is None:
            without = kind.without_class(data, label, found, ledger)
            if without is not None:
                data = without
                removed.append(label)
    warn_of(
        "These classes were removed from the task, and stay out. To bring one back, pass new "
        "samples of it alone, or first `forget` its earlier ones",
        list(map(repr, removed)),
    )
    assert config.solver is not None
    digests = data.digests(np.arange(len(data)))
    weights = data.weights / np.float32(config.solver.weight_unit)
    agrees = ledger.agrees(digests, targets(data.labels), weights)
    is_learned = np.isin(digests, ledger.digests)
    new = data.subset(np.flatnonzero(~agrees & (weights > 0)))
    stale = data.subset(np.flatnonzero(~agrees & is_learned))
    return _Lesson(new, stale, int(np.sum(agrees & is_learned)), removed)


def _next_version(
    kind: "Summarised",
    change: Change,
    config: TaskConfig,
    before: Statistics,
    found_out: Validation,
    held: Examples | None,
    removed: list[Label],
) -> tuple[Task, Statistics]:
    record = replace(config.record, extensions=(config.record.extensions or 0) + 1)
    if held:
        record = record.with_class_scores(kind.validated(held).of_classes)
    # A class that has no samples is left out.
    is_empty = kind.counts(found_out.statistics) == 0
    was_empty = np.isin(config.classes, change.parts.config.classes) & (kind.counts(before) == 0)
    is_gone = is_empty & ~was_empty
    gone = [label for label in itertools.compress(config.classes, is_gone) if label not in removed]
    config, statistics = without_classes(
        kind, replace(config, record=record), found_out.statistics, is_gone
    )
    names = set(map(str, config.classes))
    config = replace(config, renamed={k: v for k, v in config.renamed.items() if k not in names})
    task = change.solved(kind, config, statistics, None if is_gone.any() else found_out.choice)
    warn_of("These classes have no samples, and are left out", list(map(repr, gone)))
    return task, statistics


def _validate(kind: "Summarised", task: Task, given: FitArguments, change: Change) -> None:
    """Only the user can give validation data with the earlier classes in it."""
    parts = parts_of(task)
    backbone, classes = parts.backbone, parts.config.classes
    arrays = sources.as_arguments(given.validation_data)
    data = sources.labelled_samples(
        arrays, backbone, "validation", parts.shapes[0], given.validation_steps, known_to(task)
    )
    data = without_learned(data, learned_digests(task))
    batches = data.in_order(given.batch_size or backbone.batch_size(parts.shapes))
    outputs = np.concatenate([task(backbone.inputs.pack(batch.inputs)) for batch in batches])
    own = Examples(kind.logits(outputs), kind.targets(data.labels, classes, classes), data.weights)
    scored = scores.gathered(own, change.wrapped.cluster)
    record = parts.config.record.scored(kind.validated(scored))
    finish(task, parts.configured(record=record), keep_compiled=True)
    task.history.history = {f"val_{name}": [value] for name, value in kind.logs(scored).items()}


def _outcome(added: float, classes: int, corrected: int, skipped: int) -> str:
    said = [f"Added {counted(max(added, 0), 'sample')} and {counted(classes, 'class')}."]
    if corrected:
        said.append(f"Corrected the class or the weight of {counted(corrected, 'sample')}.")
    if skipped:
        said.append(f"Skipped {counted(skipped, 'sample')} that the task had already learned.")
    return " ".join(said)
