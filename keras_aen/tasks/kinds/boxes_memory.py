"""All that a detector keeps of its data, and the layer that is solved from that."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from keras_aen.aliases import Label
from keras_aen.heads import packing
from keras_aen.heads.classifier import Classifier
from keras_aen.heads.examples import HEAD
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.pooled import NO_CLASS, Pooled
from keras_aen.heads.solver import READS, Candidate, Choice, Head
from keras_aen.heads.statistics import UNNAMED, Statistics
from keras_aen.heads.summary import Summary
from keras_aen.tasks.parts import TaskParts

MISSES = "misses"  # The name of the near misses' vectors. `HEAD` is that of the objects'.
VECTORS = (HEAD, MISSES)
BOXES = "ledger_boxes"

_CHOICE = Choice(Candidate(READS[0], 0.5, "distance"), gain=0.5)


@dataclass(frozen=True)
class Memory:
    """A summary of the objects of each class and source, and one of the boxes that just miss them.

    Attributes:
        statistics: Its ledger has an entry for each box, whose targets are the corners as shares
            of the image's sides. An image with no box has an entry of `NO_CLASS` with no area.
        reach, removed: As in `SolvedHead`. The columns of `removed` follow those of `classes`.
    """

    statistics: Statistics
    classes: list[Label]
    reach: Sequence[int]
    removed: Sequence[str] = ()

    @classmethod
    def of(cls, parts: TaskParts) -> "Memory":
        head = parts.head
        columns = len(head.reach) + len(head.removed)
        statistics = packing.unpacked(parts.statistics, columns, VECTORS)
        ledger = replace(statistics.ledger, targets=sparse.csr_array(parts.statistics[BOXES]))
        statistics = replace(statistics, ledger=ledger)
        return cls(statistics, parts.config.classes, head.reach, head.removed)

    def packed(self) -> dict[str, np.ndarray]:
        bare = replace(self.ledger, targets=self.ledger.targets[:, :0])
        arrays = packing.packed(replace(self.statistics, ledger=bare))
        return arrays | {BOXES: self.ledger.targets.toarray()}

    @property
    def ledger(self) -> Ledger:
        return self.statistics.ledger

    @property
    def counts(self) -> np.ndarray:
        """How many boxes each class has."""
        columns = self.ledger.columns[self.ledger.columns != NO_CLASS]
        return np.bincount(columns, minlength=self.statistics.classes)[: len(self.classes)]

    @property
    def is_trained(self) -> np.ndarray:
        """For each column, whether a finder was trained on any of its boxes."""
        return np.isin(range(self.statistics.classes), self.ledger.columns[self.ledger.trained])

    def images_by_source(self) -> dict[str, int]:
        counts = {
            name: len(np.unique(self.ledger.digests[self.ledger.sources == index]))
            for index, name in enumerate(self.statistics.sources)
        }
        return {name: count for name, count in counts.items() if count and name != UNNAMED}

    def with_ledger(self, ledger: Ledger) -> "Memory":
        return replace(self, statistics=replace(self.statistics, ledger=ledger))

    def plus(self, parts: Iterable[Statistics]) -> "Memory":
        return replace(self, statistics=sum(parts, self.statistics))

    def minus(self, parts: Iterable[Statistics]) -> "Memory":
        """It leaves the ledger as it is."""
        groups = dict(self.statistics.groups)
        for part in parts:
            for key, group in part.groups.items():
                if group.count < groups[key].count:
                    groups[key] -= group
                else:
                    del groups[key]
        return replace(self, statistics=replace(self.statistics, groups=groups).compressed())

    def reclassed(self, classes: list[Label], places: np.ndarray) -> "Memory":
        """With class `i` at `places[i]` among `classes`, or removed by `NO_CLASS`.

        A finder goes on finding what it was trained on. So such a class keeps a column, or its
        objects would get the name of the most similar class. It loses that if its name comes back.
        """
        names = np.array([*map(str, self.classes), *self.removed])
        new = [str(label) for column, label in enumerate(classes) if column not in places]
        columns = np.append(places, np.full(len(self.removed), NO_CLASS)).astype(int)
        is_hidden = (columns == NO_CLASS) & self.is_trained & ~np.isin(names, new)
        columns[is_hidden] = len(classes) + np.arange(is_hidden.sum())
        statistics = self.statistics.relabelled(columns, len(classes) + int(is_hidden.sum()))

        reach = np.zeros(len(classes), int)
        stays = places != NO_CLASS
        np.maximum.at(reach, places[stays], np.array(self.reach)[stays])
        reach[reach == 0] = max(self.reach)
        return Memory(statistics, classes, reach.tolist(), names[is_hidden].tolist())

    def solve(self, sizes: Sequence[int]) -> Head:
        """The kernel and the bias of `SolvedHead.namer`, for vectors with parts of these sizes."""
        objects: list[list[Summary]] = [[] for _ in range(self.statistics.classes)]
        background = []
        for key, group in self.statistics.groups.items():
            objects[key.column].append(group.summaries[HEAD])
            background.append(group.summaries[MISSES])
        depths = [(index, 1) for index in range(len(sizes))]
        # With priors, each class that came would lower the scores of a rare one.
        solver = Classifier(depths, sizes, len(objects) + 1, class_weights="balanced")
        return solver.head(Pooled.of([*objects, background]), _CHOICE)
