"""One way in for every form of data that `learn`, `predict`, `evaluate` and `prune` take."""

import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import keras
import numpy as np
import tensorflow as tf

from keras_aen.aliases import Data, Label
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.boxes.boxed import BoxedImages
from keras_aen.data.feeds import labels, samples, streams, texts
from keras_aen.data.feeds.checks import check_new_classes, check_scale, scale_checked
from keras_aen.data.feeds.class_names import ClassNames, names_of
from keras_aen.data.feeds.meaning import Known, meaning_of, warn_if_ambiguous
from keras_aen.data.feeds.order import warn_if_shuffled
from keras_aen.data.feeds.photos import Shape
from keras_aen.data.feeds.pixel_scale import Learned, warn_of_scale
from keras_aen.data.feeds.samples import Batch, Samples
from keras_aen.data.labelled import (
    LabelledImages,
    brings_labels,
    open_labelled,
    open_listed,
    open_unlabelled,
)
from keras_aen.data.named import PREFIX
from keras_aen.data.splits import Split
from keras_aen.data.tables.in_memory import as_paths, is_frame
from keras_aen.data.texts import LabelledTexts, names_table, open_texts, open_unlabelled_texts

NEW_TASK = Known()


class Labelled(NamedTuple):
    """Attributes:
    data: Its labels are among `classes`, or are rows with a column for each of them.
    classes: The known ones, then those that are new.
    origin: Where it was found, in words for users. Empty for data in memory.
    """

    data: Samples | streams.Stream
    classes: list[Label]
    origin: str


def is_path(x: Data) -> bool:
    return isinstance(x, str | os.PathLike)


def is_opened(x: Data) -> bool:
    """Whether `x` is a path, a Hugging Face data set, or a DataFrame with more than numbers."""
    if is_frame(x):
        return any(dtype.kind not in "biuf" for dtype in x.dtypes)
    return brings_labels(x)


def has_own_labels(x: Data, y: Data) -> bool:
    """A DataFrame beside a `y` is an array of features or paths."""
    is_table = brings_labels(x) and not (is_frame(x) and y is not None)
    return is_table or isinstance(x, LabelledImages | LabelledTexts) or streams.is_stream(x)


def check_labels_given(x: Data, y: Data, weights: Data) -> None:
    has_own = has_own_labels(x, y)
    if has_own and (y is not None or weights is not None):
        raise ValueError(
            "A path, a table or a data set brings its own labels and weights, so leave `y` and "
            f"`sample_weight` out. Received: x of type {type(x).__name__}"
        )
    if not has_own and y is None:
        raise ValueError(
            "Expected labels: pass `y`, or as `x` a data set of (inputs, labels) or a path. "
            f"Received: y=None and x of type {type(x).__name__}"
        )


def as_arguments(data: Data) -> tuple[Data, Data, Data]:
    """`(x, y, sample_weight)` from data given as `validation_data` is."""
    is_pair = isinstance(data, tuple | list) and len(data) in (2, 3)
    return keras.utils.unpack_x_y_sample_weight(data) if is_pair else (data, None, None)


def labelled(
    data: tuple[Data, Data, Data],
    backbone: Backbone,
    split: Split = "train",
    known: Known = NEW_TASK,
    shape: Shape | None = None,
    steps: int | None = None,
    argument: str = "steps_per_epoch",
) -> Labelled:
    """Opens `(x, y, sample_weight)` in any form, and settles what its labels mean.

    Args:
        split: The one to read, if `x` has several.
        shape: Of the task's samples, if it has learned.
        steps: Batches that make a pass of endless data.
        argument: The name under which users give `steps`.
    """
    x, y, weights = data
    check_labels_given(x, y, weights)
    if backbone.takes == "text" and not texts.is_tokenized(x, backbone):
        return _labelled_texts(data, backbone, split, known, steps, argument)
    if streams.is_stream(x):
        stream, names = streams.Stream(x, backbone, steps, argument, labelled=True), names_of(x)
        meaning = meaning_of(stream.labels, names, known)
        warn_if_ambiguous(stream.labels, names, known)
        stream.relabel(meaning)
        warn_of_scale(stream.first_inputs, backbone, {"": known.input_range})
        check_new_classes(stream.labels, meaning.classes, known)
        return Labelled(stream, meaning.classes, "")
    y, names = _with_names(y, known)
    if y is None and not isinstance(x, LabelledImages):
        with texts.noticing_texts(x):
            x = open_labelled(x, split, known.multi_label)
    elif paths := as_paths(x):
        with texts.noticing_texts(paths):
            x, weights = _with_labels(paths, y, weights)
    if isinstance(x, LabelledImages):
        x.check()
        found, origin = samples.from_photos(x, backbone, shape, weights), x.origin
        names = _of_columns(x.columns) or names
    else:
        found, origin = samples.from_arrays(x, y, weights, backbone, shape), ""
    check_scale(found, backbone, {"": known.input_range})
    return _settled(found, names, known, origin)


