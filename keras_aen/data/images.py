"""Opens and decodes image files. Learning and predicting both read through here."""

import io
import os
import re
import stat
from collections.abc import Callable
from typing import IO, TypeVar

import numpy as np
from PIL import ExifTags, Image, ImageFile

from keras_aen.data.pixels import orientation
from keras_aen.data.upright import Upright

T = TypeVar("T")

# The largest phone sensors give 200 million pixels.
MAX_PIXELS = 250_000_000

_SMALL_BYTES = 2**18

# Pillow knows many more, but some are little tested and EPS runs an outside program.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "AVIF", "PPM")
_FORMAT_NAMES = "JPEG, PNG, WebP, TIFF, BMP, GIF, AVIF, HEIC or PPM"
_READABLE = re.compile(r"\.(jpe?g|jpe|jfif|mpo|a?png|webp|tiff?|bmp|gif|avif|p[bgnp]m)", re.I)
_CAMERA_RAW = re.compile(r"\.(arw|cr[23w]|dng|nef|nrw|orf|pef|raf|raw|rw2|srw)", re.I)
_HEIC = re.compile(r"\.(hei[cf]|hif)", re.I)
# These count as images so that users are told of them.
_UNREADABLE = re.compile(r"\.(jxl|jp2|j2k|psd|svg|eps|tga|exr|dcm|ico)", re.I)
_ANY_SUFFIX = re.compile(
    "|".join(kind.pattern for kind in (_READABLE, _HEIC, _CAMERA_RAW, _UNREADABLE)), re.I
)
_HEIC_START = re.compile(rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)", re.S)
_IMAGE_START = re.compile(
    rb"\xff\xd8\xff|\x89PNG|GIF8[79]a|RIFF....WEBP|II\*\0|MM\0\*|BM....\0\0\0\0|....ftypavif", re.S
)

# Load the format plugins now, so that reading threads do not race to do it.
Image.init()


class BadImageError(ValueError):
    """An image is missing, damaged or in a format that is not read.

    Attributes:
        cause: What is wrong, in a few words.
    """

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


class ImageTooLargeError(ValueError):
    """An image has more than `MAX_PIXELS` pixels."""


def read_image(path: str | os.PathLike[str]) -> np.ndarray:
    """Reads an image file: upright, in 8-bit RGB, with transparent parts over white.

    Args:
        path: The file. Its content decides the format, not its suffix.

    Returns:
        A uint8 array of shape `(height, width, 3)`.

    Raises:
        BadImageError: If the file is missing, damaged or in a format that is not read.
        ImageTooLargeError: If its header declares more than `MAX_PIXELS` pixels.
    """
    return loaded(os.fspath(path), from_pillow)


def decode_image(content: bytes, name: str) -> np.ndarray:
    """Does as `read_image` for a file's bytes. Errors call the image `name`."""
    return loaded(name, from_pillow, content)


def from_pillow(image: Image.Image) -> np.ndarray:
    """Does as `read_image` for an image that is open already."""
    return Upright(image).whole()


def header_of(content: bytes, name: str) -> Image.Image | None:
    """The image, not yet decoded. It is `None` for a file that `decode_image` will refuse."""
    try:
        return _open(io.BytesIO(content), name)
    except Exception:
        return None


def stored_size(name: str, content: bytes | None = None) -> tuple[int, int, int]:
    """The width and height of a readable image before it is turned upright, and its EXIF turn."""
    with open(name, "rb") if content is None else io.BytesIO(content) as file:
        image = _open(file, name)
        tags = getattr(image, "tag_v2", {})  # Pillow gives a TIFF's size as it will be upright.
        width = tags.get(ExifTags.Base.ImageWidth, image.width)
        return width, tags.get(ExifTags.Base.ImageLength, image.height), orientation(image)


def has_image_suffix(name: str) -> bool:
    """Tells whether a file name is that of an image, in a format that is read or not."""
    return bool(_ANY_SUFFIX.fullmatch(name, max(name.rfind("."), 1)))


