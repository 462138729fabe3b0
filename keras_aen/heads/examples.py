"""Samples as the vectors that the backbone made of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

HEAD, DESCRIPTORS = "head", ("late", "early")  # The kinds of vector. Task files use these names.

Rows = np.ndarray | slice


@dataclass(frozen=True)
class Examples:
    """A vector for each sample, with its class's column or else a row of 0 and 1."""

    x: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: Rows) -> "Examples":
        return Examples(self.x[rows], self.targets[rows], self.weights[rows])

    @property
    def multi_label(self) -> bool:
        return self.targets.ndim == 2

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class Features:
    """The same with several kinds of vector, and the digest by which a task knows each sample."""

    vectors: Mapping[str, np.ndarray]
    targets: np.ndarray
    weights: np.ndarray
    digests: np.ndarray

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: Rows) -> "Features":
        vectors = {kind: x[rows] for kind, x in self.vectors.items()}
        return Features(vectors, self.targets[rows], self.weights[rows], self.digests[rows])

    @property
    def strata(self) -> np.ndarray:
        """Each sample's class, or the first of its labels."""
        return self.targets.argmax(axis=1) if self.targets.ndim == 2 else self.targets

    def examples(self, kind: str) -> Examples:
        return Examples(self.vectors[kind], self.targets, self.weights)

    def arrays(self) -> dict[str, np.ndarray]:
        labels = {"targets": self.targets, "weights": self.weights, "digests": self.digests}
        return {**self.vectors, **labels}

    @classmethod
    def joined(cls, parts: Sequence[Mapping[str, np.ndarray]]) -> "Features":
        """From the `arrays` of each part."""
        first, *others = parts
        arrays = {
            name: np.concatenate([array, *(part[name] for part in others)]) if others else array
            for name, array in first.items()
        }
        targets, weights, digests = map(arrays.pop, ("targets", "weights", "digests"))
        return cls(arrays, targets, weights, digests)
