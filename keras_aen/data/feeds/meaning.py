"""Which class each label stands for. Every call that takes labels decides that here.

1. Text is a class's name, and so is an integer that a source has a name for.
2. Any other integer is the class that is written as that integer, if all of them have one.
3. Otherwise integers are columns of the output.

A task that was fitted by hand tries 3 before 2, because its `fit` does.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_aen.aliases import Data, Label
from keras_aen.data.checks import refuse
from keras_aen.data.feeds import labels as label_arrays
from keras_aen.data.feeds.class_names import ClassNames, names_of
from keras_aen.data.strings import plain_name


class Known(NamedTuple):
    """What a task knows already. The default is a task that is yet to be learned.

    Attributes:
        classes: In the order of its output's columns.
        multi_label: Whether it takes several labels a sample.
        growing: Whether other labels are new classes, rather than an error.
        by_hand: Whether it was trained by its own `fit`.
        input_range: The extremes of the pixels that it learned on.
        source_names: What its integer classes were called in the data that it learned on.
        numbers: Whether its targets are numbers rather than classes.
        strangers: As `growing`, for labels that are only compared with the classes, not learned.
        renamed: The present label of each former name, or None if the class was removed. A name
            that a class has now means that class.
    """

    classes: Sequence[Label] = ()
    multi_label: bool = False
    growing: bool = False
    by_hand: bool = False
    input_range: tuple[float, float] | None = None
    source_names: Sequence[str] = ()
    numbers: bool = False
    renamed: Mapping[str, Label | None] = MappingProxyType({})
    strangers: bool = False


@dataclass(frozen=True)
class Meaning:
    """What the labels of one source stand for.

    Attributes:
        classes: The known ones, then any that are new.
        columns: The column among `classes` of each label, or of each column of a row.
        as_rows: Whether single labels become rows too, for a task that takes several.
        numbers: Whether the labels are numbers to predict.
    """

    classes: list[Label]
    columns: dict[Label, int]
    as_rows: bool = False
    numbers: bool = False

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        """Returns the classes themselves, or rows with a column for each of them."""
        if self.numbers:
            return label_arrays.as_numbers(labels)
        if labels.ndim == 2:
            rows = np.zeros((len(labels), len(self.classes)), "float32")
            for given, column in self.columns.items():  # Merged classes share a column.
                rows[:, column] += labels[:, given]
            return np.minimum(rows, 1)
        found, inverse = np.unique(labels, return_inverse=True)
        if unknown := [label for label in found.tolist() if label not in self.columns]:
            raise label_arrays.not_among(unknown, self.classes)
        named = np.array([self.classes[self.columns[label]] for label in found.tolist()])[inverse]
        return label_arrays.as_rows(named, self.classes) if self.as_rows else named


def meaning_of(labels: np.ndarray, names: ClassNames | None, known: Known) -> Meaning:
    """`labels` are all that a source has, and `names` those that it knows."""
    if known.numbers:
        return Meaning([], {}, numbers=True)
    if label_arrays.are_numbers(labels):
        raise ValueError(
            "Expected classes as labels: integers or names. To predict a number, learn a task with "
            f'`kind="number"`. Received: labels such as {labels[labels != labels.round()][:3]}'
        )
    known = known._replace(growing=known.growing or known.strangers)
    classes = list(known.classes)
    if classes and not known.multi_label and label_arrays.is_multi_label(labels):
        raise ValueError(
            "Expected one class a sample, as the task has learned. Learn a new task from this "
            "data. Received: rows with several classes, or with none"
        )
    if names and known.renamed and isinstance(names.names[0], str):
        names = names._replace(names=[str(_renamed(name, known)) for name in names.names])
    given = _respelled(_given(labels, names, known), known)
    given = {key: _renamed(label, known) for key, label in given.items()}
    column_of = {str(label): column for column, label in enumerate(classes)}
    new = [label for label in dict.fromkeys(given.values()) if str(label) not in column_of]
    if classes and labels.ndim == 2 and not known.growing:  # A column with no sample says nothing.
        given = {k: own for k, own in given.items() if str(own) in column_of or labels[:, k].any()}
        new = [label for label in new if label in given.values()]
    if new and classes and not known.growing:
        raise label_arrays.not_among(new, _as_called(known))
    for label in new:
        column_of[str(label)] = len(classes)
        classes.append(_of_type(label, classes[0]) if classes and not known.strangers else label)
    columns = {key: column_of[str(label)] for key, label in given.items()}
    return Meaning(classes, columns, known.multi_label)


def _renamed(label: Label, known: Known) -> Label:
    present = known.renamed.get(str(label))
    return label if present is None or str(label) in map(str, known.classes) else present


def depends_on_all_labels(names: ClassNames | None, known: Known) -> bool:
    """Whether one batch of integers could be read otherwise than the whole."""
    if known.numbers:
        return False
    has_names = isinstance(known.classes[0], str)
    own = [*known.classes, *known.renamed] if has_names else []
    return _mislead(names.names if names else ()) or _mislead(own)


def check_not_ambiguous(labels: np.ndarray, names: ClassNames | None, known: Known) -> None:
    """For a data set, since pipelines often number their classes and forget the names."""
    if names or labels.ndim != 1 or labels.dtype.kind not in "iu" or known.by_hand or known.numbers:
        return
    found = np.unique(labels).tolist()
    is_either = _are_columns(found, known) and _are_names(found, known)
    found = [label for label in found if str(label) not in known.renamed]
    if other := [
        label for label in found if is_either and plain_name(known.classes[label]) != str(label)
    ]:
        refuse(
            f"Cannot tell whether the data set's label {other[0]} is the class '{other[0]}', or "
            f"the class in that column, {known.classes[other[0]]!r}. Give names as text, give "
            "columns as one-hot rows, or set the data set's `class_names`."
        )


def aligned(dataset: Data, classes: Sequence[Label]) -> Data:
    """Renumbers a data set whose classes have other columns, for a task's own `fit`."""
    names = names_of(dataset) if isinstance(dataset, tf.data.Dataset) else None
    column_of = {str(label): column for column, label in enumerate(classes)}
    if not names or not set(names.names) <= column_of.keys() or names.names == list(column_of):
        return dataset
    spec = dataset.element_spec
    if not isinstance(spec, tuple) or not isinstance(spec[1], tf.TensorSpec):
        return dataset
    columns = [column_of[name] for name in names.names]
    targets = columns if isinstance(classes[0], str) else [int(classes[c]) for c in columns]

    def renumber(x: Data, y: tf.Tensor, *weights: tf.Tensor) -> tuple[Data, ...]:
        if y.shape.rank == 2 and y.shape[1] != 1:
            return x, y @ tf.one_hot(columns, len(classes), dtype=y.dtype), *weights
        return x, tf.cast(tf.gather(targets, tf.cast(y, tf.int32)), y.dtype), *weights

    return dataset.map(renumber)


