"""Samples as the vectors that the backbone made of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

# The names of a sample's vectors, which task files use too. The head's have passed the adapters.
HEAD = "head"
DESCRIPTORS = ("late", "early")

Rows = np.ndarray | slice


@dataclass(frozen=True)
class Examples:
    """A vector for each sample, with its target and its weight.

    Attributes:
        targets: The column of each sample's class, or else a row of numbers for each sample.
    """

    x: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: Rows) -> "Examples":
        return Examples(self.x[rows], self.targets[rows], self.weights[rows])

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass(frozen=True)
class Features:
    """Examples with several named vectors each, and what a task's ledger needs to know of them.

    Attributes:
        sources: The index of each sample's source among `Statistics.sources`.
    """

    vectors: Mapping[str, np.ndarray]
    targets: np.ndarray
    weights: np.ndarray
    digests: np.ndarray
    sources: np.ndarray

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: Rows) -> "Features":
        vectors = {name: x[rows] for name, x in self.vectors.items()}
        _, *others = vars(self).values()
        return Features(vectors, *(column[rows] for column in others))

    @property
    def columns(self) -> np.ndarray:
        """The class in whose summary each sample goes."""
        return columns_of(self.targets)

    def by_group(self) -> dict[tuple[int, int], np.ndarray]:
        """The samples of each class and source."""
        pairs = np.column_stack([self.columns, self.sources])
        found, groups = np.unique(pairs, axis=0, return_inverse=True)
        ends = np.cumsum(np.bincount(groups.ravel()))
        members = np.split(np.argsort(groups.ravel(), kind="stable"), ends)
        return dict(zip(map(tuple, found.tolist()), members, strict=False))

    def only(self, names: Sequence[str]) -> "Features":
        return replace(self, vectors={name: self.vectors[name] for name in names})

    def examples(self, name: str) -> Examples:
        return Examples(self.vectors[name], self.targets, self.weights)

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            **self.vectors,
            **{field.name: vars(self)[field.name] for field in fields(self)[1:]},
        }

    @classmethod
    def joined(cls, parts: Sequence[Mapping[str, np.ndarray]]) -> "Features":
        """From the `arrays` of each part."""
        arrays = dict(parts[0])
        if len(parts) > 1:
            arrays = {name: np.concatenate([part[name] for part in parts]) for name in arrays}
        others = [arrays.pop(field.name) for field in fields(cls)[1:]]
        return cls(arrays, *others)


def columns_of(targets: np.ndarray) -> np.ndarray:
    """Samples with rows of numbers as their targets all belong to one class."""
    return targets if targets.ndim == 1 else np.zeros(len(targets), int)


def strata_of(targets: np.ndarray) -> np.ndarray:
    """Each sample's class, or its first tag. All numbers share one stratum."""
    return targets if targets.ndim == 1 else targets.argmax(axis=1)


def rows_of(targets: np.ndarray) -> np.ndarray:
    """Samples with classes as their targets have rows of no numbers."""
    return targets if targets.ndim == 2 else np.zeros((len(targets), 0), "float32")
