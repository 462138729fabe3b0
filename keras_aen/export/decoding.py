"""Encoded images in a TensorFlow graph, read as `keras_aen.data.images` reads files.

TensorFlow decodes them. A form that it would show in another way than Pillow does is refused.
"""

from functools import partial

import tensorflow as tf

from keras_aen.aliases import Tensor
from keras_aen.data.images import MAX_PIXELS

_MOST_SEGMENTS = 10_000
_ORIENTATION_TAG = 0x0112
_EXIF = b"Exif\0\0"
_TIFF_HEADERS = (b"II*\0", b"MM\0*")  # EXIF data starts with one.
_XMP_ORIENTATIONS = (b'tiff:Orientation="', b"tiff:Orientation>")
# By each change, the EXIF orientations that it helps to undo.
_UPRIGHT = (
    (partial(tf.transpose, perm=(1, 0, 2)), (5, 6, 7, 8)),
    (partial(tf.reverse, axis=[1]), (2, 3, 6, 7)),
    (partial(tf.reverse, axis=[0]), (3, 4, 7, 8)),
)

# Pixels with three or four channels of 8 bits, the bytes that may hold their orientation, and the
# marker that EXIF data follows there.
Decoded = tuple[tf.Tensor, Tensor, bytes]


@tf.function(input_signature=[tf.TensorSpec((), tf.string)], autograph=False)
def decode(data: tf.Tensor) -> tf.Tensor:
    """An upright float RGB image, with any transparency laid over white."""
    readers = {b"\xff\xd8": _jpeg, b"\x89P": _png, b"RI": _webp, b"GI": _gif, b"BM": _bmp}
    matches = _slice(data, 0, 2) == tf.constant(list(readers))
    index = tf.argmax(tf.cast(matches, tf.int32), output_type=tf.int32)
    index = _unless(~tf.reduce_any(matches), "is not JPEG, PNG, WebP, GIF or BMP", index)
    image, *metadata = tf.switch_case(index, [partial(read, data) for read in readers.values()])
    orientation = _orientation(*metadata)
    image = tf.ensure_shape(image, (None, None, None))
    for change, orientations in _UPRIGHT:
        applies = tf.reduce_any(orientation == tf.constant(orientations, tf.int64))
        image = tf.cond(applies, partial(change, image), partial(tf.identity, image))
    image = tf.cast(image, tf.float32)
    rgb = tf.cond(
        tf.shape(image)[2] == 4,
        lambda: tf.round(255 + (image[..., :3] - 255) * image[..., 3:] / 255),
        lambda: image,
    )
    return tf.ensure_shape(rgb, (None, None, 3))


def _jpeg(data: tf.Tensor) -> Decoded:
    height, width, channels = tf.unstack(tf.io.extract_jpeg_shape(data), 3)
    data = _unless(channels == 4, "is a CMYK JPEG", _within_limit(data, width, height))
    image = tf.io.decode_jpeg(data, 3, dct_method="INTEGER_ACCURATE")
    return image, _before_scan(data), _EXIF


def _before_scan(jpeg: tf.Tensor) -> tf.Tensor:
    """The segments that describe the image. Phones put further images after it."""

    def following(at: tf.Tensor) -> tuple[tf.Tensor]:
        marker = _number(jpeg, at, 2, True)
        has_length = (marker >= 0xFFC0) & (marker < 0xFFFF)
        return (tf.where(has_length, at + 2 + _number(jpeg, at + 2, 2, True), at + 1),)

    size = tf.cast(tf.strings.length(jpeg), tf.int64)
    (end,) = tf.while_loop(
        lambda at: (at < size) & (_slice(jpeg, at, 2) != b"\xff\xda"),
        following,
        (tf.constant(2, tf.int64),),
        maximum_iterations=_MOST_SEGMENTS,
    )
    return _slice(jpeg, 0, end)


def _png(data: tf.Tensor) -> Decoded:
    data = _within_limit(data, _number(data, 16, 4, True), _number(data, 20, 4, True))
    bits = _number(data, 24, 1)
    colour_type = _number(data, 25, 1)
    has_key = _holds(_split(data, b"IDAT", 1)[0], b"tRNS")
    is_odd = has_key & (colour_type != 3) & (bits != 8)
    data = _unless(is_odd, "is a PNG with one transparent colour, and not of 8 bits", data)
    data = _unless((bits == 16) & (colour_type == 0), "is a grey PNG of 16 bits", data)
    packed = (b"Raw profile type exif\0", b"XML:com.adobe.xmp\0\1", b"zTXtXML:com.adobe.xmp")
    is_hidden = tf.reduce_any([_holds(data, keyword) for keyword in packed])
    data = _unless(is_hidden, "is a PNG with packed EXIF or XMP data", data)
    # TensorFlow fills a missing alpha channel at the file's own depth: 1 in 255 for one bit.
    has_alpha = has_key | (colour_type >= 4)
    image = tf.cond(has_alpha, lambda: _pixels(data, 4), lambda: _pixels(data, 3))
    return image, data, b"eXIf"


