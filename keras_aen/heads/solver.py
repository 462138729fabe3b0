"""The heads that a task can have, and what every way of solving them provides."""

import abc
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from keras_aen.heads.discriminant import Basis, Discriminant, Projection, depth_variances
from keras_aen.heads.examples import Examples
from keras_aen.heads.pooled import Pooled
from keras_aen.heads.rounding import EXACT_WIDTH, in_bytes

READS = ("all depths", "no grids", "the last third")
_SHAPING_SHRINKAGE = 0.05

ClassWeights = Literal["balanced"] | tuple[float, ...] | None


class Candidate(NamedTuple):
    """One way to solve a head. Held-out samples choose among them."""

    reads: str
    shrinkage: float
    form: str

    @property
    def name(self) -> str:
        """Task files keep held-out scores under it."""
        return f"{self.reads}, {self.shrinkage:g}, {self.form}"


class Choice(NamedTuple):
    """A candidate's logits are `gain * (scores - threshold) + offsets`."""

    candidate: Candidate
    gain: float
    threshold: float = 0.0


class Head(NamedTuple):
    """A dense layer on some `columns` of the features, and perhaps a quadratic term.

    Attributes:
        axes, shifts: `(features, classes × n)` and `(classes × n,)`. Each class adds the squares of
            its `n` columns of `x @ axes + shifts`.
    """

    columns: np.ndarray
    kernel: np.ndarray
    bias: np.ndarray
    axes: np.ndarray | None = None
    shifts: np.ndarray | None = None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = x[:, self.columns]
        logits = x @ self.kernel + self.bias
        if self.axes is None:
            return logits
        along = (x @ self.axes + self.shifts).reshape(*logits.shape, self.axes_a_class)
        return logits + np.square(along).sum(axis=2)

    @property
    def axes_a_class(self) -> int:
        return 0 if self.axes is None else self.axes.shape[1] // len(self.bias)

    @property
    def weights(self) -> list[np.ndarray]:
        return [array.astype("float32") for array in self[1:] if array is not None]


