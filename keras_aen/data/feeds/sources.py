"""One way in for every form of data that `learn`, `predict`, `evaluate` and `prune` take."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_aen.aliases import Data, Label
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.boxes.boxed import BoxedImages
from keras_aen.data.checks import check_classes
from keras_aen.data.feeds import labels, samples, streams, texts
from keras_aen.data.feeds.class_names import ClassNames, names_of
from keras_aen.data.feeds.meaning import Known, check_not_ambiguous, meaning_of
from keras_aen.data.feeds.order import check_in_order
from keras_aen.data.feeds.photos import Shape
from keras_aen.data.feeds.pixel_scale import Learned, check_pixels, check_scale, scale_checked
from keras_aen.data.feeds.samples import Batch, Samples
from keras_aen.data.labelled import LabelledImages, open_labelled, open_listed, open_unlabelled
from keras_aen.data.opening import applying, brings_labels, for_validation
from keras_aen.data.splits import Split
from keras_aen.data.tables.in_memory import as_paths, is_frame
from keras_aen.data.texts import LabelledTexts, names_table, open_texts, open_unlabelled_texts

NEW_TASK = Known()


class Labelled(NamedTuple):
    """Data whose labels are settled.

    Attributes:
        data: Its labels are among `classes`, rows with a column for each of them, or numbers.
        classes: The known ones, then those that are new.
        origin: Where it was found, in words for users. Empty for data in memory.
    """

    data: Samples | streams.Stream
    classes: list[Label]
    origin: str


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
    _, y, weights = data
    with applying(data[0]) as x:
        check_labels_given(x, y, weights)
        is_text = backbone.takes == "text" and not texts.is_tokenized(x, backbone)
        if streams.is_stream(x) and is_text:
            return _streamed_texts(x, backbone, known, streams.steps_of_pass(x, steps, argument))
        if streams.is_stream(x):
            stream = streams.Stream(x, backbone, steps, argument, labelled=True)
            return _settled_stream(stream, names_of(x), backbone, known)
        if y is None and brings_labels(x):
            x = _opened(x, split, known, backbone)
        if isinstance(x, LabelledImages | LabelledTexts):
            y, weights = x.labels, x.weights
        y, names = _with_names(y, known)
        if is_text:
            found = _labelled_texts(x, y, weights, backbone)
        else:
            found = _labelled_images(x, y, weights, backbone, shape)
            check_scale(found, backbone, {"": known.input_range})
        if not isinstance(x, LabelledImages | LabelledTexts):
            return _settled(found, names, known)
        return _settled(found, _of_columns(x.columns) or names, known)._replace(origin=x.origin)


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
        found = _streamed_texts(data[0], backbone, known, steps).data
    else:
        found = labelled(data, backbone, split, known, shape, steps, argument).data
    if isinstance(found, Samples):
        return found
    most = min(len(found), steps * found.batch_size if steps else len(found))
    return streams.collect(found.one_pass(), most)


def own_validation(
    x: Data, y: Data, multi_label: bool, backbone: Backbone, numbers: bool = False
) -> LabelledImages | LabelledTexts | None:
    """The validation split of `x`, if it has one."""
    if y is not None or not brings_labels(x) or (source := for_validation(x)) is None:
        return None
    kind = "number" if numbers else "tags" if multi_label else "label"
    return (open_texts if backbone.takes == "text" else open_labelled)(source, "validation", kind)


def open_photos(x: Data) -> Data:
    """Opens `x` if it names image files, or holds images that are yet to be decoded."""
    if isinstance(x, BoxedImages):
        return LabelledImages(x.names, None, x.read)
    if (source := x if is_opened(x) else as_paths(x)) is None:
        return x
    with texts.noticing_texts(source):
        return open_unlabelled(source)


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
    with applying(x) as given:
        if backbone.takes == "text" and not texts.is_tokenized(given, backbone):
            return texts.from_texts(_texts_to_predict(given, steps), None, None, backbone)
        given = open_photos(given)
        if isinstance(given, LabelledImages):
            data = samples.from_photos(given, backbone, shape)
        else:
            data = samples.from_arrays(given, None, None, backbone, shape)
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
        check_in_order(x)
        batches = itertools.islice(streams.read_batches(x, backbone, labelled=False), steps)
        return scale_checked(batches, backbone, learned), steps
    data = unlabelled(x, backbone, shape, steps, learned)
    steps = None if streams.is_stream(x) else steps
    count = -(-len(data) // size)
    return itertools.islice(data.in_order(size), steps), min(count, steps or count)


def _of_columns(columns: Sequence[Label] | None) -> ClassNames | None:
    return ClassNames(list(map(str, columns)), of_columns=True) if columns else None


def _opened(x: Data, split: Split, known: Known, backbone: Backbone) -> Data:
    """A source with no splits is used whole, for validation too."""
    kind = "number" if known.numbers else "tags" if known.multi_label else "label"
    read = open_texts if backbone.takes == "text" else open_labelled
    with texts.noticing_texts(x if backbone.takes != "text" else []):
        return read(x, split, kind) or read(x, "test", kind)


def _labelled_texts(x: Data, y: Data, weights: Data, backbone: Backbone) -> Samples:
    if isinstance(x, LabelledImages):
        raise texts.not_texts("images")
    if not isinstance(x, LabelledTexts):
        return texts.from_texts(texts.as_texts(x), y, weights, backbone)
    found = texts.from_texts(texts.as_strings(x.texts), y, weights, backbone)
    names = np.array(x.names, object) if len(x.names) == len(found) else None
    return replace(found, names=names, is_held_out=x.is_held_out)


def _labelled_images(
    x: Data, y: Data, weights: Data, backbone: Backbone, shape: Shape | None
) -> Samples:
    """An image that cannot be read is left out with its label and its weight."""
    if isinstance(x, LabelledImages):
        return samples.from_photos(replace(x, labels=y), backbone, shape, weights)
    if not (paths := as_paths(x)):
        return samples.from_arrays(x, y, weights, backbone, shape)
    y = samples.checked_labels(y, len(paths))
    weights = samples.checked_weights(weights, len(paths))
    with texts.noticing_texts(paths):
        photos, kept = open_listed(paths)
    return samples.from_photos(replace(photos, labels=y[kept]), backbone, shape, weights[kept])


def _streamed_texts(x: Data, backbone: Backbone, known: Known, steps: int | None) -> Labelled:
    strings, y, weights = texts.gathered(x, steps, labelled=True)
    y, listed = _with_names(y, known)
    found = texts.from_texts(strings, y, weights, backbone)
    check_not_ambiguous(found.labels, listed or names_of(x), known)
    return _settled(found, listed or names_of(x), known)


def _texts_to_predict(x: Data, steps: int | None) -> list[str]:
    if names_table(x) or (brings_labels(x) and not isinstance(x, str)):
        x = open_unlabelled_texts(x)
    if streams.is_stream(x):
        streams.check_ends(x, steps)
        check_in_order(x)
        x = texts.gathered(x, steps, labelled=False)[0]
    strings = texts.as_strings(x.texts) if isinstance(x, LabelledTexts) else texts.as_texts(x)
    texts.warn_of_empty(strings)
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


def _settled(found: Samples, names: ClassNames | None, known: Known) -> Labelled:
    if names and names.of_columns and found.labels.ndim == 1:
        found = replace(found, labels=found.labels[:, None].astype("float32"))
    meaning = meaning_of(found.labels, names, known)
    data = replace(found, labels=meaning(found.labels))
    _check_new_classes(data.labels, meaning.classes, known)
    return Labelled(data, meaning.classes, "")


def _settled_stream(
    stream: streams.Stream, names: ClassNames | None, backbone: Backbone, known: Known
) -> Labelled:
    meaning = meaning_of(stream.labels, names, known)
    check_not_ambiguous(stream.labels, names, known)
    stream.relabel(meaning)
    check_pixels(stream.first_inputs, backbone, {"": known.input_range})
    _check_new_classes(stream.labels, meaning.classes, known)
    return Labelled(stream, meaning.classes, "")


def _check_new_classes(found: np.ndarray, classes: list[Label], known: Known) -> None:
    if known.strangers:
        return
    are_counted = classes and not known.classes and found.ndim == 1
    counts = labels.counts_of(found, classes).tolist() if are_counted else None
    check_classes(classes[len(known.classes) :], counts, known.classes)
