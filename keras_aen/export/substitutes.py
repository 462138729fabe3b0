"""Operations of ordinary backbones that a converter lacks, written with ones that it has."""

import math
from collections.abc import Callable
from functools import partial

import tensorflow as tf

# Takes the operation, for its attributes, and then its inputs. `None` leaves it as it is.
Substitute = Callable[..., tf.Tensor | None]

# Abramowitz and Stegun, formula 7.1.26, which is within 1.5e-7 of the error function.
_ERF_SLOPE = 0.3275911
_ERF_TERMS = [1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592, 0.0]


def _erf(_: tf.Operation, x: tf.Tensor) -> tf.Tensor:
    tail = tf.math.polyval(_ERF_TERMS, 1 / (1 + _ERF_SLOPE * tf.abs(x))) * tf.exp(-x * x)
    return tf.where(x < 0, tail - 1, 1 - tail)


def _roll(_: tf.Operation, x: tf.Tensor, shifts: tf.Tensor, axes: tf.Tensor) -> tf.Tensor:
    for index, axis in enumerate(tf.get_static_value(axes).ravel().tolist()):
        length, shift = tf.shape(x)[axis], tf.cast(tf.reshape(shifts, [-1])[index], tf.int32)
        x = tf.ensure_shape(tf.gather(x, (tf.range(length) - shift) % length, axis=axis), x.shape)
    return x


def _sliced(operation: tf.Operation, x: tf.Tensor, *bounds: tf.Tensor) -> tf.Tensor | None:
    """LiteRT cannot add an axis by slicing, as in `x[..., None]`, where two lengths are open."""
    kinds = ("begin", "end", "ellipsis", "new_axis", "shrink_axis")
    begin, end, ellipsis, new, shrink = (operation.get_attr(f"{kind}_mask") for kind in kinds)
    if not new:
        return None
    count = bounds[0].shape[0]
    places = [place for place in range(count) if new >> place & 1]
    axes = [place - count if 0 < ellipsis < 1 << place else place for place in places]
    for axis in sorted(axes, key=abs):
        x = tf.expand_dims(x, axis)
    return tf.strided_slice(x, *bounds, begin | new, end | new, ellipsis, 0, shrink)


