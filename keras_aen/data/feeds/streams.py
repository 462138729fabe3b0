"""Data that can only be read in its own order: `tf.data`, `PyDataset`, loaders and generators."""

import hashlib
import itertools
import math
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, MappingView, Sequence, Set, Sized
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_aen.aliases import Data
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds import samples
from keras_aen.data.feeds.labels import as_labels
from keras_aen.data.feeds.meaning import Meaning
from keras_aen.data.feeds.photos import PhotoFitter
from keras_aen.data.feeds.samples import Batch, Samples

MEMORY_BYTES = 2**26  # More samples than this wait in a temporary file.
MOST_SAMPLES = 20_000_000


class Sample(NamedTuple):
    inputs: list[np.ndarray]
    label: Any
    weight: float


def is_stream(x: Data) -> bool:
    return isinstance(x, tf.data.Dataset | keras.utils.PyDataset | Iterator) or _is_loader(x)


def known_length(source: Data) -> int | None:
    """The number of elements in one pass, if the source tells it."""
    if isinstance(source, tf.data.Dataset):
        return int(count) if (count := source.cardinality()) >= 0 else None
    if isinstance(source, keras.utils.PyDataset):
        return source.num_batches
    return len(source) if isinstance(source, Sized) else None


def is_read_once(source: Data) -> bool:
    """Keras 2's image iterators are a `PyDataset` too, which can be read again."""
    return isinstance(source, Iterator) and not isinstance(source, keras.utils.PyDataset)


def has_labels(source: Data) -> bool:
    """A generator cannot be asked without using it up, so it is taken to have them."""
    if is_read_once(source):
        return True
    is_dataset = isinstance(source, tf.data.Dataset)
    element = source.element_spec if is_dataset else next(elements(source), None)
    if isinstance(element, dict):
        return "label" in element
    return isinstance(element, tuple | list) and len(element) > 1


def read_batches(source: Data, backbone: Backbone, labelled: bool) -> Iterator[Batch]:
    """One pass, checked. An element that is a single sample becomes a batch of one."""
    for element in elements(source):
        x, y, weights = _unpack(element, backbone, labelled)
        inputs = [np.asarray(array) for array in backbone.inputs.flatten(x)]
        spec, shape = backbone.inputs.specs[0], inputs[0].shape
        if (labelled and np.ndim(y) == 0) or (
            not spec.accepts(shape) and spec.accepts((1, *shape))
        ):
            inputs = [array[None] for array in inputs]
            y = np.asarray(y)[None]
        if len(inputs[0]):
            checked = samples.from_arrays(inputs, y if labelled else None, weights, backbone)
            yield Batch(inputs, checked.labels, checked.weights)


def input_elements(source: Data, backbone: Backbone, steps: int | None) -> Iterator[Any]:
    """The inputs of each element, unchecked."""
    check_ends(source, steps)
    for element in itertools.islice(elements(source), steps):
        is_example = isinstance(element, dict) and "image" in element
        yield element["image"] if is_example else _unpack(element, backbone, False)[0]


def check_ends(source: Data, steps: int | None) -> None:
    if steps is None and not is_read_once(source) and is_endless(source):
        raise ValueError("This data repeats for ever. Pass `steps`, or data that ends.")


def steps_of_pass(source: Data, steps: int | None, argument: str) -> int | None:
    """`steps` if the source may not end, else `None`. Users give them as `argument`."""
    endless = is_endless(source)
    if endless and steps is None:
        raise ValueError(
            "This data has no known end: it repeats for ever or is a generator. Pass "
            f"`{argument}`, or data that ends."
        )
    may_not_end = endless or (isinstance(source, tf.data.Dataset) and source.cardinality() < 0)
    return steps if may_not_end else None


def check_count(count: int) -> None:
    if count > MOST_SAMPLES:
        raise ValueError(
            f"The data has more than {MOST_SAMPLES:,} samples, and may never end. Remove "
            "its `repeat()`, or `take()` a part."
        )


