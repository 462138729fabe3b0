"""Heads for tags and for numbers: ridge regression on the rows of targets."""

import numpy as np

from keras_aen.heads.discriminant import Basis, Discriminant, Projection
from keras_aen.heads.examples import Examples
from keras_aen.heads.pooled import Pooled
from keras_aen.heads.solver import Head, Solver, linear_head

_SCORES = np.linspace(-0.5, 1.5, 129)  # Task files count tags' scores at the nearest of these.


class _Ridge(Solver):
    SHRINKAGES = (0.5, 0.15, 0.05, 2.0, 8.0, 0.005)
    FORMS = ("ridge",)
    MARGIN = 0.0  # The best shrinkage follows the noise in the targets, so none is usual.

    def _basis(self, pooled: Pooled, scale: np.ndarray, columns: np.ndarray | slice) -> Basis:
        return Basis(pooled, scale, columns, pooled.cross_within_rows)

    def _scores(self, solved: Discriminant, form: str, x: Projection) -> np.ndarray:
        return solved.products(x) + self._intercepts(solved.pooled)

    def _head(self, solved: Discriminant, form: str) -> Head:
        return linear_head(solved, 1.0, self._intercepts(solved.pooled))

    def _intercepts(self, pooled: Pooled) -> np.ndarray:
        return pooled.target_mean


class Tagger(_Ridge):
    """One logistic curve for all tags turns the scores into probabilities (Platt, 1999)."""

    USUAL = (8.0, 0.5)

    def balanced(self, pooled: Pooled) -> np.ndarray:
        shares = pooled.target_mean
        return shares.mean() / np.maximum(shares, 1 / pooled.samples)

    def offsets(self, pooled: Pooled) -> np.ndarray:
        return np.zeros(self.outputs, "float32")

    def tabulate(self, scores: np.ndarray, offsets: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Histograms of the scores of the tags that a sample lacks, and of those that it has."""
        bins = np.rint(np.interp(scores, _SCORES, np.arange(len(_SCORES)))).astype(int)
        table = np.zeros((len(scores), 2, len(_SCORES)), "float32")
        samples = np.arange(len(scores))[:, None]
        np.add.at(table, (samples, (targets > 0.5).astype(int), bins), np.float32(1))
        return table

    def calibrate(self, table: np.ndarray, support: float) -> tuple[float, float, float]:
        from scipy.optimize import minimize  # Slow to import; a prediction does not need it.

        softening = 1 / (support * table.sum() + 2)
        lacked, had = table + softening * (table[::-1] - table)

        def loss(line: np.ndarray) -> float:
            logits = line[0] * (_SCORES - line[1])
            return lacked @ np.logaddexp(0, logits) + had @ np.logaddexp(0, -logits)

        found = minimize(loss, self.USUAL, bounds=((0.1, 100), (-2, 3)))
        return float(found.fun), float(found.x[0]), float(found.x[1])

    @staticmethod
    def losses(logits: Examples) -> np.ndarray:
        return np.mean(np.logaddexp(0, logits.x) - logits.targets * logits.x, axis=1)


class Regressor(_Ridge):
    """Its loss is the squared error as a share of the targets' variance."""

    USUAL = (1.0, 0.0)

    def offsets(self, pooled: Pooled) -> np.ndarray:
        return pooled.target_mean

    def tabulate(self, scores: np.ndarray, offsets: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The products of a sample's score and target, both less the mean."""
        pairs = np.column_stack([scores, targets - offsets])
        return pairs[:, :, None] * pairs[:, None, :]

    def calibrate(self, table: np.ndarray, support: float) -> tuple[float, float, float]:
        (of_scores, shared), (_, of_targets) = table
        # The usual gain counts as much as one sample, and decides where the scores hardly vary.
        prior = of_targets / support + 1e-300
        gain = float(np.clip((shared + prior) / (of_scores + prior), 1e-3, 4))
        error = of_targets - 2 * gain * shared + gain**2 * of_scores
        return float(error / (of_targets + 1e-300)), gain, 0.0

    @staticmethod
    def losses(logits: Examples) -> np.ndarray:
        variance = logits.targets.var(dtype="float64") if len(logits) else 0.0
        return np.square(logits.x - logits.targets, dtype="float64")[:, 0] / (variance or 1.0)

    def _intercepts(self, pooled: Pooled) -> np.ndarray:
        return np.zeros(1)
