"""Heads that read several of the backbone's maps, as a detector's does."""

from collections.abc import Sequence
from typing import Any

import keras

Shape = Sequence[Any]  # The batch size may be `None`, and so may the sides until they are used.


class MapHead(keras.layers.Layer):
    """Abstract. Its targets lie in the image, so the backbone's own augmentation stays off.

    Attributes:
        taps: The tensors that it reads.
    """

    taps: tuple[int, ...]

    def share(self, top: keras.Layer | None) -> None:
        """Called before `build`, with the frozen head of the wrapped model if that has one."""
        raise NotImplementedError

    def macs(self, shapes: Sequence[Shape]) -> int:
        """Multiply-adds of its own weights, for one sample."""
        raise NotImplementedError
