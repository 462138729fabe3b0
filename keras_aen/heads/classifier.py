"""Heads for one class a sample: a shrunk linear discriminant, and perhaps a quadratic term."""

from typing import NamedTuple

import numpy as np

from keras_aen.heads.discriminant import Basis, Discriminant, Projection
from keras_aen.heads.examples import Examples
from keras_aen.heads.pooled import Pooled
from keras_aen.heads.solver import Candidate, Choice, Head, Solver, linear_head

ABSENT = -1e4  # The logit of a class that has no sample.
GAINS = 2.0 ** np.arange(-11, 4)  # Task files hold scores at each of these.
AXES = 4  # Of each class, in a quadratic term.

# A class scores `(a − offset · norm) / norm ** power`, for the whitened product `a` of a sample and
# its mean. `distance` is the textbook's linear discriminant. With many features for each sample a
# mean's direction is known better than its length, and `direction` is the more accurate.
_OFFSET_AND_POWER = {"direction": (0.125, 0.5), "distance": (0.5, 0.0), "quadratic": (0.5, 0.0)}
_OWN_SHARE = 0.3  # Of a class's own variance along its axes, added to the shared variance.
_MOST_CURVED = 250  # Classes. More have no rows of their own left when they are pooled.
_AXES_FROM = 32  # A class's first rows.

_MISS_WEIGHT = 50.0  # A mean confidence that is two points off the accuracy costs 0.02 in loss.
_WRONG_LABELS = 0.01  # Assumed. It caps a sample's loss, so a few cannot choose the head.
_DRAWN_VALUES = 4_000_000
_DRAWN_SCORES = 50_000


