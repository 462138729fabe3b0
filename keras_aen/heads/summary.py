"""The summary of some vectors. Summaries add and subtract, so data may come and go."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

_ROUNDING = 1e-9  # A direction with less of the strongest one's variance is only rounding.


@dataclass(frozen=True)
class Summary:
    """The weighted mean and scatter of at least one vector.

    The scatter is kept as `rowsᵀ rows`, with what that leaves out of `ssd` on the diagonal.

    Attributes:
        weight: The sum of the vectors' weights.
        ssd: For each feature, the weighted sum of squared deviations from the mean.
        rows: Directions in which the vectors vary.
        target_mean: Of the numbers that a head is to predict from the vectors. Classes have none.
        cross: `(targets, features)`: the sum of products of their deviations with the vectors'.
        is_sorted: Whether `rows` are the principal directions, strongest first.
    """

    count: int
    weight: float
    mean: np.ndarray
    ssd: np.ndarray
    rows: np.ndarray
    target_mean: np.ndarray
    cross: np.ndarray
    is_sorted: bool = False

    @classmethod
    def of(cls, x: np.ndarray, weights: np.ndarray, targets: np.ndarray) -> "Summary":
        weight = float(weights.sum(dtype="float64"))
        shares = (weights / weight).astype("float32")
        roots = np.sqrt(weights, dtype="float32")[:, None]
        rows = x - x[0]  # Keeps float32 sums of near-constants accurate.
        offset = shares @ rows
        rows -= offset
        rows *= roots
        target_mean = np.average(targets.astype("float64"), axis=0, weights=weights)
        cross = ((targets - target_mean) * roots).astype("float32").T @ rows
        return cls(len(x), weight, x[0] + offset, squares(rows), rows, target_mean, cross)

    def __add__(self, other: "Summary") -> "Summary":
        """The pairwise update of Chan, Golub and LeVeque (1979)."""
        weight = self.weight + other.weight
        share = other.weight / weight
        row, cross = self._between(other)
        return Summary(
            count=self.count + other.count,
            weight=weight,
            mean=self.mean + share * (other.mean - self.mean),
            ssd=self.ssd + other.ssd + row**2,
            rows=np.vstack([self.rows, other.rows, row]),
            target_mean=self.target_mean + share * (other.target_mean - self.target_mean),
            cross=self.cross + other.cross + cross,
        )

    def __sub__(self, part: "Summary") -> "Summary":
        """`part` must be some of the vectors, and not all. Only `rows` may keep a trace of it."""
        weight = max(self.weight - part.weight, 1e-9 * self.weight)
        pull = part.weight / weight
        left = replace(
            self,
            count=self.count - part.count,
            weight=weight,
            mean=self.mean + pull * (self.mean - part.mean),
            target_mean=self.target_mean + pull * (self.target_mean - part.target_mean),
        )
        row, cross = left._between(part)
        varies = left.count > 1
        left = replace(
            left,
            ssd=np.maximum(self.ssd - part.ssd - row**2, 0) * varies,
            rows=_without(self.rows, np.vstack([part.rows, row]), metric_of(self.ssd)),
            cross=(self.cross - part.cross - cross) * varies,
            is_sorted=False,
        )
        if self.rank == min(self.count - 1, len(self.mean)):
            return left
        # With a row for each sample it would pass for exact, so it stays about as compressed.
        rank = round(self.rank * (left.count - 1) / (self.count - 1))
        return left.compressed(max(rank, (left.count - 1) // 2))

    @property
    def rank(self) -> int:
        """The most rows that could hold anything."""
        return min(len(self.rows), self.count - 1, len(self.mean))

    def compressed(self, rank: int) -> "Summary":
        """With at most `rank` rows. They depend on no other vectors than its own."""
        rank = min(rank, self.rank)
        if self.is_sorted:
            return self if rank == len(self.rows) else replace(self, rows=self.rows[:rank])
        metric = metric_of(self.ssd)
        if not len(self.cross) or rank in (0, 1, self.rank):
            return replace(self, rows=principal_rows(self.rows, metric, rank), is_sorted=True)
        # What varies with the targets stays whole, or `cross` would tell of scatter that is gone.
        strongest = np.argsort(-squares(self.cross.T))[: rank // 2]
        mixtures = mixtures_of(self.rows * metric, self.cross[strongest] * metric)
        mixtures = linalg.qr(mixtures, mode="economic")[0]
        with_targets = mixtures.T @ self.rows
        others = self.rows - mixtures @ with_targets
        rows = np.vstack([with_targets, principal_rows(others, metric, rank - len(with_targets))])
        return replace(self, rows=rows, is_sorted=True)

    def _between(self, other: "Summary") -> tuple[np.ndarray, np.ndarray]:
        """What the distance between two means adds to the rows, and to `cross`."""
        root = float(np.sqrt(self.weight * other.weight / (self.weight + other.weight)))
        row = root * (other.mean - self.mean)
        targets = root * (other.target_mean - self.target_mean)
        return row, np.outer(targets.astype("float32"), row)


def squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", rows, rows)


def metric_of(ssd: np.ndarray) -> np.ndarray:
    """Scales each feature to about the same scatter, without amplifying a constant one."""
    return (ssd + 0.1 * ssd.mean() + 1e-30) ** -0.5


def principal_rows(rows: np.ndarray, metric: np.ndarray, rank: int) -> np.ndarray:
    """The `rank` orthogonal mixtures of `rows` that vary most under `metric`, strongest first."""
    if not rank:
        return rows[:0].copy()
    if len(rows) > rows.shape[1]:
        rows = linalg.qr(rows, mode="r", check_finite=False)[0][: rows.shape[1]]
    if len(rows) > max(2 * rank, 512):
        rows = _sketch(rows, metric, rank + rank // 8 + 8)
    scaled = rows * metric
    axes = np.linalg.eigh(scaled @ scaled.T)[1]
    return np.ascontiguousarray(axes[:, ::-1][:, :rank].T) @ rows


def mixtures_of(rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """`(rows, vectors)`: the mixtures of `rows` that come nearest to the `vectors`."""
    rows = rows.astype("float64")
    gram = rows @ rows.T
    gram[np.diag_indices_from(gram)] += 1e-6 * np.trace(gram) / max(len(gram), 1) + 1e-30
    return np.linalg.solve(gram, rows @ vectors.T).astype("float32")


def _sketch(rows: np.ndarray, metric: np.ndarray, count: int) -> np.ndarray:
    """A randomised range finder with one power iteration (Halko and others, 2011)."""
    probes = np.random.default_rng(0).standard_normal((count, len(metric)), "float32")
    for scale in (metric, metric**2):
        basis = linalg.qr(rows @ (probes * scale).T, mode="economic", check_finite=False)[0]
        probes = basis.T @ rows
    return probes


def _without(rows: np.ndarray, gone: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Takes the scatter of `gone` out of that of `rows`, within their span."""
    scaled = (rows * metric).astype("float64")
    energies, axes = np.linalg.eigh(scaled @ scaled.T)
    has_energy = energies > _ROUNDING * energies.max(initial=0) + 1e-30
    axes = axes[:, has_energy]
    shares = (gone * metric) @ scaled.T @ axes / np.sqrt(energies[has_energy])
    left, turned = np.linalg.eigh(np.diag(energies[has_energy]) - shares.T @ shares)
    mix = np.sqrt(np.maximum(left, 0))[:, None] * turned.T / np.sqrt(energies[has_energy])
    return (mix @ axes.T @ rows).astype("float32")
