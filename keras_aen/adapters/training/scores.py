"""What a validation shows."""

import datetime
from typing import NamedTuple

import numpy as np

from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.heads.examples import Examples


class Score(NamedTuple):
    """A metric's value on so many held-out samples, and the day on which it was measured."""

    metric: str
    value: float
    samples: int
    day: str | None = None

    @classmethod
    def today(cls, metric: str, value: float, samples: int) -> "Score":
        return cls(metric, float(value), int(samples), datetime.date.today().isoformat())


class Validated(NamedTuple):
    """The scores that a task keeps.

    Attributes:
        of_classes: For each class, `None` if no sample of it was held out.
        confusion: Rows of a true column, a predicted column and a count.
    """

    score: Score | None = None
    of_classes: list[Score | None] | None = None
    confusion: list[tuple[int, int, int]] | None = None


class Losses(NamedTuple):
    """Of each held-out sample."""

    values: np.ndarray
    weights: np.ndarray

    def saving(self, other: "Losses") -> tuple[float, float]:
        """The mean fall from `other`, on the same samples, and its standard error."""
        savings, shares = other.values - self.values, self.weights / (self.weights.sum() + 1e-30)
        mean = float(savings @ shares)
        return mean, float(np.linalg.norm((savings - mean) * shares))


def gathered(data: Examples, cluster: Cluster) -> Examples:
    if cluster.workers == 1:
        return data
    return Examples.joined([Examples(**own) for own in cluster.gather_arrays(vars(data))])
