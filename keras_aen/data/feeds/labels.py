"""Users' labels: integers, strings, rows of probabilities, or rows of 0 and 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_aen.aliases import Data, Label
from keras_aen.data.strings import number

MOST_CLASSES = 100_000


def as_labels(y: Data) -> np.ndarray:
    """A vector of integers, booleans, strings or fractions, or else a matrix of float rows."""
    try:
        labels = np.asarray(y.toarray() if hasattr(y, "toarray") else y)  # SciPy's sparse rows.
        if labels.dtype == object and any(map(np.ndim, labels.flat[:1])):
            labels = np.array(list(labels.flat))  # A Series with a row in each cell.
    except ValueError as error:
        raise ValueError(
            "Expected several labels a sample as lists of names, or as rows of 0 and 1 with a "
            f"column a class. Received: y={y!r:.80}"
        ) from error
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.dtype.kind in "OST":
        items = [item.decode() if isinstance(item, bytes) else item for item in labels.flat]
        if len({isinstance(item, str) for item in items}) > 1 or any(i is None for i in items):
            raise ValueError(
                "Expected labels of one type, with none missing. Remove or label those samples. "
                f"Received: types {sorted({type(item).__name__ for item in items})}"
            )
        labels = np.array(items).reshape(labels.shape)
    if labels.ndim == 1 and labels.dtype.kind in "biuU":
        return labels
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise ValueError("The labels contain NaN or infinity. Remove or label those samples.")
    if labels.ndim == 1 and labels.dtype.kind == "f":
        are_whole = (labels == labels.round()).all() and (np.abs(labels) < np.float64(2**62)).all()
        return labels.astype("int64") if are_whole else labels
    is_matrix = labels.ndim == 2 and labels.dtype.kind in "biuf"
    if is_matrix and (labels >= 0).all() and (_sum_to_one(labels) or _are_marks(labels)):
        return labels.astype("float32")
    raise ValueError(
        "Expected classes as labels: integers, strings, one-hot rows, or rows of 0 and 1 for "
        "several labels a sample. For several numbers a sample, use `add_task(name, head=...)`, "
        "then `compile` and `fit`. "
        f"Received: labels of shape {labels.shape} and type {labels.dtype}"
    )


def as_numbers(labels: np.ndarray) -> np.ndarray:
    """The float32 targets of a task that predicts a number. `labels` come from `as_labels`."""
    expected = "Expected one finite number a sample, since the task predicts numbers."
    if labels.ndim != 1:
        raise ValueError(f"{expected} Received: labels of shape {labels.shape}")
    try:
        values = [number(text) for text in labels.tolist()] if labels.dtype.kind == "U" else labels
    except ValueError as error:
        raise ValueError(f"{expected} Received: {error}") from None
    with np.errstate(over="ignore"):
        numbers = np.asarray(values, "float32")
    if not np.isfinite(numbers).all():
        raise ValueError(f"{expected} Received: {labels[~np.isfinite(numbers)][0]}")
    return numbers


def are_numbers(labels: np.ndarray) -> bool:
    return labels.ndim == 1 and labels.dtype.kind == "f"


def is_multi_label(labels: np.ndarray) -> bool:
    """Whether some sample has several classes, or none. `labels` come from `as_labels`."""
    return labels.ndim == 2 and not _sum_to_one(labels)


def from_lists(y: Data) -> tuple[np.ndarray, list[str]] | None:
    """Rows of 0 and 1 and their columns' names, if `y` has a list of names for each sample."""
    holds_objects = getattr(getattr(y, "dtype", None), "kind", None) == "O"  # Arrow's lists too.
    items = y.tolist() if holds_objects else y
    if not isinstance(items, list | tuple):
        return None
    if not all(isinstance(own, list | tuple | set | frozenset | np.ndarray) for own in items):
        return None
    if not all(getattr(own, "ndim", 1) and all(isinstance(n, str) for n in own) for own in items):
        return None
    names = sorted({str(name) for own in items for name in own})
    column = {name: index for index, name in enumerate(names)}
    rows = np.zeros((len(items), len(names)), "float32")
    for row, own in zip(rows, items, strict=True):
        row[[column[name] for name in own]] = 1
    return (rows, names) if items else None


