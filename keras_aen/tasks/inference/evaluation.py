"""Handing any form of users' data to Keras's `evaluate`."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from keras_aen.aliases import Config, Data, Outputs, Shape
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds import labels, samples, sources, streams, texts
from keras_aen.data.feeds.class_names import names_of
from keras_aen.data.feeds.meaning import Known, depends_on_all_labels, meaning_of
from keras_aen.data.feeds.pixel_scale import scale_checked
from keras_aen.data.feeds.samples import Batch
from keras_aen.data.labelled import LabelledImages
from keras_aen.data.tables.in_memory import as_paths
from keras_aen.data.texts import LabelledTexts
from keras_aen.tasks.inference import learned
from keras_aen.tasks.task import Task, known_to, parts_of


def evaluate(task: Task, x: Data, y: Data, options: Config) -> Outputs:
    """Labels are settled outside the graph, where an error is easy to read."""
    parts, known = parts_of(task), known_to(task)
    if not task.compiled:
        raise ValueError(f"The task '{task.name}' has no loss yet. Call its `compile` first.")
    is_text = parts.backbone.takes == "text"
    if parts.config.head is not None and not _needs_opening(x, y, is_text):
        is_plain = not is_text or streams.is_stream(x) or texts.is_tokenized(x, parts.backbone)
        return task.evaluate(x if is_plain else tf.constant(texts.as_texts(x)), y, **options)
    given = (x, y, options.pop("sample_weight", None))
    size, steps = options.pop("batch_size", None) or 32, options.pop("steps", None)
    if is_text:
        data = _texts(given, parts.backbone, known, size, steps)
        data = learned.without_learned(data, learned.learned_digests(task))
        indices = data.quickest_parts(size)
        return _score(task, map(data.take, indices), len(indices), known, options)
    if streams.is_stream(x):
        sources.check_labels_given(*given)
        count = min(filter(None, (streams.known_length(x), steps)), default=None)
        batches = itertools.islice(_streamed(x, parts.backbone, known, steps), count)
        unlearned = learned.UnlearnedBatches(task, batches)
        scores = _score(task, iter(unlearned), count, known, options)
        learned.warn_of_learned(unlearned.left_out, unlearned.count)
        return scores
    shape = parts.config.shapes[0]
    data = sources.labelled_samples(given, parts.backbone, "test", shape, known=known)
    data = data.subset(np.arange(len(data))[: steps and steps * size])
    data = learned.without_learned(data, learned.learned_digests(task))
    indices = np.split(np.arange(len(data)), range(size, len(data), size))
    return _score(task, map(data.take, indices), len(indices), known, options)


def _needs_opening(x: Data, y: Data, is_text: bool) -> bool:
    if isinstance(x, LabelledImages | LabelledTexts):
        return True
    if is_text:
        return y is None and sources.is_opened(x)
    return sources.is_opened(x) or bool(as_paths(x))


def _texts(
    given: tuple[Data, Data, Data], backbone: Backbone, known: Known, size: int, steps: int | None
) -> samples.Samples:
    if streams.is_stream(given[0]):
        streams.check_ends(given[0], steps)
        most = steps or streams.MOST_SAMPLES
        return sources.labelled_samples(given, backbone, "test", steps=most, known=known)
    data = sources.labelled_samples(given, backbone, "test", known=known)
    return data.subset(np.arange(len(data))[: steps and steps * size])


def _streamed(x: Data, backbone: Backbone, known: Known, steps: int | None) -> Iterator[Batch]:
    """Reads the data once, unless classes are named by numbers."""
    streams.check_ends(x, steps)
    names = names_of(x)
    if depends_on_all_labels(names, known):
        most = steps or streams.MOST_SAMPLES
        stream = sources.labelled((x, None, None), backbone, "test", known, steps=most).data
        assert isinstance(stream, streams.Stream)
        one_pass = stream.one_pass()
        while len(part := streams.collect(one_pass, stream.batch_size)):
            yield part.take(np.arange(len(part)))
        return
    batches = streams.read_batches(x, backbone, labelled=True)
    for batch in scale_checked(batches, backbone, {"": known.input_range}):
        relabel = meaning_of(batch.labels, names, known)
        yield Batch(batch.inputs, relabel(batch.labels), batch.weights)


def _score(
    task: Task, batches: Iterator[Batch], count: int | None, known: Known, options: Config
) -> Outputs:
    def element(batch: Batch) -> tuple[Data, np.ndarray, np.ndarray]:
        inputs = tuple(batch.inputs) if len(batch.inputs) > 1 else batch.inputs[0]
        return inputs, _targets(batch.labels, known), batch.weights

    if (first := next(batches, None)) is None:
        raise ValueError(samples.EMPTY)
    errors: list[Exception] = []  # tf.data would bury one in an error of its own.

    def elements() -> Iterator[tuple[Data, np.ndarray, np.ndarray]]:
        try:
            yield from map(element, itertools.chain([first], batches))
        except Exception as error:
            errors.append(error)

    def spec(array: np.ndarray) -> tf.TensorSpec:
        return tf.TensorSpec((None, *array.shape[1:]), array.dtype)

    # Later batches may have other sizes, where the backbone takes any.
    pairs = zip(parts_of(task).backbone.inputs.specs, first.inputs, strict=True)
    inputs = tuple(_open_spec(own.shape, array) for own, array in pairs)
    signature = (inputs if len(inputs) > 1 else inputs[0], *map(spec, element(first)[1:]))
    dataset = tf.data.Dataset.from_generator(elements, output_signature=signature)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Your input ran out of data")
        scores = task.evaluate(dataset.prefetch(2), steps=count, **options)
    if errors:
        raise errors[0]
    return scores


def _open_spec(shape: Shape, array: np.ndarray) -> tf.TensorSpec:
    sides = array.shape[1:]
    is_open = [side is None for side in shape] + [False] * len(sides)
    return tf.TensorSpec(
        (None, *(None if o else n for n, o in zip(sides, is_open, strict=False))), array.dtype
    )


def _targets(found: np.ndarray, known: Known) -> np.ndarray:
    """As the task's own `evaluate` takes them: rows, integer classes, or else columns."""
    if not known.classes or found.ndim == 2:
        return found
    columns = labels.class_indices(found, known.classes)
    return columns if isinstance(known.classes[0], str) else found.astype("int64")
