"""What held-out samples showed. Each class keeps its own, so they leave with it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

_MOST_MEASURES = 512  # Of one class and source. The newest stay.


@dataclass(frozen=True)
class Scores:
    """How the candidate heads did.

    Attributes:
        tables: By a candidate's name, the mean over the samples of what its solver tabulates.
        weight: How many of the task's samples they stand for.
        support: How many samples they are as certain as.
        relative: The share of `weight` for which the tables hold only the difference from points
            that were drawn from the summaries then.
    """

    tables: Mapping[str, np.ndarray] = field(default_factory=dict)
    weight: float = 0.0
    support: float = 0.0
    relative: float = 0.0

    @classmethod
    def pooled(cls, parts: Iterable["Scores"]) -> "Scores":
        """A part that did not try a candidate takes it to be as good as its own first."""
        parts = [part for part in parts if part.weight > 0]
        if len(parts) < 2:
            return parts[0] if parts else cls()
        weight = sum(part.weight for part in parts)
        shares = np.array([part.weight for part in parts]) / weight
        tables = {}
        for name in dict.fromkeys(name for part in parts[::-1] for name in part.tables):
            each = np.array([part.table(name) for part in parts], "float64")
            tables[name] = np.tensordot(shares, each, 1)
        support = 1 / (shares**2 @ [1 / part.support for part in parts])
        return cls(tables, weight, float(support), float(shares @ [p.relative for p in parts]))

    def table(self, name: str) -> np.ndarray:
        return self.tables[name] if name in self.tables else next(iter(self.tables.values()))


@dataclass(frozen=True)
class Measures:
    """How strange the samples looked.

    Attributes:
        rows: `(samples, 2, descriptors)`: distances, then cosines.
        weights: How many of the task's samples each stands for.
    """

    rows: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 2), "float32"))
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0, "float32"))

    @classmethod
    def joined(cls, parts: Iterable["Measures"]) -> "Measures":
        parts = [cls(), *parts]
        rows = np.concatenate([part.rows for part in parts])
        return cls(rows, np.concatenate([part.weights for part in parts]))

    def __len__(self) -> int:
        return len(self.rows)


@dataclass(frozen=True)
class HeldOut:
    """The results of one class and source, from when the task had `task_size` samples."""

    scores: Scores = field(default_factory=Scores)
    measures: Measures = field(default_factory=Measures)
    task_size: float = 1.0

    def at(self, task_size: float) -> "HeldOut":
        """Results from when the task had half or twice its samples count a quarter."""
        factor = min(self.task_size / task_size, task_size / self.task_size) ** 2
        scores = replace(self.scores, weight=self.scores.weight * factor)
        weights = (self.measures.weights * factor).astype("float32")
        return HeldOut(scores, Measures(self.measures.rows, weights), task_size)

    def __add__(self, newer: "HeldOut") -> "HeldOut":
        if not (newer.scores.weight or newer.measures):
            return self
        older = self.at(newer.task_size)
        joined = Measures.joined([older.measures, newer.measures])
        measures = Measures(joined.rows[-_MOST_MEASURES:], joined.weights[-_MOST_MEASURES:])
        return HeldOut(Scores.pooled([older.scores, newer.scores]), measures, newer.task_size)
