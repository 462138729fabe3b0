"""`forget`: taking samples, or a whole source, out of a task again."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np

from keras_aen.adapters.training.objective import FitArguments
from keras_aen.aliases import Data
from keras_aen.data.account import counted
from keras_aen.data.feeds import sources, streams
from keras_aen.data.feeds.samples import Samples
from keras_aen.data.opening import applying
from keras_aen.data.source import unchecked
from keras_aen.data.strings import warn
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.statistics import UNNAMED, Statistics
from keras_aen.tasks.account import account_of, conclude
from keras_aen.tasks.learning.versions import Change, without_classes
from keras_aen.tasks.task import Task, parts_of

if TYPE_CHECKING:
    from keras_aen.tasks.kinds.summarised import Summarised


class NothingToForget(ValueError):
    """The task holds none of what it was asked to forget."""


def forget(
    kind: "Summarised",
    change: Change,
    given: FitArguments | None,
    source: str | None,
    keep_adapters: bool,
) -> Task:
    before = change.statistics(kind)
    if given is None:
        assert source is not None
        entries = entries_of_source(before, source)
        check_adapters(change, entries, keep_adapters)
        statistics = before.without_source(source)
    else:
        data = opened(change.task, given)
        digests = data.digests(np.arange(len(data)))
        entries = entries_of_samples(change, before, digests)
        check_adapters(change, entries, keep_adapters)
        learned = data.subset(np.flatnonzero(np.isin(digests, entries.digests)))
        statistics = change.without(before, learned, given.batch_size)
    is_gone = (kind.counts(before) > 0) & (kind.counts(statistics) == 0)
    config, statistics = without_classes(kind, change.config, statistics, is_gone)
    task = change.solved(kind, config, statistics)
    if change.verbose:
        forgot = f"Forgot {counted(len(entries), 'sample')}."
        if is_gone.any():
            forgot += f" That leaves out {counted(is_gone.sum(), 'class')}."
        conclude(f"{forgot}\n{account_of(task, kind.counts(statistics).tolist())}")
    return task


def sample_digests(task: Task, x: Data, y: Data = None, steps: int | None = None) -> np.ndarray:
    """Those by which the ledgers of `task` and its versions know these samples."""
    return parts_of(task).kind.digests(task, FitArguments(x=x, y=y, steps_per_epoch=steps))


def opened(task: Task, given: FitArguments) -> Samples:
    """Labels only help to read the data, so any will do, and so will none. No check applies."""
    parts = parts_of(task)
    backbone, shape = parts.backbone, parts.shapes[0]
    with unchecked(), applying(given.x) as x:
        if given.y is None and not streams.is_stream(x) and sources.has_own_labels(x, None):
            known = parts.kind.known(parts.config, growing=True)
            # A folder with no classes is read below, and any real fault comes again there.
            with contextlib.suppress(ValueError):
                return sources.labelled_samples(
                    (x, None, None), backbone, "train", shape, None, known
                )
        return sources.all_inputs(x, backbone, shape, given.steps_per_epoch, "steps_per_epoch")


def entries_of_source(statistics: Statistics, source: str) -> Ledger:
    if source not in statistics.sources:
        names = [name for name in statistics.sources if name != UNNAMED]
        raise NothingToForget(
            f"The task has no source {source!r}, so nothing was changed. "
            + (f"Its sources are {str(names)[:200]}." if names else "It was given none.")
        )
    return statistics.ledger[statistics.ledger.sources == statistics.sources.index(source)]


def entries_of_samples(change: Change, statistics: Statistics, digests: np.ndarray) -> Ledger:
    """Those of all workers' samples. It is an error if there is none."""
    gathered = change.wrapped.cluster.gather_arrays({"digests": digests})
    digests = np.unique(np.concatenate([own["digests"] for own in gathered]))
    ledger = statistics.ledger
    missing = int(np.sum(~np.isin(digests, ledger.digests)))
    how = "It knows a sample by its exact pixels, numbers or text, so pass the very files."
    if unlisted := statistics.samples - int(np.sum(ledger.columns >= 0)):
        how += (
            f" It cannot recognise {unlisted:,} from an earlier release: for those, learn it again."
        )
    if missing == len(digests):
        raise NothingToForget(
            f"The task holds none of these samples, so nothing was changed. {how}"
        )
    if missing:
        warn(f"The task does not hold {missing:,} of these {len(digests):,} samples. {how}")
    return ledger[ledger.find(digests)[0]]


def check_adapters(change: Change, entries: Ledger, keep_adapters: bool) -> None:
    if entries.trained.any() and not keep_adapters:
        raise ValueError(
            f"The adapters of '{change.task.name}' were trained on {entries.trained.sum():,} of "
            "these samples, and cannot unlearn them, so nothing was changed. Delete the task and "
            "learn it again without them. Or pass `keep_adapters=True` (--keep_adapters), which "
            "takes them out of all but the adapters."
        )
