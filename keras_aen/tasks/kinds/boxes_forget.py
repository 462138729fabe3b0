"""`forget` for a detector. A sample is an image, with all the boxes that were learned of it."""

from dataclasses import replace

import numpy as np

from keras_aen.adapters.training.objective import FitArguments
from keras_aen.data.account import counted
from keras_aen.data.boxes.annotated import as_boxed, has_boxes
from keras_aen.data.source import unchecked
from keras_aen.data.strings import warn
from keras_aen.detection.detector import Read, image_reader
from keras_aen.heads.ledger import Ledger
from keras_aen.tasks.account import account_of, conclude
from keras_aen.tasks.kinds.boxes_learn import next_version, without_emptied
from keras_aen.tasks.kinds.boxes_memory import Memory
from keras_aen.tasks.kinds.boxes_reading import Images, digests_of
from keras_aen.tasks.learning.forget import NothingToForget, entries_of_source
from keras_aen.tasks.learning.versions import Change
from keras_aen.tasks.task import Task


def forget(
    change: Change,
    memory: Memory,
    given: FitArguments | None,
    source: str | None,
    keep_adapters: bool,
) -> Task:
    before = memory.statistics
    if given is None:
        assert source is not None
        entries = entries_of_source(before, source)
    else:
        images = Images(*opened(given), change.wrapped.cluster)
        entries = _entries_of_images(before.ledger, images.all_digests)
    if entries.trained.any() and not keep_adapters:
        seen = len(np.unique(entries.digests[entries.trained]))
        raise ValueError(
            f"'{change.task.name}' was trained to find boxes on {seen:,} of these images, and "
            "cannot unlearn them, so nothing was changed. Delete the task and learn it again "
            "without them. Or pass `keep_adapters=True` (--keep_adapters), which takes them out "
            "of all but the trained weights."
        )
    if given is None:
        memory = replace(memory, statistics=before.without_source(str(source)))
    else:
        memory = memory.minus(images.summaries(change.parts, entries, before, change.verbose))
        memory = memory.with_ledger(before.ledger[~np.isin(before.ledger.digests, entries.digests)])
    config, memory = without_emptied(change.config, memory)
    task = next_version(change, config, memory)
    if change.verbose:
        forgot = f"Forgot {counted(len(np.unique(entries.digests)), 'image')}."
        if gone := len(change.task.classes) - len(task.classes):
            forgot += f" That leaves out {counted(gone, 'class')}."
        conclude(f"{forgot}\n{account_of(task, memory.counts.tolist())}")
    return task


def opened(given: FitArguments) -> tuple[Read, np.ndarray]:
    """A reader of the images, and their digests. Their boxes do not matter, and may be left out."""
    with unchecked():
        x = as_boxed(given.x, given.y, "train") if has_boxes(given.x, given.y) else given.x
        read, count = image_reader(x)
    return read, digests_of(read, count)


def _entries_of_images(ledger: Ledger, digests: np.ndarray) -> Ledger:
    missing = int(np.sum(~np.isin(digests, ledger.digests)))
    how = "It knows an image by its exact pixels, so pass the very files."
    if missing == len(digests):
        raise NothingToForget(f"The task holds none of these images, so nothing was changed. {how}")
    if missing:
        warn(f"The task does not hold {missing:,} of these {len(digests):,} images. {how}")
    return ledger[np.isin(ledger.digests, digests)]
