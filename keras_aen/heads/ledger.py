"""Which samples a task has learned, and as what."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from keras_aen.heads.examples import Features, Rows, columns_of, rows_of
from keras_aen.heads.pooled import NO_CLASS


@dataclass(frozen=True)
class Ledger:
    """An entry for each sample. Copies have one each.

    Attributes:
        columns: Its class, or `NO_CLASS` once that is removed. Adapters and earlier versions may
            still hold such a sample, so it can still be forgotten.
        sources: The index of its source among `Statistics.sources`.
        trained: Whether the task's trained weights have seen it.
        targets: A row of numbers for each, where those are what the task predicts.
    """

    digests: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    trained: np.ndarray
    targets: sparse.csr_array

    @classmethod
    def of(cls, features: Features) -> "Ledger":
        return cls(
            digests=features.digests,
            columns=features.columns.astype("int32"),
            sources=features.sources.astype("int32"),
            weights=features.weights.astype("float32"),
            trained=np.zeros(len(features), bool),
            targets=sparse.csr_array(rows_of(features.targets).astype("float32")),
        )

    def __len__(self) -> int:
        return len(self.digests)

    def __getitem__(self, rows: Rows) -> "Ledger":
        return Ledger(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: "Ledger") -> "Ledger":
        *pairs, targets = zip(vars(self).values(), vars(other).values(), strict=True)
        joined = [np.concatenate(pair) for pair in pairs]
        return Ledger(*joined, sparse.csr_array(sparse.vstack(targets, "csr")))  # type: ignore[call-arg]

    def sources_of(self, digests: np.ndarray, default: int) -> np.ndarray:
        """`default` is for the samples that have no entry."""
        known = dict(zip(self.digests.tolist(), self.sources.tolist(), strict=True))
        return np.array([known.get(digest, default) for digest in digests.tolist()], "int32")

    def learned_targets(self) -> np.ndarray:
        """In the form of `Features.targets`."""
        return self.targets.toarray() if self.targets.shape[1] else self.columns

    def find(self, digests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of these samples, every copy included, and for each a place in `digests`."""
        known, first = np.unique(digests, return_index=True)
        entries = np.flatnonzero(np.isin(self.digests, known))
        return entries, first[np.searchsorted(known, self.digests[entries])]

    def agrees(self, digests: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Whether each sample was learned with just the targets and weights that it has here.

        A sample that was not learned agrees if its weight is zero.
        """
        learned = self[self.find(digests)[0]]
        ours = _keys(learned.digests, learned.columns, learned.targets, learned.weights)
        theirs = _keys(digests, columns_of(targets), rows_of(targets), weights)
        counts = weights > 0
        is_stale = ~np.isin(ours, theirs[counts]) & (learned.columns != NO_CLASS)
        is_new = ~np.isin(theirs, ours) & counts
        return ~np.isin(digests, np.concatenate([learned.digests[is_stale], digests[is_new]]))


def _keys(
    digests: np.ndarray, columns: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """A hash of each sample together with how it is learned."""
    mixers = np.random.default_rng(0).integers(0, 2**63, rows.shape[1] + 2, "uint64") * 2 + 1
    cells = sparse.coo_array(rows)
    bits = cells.data.astype("float32").view("uint32").astype("uint64")
    keys = digests + columns.astype("uint64") * mixers[-1]
    keys += weights.astype("float32").view("uint32") * mixers[-2]
    np.add.at(keys, cells.row, bits * mixers[cells.col])
    return keys
