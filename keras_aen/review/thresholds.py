"""The thresholds past which a task's answers are right as often as a user needs."""

import datetime
import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from keras_aen.heads.novelty import LEAST_KNOWN
from keras_aen.tasks.thresholds import Thresholds

# The chance that a threshold's true precision lies below its lower bound. With less, a few hundred
# samples would often give no threshold at all.
RISK = 0.1

# Thresholds are round numbers: whole percents, then 99.1%, 99.2% and so on to 99.9999%.
_FINE_STEPS = [1 - step / 10**digits for digits in range(3, 7) for step in range(9, 0, -1)]
_STEPS = np.round([*np.arange(100) / 100, *_FINE_STEPS], 6)
# Few, since each one that is tried is another chance to pass by luck.
_FAMILIARITIES = (LEAST_KNOWN, 0.1, 0.2, 0.4)


def floored(values: Any) -> np.ndarray:
    """The highest round number that each value reaches, as float32 compares them."""
    return _STEPS[np.searchsorted(_STEPS.astype("float32"), np.float32(values), "right") - 1]


class Curve(NamedTuple):
    """How right the answers are from each round confidence that occurred, from the lowest up.

    Attributes:
        passed: The number of answers with at least that confidence.
        precision: The share of those that were right.
        lower_bound: Of the precision on new samples, after Clopper and Pearson.
    """

    thresholds: np.ndarray
    passed: np.ndarray
    precision: np.ndarray
    lower_bound: np.ndarray

    @classmethod
    def of(cls, confidence: np.ndarray, is_right: np.ndarray) -> "Curve":
        thresholds, steps = np.unique(floored(confidence), return_inverse=True)
        passed = np.bincount(steps)[::-1].cumsum()[::-1]
        right = np.bincount(steps, is_right)[::-1].cumsum()[::-1]
        bound = betaincinv(np.maximum(right, 1), passed - right + 1, RISK)
        return cls(thresholds, passed, right / passed, np.where(right > 0, bound, 0))

    def threshold(self, precision: float) -> float | None:
        check_precision(precision)
        enough = self.thresholds[self.lower_bound >= precision]
        return float(enough[0]) if len(enough) else None

    def best_precision(self) -> float:
        """The most whole percents that have a threshold, as a share."""
        return math.floor(100 * self.lower_bound.max(initial=0)) / 100


class Traffic(NamedTuple):
    """What `classify` says of each labelled sample. A stranger's answer is never right."""

    confidence: np.ndarray
    familiarity: np.ndarray
    is_right: np.ndarray
    is_stranger: np.ndarray

    def thresholds(self, precision: float) -> Thresholds | None:
        """Of those that give this precision, the pair that accepts most."""
        check_precision(precision)
        samples = len(self.is_right)
        found = [
            Thresholds(
                confidence=confidence,
                familiarity=familiarity,
                precision=float(precision),
                coverage=float(curve.passed[curve.thresholds == confidence][0] / samples),
                samples=samples,
                strangers=int(self.is_stranger.sum()),
                day=datetime.date.today().isoformat(),
            )
            for familiarity, curve in self._curves()
            if (confidence := curve.threshold(precision)) is not None
        ]
        return max(found, key=lambda own: own.coverage, default=None)

    def best_precision(self) -> float:
        return max(curve.best_precision() for _, curve in self._curves())

    def curve(self, familiarity: float) -> Curve:
        """Of the samples that are at least this familiar."""
        rows = self.familiarity >= familiarity
        return Curve.of(self.confidence[rows], self.is_right[rows])

    def _curves(self) -> Iterator[tuple[float, Curve]]:
        return ((familiarity, self.curve(familiarity)) for familiarity in _FAMILIARITIES)


def fewest_samples(precision: float) -> int:
    """How many must all be right before any threshold can promise `precision`."""
    return math.ceil(math.log(RISK) / math.log(precision))


def check_precision(precision: object) -> None:
    if not (isinstance(precision, numbers.Real) and 0 < float(precision) < 1):
        raise ValueError(
            "Expected `precision` to be above 0 and below 1, such as 0.95. No number of samples "
            f"can promise 1. Received: precision={precision!r}"
        )
