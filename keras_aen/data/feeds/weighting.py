"""`class_weight`, in each form that users give it."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from keras_aen.aliases import Data, Label
from keras_aen.data.feeds import labels


def class_weights(given: Data, classes: Sequence[Label], counts: np.ndarray) -> np.ndarray:
    """A weight for each column.

    Args:
        given: `None`, `"balanced"`, a weight a column, or a dict keyed by label or else, as in
            Keras, by column.
        counts: How many samples each class has.
    """
    weights = np.ones(len(classes), "float32")
    if given is None:
        return weights
    if isinstance(given, str) and given == "balanced":  # As scikit-learn defines it.
        present = counts > 0
        weights[present] = counts.sum() / (present.sum() * counts[present])
        return weights
    columns = np.arange(len(classes))
    values = given
    if hasattr(given, "items"):
        keyed = dict(given.items())
        by_column = not set(keyed) <= set(classes) and set(keyed) <= set(range(len(classes)))
        keys, values = np.array(list(keyed)), list(keyed.values())
        columns = keys.astype(int) if by_column else labels.class_indices(keys, classes)
    try:
        values = np.asarray(values, "float32")
        is_valid = values.shape == columns.shape and (np.isfinite(values) & (values >= 0)).all()
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise ValueError(
            f"Expected `class_weight` to be 'balanced', a dict by label, or a weight for each of "
            f"the {len(classes)} classes, none negative. Received: class_weight={given!r:.200}"
        )
    weights[columns] = values
    return weights


def stored_weights(
    given: Data, classes: Sequence[Label]
) -> Literal["balanced"] | tuple[float, ...] | None:
    """As a task keeps them. `"balanced"` stays a rule, since the classes' sizes will change."""
    if isinstance(given, str) and given == "balanced":
        return "balanced"
    weights = class_weights(given, classes, np.ones(len(classes)))
    return None if (weights == 1).all() else tuple(weights.tolist())