def _webp(data: tf.Tensor) -> Decoded:
    data = _unless(_holds(_slice(data, 0, 2**16), b"ANIM\6\0\0\0"), "is an animated WebP", data)
    return _pixels(data, None), data, b"EXIF"


def _gif(data: tf.Tensor) -> Decoded:
    data = _within_limit(data, _number(data, 6, 2), _number(data, 8, 2))
    full_frame = b",\0\0\0\0" + _slice(data, 6, 4)
    parts = _split(data, full_frame, 1)
    controls = _after_each(parts[0], b"!\xf9\4")  # One for each frame up to that one.
    is_partial = (tf.size(parts) < 2) | (tf.size(controls) > 1)
    data = _unless(is_partial, "is a GIF whose first frame does not fill it", data)
    is_transparent = _number(_first(controls), 0, 1) % 2 == 1
    data = _unless(is_transparent, "is a GIF with a transparent colour", data)
    return _pixels(data, 3), b"", _EXIF


def _bmp(data: tf.Tensor) -> Decoded:
    bits = _number(data, 28, 2)
    is_plain = (_number(data, 14, 4) >= 40) & (_number(data, 30, 4) == 0) & (bits >= 24)
    data = _unless(~is_plain, "is a BMP with a palette, masks or compression", data)
    height = _number(data, 22, 4)  # It is negative if the rows run from the top.
    data = _within_limit(data, _number(data, 18, 4), tf.minimum(height, 2**32 - height))
    return _pixels(data, None)[..., :3], b"", _EXIF


def _pixels(data: tf.Tensor, channels: int | None) -> tf.Tensor:
    return tf.io.decode_image(data, channels, expand_animations=False)


def _orientation(data: tf.Tensor, marker: Tensor) -> tf.Tensor:
    """From the EXIF data after `marker`, or else from XMP."""
    found = _after_each(data, marker)
    found = tf.concat([found, _slice(found, 4)], 0)  # WebP has its length in between.
    found = tf.where(_slice(found, 0, len(_EXIF)) == _EXIF, _slice(found, len(_EXIF)), found)
    is_exif = tf.reduce_any(_slice(found, 0, 4)[:, None] == tf.constant(_TIFF_HEADERS), 1)
    exif = _first(found[is_exif])
    number = partial(_number, exif, big_endian=_slice(exif, 0, 2) == b"MM")
    directory = number(4, 4)
    end = directory + 2 + 12 * number(directory, 2)
    (entry,) = tf.while_loop(
        lambda at: (at < end) & (number(at, 2) != _ORIENTATION_TAG),
        lambda at: (at + 12,),
        (directory + 2,),
    )
    is_long = number(entry + 2, 2) == 4
    in_exif = tf.where(is_long, number(entry + 8, 4), number(entry + 8, 2))
    xmp = _first(tf.concat([_after_each(data, start) for start in _XMP_ORIENTATIONS], 0))
    return tf.where(entry < end, in_exif, tf.maximum(_number(xmp, 0, 1) - ord("0"), 1))


def _unless(is_faulty: Tensor, fault: str, value: Tensor) -> tf.Tensor:
    message = f"An image {fault}, so it cannot be served as bytes. Send an 8-bit RGB PNG or JPEG."
    with tf.control_dependencies([tf.debugging.Assert(~is_faulty, [message])]):
        return tf.identity(value)


def _within_limit(data: tf.Tensor, width: Tensor, height: Tensor) -> tf.Tensor:
    pixels = tf.cast(width, tf.float64) * tf.cast(height, tf.float64)
    return _unless(pixels > MAX_PIXELS, f"has more than {MAX_PIXELS:,} pixels", data)


def _split(data: Tensor, marker: Tensor, most: int = -1) -> tf.Tensor:
    """As `bytes.split`. `tf.strings.split` takes far longer to trace."""
    return tf.raw_ops.StringSplitV2(input=[data], sep=marker, maxsplit=most).values


def _after_each(data: tf.Tensor, marker: Tensor) -> tf.Tensor:
    return _split(data, marker)[1:]


def _holds(data: tf.Tensor, marker: bytes) -> tf.Tensor:
    return tf.size(_split(data, marker, 1)) > 1


def _first(strings: tf.Tensor) -> tf.Tensor:
    """It is empty if there is none."""
    return tf.concat([strings, [""]], 0)[0]


def _slice(data: Tensor, start: Tensor, length: Tensor = -1) -> tf.Tensor:
    """As a slice in Python: past the end it is empty."""
    start = tf.minimum(tf.cast(start, tf.int64), tf.cast(tf.strings.length(data), tf.int64))
    return tf.strings.substr(data, start, tf.zeros_like(start) + length)


def _number(data: Tensor, start: Tensor, size: int, big_endian: Tensor = False) -> tf.Tensor:
    """An unsigned integer. Bytes past the end count as zeros."""
    digits = tf.io.decode_raw(_slice(data, start, size), tf.uint8, fixed_length=size)
    powers = tf.constant([256**i for i in range(size)], tf.int64)
    return tf.reduce_sum(tf.cast(digits, tf.int64) * tf.where(big_endian, powers[::-1], powers))
