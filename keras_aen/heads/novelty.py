"""How like a task's own data an input is: `Classification.familiarity`.

There are two measures, each taken in late frozen features and in early ones. The Mahalanobis
distance to the nearest class shows another kind of input. The whitened cosine to the nearest class
shows an unseen class of the same kind. An input is as strange as the worse of the two, and the
task's own held-out samples turn that into a share.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from keras import ops

from keras_aen.aliases import Tensor
from keras_aen.heads.discriminant import Discriminant
from keras_aen.heads.sums import Sums

LEAST_KNOWN = 0.05  # The familiarity from which an input is `known`.
MOST_ROWS = 1024
UNMEASURED = 2.0  # In place of a cosine, which format version 2 did not keep.

_FLOOR = 0.05  # Of the mean variance, added to each feature's.
# Wide steps where samples lie close, or a chance cluster would make a steep rise out of rounding.
_SHARES = np.r_[1, 0.95:0.2:-0.1, 0.15:0.055:-0.01, LEAST_KNOWN, 0.04, 0.03, 0.02, 0.01, 0]
_ROUNDING = 0.01  # In standard deviations. A sample that is measured again may move this far.
_MOST_FAIRNESS = 2.0  # Else a class at the very centre would make any input familiar.
# In standard deviations. Another kind of input lies many of those away. A little distance says only
# that a sample is unusual, and would drown what the cosine says of unseen classes. With more, a
# task that has grown knows too much, since cosines rise with the number of classes.
_FREE_DISTANCE = 0.5


class Gaussian:
    """Class means with one covariance, in Keras operations that every export has."""

    def __init__(self, sums: Sums) -> None:
        present, freedom = sums.counts > 0, max(sums.freedom, 1)
        between = np.mean(np.square(sums.means[present] - sums.centre)) * sums.unit
        spread = sums.scatter_diagonal.mean() + freedom * (1e-3 * between + 1e-12)
        solved = Discriminant(sums, _FLOOR * float(spread))
        self._centre, (self._root, self._basis) = solved.centre, solved.whitening()
        self._kernel = np.ascontiguousarray(solved.kernel[:, present])
        self._norms = solved.norms[present].astype("float32")
        # Distances are in this unit, so that those of held-out samples hold as the task grows.
        self.expected = max(solved.noise, 1e-12)
        usual = _usual_cosines(solved, sums)[present]
        fairness = np.clip(np.median(usual) / usual, 1 / _MOST_FAIRNESS, _MOST_FAIRNESS)
        self._along = (fairness * (self._norms + 1e-12) ** -0.5).astype("float32")

    def measures(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the squared distance to the nearest class, and the largest cosine.

        Each class's cosine is scaled so that its own samples reach as much as a usual class's do.
        """
        x = ops.subtract(x, self._centre)
        scaled, products = x * self._root, ops.matmul(x, self._kernel)
        fitted = ops.sum(ops.square(ops.matmul(scaled, self._basis)), axis=1)
        from_centre = ops.maximum(ops.sum(ops.square(scaled), axis=1) - fitted, 1e-12)
        nearest = from_centre + ops.min(ops.subtract(self._norms, 2 * products), axis=1)
        along = ops.max(products * self._along, axis=1)
        distance = ops.log(ops.maximum(nearest / self.expected, 1e-6))
        return distance, ops.clip(along * ops.rsqrt(from_centre), -1.0, 1.0)


def _usual_cosines(solved: Discriminant, sums: Sums) -> np.ndarray:
    """Between a new sample of each class and its mean. It is small for a class near the centre."""
    norms, (errors, signal) = solved.norms + 1e-12, solved.errors_and_signal(sums)
    true_norms = norms * signal / (signal + errors)
    return true_norms / np.sqrt(norms * (true_norms + solved.noise / sums.unit))


