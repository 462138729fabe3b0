"""The class names that a source of integer labels knows."""

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from keras_aen.aliases import Data, Label
from keras_aen.data.strings import composed
from keras_aen.data.tables.in_memory import is_frame

# Steps of a pipeline that drop, repeat or regroup samples, but change no label.
_KEEP_LABELS = frozenset(
    f"{step}Dataset"
    for step in (
        *("Batch", "ParallelBatch", "PaddedBatch", "Rebatch", "Unbatch", "Cache", "Prefetch"),
        *("Shuffle", "Repeat", "Take", "Skip", "Shard", "Filter", "Options", "IgnoreErrors"),
        *("AssertCardinality", "Restructured"),
    )
)
_KEEP_VALUES = ("Identity", "Cast", "OneHot", "Squeeze", "EnsureShape")


class ClassNames(NamedTuple):
    """Attributes:
    names: What each integer, or each column of a row, stands for.
    traced: Whether only an earlier step of the pipeline tells them.
    of_columns: Whether the labels are rows, even if there is one name only.
    """

    names: list[Label]
    traced: bool = False
    of_columns: bool = False


def names_of(source: Data) -> ClassNames | None:
    """Asks a data set, a `PyDataset` or a DataFrame of labels."""
    traced = False
    while source is not None:
        names: Data = getattr(source, "columns" if is_frame(source) else "class_names", None)
        if isinstance(columns := getattr(source, "class_indices", None), dict):  # Keras 2's.
            names = sorted(columns, key=columns.__getitem__)
        if is_frame(source):
            return _of_columns(list(names))
        if names is not None and len(names) and all(isinstance(name, str) for name in names):
            return ClassNames([composed(str(name)) for name in names], traced)
        source, traced = _earlier(source), True
    return None


def source_names(source: Data, classes: Sequence[Label]) -> list[str]:
    """The folder behind each integer, where a task learns such a pipeline's integers as classes."""
    found = names_of(source) if isinstance(source, tf.data.Dataset) else None
    if not (found and found.traced and set(classes) <= set(range(len(found.names)))):
        return []
    return found.names


def _of_columns(columns: list[Label]) -> ClassNames | None:
    """`get_dummies` keeps the labels' type. Columns counted from 0 are no names, only places."""
    if len(columns) < 2:
        return None
    if all(isinstance(name, str) for name in columns):
        return ClassNames([composed(str(name)) for name in columns])
    if all(isinstance(name, bool) for name in columns):
        return ClassNames(columns)
    if not all(isinstance(name, int | float) for name in columns):
        return None
    names = [int(name) if name % 1 == 0 else str(name) for name in columns]
    names = names if len(set(map(type, names))) == 1 else list(map(str, names))
    return None if names == list(range(len(names))) else ClassNames(names)


def _earlier(dataset: Data) -> tf.data.Dataset | None:
    """The data set that this one was made from, if it has the same labels.

    `prefetch` and `map` drop `class_names`, and TensorFlow has no public way back. If these
    attributes go, the names are unknown, as for any other data set, and a test fails.
    """
    if not isinstance(dataset, tf.data.Dataset):
        return None
    step = type(dataset).__name__.lstrip("_")
    if step in _KEEP_LABELS or (step.endswith("MapDataset") and _passes_labels(dataset)):
        return getattr(dataset, "_input_dataset", None)
    return None


def _passes_labels(mapped: tf.data.Dataset) -> bool:
    """Whether a `map` gives its second argument as its second result."""
    graph = getattr(getattr(getattr(mapped, "_map_func", None), "function", None), "graph", None)
    spec = mapped.element_spec
    if graph is None or not isinstance(spec, tuple) or len(spec) < 2 or len(graph.inputs) < 2:
        return False
    label = graph.outputs[len(tf.nest.flatten(spec[0]))]
    while label.op.type in _KEEP_VALUES:
        label = label.op.inputs[0]
    return label is graph.inputs[1]