def labelled_samples(
    data: tuple[Data, Data, Data],
    backbone: Backbone,
    split: Split,
    shape: Shape | None = None,
    steps: int | None = None,
    known: Known = NEW_TASK,
    argument: str = "validation_steps",
) -> Samples:
    """As `labelled`, but a stream is gathered, so that it can be read in any order."""
    if steps and backbone.takes == "text" and streams.is_stream(data[0]):
        check_labels_given(*data)
        return _streamed_texts(data[0], backbone, known, steps)[0]
    found = labelled(data, backbone, split, known, shape, steps, argument).data
    if isinstance(found, Samples):
        return found
    most = min(len(found), steps * found.batch_size if steps else len(found))
    return streams.collect(found.one_pass(), most)


def own_validation(
    x: Data, y: Data, multi_label: bool, backbone: Backbone
) -> LabelledImages | LabelledTexts | None:
    """The validation split of `x`, if it has one."""
    if y is not None or not brings_labels(x):
        return None
    return (open_texts if backbone.takes == "text" else open_labelled)(x, "validation", multi_label)


def open_photos(x: Data) -> Data:
    """Open `x` if it names image files, or holds images that are yet to be decoded."""
    if isinstance(x, BoxedImages):
        return LabelledImages(x.names, None, x.read)
    if isinstance(x, str) and x.startswith(PREFIX):
        x = open_labelled(x, "test")
    elif (source := x if is_opened(x) else as_paths(x)) is not None:
        with texts.noticing_texts(source):
            x = open_unlabelled(source)
    if isinstance(x, LabelledImages):
        x.check()
    return x


def unlabelled(
    x: Data,
    backbone: Backbone,
    shape: Shape | None = None,
    steps: int | None = None,
    learned: Learned | None = None,
) -> Samples:
    """Inputs in any form but a stream of images or arrays.

    Args:
        steps: Limits a stream of texts.
        learned: The `input_range` of each task that will run, by name.
    """
    if backbone.takes == "text" and not texts.is_tokenized(x, backbone):
        return texts.from_texts(_texts_to_predict(x, steps), None, None, backbone)
    x = open_photos(x)
    if isinstance(x, LabelledImages):
        data = samples.from_photos(x, backbone, shape)
    else:
        data = samples.from_arrays(x, None, None, backbone, shape)
    check_scale(data, backbone, learned)
    return data


def all_inputs(
    x: Data, backbone: Backbone, shape: Shape | None, steps: int | None, argument: str
) -> Samples:
    """As `unlabelled`, but any stream is gathered, so that it can be read in any order."""
    if streams.is_stream(x) and backbone.takes != "text":
        stream = streams.Stream(x, backbone, steps, argument, labelled=False)
        return streams.collect(stream.one_pass(), len(stream))
    return unlabelled(x, backbone, shape, steps)