def _cubic(distance: tf.Tensor) -> tf.Tensor:
    """Keys' kernel, with a = -0.5."""
    d = tf.minimum(distance, 2.0)
    return tf.where(d < 1, (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)


def _lanczos(radius: int, distance: tf.Tensor) -> tf.Tensor:
    angle = math.pi * tf.clip_by_value(distance, 1e-4, radius)
    return radius * tf.sin(angle) * tf.sin(angle / radius) / (angle * angle)


_KERNELS: dict[str, Callable[[tf.Tensor], tf.Tensor]] = {
    "triangle": lambda distance: tf.nn.relu(1 - distance),
    "keyscubic": _cubic,
    **{f"lanczos{radius}": partial(_lanczos, radius) for radius in (1, 3, 5)},
}


def _resized(images: tf.Tensor, size: tf.Tensor, kernel: str, antialias: bool) -> tf.Tensor:
    """As `tf.image.resize`, with a matrix product for each side."""
    if kernel not in _KERNELS:
        raise ValueError(f"Resizing with the kernel {kernel!r} exports only as a SavedModel.")
    x, known = tf.cast(images, tf.float32), tf.get_static_value(size)
    sides = tf.unstack(size, 2) if known is None else known.tolist()
    for new in sides:
        x = tf.transpose(x, (0, 2, 3, 1))  # The side to resize comes last.
        *others, old = (x.shape[axis] or tf.shape(x)[axis] for axis in range(4))
        stride = tf.cast(old, tf.float32) / tf.cast(new, tf.float32)
        centres = (tf.cast(tf.range(new), tf.float32) + 0.5) * stride
        distances = tf.abs(tf.cast(tf.range(old), tf.float32)[:, None] + 0.5 - centres)
        weights = _KERNELS[kernel](distances / tf.maximum(stride, 1) if antialias else distances)
        rows = tf.reshape(x, (-1, old)) @ (weights / tf.reduce_sum(weights, 0))
        x = tf.reshape(rows, (*others, new))
    return tf.transpose(x, (0, 2, 3, 1))


def _scaled(
    operation: tf.Operation, images: tf.Tensor, size: tf.Tensor, *_: tf.Tensor
) -> tf.Tensor:
    if (shift := tf.get_static_value(operation.inputs[3], partial=True)) is None or shift.any():
        raise ValueError("Resizing with a translation exports only as a SavedModel.")
    kernel = operation.get_attr("kernel_type").decode()
    return _resized(images, size, kernel, operation.get_attr("antialias"))


def _bicubic(operation: tf.Operation, images: tf.Tensor, size: tf.Tensor) -> tf.Tensor:
    if not operation.get_attr("half_pixel_centers"):
        raise ValueError("TensorFlow 1's bicubic resizing exports only as a SavedModel.")
    return _resized(images, size, "keyscubic", antialias=False)


def _nearest(operation: tf.Operation, images: tf.Tensor, size: tf.Tensor) -> tf.Tensor | None:
    """ONNX rounds the other way between two pixels."""
    if not operation.get_attr("half_pixel_centers"):
        return None
    for axis in (1, 2):
        stride = tf.cast(tf.shape(images)[axis], tf.float32) / tf.cast(size[axis - 1], tf.float32)
        centres = (tf.cast(tf.range(size[axis - 1]), tf.float32) + 0.5) * stride
        images = tf.gather(images, tf.cast(centres, tf.int32), axis=axis)
    return images


def _mirrored(operation: tf.Operation, x: tf.Tensor, margins: tf.Tensor) -> tf.Tensor | None:
    """ONNX has no padding that mirrors the edge too."""
    if operation.get_attr("mode") != b"SYMMETRIC":
        return None
    for axis, (before, after) in enumerate(tf.get_static_value(margins).tolist()):
        if before or after:
            length = tf.shape(x)[axis]
            places = tf.range(-before, length + after)
            places = tf.minimum(tf.maximum(places, -1 - places), 2 * length - 1 - places)
            x = tf.gather(x, places, axis=axis)
    return x


def _cropped(
    operation: tf.Operation, maps: tf.Tensor, boxes: tf.Tensor, images: tf.Tensor, size: tf.Tensor
) -> tf.Tensor | None:
    """As `tf.image.crop_and_resize`, which the ONNX converter makes a loop over the boxes."""
    points = tf.get_static_value(size)
    is_usual = operation.get_attr("method") == b"bilinear" and points is not None
    if not is_usual or min(points) < 2 or operation.get_attr("extrapolation_value"):
        return None
    height, width, channels = (maps.shape[axis] or tf.shape(maps)[axis] for axis in (1, 2, 3))
    cells = tf.reshape(maps, (-1, channels))
    crops = []
    for y, y_weights in _neighbours(boxes[:, 0], boxes[:, 2], height, points[0]):
        rows = (y + images[:, None] * height) * width
        for x, x_weights in _neighbours(boxes[:, 1], boxes[:, 3], width, points[1]):
            weights = y_weights[:, :, None, None] * x_weights[:, None, :, None]
            crops.append(tf.gather(cells, rows[:, :, None] + x[:, None, :]) * weights)
    return sum(crops[1:], crops[0])


def _neighbours(
    first: tf.Tensor, last: tf.Tensor, length: tf.Tensor, points: int
) -> list[tuple[tf.Tensor, tf.Tensor]]:
    """Along one side, the cell below and the cell above each point, with their weights."""
    end = tf.cast(length - 1, tf.float32)
    step = (last - first) * end / (points - 1)
    at = first[:, None] * end + step[:, None] * tf.range(points, dtype=tf.float32)
    inside = tf.cast((at >= 0) & (at <= end), tf.float32)
    below = tf.floor(at)
    pairs = ((below, below + 1 - at), (below + 1, at - below))
    return [(tf.cast(tf.clip_by_value(x, 0, end), tf.int32), share * inside) for x, share in pairs]


FOR_ONNX: dict[str, Substitute] = {
    "CropAndResize": _cropped,
    "Erfc": lambda _, x: 1 - tf.math.erf(x),
    "Expm1": lambda _, x: tf.exp(x) - 1,
    "Log1p": lambda _, x: tf.math.log(1 + x),
    "MirrorPad": _mirrored,
    "ResizeNearestNeighbor": _nearest,
    "Roll": _roll,
    "ScaleAndTranslate": _scaled,
}
FOR_LITERT: dict[str, Substitute] = {
    "ResizeBicubic": _bicubic,
    "Roll": _roll,
    "ScaleAndTranslate": _scaled,
    "StridedSlice": _sliced,
}
# LiteRT has a quick GELU, into which its converter usually fuses these. They are a second resort.
ERROR_FUNCTIONS: dict[str, Substitute] = {"Erf": _erf, "Erfc": lambda op, x: 1 - _erf(op, x)}