def _given(labels: np.ndarray, names: ClassNames | None, known: Known) -> dict[Label, Label]:
    """The class of each label that occurs, or of each column of rows."""
    is_rows, classes = labels.ndim == 2, known.classes
    found = list(range(labels.shape[1])) if is_rows else np.unique(labels).tolist()
    if not is_rows and labels.dtype.kind not in "iu":
        return {label: label for label in found}
    if names and _are_believed(names, found, is_rows, known):
        return {label: names.names[label] for label in found}
    if is_rows and classes:
        are_numbered = known.growing and list(classes) == found[: len(classes)]
        if len(found) != len(classes) and not are_numbered:
            raise ValueError(
                f"Expected one-hot rows with a column for each of the {len(classes)} classes, or a "
                f"DataFrame whose columns name them. Received: labels of shape {labels.shape}"
            )
        return dict(enumerate(found if are_numbered else classes))
    are_names = _are_names(found, known) and not known.by_hand
    first_names = [label for label in classes if label not in known.renamed.values()]
    first_names += known.renamed
    if known.growing and classes and all(plain_name(name).isdecimal() for name in first_names):
        are_names = True
    if _are_columns(found, known) and not are_names:
        return {label: classes[label] for label in found}
    if known.growing and classes and isinstance(classes[0], str) and not are_names:
        raise ValueError(
            "Expected new classes by name, since the task's classes have names. Pass the labels "
            f"as text. Received: labels {str(found)[:200]}"
        )
    return {label: label for label in found}