def input_batches(
    x: Data,
    backbone: Backbone,
    size: int,
    shape: Shape | None,
    steps: int | None = None,
    learned: Learned | None = None,
) -> tuple[Iterator[Batch], int | None]:
    """Batches in order, whose labels mean nothing, and their number if it is known."""
    if streams.is_stream(x) and backbone.takes != "text":
        streams.check_ends(x, steps)
        warn_if_shuffled(x)
        batches = itertools.islice(streams.read_batches(x, backbone, labelled=False), steps)
        return scale_checked(batches, backbone, learned), steps
    data = unlabelled(x, backbone, shape, steps, learned)
    steps = None if streams.is_stream(x) else steps
    count = -(-len(data) // size)
    return itertools.islice(data.in_order(size), steps), min(count, steps or count)


def _of_columns(columns: Sequence[Label] | None) -> ClassNames | None:
    return ClassNames(list(map(str, columns)), of_columns=True) if columns else None


def _labelled_texts(
    data: tuple[Data, Data, Data],
    backbone: Backbone,
    split: Split,
    known: Known,
    steps: int | None,
    argument: str,
) -> Labelled:
    x, y, weights = data
    if streams.is_stream(x):
        found = _streamed_texts(x, backbone, known, streams.steps_of_pass(x, steps, argument))
        return Labelled(*found, "")
    if y is not None:
        y, names = _with_names(y, known)
        return _settled(texts.from_texts(texts.as_texts(x), y, weights, backbone), names, known)
    table = open_texts(x, split, known.multi_label) if brings_labels(x) else x
    if not isinstance(table, LabelledTexts):
        raise texts.not_texts("images")
    names = _of_columns(table.columns)
    read = texts.from_texts(texts.as_strings(table.texts), table.labels, table.weights, backbone)
    return _settled(read, names, known, table.origin)


def _streamed_texts(
    x: Data, backbone: Backbone, known: Known, steps: int | None
) -> tuple[Samples, list[Label]]:
    strings, y, weights = texts.gathered(x, steps, labelled=True)
    y, listed = _with_names(y, known)
    found, names = texts.from_texts(strings, y, weights, backbone), listed or names_of(x)
    data, classes, _ = _settled(found, names, known)
    warn_if_ambiguous(found.labels, names, known)
    return cast(Samples, data), classes


def _texts_to_predict(x: Data, steps: int | None) -> list[str]:
    if names_table(x) or (brings_labels(x) and not isinstance(x, str)):
        x = open_unlabelled_texts(x)
    if isinstance(x, LabelledTexts):
        return texts.as_strings(x.texts)
    if streams.is_stream(x):
        streams.check_ends(x, steps)
        warn_if_shuffled(x)
        x = texts.gathered(x, steps, labelled=False)[0]
    texts.warn_of_empty(strings := texts.as_texts(x))
    return strings


def _with_names(y: Data, known: Known) -> tuple[Data, ClassNames | None]:
    """Lists of names become rows of 0 and 1."""
    listed = None if tf.is_tensor(y) else labels.from_lists(y)
    if listed and len(listed[1]) > (0 if known.multi_label else 1):
        return listed[0], _of_columns(listed[1])
    if listed and known.multi_label and known.classes:  # No sample has any tag.
        return np.zeros((len(y), len(known.classes))), _of_columns(known.classes)
    if known.multi_label and is_frame(y) and y.shape[1] == 1 and y.isin([0, 1]).all(axis=None):
        return y, _of_columns(list(y.columns))
    return y, names_of(y)


def _settled(found: Samples, names: ClassNames | None, known: Known, origin: str = "") -> Labelled:
    if names and names.of_columns and found.labels.ndim == 1:
        found = replace(found, labels=found.labels[:, None].astype("float32"))
    meaning = meaning_of(found.labels, names, known)
    if not (kept := meaning.kept(found.labels)).all():
        if found.positions is None:
            found = replace(found, positions=np.arange(len(found)))
        found = found.subset(np.flatnonzero(kept))
    data = replace(found, labels=meaning(found.labels))
    check_new_classes(data.labels, meaning.classes, known)
    return Labelled(data, meaning.classes, origin)


def _with_labels(paths: list[str], y: Data, weights: Data) -> tuple[LabelledImages, np.ndarray]:
    """An image that cannot be read is left out with its label and its weight."""
    given = samples.checked_labels(y, len(paths))
    weights = samples.checked_weights(weights, len(paths))
    photos, kept = open_listed(paths)
    return replace(photos, labels=given[kept]), weights[kept]
