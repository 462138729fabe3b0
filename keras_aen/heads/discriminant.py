"""The one solver: class means under a shared covariance. Heads, routing and `known` all use it.

There are far fewer rows than features, so it works on their products (Woodbury's identity).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from keras_aen.heads.pooled import Pooled

_NARROW = 1024  # So few features can lie wholly within the rows, where float32 would cancel.
_LEAST_RIDGE = 1e-6  # Of the scatter, so that float32 rounding stays below it.
_RECENTRINGS = 3
_WHITENED_SHARE = 2 / 3


class Projection(NamedTuple):
    """The products of some samples with a `Basis`."""

    on_rows: np.ndarray
    on_means: np.ndarray

    def joined(self, other: "Projection") -> "Projection":
        return Projection(*map(np.vstack, zip(self, other, strict=True)))


class _Residual(NamedTuple):
    """What stands in for the part of a scatter that is kept only as a diagonal.

    Attributes:
        whitened, plain: The sum of `rᵀ P r` over its rows `r`, if those are like the weakest that
            were kept, and if no other class shares them.
        rows: Each `r P`, as a mixture of a basis's rows.
    """

    whitened: float
    plain: float
    rows: np.ndarray


class Basis:
    """The rows and the centred means of `pooled`, in some `columns` and times `scale`.

    Args:
        means: Vectors to solve for in place of the centred means.

    Attributes:
        mix: If there were more rows than features, those of `pooled` are `mix @ rows`.
    """

    def __init__(
        self,
        pooled: Pooled,
        scale: np.ndarray,
        columns: np.ndarray | slice = slice(None),
        means: np.ndarray | None = None,
    ) -> None:
        self.pooled = pooled
        self.columns = columns
        self.scale = scale[columns].astype("float64" if len(scale) <= _NARROW else "float32")
        self.centre = pooled.centre[columns]
        self.rows = self._taken(pooled.rows) * self.scale
        self.row_lengths = np.einsum("ij,ij->i", self.rows, self.rows)
        self.mix = None
        if len(self.rows) > len(self.scale):
            self.mix, self.rows = linalg.qr(self.rows, mode="economic", check_finite=False)
        if means is None:
            self.means = self._scaled(pooled.means)
            self.means[~pooled.present] = 0
        else:
            self.means = self._taken(means) * self.scale
        self.gram = (self.rows @ self.rows.T).astype("float64")
        self.cross = self.rows @ self.means.T
        self.lengths = np.einsum("ij,ij->i", self.means, self.means)
        self.residual = float(pooled.residual[columns] @ self.scale**2)

    def project(self, x: np.ndarray) -> Projection:
        x = self._scaled(x)
        return Projection(x @ self.rows.T, x @ self.means.T)

    def project_drawn(self, steps: np.ndarray, classes: np.ndarray) -> Projection:
        """Of the points `pooled.means[classes] + steps @ pooled.rows`, without making them."""
        steps = steps if self.mix is None else steps @ self.mix
        each_class, places = np.unique(classes, return_inverse=True)
        among_means = self.means[each_class] @ self.means.T
        on_rows = self.cross.T[classes] + steps @ self.gram.astype(self.scale.dtype)
        return Projection(on_rows, among_means[places] + steps @ self.cross)

    def products_of(self, chosen: np.ndarray) -> np.ndarray:
        """Of these rows of `pooled`, with the rows here."""
        return self.gram[chosen] if self.mix is None else self.mix[chosen] @ self.gram

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        return (self._taken(x) - self.centre) * self.scale

    def _taken(self, x: np.ndarray) -> np.ndarray:
        return x if isinstance(self.columns, slice) else x.take(self.columns, axis=1)


class Discriminant:
    """Products under `P`, the inverse of `rowsᵀ rows + ridge · I`.

    Args:
        recentre: Whether to move the centre so that a class far from the others does not pull it.

    Attributes:
        inverse: Of `rows rowsᵀ + ridge · I`.
        solved: `rows P meansᵀ`, for the means of the basis as they are.
        norms: `mᵀ P m`, for each mean `m` less the centre.
    """

    def __init__(self, basis: Basis, ridge: float, recentre: bool = True) -> None:
        self.basis = basis
        self.pooled = basis.pooled
        dtype = basis.scale.dtype
        self.ridge = max(ridge, _LEAST_RIDGE * float(np.trace(basis.gram)) * (dtype == "float32"))
        self.inverse = _inverse(basis.gram + self.ridge * np.eye(len(basis.gram))).astype(dtype)
        self.solved = self.inverse @ basis.cross
        fitted = np.einsum("ij,ij->j", basis.cross, self.solved)
        self.norms = plain = np.maximum(basis.lengths - fitted, 0).astype("float64") / self.ridge
        self._shares = np.zeros(len(plain), dtype)  # Of each mean in the centre's move.
        self._offsets = np.zeros(len(plain), dtype)
        for _ in range(_RECENTRINGS if recentre else 0):
            self._recentre(plain)

    def products(self, x: Projection) -> np.ndarray:
        """`(samples, classes)`: `xᵀ P m`, with both less the centre."""
        plain = (x.on_means - x.on_rows @ self.solved) / self.ridge
        return plain - (plain @ self._shares)[:, None] - self._offsets

    @property
    def centre(self) -> np.ndarray:
        moved = self._shares @ self.basis.means / np.where(self.basis.scale, self.basis.scale, 1)
        return (self.basis.centre + moved).astype("float32")

    def kernel(self) -> np.ndarray:
        """`(features, classes)`, such that `(x − centre) @ kernel` are the `products`."""
        basis = self.basis
        kernel = basis.means - self.solved.T @ basis.rows
        kernel -= self._shares @ kernel
        kernel *= basis.scale / self.ridge
        return np.ascontiguousarray(kernel.T, "float32")

    def of_rows(self, chosen: np.ndarray) -> np.ndarray:
        """For these rows of `pooled`: the mixtures of the basis's rows that are `rows P`."""
        mix = self.basis.mix
        return self.inverse[chosen] if mix is None else mix[chosen] @ self.inverse

    def whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """`root` and `axes`, such that `xᵀ P x = ‖x root‖² − ‖(x root) axes‖²`."""
        basis = self.basis
        lower = np.linalg.cholesky(basis.gram + self.ridge * np.eye(len(basis.gram)))
        axes = linalg.solve_triangular(lower, basis.rows, lower=True) if len(lower) else basis.rows
        return (basis.scale / self.ridge**0.5).astype("float32"), axes.T.astype("float32")

    @property
    def noise(self) -> float:
        return self.expected_norm(_WHITENED_SHARE)

    def expected_norm(self, whitened_share: float) -> float:
        """The `rᵀ P r` of a new sample's offset `r` from its class, if it has weight 1.

        For the directions that were dropped it lies between the two bounds of `_Residual`.
        """
        whitened, plain, _ = self._residual
        dropped = whitened**whitened_share * plain ** (1 - whitened_share)
        return (self.fitted + dropped) / self.unfitted / max(self.pooled.freedom, 1)

    @property
    def errors(self) -> np.ndarray:
        """What the error of each class's mean adds to its norm."""
        return self.noise / self.pooled.unit / np.maximum(self.pooled.counts, 1)

    @property
    def usual_norm(self) -> float:
        return float(np.median(self.norms[self.pooled.present])) or float(self.norms.max())

    @property
    def signal(self) -> float:
        """A usual norm without its error."""
        signal = np.median((self.norms - self.errors)[self.pooled.present])
        return float(max(signal, 0.1 * self.usual_norm, 1e-30))

    @property
    def spread(self) -> float:
        """The variance of a new sample's product with a class mean, over that mean's norm."""
        telling = self.norms > 1e-3 * self.usual_norm
        solved = self.solved[:, telling] - (self.solved @ self._shares)[:, None]
        in_rows = np.minimum(np.einsum("ij,ij->j", solved, solved) / self.norms[telling], 1)
        left_out = self._residual.rows @ self.basis.cross
        left_out = left_out[:, telling] - (left_out @ self._shares)[:, None]
        in_residual = np.einsum("ij,ij->j", left_out, left_out) / self.norms[telling]
        scatter = float(np.mean(in_rows / self.unfitted + in_residual))
        return scatter / self.unfitted / max(self.pooled.freedom, 1) / self.pooled.unit

    @cached_property
    def _residual(self) -> "_Residual":
        """The directions that were dropped are taken to be like the weakest that were kept.

        Each of those is measured as if it had been left out too.
        """
        basis = self.basis
        plain = basis.residual / self.ridge
        if not len(basis.rows):
            return _Residual(plain, plain, self.inverse)
        weakest = np.argsort(basis.row_lengths)[: -(-len(basis.row_lengths) // 8)]
        whitened = self.of_rows(weakest)
        leverages = np.einsum("ij,ij->i", whitened, basis.products_of(weakest))
        inflation = 1 / np.maximum(1 - leverages, 1e-6)
        count = basis.residual / (float(basis.row_lengths[weakest].sum()) + 1e-30)
        rows = whitened * (inflation * count**0.5)[:, None].astype(whitened.dtype)
        return _Residual(count * max(float(leverages @ inflation), 0), plain, rows)

    @cached_property
    def fitted(self) -> float:
        return len(self.inverse) - self.ridge * float(np.trace(self.inverse, dtype="float64"))

    @property
    def unfitted(self) -> float:
        """New samples lie further out than those that the scatter was fitted to.

        This is the correction of generalised cross-validation: 1 less a sample's mean leverage.
        """
        return max(1 - self.fitted / max(self.pooled.freedom, 1), 1e-4)

    def _recentre(self, plain: np.ndarray) -> None:
        basis = self.basis
        present = self.pooled.present
        shares = present / np.maximum(self.norms, np.median(self.norms[present]) + 1e-30)
        self._shares = shares = (shares / shares.sum()).astype(basis.scale.dtype)
        with_means = basis.means @ (shares @ basis.means)
        along = (with_means - (basis.cross @ shares) @ self.solved) / self.ridge
        self._offsets = along - shares @ along
        self.norms = np.maximum(plain - along - self._offsets, 0) * present


def depth_variances(pooled: Pooled, sizes: Sequence[int]) -> np.ndarray:
    """For each feature, the total variance of its depth. It is infinite for a constant depth."""
    starts = np.cumsum([0, *sizes[:-1]])
    totals = np.add.reduceat(pooled.variances.astype("float64"), starts)
    levels = np.add.reduceat(pooled.centre.astype("float64") ** 2, starts)
    varies = totals > 1e-10 * levels  # Else there is only rounding to amplify.
    return np.repeat(np.where(varies, totals, np.inf), sizes)


def _inverse(positive: np.ndarray) -> np.ndarray:
    if not len(positive):
        return positive
    upper = linalg.lapack.dpotri(np.linalg.cholesky(positive).T)[0]
    return upper + np.triu(upper, 1).T
