"""The frozen layers before the first open site, run once an image."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from keras_aen.training.samples import digest

_HALF_LIMIT = 6e4


class FeatureCache:
    """Keeps what `compute` gives for each sample, by content, until `capacity` bytes are used.

    A sample that is augmented anew has new content, so it never gets stale features. Values are
    rounded to 16 bits whether or not they are kept, so that the cap does not change the result.
    """

    def __init__(
        self, compute: Callable[[list[np.ndarray]], Sequence[tf.Tensor]], capacity: int
    ) -> None:
        self._compute, self._capacity = compute, capacity
        self._room = 0
        self._rows: dict[bytes, int] = {}
        self._tables: list[np.ndarray] = []
        self._dtypes: list[tf.DType] = []

    def __call__(self, inputs: Sequence[np.ndarray]) -> list[tf.Tensor]:
        keys = [digest(sample) for sample in zip(*inputs, strict=True)]
        rows = np.array([self._rows.get(key, -1) for key in keys])
        missing = np.flatnonzero(rows < 0)
        if not len(missing):
            return self._as_tensors([table[rows] for table in self._tables])
        # Kernels are prepared anew for each batch size, so use few sizes.
        padded = np.resize(missing, min(math.ceil(len(missing) / 8) * 8, len(keys)))
        computed = self._compute([array[padded] for array in inputs])
        if not all(map(_fits_16_bits, computed)):
            return list(self._compute(list(inputs)))
        fresh = [_rounded(tensor)[: len(missing)] for tensor in computed]
        if not self._tables:
            self._allocate(fresh, [tensor.dtype for tensor in computed])
        values = [table[np.maximum(rows, 0)] for table in self._tables]
        for value, part in zip(values, fresh, strict=True):
            value[missing] = part
        for index in missing:
            if len(self._rows) < self._room and keys[index] not in self._rows:
                row = self._rows[keys[index]] = len(self._rows)
                for table, value in zip(self._tables, values, strict=True):
                    table[row] = value[index]
        return self._as_tensors(values)

    def _allocate(self, examples: list[np.ndarray], dtypes: list[tf.DType]) -> None:
        # Each entry also costs a key. Pages that are never written take no memory.
        self._room = self._capacity // (sum(part[0].nbytes for part in examples) + 150)
        rows = max(self._room, 1)
        self._tables = [np.zeros((rows, *part.shape[1:]), part.dtype) for part in examples]
        self._dtypes = dtypes

    def _as_tensors(self, values: list[np.ndarray]) -> list[tf.Tensor]:
        return [tf.cast(tf.constant(v), t) for v, t in zip(values, self._dtypes, strict=True)]


def _fits_16_bits(tensor: tf.Tensor) -> bool:
    return tensor.dtype != tf.float32 or bool(tf.reduce_max(tf.abs(tensor)) < _HALF_LIMIT)


def _rounded(tensor: tf.Tensor) -> np.ndarray:
    return (tf.cast(tensor, tf.float16) if tensor.dtype == tf.float32 else tensor).numpy()
