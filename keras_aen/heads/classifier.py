"""Heads for one class a sample: a shrunk linear discriminant, and perhaps a quadratic term."""

from typing import NamedTuple

import numpy as np

from keras_aen.heads.discriminant import Basis, Discriminant, Projection
from keras_aen.heads.examples import Examples
from keras_aen.heads.pooled import Pooled
from keras_aen.heads.solver import READS, Candidate, Choice, Head, Solver, linear_head
from keras_aen.heads.statistics import MOST_ROWS

ABSENT = -1e4  # The logit of a class that has no sample.
GAINS = 2.0 ** np.arange(-11, 4)  # Task files hold scores at each of these.

# Of each class, in a quadratic term. Together they may have about as many bytes as the statistics.
_FEWEST_AXES, _MOST_AXES = 4, 12
_MOST_AXIS_WEIGHTS = 4_000_000

# A class scores `(a − offset · norm) / norm ** power`, for the whitened product `a` of a sample and
# its mean. `distance` is the textbook's linear discriminant. With many features for each sample a
# mean's direction is known better than its length, and `direction` is the more accurate.
_OFFSET_AND_POWER = {"direction": (0.125, 0.5), "distance": (0.5, 0.0)}
# Of the `quadratic` form's score, which is a Gaussian's log density. The rest is `direction`'s,
# since real classes have longer tails, and a Gaussian is too sure of its mistakes.
_GAUSSIAN_SHARE = 2 / 3
# With many classes the term gains a point, which could never pay for all its weights. So only this
# share of the classes' axes is charged, and at least those of two classes.
_CHARGED_SHARE = 0.04

_MISS_WEIGHT = 50.0  # A mean confidence that is two points off the accuracy costs 0.02 in loss.
_WRONG_LABELS = 0.01  # Assumed. It caps a sample's loss, so a few cannot choose the head.
# With a few hundred points, their chance errors would decide between heads.
_DRAWN_POINTS = 1500
_DRAWN_SCORES = 150_000
_MOST_DRAWN_CLASSES = 400


