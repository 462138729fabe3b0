"""`extend`: a new version of a task, from its statistics and more data."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_aen.adapters.training import scores
from keras_aen.adapters.training.objective import FitArguments
from keras_aen.aliases import Label, Verbosity
from keras_aen.data.feeds import labels, sources, streams
from keras_aen.data.feeds.feed import NO_HOLD_OUT, feed_of, shard_of
from keras_aen.data.feeds.samples import Samples, lasting_digest
from keras_aen.data.feeds.weighting import stored_weights
from keras_aen.heads.calibration import Trial
from keras_aen.heads.examples import Examples
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.validation import validated
from keras_aen.tasks.account import account_of, conclude, counted
from keras_aen.tasks.learning import hazards
from keras_aen.tasks.learning.options import chief_verbosity
from keras_aen.tasks.learning.reader import Labelling
from keras_aen.tasks.learning.reading import read, summed
from keras_aen.tasks.learning.versions import (
    Change,
    as_learned,
    check_can_change,
    reader_for,
    reclassed,
)
from keras_aen.tasks.solved import menu_of, statistics_of
from keras_aen.tasks.task import Task, known_to, parts_of


class _Sorted(NamedTuple):
    """Attributes:
    new: The samples to add.
    mistaken: Those of them that the task has learned with another class or weight, as it did.
    skipped: How many it has learned just as they are.
    """

    new: Samples | streams.Stream
    mistaken: Samples
    skipped: int


def extend(change: Change, given: FitArguments, verbose: Verbosity) -> Task:
    """Returns the task itself if nothing about it would change."""
    check_can_change(change.task, "grow", given.x, given.y)
    parts, cluster, backbone = change.parts, change.wrapped.cluster, change.wrapped.backbone
    config, verbose = change.config(), chief_verbosity(verbose, cluster)
    arrays, known = (given.x, given.y, given.sample_weight), known_to(change.task, growing=True)
    data, found, _ = sources.labelled(
        arrays, backbone, "train", known, config.shapes[0], given.steps_per_epoch
    )
    classes = _classes(config.classes, cluster.gather(found))
    places = labels.class_indices(np.array(config.classes), classes)
    config, labelling = reclassed(config, classes, places), Labelling(classes, columns=found)
    assert config.solver is not None
    if given.class_weight is not None:
        weights = stored_weights(given.class_weight, classes)
        config.solver = replace(config.solver, class_weights=weights)
    menu = menu_of(backbone, config, parts.adapter_cost())
    statistics = before = statistics_of(parts).relabelled(places, len(classes))

    shard = shard_of(data, cluster)
    new, mistaken, skipped = _sorted(data, before.ledger, labelling, config.solver.weight_unit)
    counts = cluster.gather([len(new), len(mistaken), skipped])
    count, corrected, skipped = np.sum(counts, axis=0) // shard[1]
    has_other_cause = change.is_beside or given.validation_data is not None
    if not (count or has_other_cause) and config.solver == parts.config.solver:
        if verbose:
            conclude(f"Nothing to add: the task has learned all {counted(skipped, 'sample')}.")
        return change.task

    trials: list[Trial] = []
    reader = reader_for(parts, config, len(new))
    reader = replace(reader, batch_size=given.batch_size or reader.batch_size)
    if corrected:
        statistics -= summed(reader, feed_of(mistaken, NO_HOLD_OUT, config.seed, shard), cluster)
    if count:
        feed = feed_of(new, NO_HOLD_OUT, config.seed, shard)
        reader = replace(reader, labelling=labelling).showing(feed.count, verbose)
        check = hazards.swamping_check(before.head)
        reading = read(reader, feed, cluster, config.seed, statistics, check=check)
        if not (added := reading.statistics.samples - statistics.samples):
            raise ValueError("Every new `sample_weight` is zero, so there is nothing to add.")
        statistics, trials = validated(reading.statistics, reading.folds(), menu, added)

    choice, is_new = statistics.evidence.choice(menu.prices()), before.sizes == 0
    hazards.warn_if_full(before.ledger, statistics.ledger)
    hazards.warn_of_close_classes(menu, statistics.head, choice, is_new, classes)
    config.record.extensions = (config.record.extensions or 0) + 1
    given_sizes = np.bincount(labelling.targets(data.labels), minlength=len(classes))
    is_given = np.sum(cluster.gather(given_sizes.tolist()), axis=0) > 0
    grown = change.solved(config, statistics, had_samples=is_given | ~is_new)
    _validate(grown, given, reader.batch_size, change)
    if verbose:
        more = len(set(grown.classes) - set(parts.config.classes))
        lines = [_outcome(statistics.samples - before.samples, more, corrected, skipped)]
        if trials and (held := sum(trials[1:], trials[0]).logits(choice)):
            score, size = scores.score(held), counted(len(held), "new sample")
            lines.append(f"Accuracy {score:.3f} on {size}, each held out in turn.")
        conclude("\n".join([*lines, account_of(grown)]))
    return grown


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


def _sorted(
    data: Samples | streams.Stream, ledger: Ledger, labelling: Labelling, unit: float
) -> _Sorted:
    """Compares `data` with what the task has learned. No sample passes the backbone for that."""
    if isinstance(data, streams.Stream):
        digests = np.fromiter(
            (lasting_digest(sample.inputs) for sample in data.one_pass()), "uint64"
        )
        if not np.isin(digests, ledger.digests).any():
            return _Sorted(data, streams.collect((), 0), 0)
        data = streams.collect(data.one_pass(), len(data))
    columns, weights = labelling.targets(data.labels), data.weights / np.float32(unit)
    rows, learned = ledger.find(data.digests(np.arange(len(data))), columns)
    has_weight = np.isclose(learned.weights, weights[rows], rtol=1e-4, atol=0)
    is_same = ((learned.columns == columns[rows]) & has_weight) | (weights[rows] == 0)
    mistaken = as_learned(data.subset(rows[~is_same]), learned[~is_same], labelling.classes, unit)
    new = data.subset(np.setdiff1d(np.arange(len(data)), rows[is_same]))
    return _Sorted(new, mistaken, int(is_same.sum()))


def _validate(task: Task, given: FitArguments, size: int, change: Change) -> None:
    """Only the user can give validation data with the earlier classes in it."""
    if given.validation_data is None:
        return
    config, arrays = parts_of(task).config, sources.as_arguments(given.validation_data)
    backbone, known, steps = change.wrapped.backbone, known_to(task), given.validation_steps
    data = sources.labelled_samples(arrays, backbone, "validation", config.shapes[0], steps, known)
    inputs = (backbone.inputs.pack(batch.inputs) for batch in data.in_order(size))
    logits = np.log(np.maximum(np.concatenate([task(x) for x in inputs]), 1e-7))
    scored = Examples(logits, Labelling(config.classes).targets(data.labels), data.weights)
    logs = scores.recorded(scores.gathered(scored, change.wrapped.cluster), config.record)
    task.history.history = {f"val_{name}": [value] for name, value in logs.items()}


def _outcome(added: float, classes: int, corrected: int, skipped: int) -> str:
    said = [f"Added {counted(added, 'sample')} and {counted(classes, 'class', 'es')}."]
    if corrected:
        said.append(f"Corrected the class or the weight of {counted(corrected, 'sample')}.")
    if skipped:
        said.append(f"Skipped {counted(skipped, 'sample')} that the task had already learned.")
    return " ".join(said)