class Stream:
    """Reads its source once to check it and find its labels, and again for each pass.

    Args:
        steps: Batches that make a pass, for a source that is not known to end.
        argument: The name under which users give `steps`.
    """

    labels: np.ndarray
    first_inputs: np.ndarray  # The first batch, for the backbone's first input.

    def __init__(
        self, source: Data, backbone: Backbone, steps: int | None, argument: str, labelled: bool
    ) -> None:
        self._steps = steps_of_pass(source, steps, argument)
        self._source, self._backbone, self._labelled = source, backbone, labelled
        self._open: Iterator[Batch] | None = None
        self._fitter: PhotoFitter | None = None
        self._first_pass: Samples | None = None
        self._meaning: Meaning | None = None
        self.batch_size = 1
        batches: Iterable[Batch] = self._batches()
        if is_read_once(source):  # It cannot be rewound.
            batches = Spool(batches)
        self._survey(batches)
        if is_read_once(source):
            self._first_pass = collect(self._samples(batches), len(self.labels))

    def __len__(self) -> int:
        return len(self.labels)

    def relabel(self, meaning: Meaning) -> None:
        """From now on, labels are what `meaning` makes of the source's."""
        self.labels = meaning(self.labels)
        self._meaning = meaning

    def one_pass(self, fresh: bool = False) -> Iterator[Sample]:
        """The samples that were surveyed or, if `fresh`, the next ones of an endless source."""
        if self._first_pass is not None and not fresh:
            return self._samples(self._first_pass.in_order(64))
        if not fresh:
            self._open = None
        return self._samples(self._batches())

    def identity(self) -> str:
        """The same for workers that were given the same data, in any order."""
        return f"{len(self)} {min(self._digests).hex()} {max(self._digests).hex()}"

    def checksum(self) -> str | None:
        """In any order. An endless source may show other samples in each run, so it has none."""
        if self._steps is not None:
            return None
        return hashlib.sha256(b"".join(sorted(self._digests))).hexdigest()

    def was_surveyed(self, digests: Iterable[bytes]) -> bool:
        return all(digest[:8] in self._digests for digest in digests)

    def _batches(self) -> Iterator[Batch]:
        if self._open is None or self._steps is None:
            self._open = read_batches(self._source, self._backbone, self._labelled)
        return itertools.islice(self._open, self._steps)

    def _survey(self, batches: Iterable[Batch]) -> None:
        labels: list[np.ndarray] = []
        count = 0
        examples: dict[Any, np.ndarray] = {}  # One sample of each shape.
        self._digests: set[bytes] = set()
        for batch in batches:
            if not labels:
                self.first_inputs = batch.inputs[0]
            labels.append(batch.labels)
            self.batch_size = max(self.batch_size, len(batch.labels))
            if len(examples) < 15:
                first = [array[0] for array in batch.inputs]
                examples[tuple(array.shape for array in first)] = first[0].copy()
            self._digests.update(samples.digest(s)[:8] for s in zip(*batch.inputs, strict=True))
            check_count(count := count + len(batch.labels))
        if not labels:
            raise ValueError(samples.EMPTY)
        self.labels = as_labels(np.concatenate(labels))
        if len(examples) > 1:
            self._fitter = PhotoFitter(
                self._backbone, None, lambda: [self._channels_last(x) for x in examples.values()]
            )

    def _samples(self, batches: Iterable[Batch]) -> Iterator[Sample]:
        for batch in batches:
            labels = self._meaning(batch.labels) if self._meaning else batch.labels
            for i, (label, weight) in enumerate(zip(labels, batch.weights, strict=True)):
                inputs = [array[i] for array in batch.inputs]
                if self._fitter:
                    inputs = [self._fitter(self._channels_last(inputs[0]))]
                yield Sample(inputs, label, weight)

    def _channels_last(self, image: np.ndarray) -> np.ndarray:
        first = self._backbone.inputs.specs[0].channels_first and image.ndim == 3
        return np.moveaxis(image, 0, -1) if first else image


class Spool:
    """Batches kept in a temporary file, to be read again."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self._file = tempfile.SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115
        self._sizes = []
        for batch in batches:
            self._sizes.append(len(batch.inputs) + 2)
            for array in (*batch.inputs, batch.labels, batch.weights):
                np.save(self._file, array, allow_pickle=False)

    def __iter__(self) -> Iterator[Batch]:
        self._file.seek(0)
        for size in self._sizes:
            *inputs, labels, weights = (np.load(self._file) for _ in range(size))
            yield Batch(inputs, labels, weights)


def collect(source: Iterable[Sample], most: int) -> Samples:
    """Up to `most` samples, to be read in any order."""
    arrays: list[np.ndarray] = []
    labels, weights = [], []
    for index, sample in enumerate(itertools.islice(source, most)):
        arrays = arrays or [_allocate((most, *x.shape), x.dtype) for x in sample.inputs]
        for array, x in zip(arrays, sample.inputs, strict=True):
            array[index] = x
        labels.append(sample.label)
        weights.append(sample.weight)
    return Samples(
        lambda indices: [np.asarray(array[indices]) for array in arrays],
        np.array(labels),
        np.array(weights, "float32"),
    )


def _allocate(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    if math.prod(shape) * dtype.itemsize <= MEMORY_BYTES:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=tuple(shape))


def is_endless(source: Data) -> bool:
    if isinstance(source, tf.data.Dataset):
        return bool(source.cardinality() == tf.data.INFINITE_CARDINALITY)
    return known_length(source) is None


def _is_loader(x: Data) -> bool:
    """Batches that can be counted but not indexed, as in PyTorch's `DataLoader`."""
    is_indexed = hasattr(x, "__getitem__") or isinstance(x, Set | MappingView)
    return isinstance(x, Sized) and isinstance(x, Iterable) and not is_indexed


def elements(source: Data) -> Iterator[Any]:
    if isinstance(source, tf.data.Dataset):
        yield from _dataset_elements(source)
    elif isinstance(source, keras.utils.PyDataset):
        source.on_epoch_begin()
        for index in itertools.islice(itertools.count(), source.num_batches):
            yield source[index]
        source.on_epoch_end()
    else:
        yield from itertools.islice(source, known_length(source))


def _dataset_elements(dataset: tf.data.Dataset) -> Iterator[Any]:
    held = [iter(dataset)]
    try:
        yield from held[0]
    finally:
        # Freeing an iterator joins tf.data's autotuner, which can miss the call to stop and sleep
        # on for as long as the pass took. We wait only for the pipeline to let go of its files.
        if not sys.is_finalizing():
            (freeing := threading.Thread(target=held.clear)).start()
            freeing.join(timeout=0.2)


def _unpack(element: Data, backbone: Backbone, labelled: bool) -> tuple[Data, Data, Data]:
    if isinstance(element, dict) and {"image", "label"} <= element.keys():
        element = (element["image"], element["label"])  # As tensorflow-datasets gives them.
    if isinstance(element, tuple | list) and 1 + labelled <= len(element) <= 3:
        several = len(backbone.inputs.specs) > 1
        if not several or isinstance(element[0], tuple | list | dict):
            return keras.utils.unpack_x_y_sample_weight(element)
    if labelled:
        raise ValueError(
            "Expected the data to give `(inputs, labels)` or `(inputs, labels, sample_weights)`. "
            f"Received: elements of type {type(element).__name__} with no labels"
        )
    return element, None, None
