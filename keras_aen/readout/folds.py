"""Dividing samples for validation, with near-duplicates kept together."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

NEVER_HELD = -1

# Two samples of a class are near-duplicates if they are this alike, and are also nearer to each
# other than one of them is to any other class. The second is Lowe's ratio test.
_LEAST_COSINE = 0.7
_RATIO = 0.8
_COPY = 0.01  # The distance of an image from itself, saved again.
_SAME = 1e-6  # Only rounding apart. These stay together however many they are.
# With few features, unrelated samples are that alike by chance. Past this share, the limits shrink.
_MOST_BY_CHANCE = 0.02
_COMPACT = 0.05  # In a class this tight, as from a fixed camera, only far closer pairs are alike.
_LARGEST_SHARE = 0.8  # Of a class, in one group. Else it could not be divided.
_LONG_CHAIN = 20  # Times the mean size of the class's groups.


@dataclass(frozen=True)
class Neighbourhoods:
    """Around each sample, the region in which another of its class is a near-duplicate."""

    directions: np.ndarray
    classes: np.ndarray
    radii: np.ndarray  # As 1 − cosine.

    @classmethod
    def of(cls, x: np.ndarray, classes: np.ndarray, gram: np.ndarray) -> "Neighbourhoods":
        """`x` are centred features, and `gram` their inner products."""
        distances = _distances(gram)
        distances[classes[:, None] == classes] = 2
        widest = 1 - _LEAST_COSINE
        by_chance = float(np.quantile(distances[:: len(x) // 256 + 1], _MOST_BY_CHANCE))
        scale = max(min(by_chance / widest, 1) ** 2, 1e-3)
        radii = np.clip(_RATIO * distances.min(axis=1), scale * _COPY, scale * widest)
        return cls(_unit(x), classes, radii)

    def __getitem__(self, rows: np.ndarray) -> "Neighbourhoods":
        return Neighbourhoods(self.directions[rows], self.classes[rows], self.radii[rows])

    def contain(self, x: np.ndarray, classes: np.ndarray) -> np.ndarray:
        near = 1 - _unit(x) @ self.directions.T < self.radii
        return (near & (classes[:, None] == self.classes)).any(axis=1)


def near_duplicate_groups(around: Neighbourhoods, gram: np.ndarray) -> np.ndarray:
    """A number for each sample, shared by chains of near-duplicates within a class."""
    groups = np.arange(len(gram))
    for label in np.unique(around.classes):
        if len(own := np.flatnonzero(around.classes == label)) < 2:
            continue
        distances, radii = _distances(gram[np.ix_(own, own)]), around.radii[own]
        linkage = "single"
        if (usual := np.median(distances)) < _COMPACT:
            # Chains would run through the whole class, and leave each fold a corner of it.
            radii, linkage = np.minimum(radii, max(usual / 3, _SAME)), "complete"
        distances[distances >= np.maximum(radii[:, None], radii)] = 2
        tree = hierarchy.linkage(squareform(distances, checks=False), linkage)
        joins = (tree[:, 2] < 2) & (tree[:, 3] <= _LARGEST_SHARE * len(own))
        joins |= tree[:, 2] < _SAME
        found = hierarchy.fcluster(tree, 0.5, "monocrit", monocrit=1.0 - joins)
        groups[own] = own[np.unique(found, return_index=True)[1]][found - 1]
    return groups


def assign_folds(groups: np.ndarray, classes: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A fold for each sample, with whole groups and about the classes' proportions in each.

    A class with one group cannot be both learned and tested, so it is `NEVER_HELD`.
    """
    random = np.random.default_rng(seed)
    folds, sizes = np.full(len(groups), NEVER_HELD), np.zeros(count)
    for label in random.permutation(np.unique(classes)):
        own = np.flatnonzero(classes == label)
        names, members, lengths = np.unique(groups[own], return_inverse=True, return_counts=True)
        if len(names) < 2:
            continue
        order, loads, places = random.permutation(len(names)), np.zeros(count), np.zeros_like(names)
        for group in order[np.argsort(-lengths[order], kind="stable")]:
            # Fold 0 is kept from the adapters and judges them. So it gets no group that is most of
            # a class, and no long chain among small groups: such samples are the easiest ones.
            first = int(lengths[group] > min(len(own) / 2, _LONG_CHAIN * lengths.mean()))
            places[group] = fold = first + np.lexsort((sizes[first:], loads[first:]))[0]
            loads[fold] += lengths[group]
            sizes[fold] += lengths[group]
        folds[own] = places[members]
    return folds


def merged_folds(folds: np.ndarray, count: int) -> np.ndarray:
    """At most `count` folds, which are quicker to go through. Groups stay whole."""
    return np.where(folds == NEVER_HELD, folds, folds % count)


def _distances(gram: np.ndarray) -> np.ndarray:
    norms = np.sqrt(np.diag(gram)) + 1e-12
    return np.maximum(1 - gram / norms / norms[:, None], 0)


def _unit(x: np.ndarray) -> np.ndarray:
    return x / (np.linalg.norm(x, axis=1, keepdims=True) + 1e-12)
