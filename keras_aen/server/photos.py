"""Decoding uploaded photos within a bound on memory."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from PIL import Image

from keras_aen.data import images, pixels
from keras_aen.data.upright import Upright
from keras_aen.server.limits import Limits, too_large

T = TypeVar("T")

# Pillow decodes a plain JPEG or PNG straight into its image. Other decoders keep copies.
_MOST_HEIC_PIXELS = 50_000_000
_MOST_PROGRESSIVE_PIXELS = 30_000_000
_MOST_OTHER_PIXELS = 20_000_000

_SMALL_PIXELS = 13_000_000
_ONE_LARGE_PHOTO = threading.Lock()


class Photo(NamedTuple):
    """An uploaded file. Its `name` is for messages only."""

    content: bytes
    name: str

    def decoded(self, keep: Callable[[Upright], T]) -> T:
        """What `keep` makes of the image. Large ones are decoded one at a time."""
        header = self.header()
        is_large = header is not None and header.width * header.height > _SMALL_PIXELS
        with _ONE_LARGE_PHOTO if is_large else contextlib.nullcontext():
            return images.loaded(self.name, lambda image: keep(Upright(image)), self.content)

    def header(self) -> Image.Image | None:
        return images.header_of(self.content, self.name)


class DecodedPhotos:
    """Photos as arrays, each decoded when it is read. It is whole, so `forget` knows its file."""

    def __init__(self, photos: Sequence[Photo]) -> None:
        self._photos = photos

    def __len__(self) -> int:
        return len(self._photos)

    def __getitem__(self, index: int) -> np.ndarray:
        return self._photos[index].decoded(Upright.whole)


def check_pixels(photos: Sequence[Photo], limits: Limits) -> None:
    """By the headers, before any photo is decoded."""
    total = 0
    for photo in photos:
        if (header := photo.header()) is None:
            continue  # Decoding it will give the reason.
        count = header.width * header.height
        received = f"'{photo.name}', of {header.width:,} × {header.height:,}"
        if count > limits.image_pixels:
            limit = f"{limits.image_pixels:,} pixels in an image"
            raise too_large(limit, received, "Scale it down")
        if count > (most := _most_in_format(header)):
            limit = f"{most:,} pixels in this kind of image"
            raise too_large(limit, received, "Scale it down, or save it as an 8-bit PNG")
        if max(header.size) > limits.image_side:
            raise too_large(f"{limits.image_side:,} pixels a side", received, "Scale it down")
        total += count
    if total > limits.request_pixels:
        raise too_large(f"{limits.request_pixels:,} pixels in a request", f"{total:,}")


def _most_in_format(header: Image.Image) -> int:
    if pixels.is_deep(header):
        return _MOST_OTHER_PIXELS
    if header.format in ("JPEG", "MPO"):
        return _MOST_PROGRESSIVE_PIXELS if header.info.get("progressive") else images.MAX_PIXELS
    if header.format == "PNG" and not getattr(header, "is_animated", False):
        return images.MAX_PIXELS
    return _MOST_HEIC_PIXELS if header.format == "HEIF" else _MOST_OTHER_PIXELS
