"""Choosing the head's depths and shrinkage by cross-validation.

With more features than samples, a head is cheapest to solve from the samples' inner products.
Those add up over depths, so trying a depth costs one Cholesky factor a fold.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from keras_aen.readout import calibration
from keras_aen.readout.discriminant import ABSENT, class_offsets
from keras_aen.readout.folds import NEVER_HELD, merged_folds
from keras_aen.readout.sums import Examples

SHRINKAGE = 0.5
_OTHER_SHRINKAGES = ((0.15, 0.04), (1.5, 5.0))  # Each way, for as long as the loss falls.
_CLEAR_GAIN = 0.01  # In loss. A task that grows is best served by the usual shrinkage.
_NEAR_CHANCE = 0.9
_FOLDS = 3


class Candidate(NamedTuple):
    columns: slice
    price: float  # The loss that it must save.
    cost: float  # Its share of the budget.
    usual: bool  # Whether to start with it.


@dataclass(frozen=True)
class Choice:
    kept: list[int]  # Indices of candidates.
    shrinkage: float


def cross_validated(
    gram: np.ndarray,
    data: Examples,
    folds: np.ndarray,
    classes: int,
    shrinkage: float,
    noise: float,
) -> Examples:
    """The scores of every sample that is in a fold, by a head that `solve` fits to the others."""
    scores = np.zeros((len(data), classes), "float32")
    usable = np.zeros(len(data), bool)
    for fold in np.unique(folds[folds != NEVER_HELD]):
        held, train = (
            np.flatnonzero(folds == fold),
            np.flatnonzero((folds != fold) & (data.weights > 0)),
        )
        if not len(train):
            continue
        fit = _ridge_scores if data.multi_label else _discriminant_scores
        columns = gram[:, train]
        known = Examples(columns[train], data.targets[train], data.weights[train])
        scores[held] = fit(known, columns[held], classes, shrinkage, noise)
        usable[held] = data.multi_label or np.isin(data.targets[held], known.targets)
    return Examples(scores, data.targets, data.weights)[usable]


def plain_loss(data: Examples, folds: np.ndarray, classes: int, depths: int) -> float:
    """Of a head on all of `data.x`, with the usual shrinkage. NaN if no sample can be held out."""
    folds = merged_folds(folds, _FOLDS)
    return _loss(data.x @ data.x.T, data, folds, classes, SHRINKAGE * depths)


def choose(
    data: Examples, folds: np.ndarray, classes: int, candidates: Sequence[Candidate]
) -> Choice:
    """Add the unusual depths that pay, settle the shrinkage, then drop those that do not pay.

    Each depth of `data.x` is centred and has a variance of 1.
    """
    folds = merged_folds(folds, _FOLDS)

    def gram_of(index: int) -> np.ndarray:
        x = np.ascontiguousarray(data.x[:, candidates[index].columns])
        return x @ x.T

    def loss_of(gram: np.ndarray, depths: int, shrinkage: float) -> float:
        return _loss(gram, data, folds, classes, shrinkage * depths)

    kept = [index for index, candidate in enumerate(candidates) if candidate.usual]
    gram, shrinkage = sum(map(gram_of, kept[1:]), gram_of(kept[0])), SHRINKAGE
    loss = loss_of(gram, len(kept), shrinkage)
    worth: dict[int, float] = {}
    for index in sorted(set(range(len(candidates))) - set(kept), reverse=True):
        found = loss_of(trial := gram + gram_of(index), len(kept) + 1, shrinkage)
        if loss - found > candidates[index].price:
            gram, kept, worth[index], loss = trial, [*kept, index], loss - found, found
    for others in _OTHER_SHRINKAGES:
        for other in others if shrinkage == SHRINKAGE else ():
            if not loss - (found := loss_of(gram, len(kept), other)) > _CLEAR_GAIN:
                break
            shrinkage, loss = other, found
    # Near chance no depth shows its worth, and adapters may yet need any of them.
    tells_apart = data.multi_label or loss < _NEAR_CHANCE * np.log(classes)
    for index in sorted(set(kept) - set(worth), key=lambda i: -candidates[i].price):
        if len(kept) > 1 and tells_apart:
            found = loss_of(trial := gram - gram_of(index), len(kept) - 1, shrinkage)
            worth[index] = found - loss
            if worth[index] < candidates[index].price:
                gram, kept, loss = trial, [i for i in kept if i != index], found
    return Choice(_affordable(kept, candidates, worth), shrinkage)


def _loss(
    gram: np.ndarray, data: Examples, folds: np.ndarray, classes: int, shrinkage: float
) -> float:
    scored = cross_validated(gram, data, folds, classes, shrinkage, 0.0)
    if not len(scored):
        return np.nan  # No comparison with it holds, so the usual choice stands.
    return calibration.mean_loss(scored, calibration.least_loss(scored))


def _affordable(
    kept: list[int], candidates: Sequence[Candidate], worth: dict[int, float]
) -> list[int]:
    """The best value first. If none of `kept` fits, the deepest candidate that does."""
    value = {i: np.nan_to_num(worth.get(i, 1e9)) / (candidates[i].cost + 1e-9) for i in kept}
    chosen, spent = [], 0.0
    for index in sorted(kept, key=lambda i: (value[i], i), reverse=True):
        if spent + candidates[index].cost <= 1 + 1e-9:
            chosen.append(index)
            spent += candidates[index].cost
    return sorted(chosen) or [max(i for i, c in enumerate(candidates) if c.cost <= 1 + 1e-9)]


def _duals(known: Examples, targets: np.ndarray, shrinkage: float) -> np.ndarray:
    """`A⁻¹ targets`, for `A = K + λ / weights`. `known.x` are the inner products, `K`."""
    for _ in range(8):
        matrix = known.x.copy()
        matrix[np.diag_indices(len(known))] += shrinkage / known.weights
        try:
            factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
            return linalg.cho_solve(factor, targets, check_finite=False)
        except linalg.LinAlgError:  # Rounding, with a few huge weights.
            shrinkage *= 10
    return np.zeros_like(targets)


def _ridge_scores(
    known: Examples, products: np.ndarray, classes: int, shrinkage: float, noise: float
) -> np.ndarray:
    shares = known.weights @ known.targets / known.weights.sum()
    return products @ _duals(known, known.targets - shares, shrinkage) + shares


def _discriminant_scores(
    known: Examples, products: np.ndarray, classes: int, shrinkage: float, noise: float
) -> np.ndarray:
    """Ridge regression on one-hot rows `Y`, times `(λ YᵀA⁻¹Y)⁻¹`, is the discriminant's kernel."""
    present, own = np.unique(known.targets, return_inverse=True)
    rows = np.eye(len(present), dtype="float32")[own]
    duals, counts = _duals(known, rows, shrinkage), np.bincount(own, known.weights)
    mixing = np.linalg.pinv(shrinkage * (rows.T @ duals).astype("float64"), hermitian=True)
    scores = np.full((len(products), classes), ABSENT, "float32")
    offsets = class_offsets(np.diag(mixing) - 1 / counts, counts, noise)
    scores[:, present] = products @ duals @ mixing + offsets
    return scores
