"""What new data could do to a task's earlier classes, as far as the sums can tell."""

from collections.abc import Callable, Sequence

import numpy as np

from keras_aen.aliases import Label
from keras_aen.data.strings import warn, warn_of
from keras_aen.heads.examples import HEAD, Features
from keras_aen.heads.fits import Choice, Menu
from keras_aen.heads.ledger import MOST_REMEMBERED, Ledger
from keras_aen.heads.sums import Sums

_HUGE = 50  # Times the usual activations or weight. Pixels of 16 bits are 257 times those of 8.
_CLOSE = 3.3  # A calibrated lead of m in logits has a variance of 2m, so this loses one in ten.
_MOST_NAMED = 100


def swamping_check(earlier: Sums) -> Callable[[Features], None]:
    """Refuses samples that are on another scale than the `earlier` ones, and outweigh them."""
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
            warn(
                f"The new samples weigh up to {weights.max():,.0f} times as much as the task's "
                "own, which will hardly count any more. Give `sample_weight` on the same scale."
            )

    return check


def warn_of_close_classes(
    menu: Menu, sums: Sums, choice: Choice, is_new: np.ndarray, classes: Sequence[Label]
) -> None:
    """Names the earlier classes whose closest rival is a new one, and takes a tenth or more."""
    old, new = np.flatnonzero(~is_new), np.flatnonzero(is_new & (sums.counts > 0))
    if not len(old) or not len(new):
        return
    leads = menu.leads(sums, choice, old, new)
    least, rivals = leads.min(axis=1), new[leads.argmin(axis=1)]
    rows = np.argsort(least)[: min(np.sum(least < _CLOSE), _MOST_NAMED)]
    if not len(rows):
        return
    earlier = np.where(old[rows, None] == old, np.inf, menu.leads(sums, choice, old[rows], old))
    rows = rows[least[rows] < earlier.min(axis=1)]
    pairs = [f"{classes[old[row]]!r} to {classes[rivals[row]]!r}" for row in rows]
    warn_of(
        "New classes look so like earlier ones that those will lose samples to them. Check "
        "with `review`, and if two are one class, merge them with `edit`",
        pairs,
    )


def warn_if_full(before: Ledger, after: Ledger) -> None:
    if len(after) == MOST_REMEMBERED >= len(before):
        warn(
            f"The task remembers only its first {MOST_REMEMBERED:,} samples. It cannot skip, "
            "correct or forget later ones, so pass each of those once."
        )