class Classifier(Solver):
    SHRINKAGES = (0.5, 0.05, 2.0)
    FORMS = tuple(_OFFSET_AND_POWER)
    USUAL = (0.5, 0.0)  # Real classes overlap more than Gaussian ones, which need a gain of 1.

    @property
    def candidates(self) -> list[Candidate]:
        return [own for own in super().candidates if own.form != "quadratic" or self._has_room(own)]

    def cost(self, candidate: Candidate) -> float:
        return super().cost(candidate) * (1 + AXES * (candidate.form == "quadratic"))

    def linear(self, choice: Choice) -> Choice:
        if choice.candidate.form != "quadratic":
            return choice
        return choice._replace(candidate=choice.candidate._replace(form="distance"))

    def weights(self, pooled: Pooled, examples: Examples) -> np.ndarray:
        of_classes = self.weights_of_classes(pooled.weights) * pooled.present
        return (examples.weights * of_classes[examples.targets]).astype("float32")

    def weights_of_classes(self, totals: np.ndarray) -> np.ndarray:
        if self.class_weights == "balanced":  # As scikit-learn defines it.
            return totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)
        return np.array(self.class_weights or np.ones(len(totals)))

    def offsets(self, pooled: Pooled) -> np.ndarray:
        """The log of each class's prior."""
        priors = pooled.weights / pooled.unit * self.weights_of_classes(pooled.weights)
        logs = np.log(np.maximum(priors, 1e-12))
        return np.where(pooled.present, logs - logs.max(), ABSENT).astype("float32")

    def draw(self, pooled: Pooled) -> Examples:
        """As many of each class, along its own rows. They flatter every head in many dimensions."""
        random = np.random.default_rng(0)
        width = pooled.means.shape[1]
        count = max(min(_DRAWN_VALUES // width, _DRAWN_SCORES // self.outputs, 4000), 32)
        classes = np.flatnonzero(pooled.present)
        if len(classes) > max(count, _MOST_CURVED):
            classes = np.sort(random.permutation(classes)[:count])
        each = max(count // len(classes), 1)
        targets = np.repeat(classes, each)
        x = pooled.means[targets]
        for column, points in zip(classes, np.split(x, len(classes)), strict=True):
            rows = pooled.rows[pooled.owners == column]
            steps = random.standard_normal((each, len(rows)), "float32")
            points += steps @ rows / np.float32(_own_freedom(pooled)[column] ** 0.5)
        weights = (pooled.weights / pooled.unit / each)[targets]
        return Examples(x, targets, weights.astype("float32"))

    def tabulate(self, scores: np.ndarray, offsets: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """At each of `GAINS`: the loss, and the confidence less whether it is right."""
        table = np.empty((len(targets), 2, len(GAINS)), "float32")
        for column, gain in enumerate(GAINS.tolist()):
            logits = gain * scores + offsets
            loss, confidence = _loss_and_confidence(logits, targets)
            chance = (1 - _WRONG_LABELS) * np.exp(-loss) + _WRONG_LABELS / self.outputs
            table[:, 0, column] = -np.log(chance)
            table[:, 1, column] = confidence - (logits.argmax(axis=1) == targets)
        return table

    def calibrate(self, table: np.ndarray, support: float) -> tuple[float, float, float]:
        """The gain makes the mean confidence match the accuracy."""
        from scipy.interpolate import CubicSpline  # Slow to import; a prediction does not need it.

        powers = np.linspace(np.log(GAINS[0]), np.log(GAINS[-1]), 64 * len(GAINS))
        losses, misses = CubicSpline(np.log(GAINS), table, axis=-1)(powers)
        # Without it, samples with no mistake would ask for an infinite gain.
        losses += (powers - np.log(self.USUAL[0])) ** 2 / (2 * support)
        power = powers[np.argmin(losses + _MISS_WEIGHT * misses**2)]
        return float(losses.min()), float(np.exp(power)), 0.0

    @staticmethod
    def losses(logits: Examples) -> np.ndarray:
        return _loss_and_confidence(logits.x, logits.targets)[0]

    def _has_room(self, candidate: Candidate) -> bool:
        units = self.outputs * (1 + AXES)
        macs = self.features(candidate) * units
        fits = macs + units <= self.most_params and macs <= self.most_macs
        return fits and self.outputs <= _MOST_CURVED

    def _basis(self, pooled: Pooled, scale: np.ndarray, columns: np.ndarray | slice) -> Basis:
        return Basis(pooled, scale, columns)

    def _scores(self, solved: Discriminant, form: str, x: Projection) -> np.ndarray:
        slopes, offsets = _line(solved, form)
        scores = solved.products(x) * slopes + offsets
        if form != "quadratic":
            return scores
        curve = _curve(solved)
        along = (x.on_rows @ curve.of_rows + curve.shifts).reshape(*scores.shape, AXES)
        return scores + np.square(along).sum(axis=2) + curve.offsets

    def _head(self, solved: Discriminant, form: str) -> Head:
        head = linear_head(solved, *_line(solved, form))
        if form != "quadratic":
            return head
        basis = solved.basis
        curve = _curve(solved)
        axes = basis.rows.T @ curve.of_rows * basis.scale[:, None]
        shifts = curve.shifts - basis.centre @ axes
        return head._replace(bias=head.bias + curve.offsets, axes=axes, shifts=shifts)


class _Curve(NamedTuple):
    """A quadratic term, with each axis as a mixture of the rows."""

    of_rows: np.ndarray
    shifts: np.ndarray
    offsets: np.ndarray


def _line(solved: Discriminant, form: str) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and offsets that turn products into scores.

    If the classes were Gaussian, the scores would need a gain of 1. So a gain that was measured on
    some classes still holds when others come or go.
    """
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


def _curve(solved: Discriminant) -> _Curve:
    """Lets each class vary more than the others along its own main axes, after whitening."""
    pooled = solved.pooled
    classes = len(pooled.counts)
    of_rows = np.zeros((len(pooled.rows), classes, AXES), solved.inverse.dtype)
    shifts = np.zeros((classes, AXES), "float32")
    offsets = np.zeros(classes, "float32")
    if solved.usual_norm > 1e-30:
        spread = _spread(solved)
        for column, freedom in enumerate(_own_freedom(pooled)):
            own = np.flatnonzero(pooled.owners == column)[:_AXES_FROM]
            inverse = solved.inverse[own]
            energies, axes = np.linalg.eigh(np.eye(len(own)) - solved.ridge * inverse[:, own])
            extra = _OWN_SHARE / spread / freedom
            variances = extra * np.maximum(energies[::-1][:AXES], 0)
            axes = axes[:, ::-1][:, :AXES] * np.sqrt(extra / (1 + variances) / (2 * spread))
            of_rows[:, column, : len(variances)] = inverse.T @ axes.astype(inverse.dtype)
            shifts[column, : len(variances)] = -solved.solved[own, column] @ axes
            offsets[column] = -np.log1p(variances).sum() / 2
    return _Curve(of_rows.reshape(len(of_rows), classes * AXES), shifts.ravel(), offsets)


def _own_freedom(pooled: Pooled) -> np.ndarray:
    """What each class's scatter is divided by, to give its covariance."""
    return np.where(pooled.counts > 1, pooled.weights * (1 - 1 / np.maximum(pooled.counts, 1)), 1)


def _loss_and_confidence(logits: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    behind = logits - logits.max(axis=1, keepdims=True)
    of_target = behind[np.arange(len(logits)), targets]
    total = np.exp(np.maximum(behind, -60, out=behind), out=behind).sum(axis=1)
    return np.log(total) - of_target, 1 / total
