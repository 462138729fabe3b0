"""The summaries of all classes side by side, as the solvers take them."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from keras_aen.heads.summary import Summary, metric_of, mixtures_of, principal_rows, squares

NO_CLASS = -1
# Solving takes the cube of the rows. Past so many, the classes share a few instead.
_MOST_ROWS = 1500
_SHARED_ROWS = 512


@dataclass(frozen=True)
class Pooled:
    """Class means, and the scatter about them: `rowsᵀ rows + diag(residual)`.

    Attributes:
        counts: How many samples each class has. It may be 0.
        weights: The sum of their weights.
        owners: The class of each row, or `NO_CLASS`.
        target_mean, cross: As in `Summary`, for a single class that holds all samples.
    """

    counts: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    rows: np.ndarray
    owners: np.ndarray
    residual: np.ndarray
    target_mean: np.ndarray
    cross: np.ndarray

    @classmethod
    def of(cls, classes: Sequence[Sequence[Summary]]) -> "Pooled":
        """From the summaries of each class, of which there is one for each source."""
        merged = {
            column: functools.reduce(operator.add, summaries)
            for column, summaries in enumerate(classes)
            if summaries
        }
        first = next(iter(merged.values()))
        counts = np.zeros(len(classes))
        weights = np.zeros(len(classes))
        means = np.zeros((len(classes), len(first.mean)), "float32")
        ssd = np.zeros(len(first.mean))
        for column, summary in merged.items():
            counts[column] = summary.count
            weights[column] = summary.weight
            means[column] = summary.mean
            ssd += summary.ssd
        rows = np.concatenate([summary.rows for summary in merged.values()])
        owners = np.repeat(list(merged), [len(summary.rows) for summary in merged.values()])
        if len(rows) > _MOST_ROWS:
            rows = principal_rows(rows, metric_of(ssd).astype("float32"), _SHARED_ROWS)
            owners = np.full(len(rows), NO_CLASS)
        residual = np.maximum(ssd - squares(rows), 0).astype("float32")
        return cls(counts, weights, means, rows, owners, residual, first.target_mean, first.cross)

    @property
    def present(self) -> np.ndarray:
        return self.counts > 0

    @property
    def samples(self) -> float:
        return float(self.counts.sum())

    @property
    def freedom(self) -> float:
        """Of the scatter: its samples, less one for each mean."""
        return self.samples - float(self.present.sum())

    @property
    def unit(self) -> float:
        """The mean weight of a sample."""
        return float(self.weights.sum()) / self.samples

    @cached_property
    def centre(self) -> np.ndarray:
        """Of the class means, however many samples each has."""
        return (self.present / self.present.sum()).astype("float32") @ self.means

    @cached_property
    def ssd(self) -> np.ndarray:
        """The diagonal of the scatter."""
        return squares(self.rows) + self.residual

    @cached_property
    def cross_within_rows(self) -> np.ndarray:
        """Rounding and forgetting leave a part of `cross` outside the rows, where no scatter holds
        it back. Ridge regression would amplify that part.
        """
        metric = metric_of(self.ssd)
        return mixtures_of(self.rows * metric, self.cross * metric).T @ self.rows

    @cached_property
    def variances(self) -> np.ndarray:
        """Of each feature, over all samples."""
        shares = (self.weights / self.weights.sum()).astype("float32")
        offsets = self.means - shares @ self.means
        between = shares @ np.square(offsets, out=offsets)
        return self.ssd / np.float32(self.weights.sum()) + between
