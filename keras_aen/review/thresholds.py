"""The confidence above which a task's labels are right as often as a user needs."""

import math
import numbers
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv
from sklearn.metrics import precision_recall_curve

# The chance that a threshold's true precision lies below its lower bound. With less, a few hundred
# samples would often give no threshold at all.
RISK = 0.1


class Curve(NamedTuple):
    """For every confidence that occurred, from the lowest up.

    Attributes:
        passed: The number of labels with at least that confidence.
        precision: The share of those that were right.
        lower_bound: Of the precision on new samples, after Clopper and Pearson.
    """

    thresholds: np.ndarray
    passed: np.ndarray
    precision: np.ndarray
    lower_bound: np.ndarray

    @classmethod
    def of(cls, confidence: np.ndarray, is_right: np.ndarray) -> "Curve":
        if is_right.any():
            precision, _, thresholds = precision_recall_curve(is_right, confidence)
            precision = precision[:-1]
        else:
            thresholds = np.unique(confidence)
            precision = np.zeros(len(thresholds))
        passed = len(confidence) - np.searchsorted(np.sort(confidence), thresholds)
        right = np.round(precision * passed)
        bound = betaincinv(np.maximum(right, 1), passed - right + 1, RISK)
        return cls(thresholds, passed, precision, np.where(right > 0, bound, 0))

    def threshold(self, precision: float) -> float | None:
        check_precision(precision)
        enough = self.thresholds[self.lower_bound >= precision]
        return float(enough[0]) if len(enough) else None


def fewest_samples(precision: float) -> int:
    """How many must all be right before any threshold can promise `precision`."""
    return math.ceil(math.log(RISK) / math.log(precision))


def check_precision(precision: object) -> None:
    if not (isinstance(precision, numbers.Real) and 0 < float(precision) < 1):
        raise ValueError(
            "Expected `precision` to be above 0 and below 1, such as 0.95. No number of samples "
            f"can promise 1. Received: precision={precision!r}"
        )
