"""Decoding uploaded photos within a bound on memory."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from PIL import Image, JpegImagePlugin

from keras_aen.backbones.devices.hardware import return_memory
from keras_aen.data import images, pixels
from keras_aen.data.upright import Upright
from keras_aen.server.limits import Limits, too_large

T = TypeVar("T")

_SAMPLING_420 = 2
_ONE_LARGE_PHOTO = threading.Lock()


class Photo(NamedTuple):
    """An uploaded file. Its `name` is for messages only."""

    content: bytes
    name: str

    def decoded(self, keep: Callable[[Upright], T]) -> T:
        """What `keep` makes of the image. Large ones are decoded one at a time."""
        decode = partial(images.loaded, self.name, lambda image: keep(Upright(image)), self.content)
        header = self.header()
        # At most a sixth of its format's limit, so that four at once take less than a large one.
        if header is None or 6 * header.width * header.height <= _most_in_format(header):
            return decode()
        with _ONE_LARGE_PHOTO:
            try:
                return decode()
            finally:
                return_memory()  # Else each thread would keep as much for its next photo.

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
            raise too_large(limit, received, "Scale it down, or save it as a plain JPEG")
        if max(header.size) > limits.image_side:
            raise too_large(f"{limits.image_side:,} pixels a side", received, "Scale it down")
        total += count
    if total > limits.request_pixels:
        raise too_large(f"{limits.request_pixels:,} pixels in a request", f"{total:,}")


def _most_in_format(header: Image.Image) -> int:
    """Pixels that decode in under 400 MB. Most decoders keep copies beside Pillow's own."""
    info = header.info
    if pixels.is_deep(header):
        return 13_000_000
    if header.format == "HEIF" and (info["bit_depth"], info.get("chroma")) == (8, 420):
        return 50_000_000
    if header.format in ("HEIF", "AVIF", "WEBP"):
        return 17_000_000
    if header.mode in ("1", "L", "P"):
        return Limits.image_pixels
    if info.get("progressive"):
        has_usual_colours = JpegImagePlugin.get_sampling(header) == _SAMPLING_420
        return 50_000_000 if has_usual_colours else 30_000_000
    is_still_png = header.format == "PNG" and not getattr(header, "is_animated", False)
    return Limits.image_pixels if is_still_png or header.format in ("JPEG", "MPO") else 30_000_000
