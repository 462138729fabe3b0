"""Antialiased resizing as two matrix products, which XLA, LiteRT and ONNX can all run."""

from dataclasses import replace
from typing import Any

from keras import layers, ops

from keras_aen.aliases import Operation, Tensor
from keras_aen.backbones.graph.graph import Graph


class MatrixResize:
    """Gives what `Resizing(antialias=True)` gives, within rounding."""

    def __init__(self, layer: layers.Resizing) -> None:
        self.name, self.height, self.width = layer.name, layer.height, layer.width
        self.interpolation = layer.interpolation

    def __call__(self, images: Tensor, **_: Any) -> Tensor:
        images = ops.cast(images, "float32")
        if tuple(images.shape[1:3]) == (self.height, self.width):
            return images
        _, height, width, channels = ops.shape(images)
        rows = ops.reshape(ops.transpose(images, (0, 1, 3, 2)), (-1, width))
        rows = ops.matmul(rows, ops.transpose(self._matrix(self.width, width)))
        rows = ops.transpose(ops.reshape(rows, (-1, height, channels, self.width)), (0, 1, 3, 2))
        rows = ops.reshape(rows, (-1, height, self.width * channels))
        resized = ops.matmul(self._matrix(self.height, height)[None], rows)
        return ops.reshape(resized, (-1, self.height, self.width, channels))

    def _matrix(self, new: int, old: Tensor) -> Tensor:
        stride = ops.cast(old, "float32") / new
        centres = (ops.arange(new, dtype="float32") + 0.5) * stride
        pixels = ops.cast(ops.arange(old), "float32") + 0.5
        d = ops.abs(pixels[None, :] - centres[:, None]) / ops.maximum(stride, 1.0)
        if self.interpolation == "bicubic":  # Keys' kernel, a = -0.5.
            far = ops.minimum(d, 2.0)
            weights = ops.where(
                d < 1.0, (1.5 * d - 2.5) * d * d + 1.0, ((2.5 - 0.5 * far) * far - 4.0) * far + 2.0
            )
        else:
            weights = ops.maximum(1.0 - d, 0.0)
        return weights / ops.sum(weights, axis=1, keepdims=True)


def with_matrix_resizing(graph: Graph) -> Graph:
    steps = [replace(s, op=MatrixResize(s.op)) if _has_matrix(s.op) else s for s in graph.steps]
    return replace(graph, steps=tuple(steps))


def _has_matrix(op: Operation) -> bool:
    return (
        type(op) is layers.Resizing
        and op.antialias
        and op.interpolation in ("bilinear", "bicubic")
        and op.data_format == "channels_last"
        and not (op.crop_to_aspect_ratio or op.pad_to_aspect_ratio)
    )
