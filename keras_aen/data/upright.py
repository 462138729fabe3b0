"""An open image as a person sees it, converted a strip at a time to spare memory."""

from collections.abc import Iterator

import numpy as np
from PIL import Image

from keras_aen.data import pixels

STRIP_PIXELS = 2**19

# What turns an image upright, by its EXIF orientation.
_TRANSPOSES = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_SIDEWAYS = (5, 6, 7, 8)
_TOP_STORED_LAST = (3, 4, 7, 8)


class Upright:
    """An image whose slices of rows are uint8 RGB arrays, with transparent parts over white."""

    def __init__(self, image: Image.Image) -> None:
        image.load()  # This turns a TIFF, and drops its orientation.
        self._orientation = pixels.orientation(image)
        # The range of a deep image is judged on all of it.
        self._stored = pixels.to_8_bits(image) if pixels.is_deep(image) else image
        sides = image.size if self._orientation in _SIDEWAYS else image.size[::-1]
        self.shape = (*sides, 3)

    def __getitem__(self, rows: slice) -> np.ndarray:
        height, width, _ = self.shape
        start, stop, _ = rows.indices(height)
        if self._orientation in _TOP_STORED_LAST:
            start, stop = height - stop, height - start
        box = (start, 0, stop, width) if self._orientation in _SIDEWAYS else (0, start, width, stop)
        strip = pixels.to_rgb(self._stored if stop - start == height else self._stored.crop(box))
        if self._orientation in _TRANSPOSES:
            strip = strip.transpose(_TRANSPOSES[self._orientation])
        return np.asarray(strip)

    def whole(self) -> np.ndarray:
        array = np.empty(self.shape, "uint8")
        for rows in strips(self.shape):
            array[rows] = self[rows]
        return array


def strips(shape: tuple[int, ...]) -> Iterator[slice]:
    """Slices of rows that cover an image of this shape."""
    step = max(STRIP_PIXELS // max(shape[1], 1), 1)
    return (slice(start, start + step) for start in range(0, shape[0], step))
