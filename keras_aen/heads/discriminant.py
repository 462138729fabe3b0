"""The one solver: class means under a shared covariance. Heads, routing and `known` all use it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from keras_aen.heads.sums import Sums, working_type

_CLASSES_AT_ONCE = 1024
_RECENTRINGS = 3


class Discriminant:
    """With `P` the inverse of the scatter plus `diag(ridge)`, and `m` each mean less the centre:

    Attributes:
        kernel: `P m`, as `(features, classes)`.
        norms: `mᵀ P m`, which is 0 for a class with no sample.
        centre: Of the class means. One that lies far from the others does not pull it along.
    """

    def __init__(self, sums: Sums, ridge: np.ndarray | float) -> None:
        self.centre, self._freedom = sums.centre, max(sums.freedom, 1)
        self._root = (sums.diagonal.astype("float64") + ridge) ** -0.5
        self._on_diagonal = float(sums.diagonal @ self._root**2)
        # Woodbury's identity: P = root (I − scaledᵀ (I + scaled scaledᵀ)⁻¹ scaled) root.
        self._root = self._root.astype(working_type(sums.factor, self._root))
        self._scaled = sums.factor * self._root
        inner = self._scaled @ self._scaled.T + np.eye(len(self._scaled))
        self._unmix = linalg.solve_triangular(
            np.linalg.cholesky(inner), np.eye(len(inner)), lower=True, check_finite=False
        )
        mix = (self._unmix.T @ self._unmix).astype(self._root.dtype)
        kernel, self.norms = np.zeros_like(sums.means), np.zeros(len(sums.means))
        present = np.flatnonzero(sums.counts)
        for rows in np.array_split(present, len(present) // _CLASSES_AT_ONCE + 1):
            means = (sums.means[rows] - self.centre) * self._root
            solved = means - means @ self._scaled.T @ mix @ self._scaled
            kernel[rows], self.norms[rows] = solved * self._root, np.sum(means * solved, axis=1)
        self.kernel, self._diagonal = kernel.T, sums.diagonal
        for _ in range(0 if sums.multi_label else _RECENTRINGS):
            self._recentre(sums)

    def whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """`root` and `basis`, such that `xᵀ P x = ‖x root‖² − ‖(x root) basis‖²`."""
        return self._root.astype("float32"), (self._unmix @ self._scaled).T.astype("float32")

    @property
    def noise(self) -> float:
        """The expected `rᵀ P r` of a new sample's offset `r` from its class, if it has weight 1."""
        return (self._fitted + self._on_diagonal / self._unfitted) / self._unfitted / self._freedom

    def errors_and_signal(self, sums: Sums) -> tuple[np.ndarray, float]:
        """What the error of each class's mean adds to its norm, and a usual norm without that."""
        errors, present = self.noise / sums.unit / np.maximum(sums.sizes, 1), sums.counts > 0
        signal = np.median((self.norms - errors)[present])
        return errors, float(max(signal, 0.1 * self.usual_norm(sums), 1e-30))

    def usual_norm(self, sums: Sums) -> float:
        return float(np.median(self.norms[sums.counts > 0])) or float(self.norms.max())

    def spread(self, classes: np.ndarray) -> float:
        """The variance of a new sample's product with these kernels, over their norms."""
        kernel = self.kernel[:, classes]
        scattered = np.square(self._scaled @ (kernel / np.maximum(self._root, 1e-30)[:, None]))
        variances = scattered.sum(axis=0) + self._diagonal @ np.square(kernel)
        return float(np.mean(variances / self.norms[classes])) / self._unfitted**2 / self._freedom

    @cached_property
    def _fitted(self) -> float:
        return len(self._unmix) - float(np.sum(self._unmix**2))

    @property
    def _unfitted(self) -> float:
        """New samples lie further out than those that the scatter was fitted to.

        This is the correction of generalised cross-validation: 1 less a sample's mean leverage.
        """
        return max(1 - self._fitted / self._freedom, 1e-4)

    def _recentre(self, sums: Sums) -> None:
        present = sums.counts > 0
        shares = present / np.maximum(self.norms, np.median(self.norms[present]) + 1e-30)
        shares = (shares / shares.sum()).astype("float32")
        centre, turn = shares @ sums.means, self.kernel @ shares
        shift = centre - self.centre
        self.norms = np.maximum(self.norms - 2 * shift @ self.kernel + shift @ turn, 0) * present
        np.subtract(self.kernel, turn[:, None], out=self.kernel, where=present)
        self.centre = centre


def depth_variances(variances: np.ndarray, centre: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """For each feature, the total variance of its depth. It is infinite for a constant depth."""
    starts = np.cumsum([0, *sizes[:-1]])
    totals, offsets = (np.add.reduceat(v.astype("float64"), starts) for v in (variances, centre**2))
    varies = totals > 1e-10 * offsets  # Else there is only rounding to amplify.
    return np.repeat(np.where(varies, totals, np.inf), sizes)
