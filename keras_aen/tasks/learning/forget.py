"""`forget`: taking samples out of a task's statistics again."""

import contextlib
from dataclasses import replace

import numpy as np

from keras_aen.adapters.training.objective import FitArguments
from keras_aen.aliases import Verbosity
from keras_aen.data.feeds import sources, streams
from keras_aen.data.feeds.feed import NO_HOLD_OUT, feed_of, shard_of
from keras_aen.data.feeds.samples import Samples
from keras_aen.data.strings import warn
from keras_aen.tasks.account import account_of, conclude, counted
from keras_aen.tasks.learning.options import chief_verbosity
from keras_aen.tasks.learning.reader import Labelling
from keras_aen.tasks.learning.reading import summed
from keras_aen.tasks.learning.versions import Change, as_learned, check_can_change, reader_for
from keras_aen.tasks.solved import statistics_of
from keras_aen.tasks.task import Task, known_to


def forget(change: Change, given: FitArguments, verbose: Verbosity) -> Task:
    """Returns the task itself if it has learned none of the samples."""
    check_can_change(change.task, "forget", given.x, given.y)
    cluster, config, before = change.wrapped.cluster, change.config(), statistics_of(change.parts)
    assert config.solver is not None
    verbose = chief_verbosity(verbose, cluster)
    data, columns = _samples(change, given)
    shard = shard_of(data, cluster)
    rows, entries = before.ledger.find(data.digests(np.arange(len(data))), columns)
    count, total = (np.sum(cluster.gather([len(rows), len(data)]), axis=0) // shard[1]).tolist()
    if count < total:
        unlisted = round(before.samples) - len(before.ledger)
        warn(
            f"The task has no record of {total - count:,} of these {counted(total, 'sample')}, so "
            "they are skipped. It knows a sample by its exact pixels, numbers or text."
            + f" It learned {unlisted:,} without keeping a record, as format version 2 did. To be "
            "rid of those, learn it again." * (unlisted > 0)
        )
    if not count and not change.is_beside:
        return change.task

    learned = as_learned(data.subset(rows), entries, config.classes, config.solver.weight_unit)
    feed = feed_of(learned, NO_HOLD_OUT, config.seed, shard)
    reader = reader_for(change.parts, config, feed.count).showing(feed.count, verbose)
    reader = replace(reader, batch_size=given.batch_size or reader.batch_size)
    task = change.solved(config, before - summed(reader, feed, cluster), before.sizes > 0)
    if verbose:
        conclude(f"Forgot {counted(count, 'sample')}.\n{account_of(task)}")
    return task


def _samples(change: Change, given: FitArguments) -> tuple[Samples, np.ndarray]:
    """With the column of each. It only tells copies of a sample apart, so any label will do."""
    x, y, steps = given.x, given.y, given.steps_per_epoch
    backbone, shape = change.wrapped.backbone, change.parts.config.shapes[0]
    is_stream, known = streams.is_stream(x), known_to(change.task, growing=True)
    if y is not None or (streams.has_labels(x) if is_stream else sources.has_own_labels(x, y)):
        # A folder of photos with no classes is read below, and any real fault comes again there.
        with contextlib.suppress(*[ValueError] * (y is None and not is_stream)):
            data, classes, _ = sources.labelled(
                (x, y, None), backbone, "train", known, shape, steps
            )
            if isinstance(data, streams.Stream):
                data = streams.collect(data.one_pass(), len(data))
            return data, Labelling(classes).targets(data.labels)
    data = sources.all_inputs(x, backbone, shape, steps, "steps_per_epoch")
    return data, np.zeros(len(data), int)
