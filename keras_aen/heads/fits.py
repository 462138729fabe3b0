"""The ways in which a head can be solved from sums. Held-out samples choose among them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from keras_aen.backbones.graph.depths import MEAN, Depth
from keras_aen.heads.discriminant import Discriminant, depth_variances
from keras_aen.heads.sums import Sums

ABSENT = -1e4  # The logit of a class that has no sample.
_MOST_MEASURED = 32  # Classes, for the spread of their scores.

# Task files hold evidence for each combination of these, in this order. The first is the usual one.
READS = ("all depths", "no grids", "the last third")
SHRINKAGES = (0.5, 0.05, 2.0)
# A class scores `(a − offset · norm) / norm ** power`, for the whitened product `a` of a sample and
# its mean. `distance` is the textbook's linear discriminant. With many features for each sample a
# mean's direction is known better than its length, and `direction` is the more accurate.
FORMS = {"direction": (0.125, 0.5), "distance": (0.5, 0.0)}


class Fit(NamedTuple):
    reads: str
    shrinkage: float
    form: str


FITS = tuple(itertools.starmap(Fit, itertools.product(READS, SHRINKAGES, FORMS)))

ClassWeights = Literal["balanced"] | tuple[float, ...] | None


class Choice(NamedTuple):
    """Logits are `gain * (scores - threshold) + priors`. Only several labels need a threshold."""

    fit: Fit
    gain: float
    threshold: float = 0.0


class Linear(NamedTuple):
    """A dense layer on these `columns` of the features."""

    columns: np.ndarray
    kernel: np.ndarray
    bias: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x[:, self.columns] @ self.kernel + self.bias


@dataclass(frozen=True)
class Menu:
    """The heads that one task can have.

    Attributes:
        depths: Those that the sums cover, in the order of their columns.
        sizes: Of each of those.
        most_features: As many as the task's budget lets its head read. The smallest depth must fit.
        price: The loss that a feature must save.
    """

    depths: Sequence[Depth]
    sizes: Sequence[int]
    most_features: float = np.inf
    price: float = 0.0
    class_weights: ClassWeights = None

    def depths_of(self, fit: Fit) -> tuple[int, ...]:
        """Their indices. Under a budget, `all depths` takes small ones first, the others deep."""
        deep_first = sorted(range(len(self.depths)), key=self.depths.__getitem__, reverse=True)
        small_first = sorted(deep_first, key=self.sizes.__getitem__)
        pooled = [index for index in deep_first if self.depths[index].grid <= MEAN]
        wanted = dict(
            zip(READS, (small_first, pooled, pooled[: -(-len(pooled) // 3)]), strict=True)
        )
        return self._affordable(wanted[fit.reads]) or self._affordable(small_first)

    def columns(self, depths: Sequence[int]) -> np.ndarray:
        """Of the features of the depths with these indices."""
        return np.flatnonzero(np.repeat(np.isin(range(len(self.sizes)), depths), self.sizes))

    def prices(self, fits: Sequence[Fit] = FITS) -> np.ndarray:
        """Of each of `fits`."""
        return self.price * np.array([len(self.columns(self.depths_of(fit))) for fit in fits])

    def weights(self, sums: Sums) -> np.ndarray:
        """Of each class."""
        counts = sums.counts[: len(sums.counts) - sums.multi_label]
        if self.class_weights == "balanced":  # As scikit-learn defines it.
            return counts.sum() / np.count_nonzero(counts) / np.where(counts > 0, counts, np.inf)
        return np.array(self.class_weights or np.ones(len(counts)))

    def priors(self, sums: Sums) -> np.ndarray:
        """What each class adds to its logit."""
        if sums.multi_label:
            return np.log(np.maximum(self.weights(sums), 1e-12), dtype="float32")
        logs = np.log(np.maximum(sums.counts / sums.unit * self.weights(sums), 1e-12))
        return np.where(sums.counts > 0, logs - logs.max(), ABSENT).astype("float32")

    def scores(self, sums: Sums, x: np.ndarray, fits: Sequence[Fit]) -> np.ndarray:
        """`(fits, samples, classes)`, of the features `x`."""
        found, last = [], None
        for products, form in self._solved(sums, fits):
            if products is not last:
                last, values = products, products(x)
            found.append(values * form.slopes + form.offsets)
        return np.stack(found)[:, :, : len(sums.counts) - sums.multi_label]

    def head(self, sums: Sums, choice: Choice) -> Linear:
        """Its logits are those that `scores` and `priors` give with this `choice`."""
        (((columns, kernel, bias), form),) = self._solved(sums, [choice.fit])
        classes = len(sums.counts) - sums.multi_label
        kernel = kernel[:, :classes] * (np.float32(choice.gain) * form.slopes[:classes])
        bias = choice.gain * (bias * form.slopes + form.offsets - choice.threshold)[:classes]
        return Linear(columns, kernel, (bias + self.priors(sums)).astype("float32"))

    def leads(
        self, sums: Sums, choice: Choice, tested: np.ndarray, rivals: np.ndarray
    ) -> np.ndarray:
        """`(tested, rivals)`: the expected lead of a new sample's logit for its own class."""
        (((columns, kernel, bias), form),) = self._solved(sums, [choice.fit])
        means, priors = sums.means[tested][:, columns], self.priors(sums)

        def logits(products: np.ndarray, classes: np.ndarray) -> np.ndarray:
            scores = (products + bias[classes]) * form.slopes[classes] + form.offsets[classes]
            return choice.gain * scores + priors[classes]

        # A mean's product with itself includes its error, which a new sample does not share.
        with_itself = np.einsum("ij,ji->i", means, kernel[:, tested]) - form.errors[tested]
        return logits(with_itself, tested)[:, None] - logits(means @ kernel[:, rivals], rivals)

    def _solved(self, sums: Sums, fits: Sequence[Fit]) -> Iterator[tuple[Linear, "_Form"]]:
        """For each fit: products with the class means, and what turns those into scores."""
        spreads = sums.unit * depth_variances(sums.variances, sums.centre, self.sizes)
        keyed = itertools.groupby(fits, lambda fit: (self.depths_of(fit), fit.shrinkage))
        for (depths, shrinkage), alike in keyed:
            columns = self.columns(depths)
            part = sums if len(depths) == len(self.depths) else sums.columns(columns)
            solved = Discriminant(part, shrinkage * len(depths) * spreads[columns])
            products = Linear(columns, solved.kernel, -solved.centre @ solved.kernel)
            for fit in alike:
                form = _ridge(sums) if sums.multi_label else _formed(solved, sums, *FORMS[fit.form])
                yield products, _Form(*(x.astype("float32") for x in form))

    def _affordable(self, best_first: Sequence[int]) -> tuple[int, ...]:
        chosen, left = [], self.most_features
        for index in best_first:
            if self.sizes[index] <= left:
                chosen.append(index)
                left -= self.sizes[index]
        return tuple(sorted(chosen))


