"""Class means and one scatter. They add and subtract, so data may come and go in any order."""

import sys
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from keras_aen.heads.examples import Examples

DROPPED = -1  # The place of a class that `relabelled` leaves out.
_GONE = 1e-3  # A direction that keeps less of its variance is only rounding.


@dataclass(frozen=True)
class Sums:
    """The weighted scatter about the class means is `factorᵀ factor + diag(diagonal)`.

    With `multi_label`, a last class holds every sample, and the scatter is about its mean.

    Attributes:
        sizes: How many samples each class has.
        counts: The sum of their weights.
        freedom: Of the scatter: its samples, less one for each mean that they were taken from.
    """

    sizes: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    factor: np.ndarray
    diagonal: np.ndarray
    freedom: float
    multi_label: bool = False

    @classmethod
    def of(cls, data: Examples, classes: int) -> "Sums":
        """Samples with a weight of zero do not count."""
        data = data if data.weights.all() else data[data.weights > 0]
        weights, columns = data.weights.astype("float64"), data.targets
        if data.multi_label:
            members = np.column_stack([columns, np.ones(len(data))]).T
            columns = np.full(len(data), classes)
        else:
            places = (columns, np.arange(len(data)))
            members = sparse.csr_array((np.ones(len(data)), places), (classes, len(data)))
        sizes, counts = members.sum(axis=1), members @ weights
        origin = data.x[0] if len(data) else 0  # Keeps float32 sums of near-constants accurate.
        factor = data.x - origin
        means = (members * weights).astype("float32") @ factor / _divisors(counts)
        for start in range(0, len(data), 256):  # In parts, to spare a copy of it all.
            factor[start : start + 256] -= means[columns[start : start + 256]]
        factor *= np.sqrt(weights, dtype="float32")[:, None]
        means += origin
        diagonal, freedom = np.zeros(factor.shape[1], "float32"), len(data) - len(set(columns))
        return cls(sizes, counts, means, factor, diagonal, freedom, data.multi_label)

    def __add__(self, other: "Sums") -> "Sums":
        return self.added(other, sys.maxsize)

    def added(self, other: "Sums", rank: int) -> "Sums":
        """The sum, `compressed`. It spares a copy of all the rows, which is where memory peaks."""
        counts, means, changed = self.counts + other.counts, self.means.copy(), other.counts > 0
        share = other.counts[changed, None].astype("float32") / _divisors(counts[changed])
        means[changed] = (1 - share) * self.means[changed] + share * other.means[changed]
        between = self._scatter_between(other)
        freedom = self.freedom + other.freedom + len(between)
        sizes, diagonal = self.sizes + other.sizes, self.diagonal + other.diagonal
        summed = Sums(sizes, counts, means, between, diagonal, freedom, self.multi_label)
        return summed._with_rows([self.factor, other.factor, between], rank)

    def __sub__(self, part: "Sums") -> "Sums":
        """`part` must be among the samples. It is exact unless the scatter was `compressed`."""
        sizes = np.maximum(self.sizes - part.sizes, 0)
        counts = np.maximum(self.counts - part.counts, 1e-9 * self.counts) * (sizes > 0)
        means, changed = self.means.copy(), (part.counts > 0) & (sizes > 0)
        pull = part.counts[changed, None].astype("float32") / _divisors(counts[changed])
        means[changed] += pull * (self.means[changed] - part.means[changed])
        left = replace(self, sizes=sizes, counts=counts, means=means)
        between = left._scatter_between(part)
        rows = np.concatenate([part.factor, between])
        factor = _without(self.factor, rows, _metric(self.scatter_diagonal))
        diagonal = self.scatter_diagonal - part.diagonal - _squares(rows) - _squares(factor)
        freedom = max(self.freedom - part.freedom - len(between), 0)
        return replace(left, factor=factor, diagonal=np.maximum(diagonal, 0), freedom=freedom)

    def relabelled(self, places: np.ndarray, classes: int) -> "Sums":
        """With class `i` at `places[i]`, among `classes`. Those at one place are merged.

        The samples of a `DROPPED` class stay in the scatter, which cannot tell them from others.
        """
        kept = np.flatnonzero((places != DROPPED) & (self.counts > 0))
        places, weights = places[kept], self.counts[kept]
        merged = Sums.of(Examples(self.means[kept], places, weights), classes)
        is_merged = merged.sizes[places] > 1
        return replace(
            self,
            sizes=np.bincount(places, self.sizes[kept], classes),
            counts=merged.counts,
            means=merged.means,
            factor=np.concatenate([self.factor, merged.factor[is_merged]]),
            freedom=self.freedom + merged.freedom,
        )

    def columns(self, chosen: np.ndarray) -> "Sums":
        """Of these features alone."""
        means, factor = self.means[:, chosen], self.factor[:, chosen]
        return replace(self, means=means, factor=factor, diagonal=self.diagonal[chosen])

    def compressed(self, rank: int) -> "Sums":
        """Keeps the main directions of the correlations, and the rest on the diagonal."""
        is_small = len(self.factor) <= min(rank, len(self.diagonal))
        return self if is_small else self._with_rows([self.factor], rank)

    @property
    def samples(self) -> float:
        return float(self.sizes @ self.divides)

    @property
    def unit(self) -> float:
        """The mean weight of a sample."""
        return float(self.counts @ self.divides) / self.samples if self.samples else 1.0

    @property
    def divides(self) -> np.ndarray:
        """True for the classes that have samples and divide all of them among themselves."""
        is_last = np.arange(len(self.counts)) == len(self.counts) - 1
        return (self.counts > 0) & (is_last | (not self.multi_label))

    @property
    def centre(self) -> np.ndarray:
        """Of the class means, however many samples each has."""
        return (self.divides / np.float32(max(self.divides.sum(), 1))).astype("f4") @ self.means

    @property
    def scatter_diagonal(self) -> np.ndarray:
        return _squares(self.factor) + self.diagonal

    @property
    def variances(self) -> np.ndarray:
        """Of each feature, over all samples."""
        shares = (self.counts * self.divides / max(self.samples * self.unit, 1e-30)).astype("f4")
        offsets = self.means - shares @ self.means
        scattered = max(self.freedom + self.divides.sum(), 1) * self.unit
        return self.scatter_diagonal / np.float32(scattered) + shares @ np.square(offsets, offsets)

    def _with_rows(self, blocks: list[np.ndarray], rank: int) -> "Sums":
        """With the rows of all `blocks` as its factor, compressed to `rank`."""
        rows, size = sum(map(len, blocks)), len(self.diagonal)
        if rows <= min(rank, size):
            return replace(self, factor=np.concatenate(blocks))
        if size <= rank:
            return replace(self, factor=linalg.qr(np.concatenate(blocks), mode="r")[0][:size])
        metric = _metric(whole := sum(map(_squares, blocks), self.diagonal))
        is_tall = rows > 2 * rank
        factor = _main_rows(blocks, metric, rank + rank // 8) if is_tall else np.concatenate(blocks)
        scaled = factor * metric
        factor = np.linalg.eigh(scaled @ scaled.T)[1][:, -rank:].T @ factor
        return replace(self, factor=factor, diagonal=np.maximum(whole - _squares(factor), 0))

    def _scatter_between(self, other: "Sums") -> np.ndarray:
        """Chan's update: a row for each class that has a mean in both."""
        both = self.divides & other.divides
        ours, theirs = self.counts[both], other.counts[both]
        weights = np.sqrt(ours * theirs / (ours + theirs)).astype("float32")
        return (other.means[both] - self.means[both]) * weights[:, None]


def working_type(factor: np.ndarray, scale: np.ndarray) -> str:
    """Float32 is twice as quick, and precise enough while most directions lie outside `factor`."""
    is_narrow = 4 * len(factor) <= factor.shape[1]
    return "float32" if is_narrow and _squares(factor) @ scale**2 < 1e6 else "float64"


def _without(factor: np.ndarray, rows: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """A factor of the scatter less that of `rows`, which are part of it.

    `factor` is `Qᵀ R`, for all rows `R` and some orthonormal `Q`. This finds the share of `rows` in
    `Q`, takes it out, and makes what is left of `Q` orthonormal again.
    """
    scaled = (factor * metric).astype(working_type(factor, metric))
    energies, axes = np.linalg.eigh(scaled @ scaled.T)
    has_energy = energies > max(10 * np.finfo(scaled.dtype).eps, 1e-10) * energies.max(initial=0)
    energies, axes = energies[has_energy], axes[:, has_energy]
    shares = ((rows * metric) @ scaled.T) @ axes / energies
    kept, turned = np.linalg.eigh(np.eye(len(energies), dtype=shares.dtype) - shares.T @ shares)
    turned = (turned[:, kept > _GONE] / np.sqrt(kept[kept > _GONE])).T
    return (turned @ axes.T).astype("float32") @ factor - (turned @ shares.T).astype("f4") @ rows


def _metric(scatter: np.ndarray) -> np.ndarray:
    """Scales each feature to about the same scatter, without amplifying a constant one."""
    return (scatter + 0.1 * scatter.mean() + 1e-30) ** -0.5


def _main_rows(blocks: list[np.ndarray], metric: np.ndarray, count: int) -> np.ndarray:
    """A randomised range finder with one power iteration (Halko and others, 2011)."""
    rows = np.random.default_rng(0).standard_normal((len(metric), count), "float32").T
    ends = np.cumsum([len(block) for block in blocks])
    for scale in (metric, metric**2):
        rows *= scale
        basis = _orthonormal(np.concatenate([block @ rows.T for block in blocks]))
        rows = np.zeros(rows.shape, "float32")
        for part, block in zip(np.split(basis, ends[:-1]), blocks, strict=True):
            rows += part.T @ block
    return rows


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    return linalg.qr(columns, mode="economic", overwrite_a=True, check_finite=False)[0]


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", rows, rows)


def _divisors(counts: np.ndarray) -> np.ndarray:
    return np.where(counts > 0, counts, 1).astype("float32")[:, None]
