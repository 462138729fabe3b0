"""Which samples a task has learned, and as what."""

from dataclasses import dataclass

import numpy as np

from keras_aen.data.feeds.labels import ranks_in_class
from keras_aen.heads.examples import Features
from keras_aen.heads.sums import DROPPED

MOST_REMEMBERED = 2_000_000
_NOT_FOUND = -1
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # Odd, so each column changes a digest in its own way.


@dataclass(frozen=True)
class Ledger:
    """An entry for each sample, in the order in which they came. Copies have one each."""

    digests: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    @classmethod
    def none(cls) -> "Ledger":
        return cls(np.zeros(0, "uint64"), np.zeros(0, "int32"), np.zeros(0, "float32"))

    @classmethod
    def of(cls, features: Features) -> "Ledger":
        ledger = cls(features.digests, features.strata.astype("int32"), features.weights)
        return ledger[features.weights > 0]

    def __len__(self) -> int:
        return len(self.digests)

    def __getitem__(self, rows: np.ndarray | slice) -> "Ledger":
        return Ledger(self.digests[rows], self.columns[rows], self.weights[rows])

    def __add__(self, other: "Ledger") -> "Ledger":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Ledger(*map(np.concatenate, pairs))[:MOST_REMEMBERED]

    def __sub__(self, part: "Ledger") -> "Ledger":
        entries = _paired(_keys(self.digests, self.columns), _keys(part.digests, part.columns))
        return self[~np.isin(np.arange(len(self)), entries)]

    def relabelled(self, places: np.ndarray) -> "Ledger":
        columns = places[self.columns].astype("int32")
        return Ledger(self.digests, columns, self.weights)[columns != DROPPED]

    def find(self, digests: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, "Ledger"]:
        """The indices of the samples that have an entry, and those entries. None is used twice.

        An entry of the sample's own class comes before one of another.
        """
        entries = _paired(_keys(self.digests, self.columns), _keys(digests, columns))
        free, waiting = np.setdiff1d(np.arange(len(self)), entries), entries == _NOT_FOUND
        entries[waiting] = np.append(free, _NOT_FOUND)[
            _paired(self.digests[free], digests[waiting])
        ]
        rows = np.flatnonzero(entries != _NOT_FOUND)
        return rows, self[entries[rows]]


def _keys(digests: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return digests ^ (columns.astype("uint64") * _MIXER)


def _paired(offered: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For the n-th copy of a value in `wanted`, the index of its n-th copy in `offered`."""
    order = np.argsort(offered, kind="stable")
    ascending = offered[order]
    places = np.searchsorted(ascending, wanted) + ranks_in_class(wanted)
    exists = places < np.searchsorted(ascending, wanted, "right")
    return np.append(order, _NOT_FOUND)[np.where(exists, places, -1)]