class _Form(NamedTuple):
    """A class's score is `product * slope + offset`. `errors` are those of the means' norms."""

    slopes: np.ndarray
    offsets: np.ndarray
    errors: np.ndarray


def _ridge(sums: Sums) -> _Form:
    """Ridge regression on the rows of 0 and 1, for several labels a sample."""
    return _Form(sums.counts, sums.counts / sums.counts[-1], 0 * sums.counts)


def _formed(solved: Discriminant, sums: Sums, offset: float, power: float) -> _Form:
    """If the classes were Gaussian, these scores would need a gain of 1.

    So a gain that was measured on some classes still holds when others come or go.
    """
    norms, typical = solved.norms, solved.usual_norm(sums)
    if typical <= 1e-30:
        return _Form(*np.zeros((3, len(norms))))
    # The error of a mean of n samples adds about `noise / n` to its norm. With many features that
    # would hide a small class altogether, so each norm is brought to the largest class's error.
    errors, signal = solved.errors_and_signal(sums)
    fair_norms = norms * (signal + errors.min()) / (signal + errors)
    # With no scatter at all, it is as if one sample had shown odds of about 3,000 to 1.
    measured = solved.spread(np.flatnonzero(norms > 1e-3 * typical)[:_MOST_MEASURED]) / sums.unit
    spread = (sums.freedom * measured + typical / 16) / (sums.freedom + 1)
    slopes = (typical / (fair_norms + 1e-6 * typical)) ** power / spread
    return _Form(slopes, -offset * fair_norms * slopes, np.minimum(errors, norms))
