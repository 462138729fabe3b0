"""What a task would say of its own samples if it had not learned them, for `review`."""

from typing import cast

import numpy as np

from keras_aen.data.feeds import labels
from keras_aen.data.feeds.feed import PROBED
from keras_aen.data.feeds.samples import Samples
from keras_aen.heads.examples import HEAD
from keras_aen.heads.pooled import NO_CLASS
from keras_aen.heads.validation import validate
from keras_aen.tasks.kinds.summarised import Summarised
from keras_aen.tasks.learning.reader import reader_through
from keras_aen.tasks.learning.solving import solver_of
from keras_aen.tasks.task import Task, parts_of

_FOLDS = 10


def unseen_outputs(task: Task, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the samples that the task has learned, and its outputs for them.

    Each is scored by the head that is solved without it, so a wrong label cannot speak for itself.
    Adapters stay as they are, and so does a class that would be left with no sample.
    """
    parts = parts_of(task)
    nothing = np.zeros(0, int), np.zeros(0, "float32")
    if parts.config.solver is None or not parts.statistics:
        return nothing
    statistics = parts.unpacked([HEAD])
    ledger = statistics.ledger[statistics.ledger.columns != NO_CLASS]
    digests = samples.digests(np.arange(len(samples)))
    rows = np.flatnonzero(np.isin(digests, ledger.digests))
    if not len(rows):
        return nothing
    kind = cast(Summarised, parts.kind)
    solver = solver_of(kind, parts.backbone, parts.config, parts.adapter_cost())
    choice = validate(statistics, (), solver).choice
    assert choice is not None
    reader = reader_through(parts, len(rows))

    # Copies share a fold, and each class is spread over all folds.
    known, firsts = np.unique(ledger.digests, return_index=True)
    columns = ledger.columns[firsts]
    count = max(_FOLDS, -(-len(rows) // PROBED))
    places = np.searchsorted(known, digests[rows])
    folds = ((labels.ranks_in_class(columns) + columns) % count)[places]
    logits = np.zeros((len(rows), solver.outputs), "float32")
    for fold in np.unique(folds):
        is_held = folds == fold
        held = reader(samples.subset(rows[is_held])).only([HEAD])
        is_left = ~np.isin(ledger.digests, held.digests)
        can_go = np.isin(columns[places[is_held]], ledger.columns[is_left])
        others = statistics.without(held[can_go])
        logits[is_held] = solver.head(others.pooled(HEAD), choice)(held.vectors[HEAD])
    return rows, np.asarray(kind.activation(logits))
