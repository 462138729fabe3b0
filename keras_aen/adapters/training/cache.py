"""The frozen layers before the first open site, run once an image."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from keras_aen.data.feeds.samples import digest

_HALF_LIMIT = 6e4
_ENTRY_OVERHEAD = 320  # Bytes for a key, and the objects around the values.


class FeatureCache:
    """Keeps what `compute` gives for each sample, by content, until `capacity` bytes are used.

    A sample that is augmented anew has new content, so it never gets stale features. Values are
    rounded to 16 bits whether or not they are kept, so that the cap does not change the result.
    """

    def __init__(
        self, compute: Callable[[list[np.ndarray]], Sequence[tf.Tensor]], capacity: int
    ) -> None:
        self._compute, self._room = compute, capacity
        self._entries: dict[bytes, list[bytes]] = {}
        self._specs: list[tf.TensorSpec] = []

    def __call__(self, inputs: Sequence[np.ndarray]) -> list[tf.Tensor]:
        keys = [digest(sample) for sample in zip(*inputs, strict=True)]
        missing = [index for index, key in enumerate(keys) if key not in self._entries]
        fresh: dict[int, list[np.ndarray]] = {}
        if missing:
            # Kernels are prepared anew for each batch size, so use few sizes.
            padded = np.resize(missing, min(math.ceil(len(missing) / 8) * 8, len(keys)))
            computed = self._compute([array[padded] for array in inputs])
            if not all(map(_fits_16_bits, computed)):
                return list(self._compute(list(inputs)))
            self._specs = [tf.TensorSpec(tensor.shape[1:], tensor.dtype) for tensor in computed]
            rounded = [tf.cast(tensor, _stored(tensor.dtype)).numpy() for tensor in computed]
            for row, index in enumerate(missing):
                fresh[index] = [array[row] for array in rounded]
                self._keep(keys[index], fresh[index])
        samples = [
            fresh.get(index) or list(map(_unpacked, self._entries[key], self._specs))
            for index, key in enumerate(keys)
        ]
        parts = zip(zip(*samples, strict=True), self._specs, strict=True)
        return [tf.cast(tf.constant(np.stack(part)), spec.dtype) for part, spec in parts]

    def _keep(self, key: bytes, values: list[np.ndarray]) -> None:
        if self._room > 0 and key not in self._entries:
            entry = list(map(_packed, values))
            self._room -= sum(map(len, entry)) + _ENTRY_OVERHEAD
            if self._room >= 0:
                self._entries[key] = entry


def _packed(value: np.ndarray) -> bytes:
    """A bit for each number, then those that are not zero: after a ReLU, half or fewer."""
    numbers = np.ravel(value).view(f"u{value.itemsize}")
    present = numbers != 0
    return np.packbits(present).tobytes() + numbers[np.flatnonzero(present)].tobytes()


def _unpacked(packed: bytes, spec: tf.TensorSpec) -> np.ndarray:
    size, dtype = math.prod(spec.shape), _stored(spec.dtype)
    present = np.unpackbits(np.frombuffer(packed, "u1", math.ceil(size / 8)), count=size)
    numbers = np.zeros(size, f"u{dtype.size}")
    values = np.frombuffer(packed[math.ceil(size / 8) :], numbers.dtype)
    numbers[np.flatnonzero(present.view(bool))] = values
    return numbers.view(dtype.as_numpy_dtype).reshape(spec.shape)


def _fits_16_bits(tensor: tf.Tensor) -> bool:
    return tensor.dtype != tf.float32 or bool(tf.reduce_max(tf.abs(tensor)) < _HALF_LIMIT)


def _stored(dtype: tf.DType) -> tf.DType:
    return tf.float16 if dtype == tf.float32 else dtype
