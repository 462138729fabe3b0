"""Data that can be read in any order: arrays and image files."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from keras_aen.aliases import Data
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds.labels import as_labels
from keras_aen.data.feeds.photos import Shape, photo_reader
from keras_aen.data.labelled import LabelledImages

EMPTY = "The data is empty: it has no samples. Check its source and any filter."
FOR_TEXT = "For text, wrap `keras_aen.backbones.text_encoder()` instead"

_TOKENS_A_BATCH = 2048  # Beyond about this, a batch takes more memory and is no quicker.
_FOR_EACH_SAMPLE = ("labels", "weights", "texts", "lengths", "positions", "names")
_MOST_TOKENS = 8192  # Of a batch that keeps its order, which long texts make smaller.


@dataclass(frozen=True)
class Batch:
    inputs: list[np.ndarray]  # One for each input of the backbone.
    labels: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Samples:
    """Unlabelled data has labels of zero.

    Attributes:
        identify: Gives the `digests` of samples that `read` does not give as they came.
        texts: The strings, if the samples are texts.
        lengths: The tokens or words of each, if `read` pads to the longest that it is asked for.
        positions: The index of each in what the user gave, if some were left out of that.
        photos: The image files, if the samples are all of them, in order.
        names: Where each stands, as its path or its table and line, if it came from a file.
        is_held_out: Whether they are named as a test or validation split.
    """

    read: Callable[[np.ndarray], list[np.ndarray]]
    labels: np.ndarray
    weights: np.ndarray
    identify: Callable[[np.ndarray], np.ndarray] | None = None
    texts: np.ndarray | None = None
    lengths: np.ndarray | None = None
    positions: np.ndarray | None = None
    photos: LabelledImages | None = None
    names: np.ndarray | None = None
    is_held_out: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, indices: np.ndarray) -> Batch:
        return Batch(self.read(indices), self.labels[indices], self.weights[indices])

    def subset(self, chosen: np.ndarray) -> "Samples":
        columns = {name: getattr(self, name) for name in _FOR_EACH_SAMPLE}
        return Samples(
            read=lambda indices: self.read(chosen[indices]),
            identify=lambda indices: self.digests(chosen[indices]),
            is_held_out=self.is_held_out,
            **{name: values[chosen] for name, values in columns.items() if values is not None},
        )

    def digests(self, indices: np.ndarray) -> np.ndarray:
        """The `lasting_digest` of each of these samples."""
        if self.identify:
            return self.identify(indices)
        samples = zip(*self.read(indices), strict=True)
        return np.fromiter(map(lasting_digest, samples), "uint64", len(indices))

    def identity(self) -> str:
        """The same for workers that were given the same data."""
        return digest([self.labels, *self.read(np.array([0, len(self) - 1]))]).hex()

    def in_order(self, size: int) -> Iterator[Batch]:
        return map(self.take, self._parts(size))

    def in_any_order(self, size: int) -> Iterator[tuple[np.ndarray, Batch]]:
        """Every sample once, in the order that is quickest to run, with its index."""
        return ((indices, self.take(indices)) for indices in self.quickest_parts(size))

    def quickest_parts(self, size: int) -> list[np.ndarray]:
        """The indices of the batches of `in_any_order`. Texts of like length need least padding."""
        if self.lengths is None:
            return self._parts(size)
        waiting, parts = np.argsort(-self.lengths, kind="stable"), []
        while len(waiting):
            count = min(max(_TOKENS_A_BATCH // max(self.lengths[waiting[0]], 1), 2), size)
            parts.append(waiting[:count])
            waiting = waiting[count:]
        return parts

    def _parts(self, size: int) -> list[np.ndarray]:
        """A lone last sample joins the batch before: oneDNN on AVX2 is very slow with one."""
        cuts = range(size, len(self) - (size > 2), size)
        parts = np.split(np.arange(len(self)), cuts) if len(self) else []
        if self.lengths is None:
            return parts
        counts = (-(-len(part) * self.lengths[part].max() // _MOST_TOKENS) for part in parts)
        pairs = zip(parts, counts, strict=True)
        return [
            piece for part, n in pairs for piece in np.array_split(part, np.clip(n, 1, len(part)))
        ]


def from_photos(
    photos: LabelledImages, backbone: Backbone, shape: Shape | None, weights: Data = None
) -> Samples:
    fitted = _fitted(photos.read, len(photos), backbone, shape, photos.labels, weights)
    names = np.array(photos.names, object)
    return replace(fitted, photos=photos, names=names, is_held_out=photos.is_held_out)


def from_arrays(
    x: Data, y: Data, weights: Data, backbone: Backbone, shape: Shape | None = None
) -> Samples:
    flat = backbone.inputs.flatten(x)
    if _is_ragged(flat[0]):
        images = [np.asarray(image) for image in flat[0]]
        for image in images:
            check_finite([image])
        return _fitted(images.__getitem__, len(images), backbone, shape, y, weights)
    arrays = [np.asarray(array) for array in flat]
    lengths = [len(array) if array.ndim else 0 for array in arrays]
    if len(set(lengths)) > 1:
        raise ValueError(f"Expected inputs of the same length. Received: lengths {lengths}")
    if not lengths[0]:
        raise ValueError(EMPTY)
    check_inputs(arrays, backbone)
    return _labelled(lambda i: [array[i] for array in arrays], lengths[0], y, weights)


def check_inputs(arrays: Sequence[np.ndarray], backbone: Backbone) -> None:
    for spec, array in zip(backbone.inputs.specs, arrays, strict=True):
        if spec.dtype == "string":
            raise ValueError(
                f"The backbone's input '{spec.name}' takes strings, which works only if it is the "
                "only input and has the shape () or (1,). Turn the text into numbers beforehand."
            )
        if array.dtype.kind not in "biuf" and array.dtype.name != "bfloat16":
            raise ValueError(
                f"Expected numbers for the input '{spec.name}'. For image files, pass a folder, a "
                f"table or a list of paths. {FOR_TEXT}. "
                f"Received: an array of type {array.dtype}"
            )
        spec.check(array.shape)
    check_finite(arrays)


def check_finite(arrays: Sequence[np.ndarray]) -> None:
    for array in arrays:
        # The extremes show any NaN without a copy of the data.
        if array.dtype.kind == "f" and not np.isfinite([array.min(), array.max()]).all():
            raise ValueError("The input contains NaN or infinity. Remove or mend those samples.")


def checked_weights(weights: Data, count: int) -> np.ndarray:
    if weights is None:
        return np.ones(count, "float32")
    weights = np.asarray(weights, "float32").reshape(-1)
    if len(weights) != count or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError(
            f"Expected a `sample_weight` for each of the {count} samples, none negative or NaN. "
            f"Received: {len(weights)} weights from {weights.min(initial=np.inf)}"
        )
    return weights


def digest(sample: Sequence[np.ndarray]) -> bytes:
    """Identifies a sample by its content, which stays true if a data set reshuffles or augments."""
    hasher = hashlib.sha1(usedforsecurity=False)
    for array in sample:
        is_text = isinstance(array, str) or array.dtype == object  # Its bytes would be addresses.
        flat = np.ravel(array)
        hasher.update(json.dumps(flat.tolist()).encode() if is_text else flat.view("uint8").data)
    return hasher.digest()


def lasting_digest(sample: Sequence[np.ndarray]) -> int:
    """64 bits that are the same on any machine, and for any type that holds the same numbers.

    Task files depend on it.
    """
    plain = [_in_plainest_type(np.asarray(array)) for array in sample]
    return int.from_bytes(digest(plain)[:8], "little")


def _in_plainest_type(array: np.ndarray) -> np.ndarray:
    if array.dtype == np.uint8:
        return array
    with np.errstate(all="ignore"):
        small = array.astype("uint8")
        return small if np.array_equal(array, small) else array.astype("<f4")


def checked_labels(y: Data, count: int) -> np.ndarray:
    labels = np.zeros(count, "int64") if y is None else as_labels(y)
    if len(labels) != count:
        raise ValueError(
            "Expected `x` and `y` to have the same length, one label a sample. "
            f"Received: {count} samples and {len(labels)} labels"
        )
    return labels


def _labelled(
    read: Callable[[np.ndarray], list[np.ndarray]], count: int, y: Data, weights: Data
) -> Samples:
    return Samples(read, checked_labels(y, count), checked_weights(weights, count))


def _fitted(
    decode: Callable[[int], np.ndarray],
    count: int,
    backbone: Backbone,
    shape: Shape | None,
    y: Data,
    weights: Data,
) -> Samples:
    """Images are known by their pixels before resizing, whose rounding differs by processor."""
    digests = np.zeros(count, "uint64")

    def identify(indices: np.ndarray) -> np.ndarray:
        for index in indices[digests[indices] == 0].tolist():
            noting(index)
        return digests[indices]

    def noting(index: int) -> np.ndarray:
        image = decode(index)
        if not digests[index]:
            digests[index] = lasting_digest([image])
        return image

    read = photo_reader(noting, count, backbone, shape)
    return replace(_labelled(read, count, y, weights), identify=identify)


def _is_ragged(x: Data) -> bool:
    is_list = isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.dtype == object)
    return is_list and len({np.shape(item) for item in x}) > 1
