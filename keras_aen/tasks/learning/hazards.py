"""What new data could do to a task's earlier classes."""

from collections.abc import Callable, Sequence

import numpy as np

from keras_aen.aliases import Label
from keras_aen.data.checks import refuse
from keras_aen.data.strings import warn_of
from keras_aen.heads.examples import HEAD, Features
from keras_aen.heads.selection import Predictions
from keras_aen.heads.solver import Choice
from keras_aen.heads.statistics import Statistics

_HUGE = 50  # Times the usual activations or weight. Pixels of 16 bits are 257 times those of 8.
_CONFUSED = 0.2  # Of a new class's held-out samples, given to one earlier class.
_FEWEST_CONFUSED = 3


def swamping_check(statistics: Statistics) -> Callable[[Features], None]:
    """Refuses samples that are on another scale than the earlier ones, and outweigh them."""
    earlier = statistics.pooled(HEAD)
    spread = float(earlier.variances.sum(dtype="float64"))
    usual = spread + float(np.square(earlier.centre, dtype="float64").sum())

    def check(features: Features) -> None:
        # Features are square roots, so their squares are on the scale of the activations.
        x, weights = features.vectors[HEAD], features.weights / earlier.unit
        sizes = np.einsum("ij,ij->i", x, x, dtype="float64")
        is_huge = sizes > _HUGE * usual
        if sizes[is_huge] @ weights[is_huge] > spread * earlier.samples:
            raise ValueError(
                f"{is_huge.sum():,} of the new samples give activations up to "
                f"{sizes.max() / (usual + 1e-30):.2g} times those of the task's own. They would "
                "ruin its earlier classes, so nothing was changed. Look for huge values, or for "
                "pixels on another scale, as of 16 bits."
            )
        if weights[weights > _HUGE].sum() > earlier.samples:
            refuse(
                f"The new samples weigh up to {weights.max():,.0f} times as much as the task's "
                "own, which would hardly count any more. Give `sample_weight` on the same scale."
            )

    return check


def warn_of_close_classes(
    held: Predictions, choice: Choice, is_new: np.ndarray, classes: Sequence[Label]
) -> None:
    """Names each earlier class that the `held` samples of a new one often look most like."""
    if held.targets.ndim == 2:
        return
    # Without the priors, by which a large new class wins even the earlier one's samples.
    nearest = held.scores[held.candidates.index(choice.candidate)].argmax(axis=1)
    pairs, counts = np.unique(np.column_stack([held.targets, nearest]), axis=0, return_counts=True)
    least = np.maximum(_CONFUSED * np.bincount(held.targets), _FEWEST_CONFUSED)
    close = [
        f"{classes[earlier]!r} to {classes[new]!r}"
        for (new, earlier), count in zip(pairs.tolist(), counts, strict=True)
        if is_new[new] and not is_new[earlier] and count >= least[new]
    ]
    warn_of(
        "New classes look so like earlier ones that those will lose samples to them. Check "
        "with `review`, and if two are one class, merge them with `edit`",
        close,
    )