@dataclass(frozen=True)
class Solver(abc.ABC):
    """Solves heads from `Pooled` summaries, within a budget.

    Attributes:
        depths: The block and the grid of each part of the features, in the order of their columns.
        sizes: Of each part.
        outputs: The number of classes, tags or numbers.
        most_params, most_macs: The head's budget. A linear head on the smallest depth must fit.
        price: The loss that a weight must save.
        only: A candidate that leaves no choice.
    """

    depths: Sequence[tuple[int, int]]
    sizes: Sequence[int]
    outputs: int
    most_params: float = np.inf
    most_macs: float = np.inf
    price: float = 0.0
    class_weights: ClassWeights = None
    only: Candidate | None = None

    SHRINKAGES: ClassVar[tuple[float, ...]]
    FORMS: ClassVar[tuple[str, ...]]
    MARGIN: ClassVar[float]  # The share of the usual candidate's loss that another must save.
    USUAL: ClassVar[tuple[float, float]]  # The gain and threshold where no sample says otherwise.

    @property
    def candidates(self) -> list[Candidate]:
        """The first is the usual one."""
        return [self.only] if self.only else self._every_candidate()

    def _every_candidate(self) -> list[Candidate]:
        every = itertools.product(READS, self.SHRINKAGES, self.FORMS)
        return list(itertools.starmap(Candidate, every))

    def scores(
        self,
        pooled: Pooled,
        x: np.ndarray,
        candidates: Sequence[Candidate],
        drawn: Examples | None = None,
    ) -> np.ndarray:
        """`(candidates, samples, outputs)`, of the features `x`, and then of points from `draw`."""
        found = np.empty((len(candidates), len(x) + len(drawn or ()), self.outputs), "float32")
        basis = None
        for index, solved in self._solved(pooled, candidates):
            if solved.basis is not basis:
                basis = solved.basis
                projection = basis.project(x)
                if drawn:
                    projection = projection.joined(basis.project_drawn(drawn.x, drawn.targets))
            found[index] = self._scores(solved, candidates[index].form, projection)
        return found

    def head(self, pooled: Pooled, choice: Choice) -> Head:
        """Its logits are those of `Predictions.logits`, but for a wide term's rounding."""
        ((_, solved),) = self._solved(pooled, [choice.candidate])
        head = self._head(solved, choice.candidate.form)
        bias = choice.gain * (head.bias - choice.threshold) + self.offsets(pooled)
        bias += log_weights(self.weights_of_classes(pooled))
        head = head._replace(kernel=head.kernel * np.float32(choice.gain), bias=bias)
        if head.axes is None or head.shifts is None:
            return head
        exact = head.axes * choice.gain**0.5
        axes = np.multiply(*in_bytes(exact)) if len(exact) > EXACT_WIDTH else exact
        shifts = head.shifts * choice.gain**0.5 + pooled.centre[head.columns] @ (exact - axes)
        return head._replace(axes=axes, shifts=shifts)

    def depths_of(self, candidate: Candidate) -> tuple[int, ...]:
        """Their indices. Under a budget, `all depths` takes small ones first, the others deep."""
        deep_first = sorted(range(len(self.depths)), key=self.depths.__getitem__, reverse=True)
        small_first = sorted(deep_first, key=self.sizes.__getitem__)
        means = [index for index in deep_first if self.depths[index][1] <= 1]
        last_third = means[: -(-len(means) // 3)]
        wanted = dict(zip(READS, (small_first, means, last_third), strict=True))[candidate.reads]
        return self._affordable(wanted) or self._affordable(small_first)

    def columns(self, depths: Sequence[int]) -> np.ndarray:
        """Of the features of the depths with these indices."""
        return np.flatnonzero(np.repeat(np.isin(range(len(self.sizes)), depths), self.sizes))

    def features(self, candidate: Candidate) -> int:
        return sum(self.sizes[index] for index in self.depths_of(candidate))

    def cost(self, candidate: Candidate) -> float:
        """The loss that its weights must save."""
        return self.price * self.features(candidate) * self.outputs

    def weights(self, pooled: Pooled, examples: Examples) -> np.ndarray:
        """How much each of these held-out samples counts."""
        return examples.weights

    def weights_of_classes(self, pooled: Pooled) -> np.ndarray:
        """They come on top of a calibrated head, so that stored scores hold if they change."""
        if self.class_weights == "balanced":
            return self.balanced(pooled)
        return np.array(self.class_weights or np.ones(self.outputs))

    def balanced(self, pooled: Pooled) -> np.ndarray:
        """The class weights that make up for rare classes."""
        return np.ones(self.outputs)

    def linear(self, choice: Choice) -> Choice:
        """The nearest choice whose head has no quadratic term."""
        return choice

    def draw(self, pooled: Pooled) -> Examples | None:
        """Points that stand in for the samples that are gone, if the summaries can give any.

        Their `x` holds the steps from a class's mean along each of the rows.
        """
        return None

    @abc.abstractmethod
    def offsets(self, pooled: Pooled) -> np.ndarray:
        """What each output adds to its logit."""

    @abc.abstractmethod
    def tabulate(self, scores: np.ndarray, offsets: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """A small table for each sample. `calibrate` needs only their mean."""

    @abc.abstractmethod
    def calibrate(self, table: np.ndarray, support: float) -> tuple[float, float, float]:
        """The loss, gain and threshold, from a mean table that is as certain as so many samples."""

    @staticmethod
    @abc.abstractmethod
    def losses(logits: Examples) -> np.ndarray:
        """Of each sample."""

    @abc.abstractmethod
    def _basis(self, pooled: Pooled, scale: np.ndarray, columns: np.ndarray | slice) -> Basis: ...

    @abc.abstractmethod
    def _scores(self, solved: Discriminant, form: str, x: Projection) -> np.ndarray: ...

    @abc.abstractmethod
    def _head(self, solved: Discriminant, form: str) -> Head:
        """It gives the `_scores`."""

    def _solved(
        self, pooled: Pooled, candidates: Sequence[Candidate]
    ) -> Iterator[tuple[int, Discriminant]]:
        """The index of each candidate, with its solution. Candidates share what they can."""
        variances = depth_variances(pooled, self.sizes)
        ordered = sorted((self.depths_of(c), c.shrinkage, i) for i, c in enumerate(candidates))
        for depths, same_depths in itertools.groupby(ordered, lambda entry: entry[0]):
            columns = slice(None) if len(depths) == len(self.sizes) else self.columns(depths)
            # The diagonal has one shape for all shrinkages, so that they can share a basis.
            prior = len(depths) * pooled.unit
            diagonal = pooled.residual + _SHAPING_SHRINKAGE * prior * variances
            basis = self._basis(pooled, diagonal**-0.5, columns)
            left_out = float(np.mean((pooled.residual / variances)[columns])) / prior
            for shrinkage, alike in itertools.groupby(same_depths, lambda entry: entry[1]):
                ridge = (left_out + shrinkage) / (left_out + _SHAPING_SHRINKAGE)
                solved = Discriminant(basis, ridge, recentre=not len(pooled.cross))
                yield from ((index, solved) for *_, index in alike)

    def _affordable(self, best_first: Sequence[int]) -> tuple[int, ...]:
        left = min(self.most_params / self.outputs - 1, self.most_macs / self.outputs)
        chosen = []
        for index in best_first:
            if self.sizes[index] <= left:
                chosen.append(index)
                left -= self.sizes[index]
        return tuple(sorted(chosen))


def linear_head(solved: Discriminant, slopes: np.ndarray | float, offsets: np.ndarray) -> Head:
    """It gives `solved.products(x) * slopes + offsets`."""
    kernel = solved.kernel()
    kernel *= np.asarray(slopes, "float32")
    columns = np.arange(len(solved.pooled.residual))[solved.basis.columns]
    return Head(columns, kernel, offsets - solved.centre @ kernel)


def log_weights(class_weights: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(class_weights, 1e-12), dtype="float32")


def mean_loss(losses: np.ndarray, weights: np.ndarray) -> float:
    return float(losses @ weights / (weights.sum() + 1e-30))