def is_image(path: str | os.PathLike[str]) -> bool:
    """Tells whether a file is meant as an image, by its suffix or else by its first bytes."""
    if has_image_suffix(os.fspath(path)):
        return True
    if os.fspath(path).endswith((".txt", ".xml", ".json")) or not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            start = file.read(16)
    except OSError:
        return False
    return bool(_IMAGE_START.match(start) or _HEIC_START.match(start))


def loaded(name: str, decode: Callable[[Image.Image], T], content: bytes | None = None) -> T:
    """Calls `decode` on the open file, and words whatever goes wrong."""
    try:
        with _file(name) if content is None else io.BytesIO(content) as file:
            image = _open(file, name)
            if image.width * image.height > MAX_PIXELS:
                raise ImageTooLargeError(
                    f"Expected an image of at most {MAX_PIXELS:,} pixels. Scale it down or remove "
                    f"it. Received: '{name}', of {image.width} x {image.height} pixels"
                )
            return decode(image)
    except (BadImageError, ImageTooLargeError, MemoryError):
        raise
    except Image.DecompressionBombError as error:  # The TIFF and GIF decoders have a lower limit.
        raise ImageTooLargeError(
            f"Expected a smaller image for this format. Scale it down or remove it. "
            f"Received: '{name}' ({error})"
        ) from error
    except PermissionError as error:
        raise _bad(name, "permission denied", "Make the file readable.") from error
    except Exception as error:  # Pillow's decoders raise a dozen types on damaged input.
        raise _bad(name, f"damaged ({error})", "Replace it with a good copy.") from error


def _file(name: str) -> IO[bytes]:
    """A small file is read in one go, which costs less than Pillow's many reads and seeks."""
    try:
        status = os.stat(name)
    except (OSError, ValueError):
        status = None
    if status is None or not stat.S_ISREG(status.st_mode):  # Opening a pipe would wait for ever.
        raise _bad(name, "no such file", "Check the path.")
    if status.st_size > _SMALL_BYTES:
        return open(name, "rb")
    with open(name, "rb", buffering=0) as file:
        return io.BytesIO(file.readall())


def _open(file: IO[bytes], name: str) -> ImageFile.ImageFile:
    """Parses the header only.

    `Image.open` would refuse a 200-megapixel photo, by a limit that can only be raised for the
    whole process. Calling the plugin ourselves lets `MAX_PIXELS` decide.
    """
    convert = "Convert it to JPEG or PNG."
    # Most raw files are TIFFs that start with a thumbnail, which must not pass for the photo.
    if _CAMERA_RAW.fullmatch(os.path.splitext(name)[1]):
        raise _bad(name, "camera raw files are not supported", convert)
    start = file.read(16)
    if not start:
        raise _bad(name, "the file is empty", "Replace it with a good copy.")
    for format_name in _FORMATS:
        factory, accepts = Image.OPEN.get(format_name, (None, None))
        # A plugin that lacks its codec answers with a string.
        if factory and accepts and (answer := accepts(start)) and not isinstance(answer, str):
            file.seek(0)
            try:
                return factory(file, "")
            except Exception:
                if not _HEIC_START.match(start):  # AVIF and HEIC can start alike.
                    raise
    if _HEIC_START.match(start):
        return _open_heic(file, name)
    raise _bad(name, f"not a {_FORMAT_NAMES} image", convert)


def _open_heic(file: IO[bytes], name: str) -> ImageFile.ImageFile:
    try:
        from pillow_heif import HeifImageFile
    except ImportError:
        raise _bad(name, "HEIC needs `pip install 'keras-aen[heic]'`", "Install that.") from None
    file.seek(0)
    try:
        return HeifImageFile(file)
    except Exception as error:
        cause = f"HEIC that is damaged ({str(error).strip()})"
        raise _bad(name, cause, "Replace it with a good copy.") from error


def _bad(name: str, cause: str, cure: str) -> BadImageError:
    return BadImageError(f"Cannot read an image: {cause}. {cure} Received: '{name}'", cause)
