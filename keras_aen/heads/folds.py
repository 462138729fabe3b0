"""Dividing samples for validation, with near-duplicates kept together."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

FOLDS = 5
NEVER_HELD = -1

# Two samples of a class are near-duplicates if they are this alike, are nearer to each other than
# one of them is to any other class (Lowe's ratio test), and are nearer than chance would put them.
_LEAST_COSINE = 0.7
_RATIO = 0.8
_BY_CHANCE = 0.1  # Such neighbours, for each sample. Near 1, chains would run through the class.
_SAME = 1e-6  # Only rounding apart. These stay together however many they are.
_MOST_VARIED = 2.0  # Times the distances within a compact class.
_LARGEST_SHARE = 0.8  # Of a class, in one group. Else it could not be divided.
_LONG_CHAIN = 20  # Times the mean size of the class's groups.


class Likeness:
    """Around each sample, the region in which another of its class is a near-duplicate.

    Attributes:
        groups: A number for each sample, shared by chains of near-duplicates within a class.
    """

    def __init__(self, descriptors: Sequence[np.ndarray], classes: np.ndarray) -> None:
        self._centres = [x.mean(axis=0, dtype="float64").astype("float32") for x in descriptors]
        pairs = zip(descriptors, self._centres, strict=True)
        self._spreads = [np.linalg.norm(x - centre) + 1e-12 for x, centre in pairs]
        self._directions, self._classes = self._directions_of(descriptors), classes
        distances = np.maximum(1 - self._directions @ self._directions.T, 0)
        np.fill_diagonal(distances, 0)
        to_others = np.where(classes[:, None] == classes, 2, distances).min(axis=1)
        self._radii = np.minimum(_RATIO * to_others, 1 - _LEAST_COSINE)
        self.groups = np.arange(len(classes))
        half = _dimensions(self._directions, classes) / 2
        labels = np.flatnonzero(np.bincount(classes) > 1)
        members = [np.flatnonzero(classes == label) for label in labels]
        withins = [distances[np.ix_(rows, rows)] for rows in members]
        medians = [np.median(within[np.triu_indices(len(within), 1)]) for within in withins]
        # A class may join unlike things, each of which varies as much as another class does.
        compact = np.quantile(medians, 0.25, method="lower") if medians else 0
        for rows, within, median in zip(members, withins, medians, strict=True):
            # In so many dimensions, squared distances follow a gamma distribution.
            rare, usual = special.gammaincinv(half, [_BY_CHANCE / len(rows), 0.5])
            by_chance = min(median, _MOST_VARIED * compact) * rare / usual
            self._radii[rows] = np.maximum(np.minimum(self._radii[rows], by_chance), _SAME)
            self.groups[rows] = rows[_chained(within, self._radii[rows])]

    def is_near(
        self, rows: np.ndarray, descriptors: Sequence[np.ndarray], classes: np.ndarray
    ) -> np.ndarray:
        """Whether each of some other samples is a near-duplicate of one of these `rows`."""
        near = 1 - self._directions_of(descriptors) @ self._directions[rows].T < self._radii[rows]
        return (near & (classes[:, None] == self._classes[rows])).any(axis=1)

    def _directions_of(self, descriptors: Sequence[np.ndarray]) -> np.ndarray:
        parts = zip(descriptors, self._centres, self._spreads, strict=True)
        x = np.concatenate([(x - centre) / spread for x, centre, spread in parts], axis=1)
        return x / (np.linalg.norm(x, axis=1, keepdims=True) + 1e-12)


def _dimensions(x: np.ndarray, classes: np.ndarray) -> float:
    """In how many directions samples vary within their classes: the participation ratio."""
    some = np.arange(len(x))[:: len(x) // 512 + 1]
    means = {label: x[classes == label].mean(axis=0) for label in np.unique(classes[some])}
    offsets = x[some] - [means[label] for label in classes[some]]
    offsets = offsets / (np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-12)
    cosines = (offsets @ offsets.T)[np.triu_indices(len(offsets), 1)]
    return float(np.clip(len(cosines) / (cosines @ cosines + 1e-12), 1, x.shape[1]))


def _chained(distances: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """For each sample of one class, the first sample of its chain of near-duplicates."""
    from scipy.cluster import hierarchy  # Slow to import, and a prediction does not need it.

    links = np.where(distances < np.maximum(radii[:, None], radii), distances, 2)
    tree = hierarchy.linkage(links[np.triu_indices(len(links), 1)], "single")
    joins = (tree[:, 2] < 2) & (tree[:, 3] <= _LARGEST_SHARE * len(links)) | (tree[:, 2] < _SAME)
    chains = hierarchy.fcluster(tree, 0.5, "monocrit", monocrit=1.0 - joins)
    return np.unique(chains, return_index=True)[1][chains - 1]


def assign_folds(
    groups: np.ndarray,
    classes: np.ndarray,
    first_share: float,
    seed: int,
    earlier: np.ndarray | None = None,
) -> np.ndarray:
    """A fold for each sample, with whole groups and about the classes' proportions in each.

    A class with one group cannot be both learned and tested, so it is `NEVER_HELD`.

    Args:
        first_share: Of the samples, in fold 0. The other folds divide the rest equally.
        earlier: How many other samples each class has. Those are never held, so the more there
            are, the fewer folds these need.
    """
    random = np.random.default_rng(seed)
    shares = np.r_[first_share, np.full(FOLDS - 1, (1 - first_share) / (FOLDS - 1))]
    folds = np.full(len(groups), NEVER_HELD)
    owed = np.zeros(FOLDS)  # To each fold, by the classes so far.
    for label in random.permutation(np.unique(classes)):
        rows = np.flatnonzero(classes == label)
        _, members, lengths = np.unique(groups[rows], return_inverse=True, return_counts=True)
        order = random.permutation(len(lengths))
        order = order[np.argsort(-lengths[order], kind="stable")]
        places = np.empty(len(lengths), int)
        if earlier is not None and earlier[label]:
            needed = math.ceil(FOLDS * len(rows) / (len(rows) + earlier[label]))
            places[order] = np.arange(len(order)) % needed
        elif len(lengths) > 1:
            places[order] = _dealt(lengths[order], shares, owed)
        else:
            continue
        folds[rows] = places[members]
    return folds


def _dealt(lengths: np.ndarray, shares: np.ndarray, owed: np.ndarray) -> list[int]:
    """Gives each group of a class to the fold that is `owed` most, and updates that."""
    # Fold 0 is kept from the adapters and judges them. So it gets no group that is most of a class,
    # and no long chain among small groups: such samples are the easiest ones.
    longest = min(lengths.sum() / 2, _LONG_CHAIN * lengths.mean())
    places: list[int] = []
    for length in lengths:
        owed += length * shares
        claims = owed.copy()
        if length > longest:
            claims[0] = -np.inf
        if len(places) == len(lengths) - 1 and len(set(places)) == 1:
            claims[places[0]] = -np.inf  # Else nothing of the class would be left to learn.
        places.append(int(claims.argmax()))
        owed[places[-1]] -= length
    return places
