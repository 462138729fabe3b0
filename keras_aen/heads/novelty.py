"""How like a task's own data an input is: `Classification.familiarity`.

The measure is the Mahalanobis distance to the nearest class, in late frozen features and in early
ones. Texts also have the whitened cosine to the nearest class, and are as strange as the worse of
the two. The task's own held-out samples turn that into a share.

What runs on inputs takes `ops`, which is NumPy, or `keras.ops` in an export.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import special

from keras_aen.aliases import Tensor
from keras_aen.heads.discriminant import Basis, Discriminant
from keras_aen.heads.held_out import Measures
from keras_aen.heads.pooled import Pooled

LEAST_KNOWN = 0.05  # The familiarity from which an input is `known`.
UNMEASURED = 2.0  # In place of a cosine.

# Wide steps where samples lie close, or a chance cluster would make a steep rise out of rounding.
_SHARES = np.r_[1, 0.95:0.2:-0.1, 0.15:0.055:-0.01, LEAST_KNOWN, 0.04, 0.03, 0.02, 0.01, 0]
_ROUNDING = 0.01  # In standard deviations. A sample that is measured again may move this far.
_MOST_FAIRNESS = 2.0  # Else a class at the very centre would make any input familiar.
# In standard deviations, taken off the distance before it is compared with the cosine. A little
# distance says only that a sample is unusual, and would drown what the cosine says.
_DISTANCE_HANDICAP = 0.5
_FEWEST_MEASURES = 3
# With more, the unit of distance would fall short as the data grows, and too few would be known.
_WHITENED_SHARE = 1 / 3


class Strangeness(NamedTuple):
    """How a task measures it.

    Attributes:
        shrinkage: The share of the mean variance that is added to each feature's.
    """

    shrinkage: float
    cosine: bool


def strangeness_for(inputs: str) -> Strangeness:
    """Of a new task on a backbone that takes these `inputs`.

    Another day's light turns a photo's features, so a cosine would refuse a shop's own products.
    An off-topic text lies no further out than others, and only the cosine finds it.
    """
    return Strangeness(0.05, True) if inputs == "text" else Strangeness(0.3, False)


def shrunk(pooled: Pooled, shrinkage: float) -> Discriminant:
    between = np.mean(np.square(pooled.means[pooled.present] - pooled.centre)) * pooled.unit
    spread = float(pooled.ssd.mean() + max(pooled.freedom, 1) * (1e-3 * between + 1e-12))
    scale = (pooled.residual.astype("float64") + shrinkage * spread) ** -0.5
    return Discriminant(Basis(pooled, scale), 1.0)


def expected_distance(solved: Discriminant) -> float:
    """Of a new sample from its class's mean, which has an error of its own."""
    norm = solved.expected_norm(_WHITENED_SHARE)
    return max(norm * (1 + solved.pooled.present.sum() / solved.pooled.samples), 1e-12)


class Gaussian:
    """Class means with one covariance."""

    def __init__(self, pooled: Pooled, shrinkage: float) -> None:
        present = pooled.present
        solved = shrunk(pooled, shrinkage)
        self._centre = solved.centre
        self._root, self._axes = solved.whitening()
        self._kernel = np.ascontiguousarray(solved.kernel()[:, present])
        self._norms = solved.norms[present].astype("float32")
        # Distances are in this unit, so that those of held-out samples hold as the task grows.
        self.expected = expected_distance(solved)
        usual = _usual_cosines(solved)[present]
        fairness = np.clip(np.median(usual) / usual, 1 / _MOST_FAIRNESS, _MOST_FAIRNESS)
        self._along = (fairness * (self._norms + 1e-12) ** -0.5).astype("float32")

    def measures(self, x: Tensor, ops: ModuleType = np) -> tuple[Tensor, Tensor]:
        """The log of the squared distance to the nearest class, and the largest cosine.

        Each class's cosine is scaled so that its own samples reach as much as a usual class's do.
        """
        x = ops.subtract(x, self._centre)
        scaled = x * self._root
        products = ops.matmul(x, self._kernel)
        fitted = ops.sum(ops.square(ops.matmul(scaled, self._axes)), axis=1)
        from_centre = ops.maximum(ops.sum(ops.square(scaled), axis=1) - fitted, 1e-12)
        nearest = from_centre + ops.min(ops.subtract(self._norms, 2 * products), axis=1)
        distance = ops.log(ops.maximum(nearest / self.expected, 1e-6))
        cosine = ops.max(products * self._along, axis=1) / ops.sqrt(from_centre)
        return distance, ops.clip(cosine, -1.0, 1.0)

    def halfway(self, means: np.ndarray) -> float:
        """The same distance, of a sample halfway from a usual class to the next."""
        products = (means - self._centre) @ self._kernel
        distances = self._norms[: len(means), None] + self._norms - 2 * products
        np.fill_diagonal(distances, np.inf)
        nearest = distances.min(axis=1) if len(self._norms) > 1 else np.zeros(1)
        return float(np.log(1 + max(np.median(nearest), 0) / 4 / self.expected))


def _usual_cosines(solved: Discriminant) -> np.ndarray:
    """Between a new sample of each class and its mean. It is small for a class near the centre."""
    norms = solved.norms + 1e-12
    true_norms = norms * solved.signal / (solved.signal + solved.errors)
    return true_norms / np.sqrt(norms * (true_norms + solved.noise / solved.pooled.unit))