class Classifier(Solver):
    SHRINKAGES = (0.5, 0.05, 2.0)
    FORMS = ("direction", "distance")
    MARGIN = 0.01
    USUAL = (0.5, 0.0)  # Real classes overlap more than Gaussian ones, which need a gain of 1.

    def _every_candidate(self) -> list[Candidate]:
        curved = [Candidate(reads, self.SHRINKAGES[0], "quadratic") for reads in READS]
        return super()._every_candidate() + list(filter(self._has_room, curved))

    def axes(self, features: int) -> int:
        """Of each class, in a quadratic term on so many features."""
        return min(min(MOST_ROWS, _MOST_AXIS_WEIGHTS // features) // self.outputs, _MOST_AXES)

    def cost(self, candidate: Candidate) -> float:
        axes = self.axes(self.features(candidate)) if candidate.form == "quadratic" else 0
        return super().cost(candidate) * (1 + axes * max(_CHARGED_SHARE, 2 / self.outputs))

    def linear(self, choice: Choice) -> Choice:
        if choice.candidate.form != "quadratic":
            return choice
        return choice._replace(candidate=choice.candidate._replace(form="distance"))

    def weights(self, pooled: Pooled, examples: Examples) -> np.ndarray:
        return examples.weights * pooled.present[examples.targets]

    def balanced(self, pooled: Pooled) -> np.ndarray:
        """As scikit-learn defines it."""
        return pooled.weights[pooled.present].mean() / np.where(pooled.present, pooled.weights, 1)

    def offsets(self, pooled: Pooled) -> np.ndarray:
        """The log of each class's prior."""
        logs = np.log(np.maximum(pooled.weights / pooled.weights.max(), 1e-12))
        return np.where(pooled.present, logs, ABSENT).astype("float32")

    def draw(self, pooled: Pooled) -> Examples:
        """As many of each class: its mean, which weighs nothing, then points along its own rows.

        In many dimensions they flatter every head.
        """
        random = np.random.default_rng(0)
        count = max(min(_DRAWN_SCORES // self.outputs, _DRAWN_POINTS), 32)
        classes = np.flatnonzero(pooled.present)
        if len(classes) > max(count, _MOST_DRAWN_CLASSES):
            classes = np.sort(random.permutation(classes)[:count])
        each = max(count // len(classes), 2)
        targets = np.repeat(classes, each)
        steps = random.standard_normal((len(targets), len(pooled.rows)), "float32")
        steps *= targets[:, None] == pooled.owners
        steps /= np.sqrt(_own_freedom(pooled))[targets, None]
        steps[::each] = 0
        weights = (pooled.weights / pooled.unit / each)[targets]
        weights[::each] = 0
        return Examples(steps, targets, weights.astype("float32"))

    def tabulate(self, scores: np.ndarray, offsets: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """At each of `GAINS`: the loss, the confidence less whether it is right, and the error."""
        table = np.empty((len(targets), 3, len(GAINS)), "float32")
        for column, gain in enumerate(GAINS.tolist()):
            logits = gain * scores + offsets
            loss, confidence = _loss_and_confidence(logits, targets)
            chance = (1 - _WRONG_LABELS) * np.exp(-loss) + _WRONG_LABELS / self.outputs
            table[:, 0, column] = -np.log(chance)
            is_right = logits.argmax(axis=1) == targets
            table[:, 1, column] = confidence - is_right
            table[:, 2, column] = ~is_right
        return table

    def calibrate(self, table: np.ndarray, support: float) -> tuple[float, float, float]:
        """The gain makes the mean confidence match the accuracy. A mistake adds 1 to the loss."""
        from scipy.interpolate import CubicSpline  # Slow to import; a prediction does not need it.

        powers = np.linspace(np.log(GAINS[0]), np.log(GAINS[-1]), 64 * len(GAINS))
        losses, misses, errors = CubicSpline(np.log(GAINS), table, axis=-1)(powers)
        # Without it, samples with no mistake would ask for an infinite gain.
        losses += (powers - np.log(self.USUAL[0])) ** 2 / (2 * support)
        power = powers[np.argmin(losses + _MISS_WEIGHT * misses**2)]
        return float(losses.min() + errors[losses.argmin()]), float(np.exp(power)), 0.0

    @staticmethod
    def losses(logits: Examples) -> np.ndarray:
        return _loss_and_confidence(logits.x, logits.targets)[0]

    def _has_room(self, candidate: Candidate) -> bool:
        features = self.features(candidate)
        units = self.outputs * (1 + self.axes(features))
        fits = (features + 1) * units <= self.most_params and features * units <= self.most_macs
        return fits and self.axes(features) >= _FEWEST_AXES

    def _basis(self, pooled: Pooled, scale: np.ndarray, columns: np.ndarray | slice) -> Basis:
        return Basis(pooled, scale, columns)

    def _scores(self, solved: Discriminant, form: str, x: Projection) -> np.ndarray:
        slopes, offsets = _line(solved, form)
        scores = solved.products(x) * slopes + offsets
        if form != "quadratic":
            return scores
        curve = _curve(solved, self.axes(len(solved.basis.scale)))
        along = (x.on_rows @ curve.of_rows + curve.shifts).reshape(*scores.shape, curve.axes)
        return scores + np.square(along).sum(axis=2) + curve.offsets

    def _head(self, solved: Discriminant, form: str) -> Head:
        head = linear_head(solved, *_line(solved, form))
        if form != "quadratic":
            return head
        basis = solved.basis
        curve = _curve(solved, self.axes(len(solved.basis.scale)))
        axes = basis.rows.T @ curve.of_rows
        axes *= basis.scale[:, None]
        shifts = curve.shifts - basis.centre @ axes
        return head._replace(bias=head.bias + curve.offsets, axes=axes, shifts=shifts)


class _Curve(NamedTuple):
    """A quadratic term, with each axis as a mixture of the rows."""

    of_rows: np.ndarray
    shifts: np.ndarray
    offsets: np.ndarray
    axes: int  # Of each class.


def _line(solved: Discriminant, form: str) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and offsets that turn products into scores.

    If the classes were Gaussian, the scores would need a gain of 1. So a gain that was measured on
    some classes still holds when others come or go.
    """
    if form == "quadratic":
        lines = [_line(solved, "distance"), _line(solved, "direction")]
        slopes, offsets = np.average(lines, axis=0, weights=[_GAUSSIAN_SHARE, 1 - _GAUSSIAN_SHARE])
        return slopes, offsets
    offset, power = _OFFSET_AND_POWER[form]
    usual = solved.usual_norm
    if usual <= 1e-30:
        return 0 * solved.norms, 0 * solved.norms
    # The error of a mean of n samples adds about `noise / n` to its norm. With many features that
    # would hide a small class altogether, so each norm is brought to the largest class's error.
    errors = solved.errors
    norms = solved.norms * (solved.signal + errors.min()) / (solved.signal + errors)
    slopes = (usual / (norms + 1e-6 * usual)) ** power / _spread(solved)
    return slopes, -offset * norms * slopes


def _spread(solved: Discriminant) -> float:
    """With no scatter at all, it is as if one sample had shown odds of about 3,000 to 1."""
    freedom = solved.pooled.freedom
    return (freedom * solved.spread + solved.usual_norm / 16) / (freedom + 1)


def _curve(solved: Discriminant, count: int) -> _Curve:
    """Adds to the shared covariance each class's own, along its first rows: `count` at most."""
    pooled, basis = solved.pooled, solved.basis
    classes = len(pooled.counts)
    count = min(count, int(np.bincount(pooled.owners[pooled.owners >= 0]).max(initial=1)))
    of_rows = np.zeros((len(basis.rows), classes, count), solved.inverse.dtype)
    shifts = np.zeros((classes, count), "float32")
    offsets = np.zeros(classes, "float32")
    if solved.usual_norm > 1e-30:
        spread = _spread(solved)
        for column, freedom in enumerate(_own_freedom(pooled)):
            own = np.flatnonzero(pooled.owners == column)[:count]
            whitened = solved.of_rows(own)
            energies, axes = np.linalg.eigh(whitened @ basis.products_of(own).T)
            extra = 1 / spread / freedom
            variances = extra * np.maximum(energies, 0)
            axes *= np.sqrt(_GAUSSIAN_SHARE * extra / (1 + variances) / (2 * spread))
            of_rows[:, column, : len(own)] = mixtures = whitened.T @ axes.astype(whitened.dtype)
            shifts[column, : len(own)] = -basis.cross[:, column] @ mixtures
            offsets[column] = -_GAUSSIAN_SHARE * np.log1p(variances).sum() / 2
    return _Curve(of_rows.reshape(len(of_rows), classes * count), shifts.ravel(), offsets, count)


def _own_freedom(pooled: Pooled) -> np.ndarray:
    """What each class's scatter is divided by, to give its covariance."""
    return np.where(pooled.counts > 1, pooled.weights * (1 - 1 / np.maximum(pooled.counts, 1)), 1)


def _loss_and_confidence(logits: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    behind = logits - logits.max(axis=1, keepdims=True)
    of_target = behind[np.arange(len(logits)), targets]
    total = np.exp(np.maximum(behind, -60, out=behind), out=behind).sum(axis=1)
    return np.log(total) - of_target, 1 / total