def counts_of(labels: np.ndarray, classes: Sequence[Label]) -> np.ndarray:
    """How many samples each class has."""
    if is_multi_label(labels):
        return np.count_nonzero(labels, axis=0)
    return np.bincount(class_indices(labels, classes), minlength=len(classes))


def agreed_classes(found: Sequence[Sequence[Label]]) -> list[Label]:
    """The classes of several workers. They keep their order if all have the same."""
    is_same = all(own == found[0] for own in found)
    return checked_classes(found[0] if is_same else sorted(set().union(*found)))


def not_among(unknown: Sequence[Label], classes: Sequence[Label]) -> ValueError:
    return ValueError(
        f"The labels {str(unknown)[:200]} are not among the task's classes, "
        f"{str(list(classes))[:200]}. Check the task's name, or remove those samples."
    )


def checked_classes(classes: int | Sequence[Label], fewest: int = 2) -> list[Label]:
    count = int(classes) if isinstance(classes, int | np.integer) else len(classes)
    if isinstance(classes, str) or not fewest <= count <= MOST_CLASSES:
        advice = ": with one class there is nothing to tell apart. `extend` adds one to a task"
        raise ValueError(
            f"Expected from {('one', 'two')[fewest - 1]} to {MOST_CLASSES:,} classes"
            f"{advice * (fewest - 1)}. "
            f"Received: classes={str(classes)[:200]}"
        )
    if isinstance(classes, int | np.integer):
        return list(range(count))
    listed = as_labels(np.array(list(classes), object)).tolist()
    if count and isinstance(listed[0], float):
        raise ValueError(f"Expected names or integers. Received: classes={str(listed)[:200]}")
    if len(set(listed)) != count:
        raise ValueError(f"Expected each class once. Received: classes={str(listed)[:200]}")
    return listed


def class_indices(labels: np.ndarray, classes: Sequence[Label]) -> np.ndarray:
    """Matched as text, since a folder named `7` holds the class 7."""
    if labels.ndim == 2:
        if labels.shape[1] != len(classes):
            raise ValueError(
                f"Expected one-hot rows with a column for each of the {len(classes)} classes. "
                f"Received: labels of shape {labels.shape}"
            )
        return labels.argmax(axis=1)
    index_of = {str(label): index for index, label in enumerate(classes)}
    found, inverse = np.unique(labels, return_inverse=True)
    if unknown := [label for label in found.tolist() if str(label) not in index_of]:
        raise not_among(unknown, classes)
    return np.array([index_of[str(label)] for label in found.tolist()], "int64")[inverse]


def ranks_in_class(groups: np.ndarray) -> np.ndarray:
    """How many samples of the same class come before each."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), "int64")
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def as_rows(labels: np.ndarray, classes: Sequence[Label]) -> np.ndarray:
    indices = class_indices(labels, classes)
    if labels.ndim == 2:
        return labels
    rows = np.zeros((len(labels), len(classes)), "float32")
    rows[np.arange(len(labels)), indices] = 1
    return rows


def in_graph(y: Data, classes: Sequence[Label], sparse: bool) -> Any:
    """Turn a batch of labels into columns of the output. Other targets pass as they are."""
    if not classes or not tf.is_tensor(y):
        return y
    if y.shape.rank == 2 and y.shape[1] != 1:
        return tf.argmax(y, axis=1) if sparse and y.shape[1] == len(classes) else y
    if y.dtype == tf.string:
        known = tf.constant([str(label) for label in classes])
    elif isinstance(classes[0], str) or list(classes) == list(range(len(classes))):
        return y
    else:
        known = tf.cast(tf.constant(classes, tf.int64), y.dtype)
    matches = tf.equal(tf.reshape(y, (-1, 1)), known)
    message = f"A label is not among the task's classes, {str(list(classes))[:200]}:"
    check = tf.debugging.Assert(tf.reduce_all(tf.reduce_any(matches, axis=1)), [message, y])
    with tf.control_dependencies([check]):
        return tf.argmax(tf.cast(matches, tf.int32), axis=1)


def _sum_to_one(rows: np.ndarray) -> bool:
    return np.allclose(rows.sum(axis=1), 1, atol=0.01)


def _are_marks(rows: np.ndarray) -> bool:
    return bool(rows.size) and bool(((rows == 0) | (rows == 1)).all())