def _respelled(given: dict[Label, Label], known: Known) -> dict[Label, Label]:
    """Finds the known classes that are only written otherwise, as `1` is `1.0` after pandas."""
    exact = set(map(str, known.classes))
    if not exact or not (others := [own for own in given.values() if str(own) not in exact]):
        return given
    taken = set(map(str, given.values()))  # Two labels of one source stay two classes.
    pairs = zip(_as_called(known), known.classes, strict=True)
    free = {plain_name(name): label for name, label in pairs if str(label) not in taken}
    found = {own: free.pop(plain_name(own), own) for own in dict.fromkeys(others)}
    return {key: found.get(own, own) for key, own in given.items()}


def _as_called(known: Known) -> list[Label]:
    """The classes, under the names that they had in the data that the task learned on."""
    names = dict(enumerate(known.source_names))
    if len(names) > len(known.classes):  # Some of that pipeline's folders had no sample.
        return [names.get(label, label) for label in known.classes]
    return [names.get(column) or label for column, label in enumerate(known.classes)]


def _are_believed(given: ClassNames, found: list[int], is_rows: bool, known: Known) -> bool:
    names, classes = given.names, known.classes
    # Given a list of labels, Keras's `class_names` are those integers themselves, as text.
    if found[0] < 0 or found[-1] >= len(names) or (is_rows and len(found) != len(names)):
        return False
    if given.of_columns or not isinstance(names[0], str):
        return True
    if not set(known.source_names).isdisjoint(names):
        return True
    if not classes:
        # Programs index `class_names` with the integers that such a task gives, so those stay,
        # unless a folder's name could later be taken for one.
        return not given.traced or _mislead(names)
    texts = set(map(str, classes))
    if known.growing or {names[label] for label in found} <= texts:
        return True
    if not isinstance(classes[0], str) and not known.source_names:  # It learned such integers.
        return not set(classes) <= set(range(len(names)))
    if len(names) == len(classes) and set(map(plain_name, texts)).isdisjoint(
        map(plain_name, names)
    ):
        refuse(
            f"Expected the task's classes, {str(_as_called(known))[:200]}. Check the task's name, "
            f"or rename the classes. Received: the classes {str(names)[:200]}"
        )
        return False
    return True


def _are_names(found: list[int], known: Known) -> bool:
    return set(map(str, found)) <= set(map(plain_name, [*known.classes, *known.renamed]))


def _are_columns(found: list[int], known: Known) -> bool:
    """Integer classes stand for themselves."""
    classes = known.classes
    has_names = bool(classes) and isinstance(classes[0], str | bool)
    return has_names and found[0] >= 0 and found[-1] < len(classes)


def _mislead(names: Sequence[Label]) -> bool:
    """Whether some class is named by a number that is not its column."""
    plain = map(plain_name, names)
    return any(name.isdecimal() and name != str(column) for column, name in enumerate(plain))


def _of_type(label: Label, example: Label) -> Label:
    """A task's classes share one type."""
    if isinstance(example, str) or type(label) is type(example):
        return str(label) if isinstance(example, str) else label
    if type(example) is int and re.fullmatch(r"0|-?[1-9]\d*", plain_name(label)):
        return int(plain_name(label))
    raise ValueError(
        f"Expected labels like the task's classes, such as {example!r}. Pass the images with "
        f"labels of that type. Received: {label!r}"
    )
