"""What a task would say of its own samples if it had not learned them, for `review`."""

import numpy as np
from scipy.special import softmax

from keras_aen.data.feeds import labels
from keras_aen.data.feeds.feed import PROBED
from keras_aen.data.feeds.samples import Samples
from keras_aen.heads.examples import HEAD
from keras_aen.heads.sums import Sums
from keras_aen.tasks.learning.reader import Labelling
from keras_aen.tasks.learning.versions import as_learned, reader_for
from keras_aen.tasks.solved import menu_of, statistics_of
from keras_aen.tasks.task import Task, parts_of

_FOLDS = 10


def unseen_probabilities(task: Task, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the samples that are in the task's sums, and their probabilities.

    Each is scored by the head that is solved without it, so a wrong label cannot speak for itself.
    Adapters stay as they are, and the only sample of a class stays in.
    """
    parts = parts_of(task)
    config, classes = parts.config, len(parts.config.classes)
    if not len(parts.statistics.get("ledger_digests", ())) or config.solver is None:
        return np.zeros(0, int), np.zeros((0, classes), "float32")
    statistics, columns = statistics_of(parts), Labelling(config.classes).targets(samples.labels)
    rows, entries = statistics.ledger.find(samples.digests(np.arange(len(samples))), columns)
    learned = as_learned(samples.subset(rows), entries, config.classes, config.solver.weight_unit)
    menu = menu_of(parts.backbone, config, parts.adapter_cost())
    choice, reader = statistics.evidence.choice(menu.prices()), reader_for(parts, config, len(rows))
    found = np.zeros((len(rows), classes), "float32")
    count = max(_FOLDS, -(-len(rows) // PROBED))
    folds = (labels.ranks_in_class(entries.columns) + entries.columns) % count
    for fold in np.unique(folds):
        held = reader(learned.subset(np.flatnonzero(folds == fold))).examples(HEAD)
        sums = statistics.head - Sums.of(held[statistics.sizes[held.targets] > 1], classes)
        found[folds == fold] = softmax(menu.head(sums, choice)(held.x), axis=1)
    return rows, found
