"""The labels that readers give, and how sets of them become rows of 0 and 1."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from keras_aen.data.strings import warn_of

MAX_LABEL_CELLS = 1_000_000_000  # Samples times classes, with several labels a sample.

Label = str | int
Labels = Label | tuple[Label, ...]  # A tuple where a sample can have several.
Pairs = Sequence[tuple[str, Labels]]  # Each sample's file or name, with its labels.


class Marks(tuple[bool, ...]):
    """A yes or no for each class, where the classes have no names but their places."""


class Gathered(NamedTuple):
    """Attributes:
    kept: The indices of the samples that remain.
    labels: The class of each, or its row of 0 and 1.
    columns: The classes that the columns of such rows stand for.
    """

    kept: Sequence[int]
    labels: list[Label] | np.ndarray
    columns: list[Label] | None = None


def gathered(pairs: Pairs, multi_label: bool, unit: str) -> Gathered:
    """Sets of labels become rows of 0 and 1, or single labels if no sample has two."""
    labels, everything = [label for _, label in pairs], range(len(pairs))
    if not multi_label and not any(isinstance(label, tuple) for label in labels):
        return Gathered(everything, cast(list[Label], labels))
    if isinstance(labels[0], Marks):
        return Gathered(everything, np.array(labels, "float32"), list(range(len(labels[0]))))
    sets = [label if isinstance(label, tuple) else (label,) for label in labels]
    if not multi_label and max(map(len, sets)) <= 1:
        if not (kept := [index for index in everything if sets[index]]):
            raise ValueError("Expected labels. Received: rows in which no class is marked")
        warn_of(f"Skipped {unit} in no class", [pairs[i][0] for i in everything if not sets[i]])
        return Gathered(kept, [sets[index][0] for index in kept])
    classes = sorted({label for names in sets for label in names}, key=str)
    if len(sets) * len(classes) > MAX_LABEL_CELLS:
        raise ValueError(
            f"Expected at most {MAX_LABEL_CELLS:,} {unit} times classes. Drop the rarest classes. "
            f"Received: {len(sets):,} {unit} and {len(classes):,} classes"
        )
    column = {label: index for index, label in enumerate(classes)}
    rows = np.zeros((len(sets), len(classes)), "float32")
    for row, names in zip(rows, sets, strict=True):
        row[[column[label] for label in names]] = 1
    return Gathered(everything, rows, classes)