def measure(
    pooled: Sequence[Pooled], descriptors: Sequence[np.ndarray], strangeness: Strangeness
) -> np.ndarray:
    """`Measures.rows` of samples that are not in `pooled`. With no scatter there, they are NaN."""
    if pooled[0].freedom < 1:
        return np.full((len(descriptors[0]), 2, len(pooled)), np.nan, "float32")
    pairs = zip(pooled, descriptors, strict=True)
    found = [Gaussian(own, strangeness.shrinkage).measures(x) for own, x in pairs]
    rows = np.transpose(found, (2, 1, 0)).astype("float32")
    if not strangeness.cosine:
        rows[:, 1] = UNMEASURED
    return rows


class Novelty:
    """From descriptors to their familiarity."""

    def __init__(self, pooled: Sequence[Pooled], held: Measures, strangeness: Strangeness) -> None:
        self._gaussians = [Gaussian(own, strangeness.shrinkage) for own in pooled]
        if len(held) < _FEWEST_MEASURES:
            held = self._of_class_means(pooled)
        self._scale = _Scale(held)
        knots = _quantiles(self._scale(held.rows[:, 0], held.rows[:, 1], np), held.weights)
        # Knots keep apart, so that rounding moves a familiarity only a little.
        steps = np.arange(len(knots)) - np.flatnonzero(_SHARES == LEAST_KNOWN) + 1
        knots = knots + _ROUNDING * self._scale.unit * steps
        self._starts = knots[:-1].astype("float32")
        self._slopes = (1 / np.diff(knots)).astype("float32")

    def familiarity(self, descriptors: Sequence[Tensor], ops: ModuleType = np) -> Tensor:
        pairs = zip(self._gaussians, descriptors, strict=True)
        distances, cosines = zip(*(own.measures(x, ops) for own, x in pairs), strict=True)
        strangeness = self._scale(ops.stack(distances, axis=1), ops.stack(cosines, axis=1), ops)
        passed = ops.clip((strangeness[:, None] - self._starts) * self._slopes, 0.0, 1.0)
        return ops.minimum(ops.sum((1 - passed) * -np.diff(_SHARES).astype("f4"), axis=1), 1.0)

    def _of_class_means(self, pooled: Sequence[Pooled]) -> Measures:
        """With no held-out samples to show how a class varies, only a close match is known."""
        pairs = zip(self._gaussians, pooled, strict=True)
        distances = [own.halfway(part.means[part.present][:256]) for own, part in pairs]
        rows = np.array([[distances, [UNMEASURED] * len(distances)]], "float32")
        return Measures(rows, np.ones(1, "float32"))


def _quantiles(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The values that a new one exceeds with the chances `_SHARES`, at most."""
    count = len(values)
    order = np.argsort(values)
    totals = np.cumsum(weights[order], dtype="float64")
    ranks = np.searchsorted(totals, (1 - _SHARES) * totals[-1] * (1 + 1 / count) - 1e-6)
    found = values[order][np.minimum(ranks, count - 1)].astype("float64")
    if count < _FEWEST_MEASURES or (count + 1) * LEAST_KNOWN >= 1:
        return found
    # So few show no tail, so Student's prediction interval stands in for it.
    factors = special.stdtrit(count - 1, 1 - np.clip(_SHARES, 0.005, 0.995))
    tail = values.mean() + values.std(ddof=1) * (1 + 1 / count) ** 0.5 * factors
    return np.maximum(found, np.where(1 / (count + 1) > _SHARES, tail, -np.inf))


class _Scale:
    """Joins the measures into one strangeness, in standard scores of the `held` samples.

    Attributes:
        unit: Of one measure's standard score, in that of the result.
    """

    def __init__(self, held: Measures) -> None:
        distances, cosines = held.rows.transpose(1, 0, 2)
        _, spreads = _moments(distances, held.weights)
        self._distance = _standardizing(distances, held.weights, 1 / spreads)
        self.unit = float(self._distance[0][0] * spreads[0])
        self._cosine = None
        weights = held.weights * (cosines[:, 0] < UNMEASURED)
        if weights.sum() > held.weights.sum() / 2:
            # Features in which the task's own samples stand out more get more of a say.
            means, spreads = _moments(cosines, weights)
            self._cosine = _standardizing(cosines, weights, -np.maximum(means, 1e-3) / spreads**2)

    def __call__(self, distances: Tensor, cosines: Tensor, ops: ModuleType) -> Tensor:
        far = ops.sum(distances * self._distance[0], axis=1) + self._distance[1]
        if self._cosine is None:
            return far
        aside = ops.sum(cosines * self._cosine[0], axis=1) + self._cosine[1]
        far = far - _DISTANCE_HANDICAP
        return ops.maximum(far, aside) + ops.log(1 + ops.exp(-ops.abs(far - aside)))  # A soft one.


def _moments(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = np.average(x, axis=0, weights=weights)
    return mean, np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights)) + 1e-3


def _standardizing(x: np.ndarray, weights: np.ndarray, mix: np.ndarray) -> tuple[np.ndarray, float]:
    """The kernel and the bias that make a standard score of `x @ mix`."""
    mean, spread = _moments(x @ mix, weights)
    unit = max(float(spread), 1e-3 * float(np.abs(mix).sum()))
    return (mix / unit).astype("float32"), float(-mean / unit)