@dataclass(frozen=True)
class Record:
    """The measures of held-out samples.

    Attributes:
        rows: `(samples, 2, descriptors)`: distances, then cosines.
        weights: How many of the task's samples each stands for.
    """

    rows: np.ndarray
    weights: np.ndarray

    @classmethod
    def none(cls) -> "Record":
        return cls(np.zeros((0, 2, 2), "float32"), np.zeros(0, "float32"))

    @classmethod
    def of(cls, sums: Sequence[Sums], descriptors: Sequence[np.ndarray]) -> "Record":
        """Of samples that are not in `sums`. Those need a scatter to measure by."""
        if sums[0].freedom < 1 or not len(descriptors[0]):
            return cls.none()
        pairs = zip(sums, descriptors, strict=True)
        rows = np.transpose([Gaussian(part).measures(x) for part, x in pairs], (2, 1, 0))
        return cls(rows.astype("float32"), np.ones(len(rows), "float32"))

    def __len__(self) -> int:
        return len(self.rows)

    def __add__(self, other: "Record") -> "Record":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Record(*map(np.concatenate, pairs))

    def __mul__(self, factor: float) -> "Record":
        weights = self.weights * np.float32(factor)
        return Record(self.rows[weights > 0], weights[weights > 0])

    def thinned(self) -> "Record":
        """With the same quantiles. It is halved, so that a few light rows get time to add up."""
        if len(self) <= MOST_ROWS:
            return self
        order, count = np.argsort(_Scale(self).of_record()), MOST_ROWS // 2
        totals = np.cumsum(self.weights[order], dtype="float64")
        chosen = order[np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])]
        return Record(self.rows[chosen], np.full(count, totals[-1] / count, "float32"))


class Novelty:
    """From descriptors to their familiarity. `record` must have a row."""

    def __init__(self, sums: Sequence[Sums], record: Record) -> None:
        self._gaussians, self._scale = [Gaussian(part) for part in sums], _Scale(record)
        strangeness = self._scale.of_record()
        order = np.argsort(strangeness)
        totals = np.cumsum(record.weights[order], dtype="float64")
        # The order statistics that a new sample exceeds with these chances, at most.
        ranks = np.searchsorted(totals, (1 - _SHARES) * totals[-1] * (1 + 1 / len(record)) - 1e-6)
        knots = strangeness[order][np.minimum(ranks, len(record) - 1)]
        # Knots keep apart, so that rounding moves a familiarity only a little.
        steps = np.arange(len(knots)) - np.flatnonzero(_SHARES == LEAST_KNOWN) + 1
        knots = knots + _ROUNDING * self._scale.unit * steps
        self._starts, self._slopes = knots[:-1].astype("f4"), (1 / np.diff(knots)).astype("f4")

    def familiarity(self, descriptors: Sequence[Tensor]) -> Tensor:
        pairs = zip(self._gaussians, descriptors, strict=True)
        distances, cosines = zip(*(gaussian.measures(x) for gaussian, x in pairs), strict=True)
        strangeness = self._scale(ops.stack(distances, axis=1), ops.stack(cosines, axis=1))
        passed = ops.clip((strangeness[:, None] - self._starts) * self._slopes, 0.0, 1.0)
        return ops.minimum(ops.sum((1 - passed) * -np.diff(_SHARES).astype("f4"), axis=1), 1.0)


class _Scale:
    """Joins the measures into one strangeness, in standard scores of the `record`.

    Attributes:
        unit: Of one measure's standard score, in that of the result.
    """

    def __init__(self, record: Record) -> None:
        self._record, (distances, cosines) = record, record.rows.transpose(1, 0, 2)
        spreads = _moments(distances, record.weights)[1]
        self._distance = _standardizing(distances, record.weights, 1 / spreads)
        self.unit = float(self._distance[0][0] * spreads[0])
        self._cosine = None
        weights = record.weights * (cosines[:, 0] < UNMEASURED)
        if weights.sum() > record.weights.sum() / 2:
            # Features in which the task's own samples stand out more get more of a say.
            means, spreads = _moments(cosines, weights)
            self._cosine = _standardizing(cosines, weights, -np.maximum(means, 1e-3) / spreads**2)

    def __call__(self, distances: Tensor, cosines: Tensor) -> Tensor:
        far = ops.sum(distances * self._distance[0], axis=1) + self._distance[1]
        if self._cosine is None:
            return far
        aside = ops.sum(cosines * self._cosine[0], axis=1) + self._cosine[1]
        far = far - _FREE_DISTANCE
        return ops.maximum(far, aside) + ops.log(1 + ops.exp(-ops.abs(far - aside)))  # A soft one.

    def of_record(self) -> np.ndarray:
        return np.asarray(self(self._record.rows[:, 0], self._record.rows[:, 1]), "float64")


def _moments(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = np.average(x, axis=0, weights=weights)
    return mean, np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights)) + 1e-3


def _standardizing(x: np.ndarray, weights: np.ndarray, mix: np.ndarray) -> tuple[np.ndarray, float]:
    """The kernel and the bias that make a standard score of `x @ mix`."""
    mean, spread = _moments(x @ mix, weights)
    unit = max(float(spread), 1e-3 * float(np.abs(mix).sum()))
    return (mix / unit).astype("float32"), float(-mean / unit)
